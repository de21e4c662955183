"""A browser at a simulated gateway: it keeps cookies, and follows no redirect by itself."""

import time
from http.cookies import SimpleCookie

import httpx

from gateway.tests.providers.mock import MockProvider
from gateway.tests.support.simulation import PAGE


class Tab:
    def __init__(self, site):
        self.site, self.provider = site, site.provider
        self.provider.id_token = self._id_token
        self._cookies = {}
        self.asked = None  # the last authorization request

    def _id_token(self, asked):
        return MockProvider.id_token(self.provider, asked)  # which adds `id_claims`

    @property
    def cookies(self):
        return {name: value for name, (value, until) in self._cookies.items() if time.time() < until}

    @property
    def session(self):
        return self.cookies.get(f"teapot_{self.site.settings.name}")

    @property
    def headers(self):
        return {"Cookie": "; ".join(map("=".join, self.cookies.items())), "X-CSRF": "1"}

    async def get(self, url, headers=PAGE, method="GET"):
        reply = await self.site.request(method, url, self.headers | headers)
        for line in reply.headers.get_list("set-cookie"):
            for name, cookie in SimpleCookie(line).items():
                self._cookies[name] = cookie.value, time.time() + float(cookie["max-age"] or "inf")
        return reply

    async def start(self, address="/auth/login"):
        """Gives the callback's address."""
        reply = await self.get(address)
        assert reply.status_code == 302, reply.text
        callback = httpx.URL(self.provider.at_authorize(dict(httpx.URL(reply.headers["location"]).params), {})[1])
        self.asked = self.provider.grants[callback.params["code"]]
        self.asked["sub"] = "ada"
        return callback

    async def sign_in(self, address="/auth/login", **id_claims):
        self.provider.id_claims = id_claims
        return await self.get(await self.start(address))
