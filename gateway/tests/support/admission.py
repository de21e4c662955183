"""A gateway in mode `client` that also takes tokens, its callers, and each way to ask it for admission."""

import time
from urllib.parse import urlsplit

import httpx

from gateway.tests.providers.mock import SECRET
from gateway.tests.support.in_process import URL, ask, gateway_of
from gateway.tests.support.processes import secret_file
from tests.support.dpop import ProofKey

HOST = {"Host": urlsplit(URL).netloc}
PROXY = {"X-Teapot-Proxy-Secret": "known-to-the-proxy"}
STYLES = {
    "nginx": lambda method, target: ("GET", "/auth/verify", {"X-Original-URI": target, "X-Original-Method": method}),
    "Caddy and Traefik": lambda method, target: (
        *("GET", "/auth/verify?redirect=true"),
        {"X-Forwarded-Uri": target, "X-Forwarded-Method": method},
    ),
    "Envoy": lambda method, target: (method, f"/auth/verify{target}", {}),
}
USERS = {
    "plain": {},
    "admin": {"realm_access": {"roles": ["admin"]}, "acr": "gold", "auth_time": int(time.time())},
    "writer": {"scope": "openid write", "email": "a@example.com", "email_verified": True, "aud": ["shop-api", "notes"]},
}


class Exchange:
    """Stands in for either exchange. test_forward_auth.py and test_provider_exchange.py meet the real ones."""

    async def exchange(self, caller, audience):
        return f"internal.{caller.subject}.{audience}"


class World:
    def __init__(self, provider, folder, loop):
        self.provider, self.run, self.key, self.gateway = provider, loop.run, ProofKey(), None
        self.settings = {
            "mode": "client",
            "dpop": "optional",
            "provider": {"issuer": provider.issuer, "audience": "shop-api"},
            "client": {"id": provider.client_id, "secret_file": secret_file(folder, "client", SECRET)},
            "login": {"key_file": secret_file(folder, "key"), "accept_bearer": True},
            "forward_auth": {"secret_file": secret_file(folder, "proxy", *PROXY.values()), "admit_public": True},
        }
        self.use([route("/", pass_id_token=True)])
        self.fixed = {"nobody": {}, "forged": {"Authorization": "Bearer a.b.c"}}
        self.bound = {}
        for name, claims in USERS.items():
            claims = provider.access_claims = {"sub": name} | claims
            provider.id_claims = claims | {"aud": provider.client_id}
            claims = {"aud": "shop-api"} | claims
            self.fixed[f"cookie {name}"] = {"Cookie": self.run(self.sign_in())}
            self.fixed[f"bearer {name}"] = {"Authorization": f"Bearer {provider.sign(claims, 'at+jwt')}"}
            self.bound[f"dpop {name}"] = provider.sign(claims | {"cnf": {"jkt": self.key.thumbprint}}, "at+jwt")

    def use(self, routes, exchange=None, **changes):
        self.gateway = gateway_of(self.settings | {"routes": routes} | changes, self.gateway)
        self.gateway.gate._token_exchange = exchange
        self.gateway.gate._provider_exchange = Exchange()

    async def sign_in(self):
        async with httpx.AsyncClient(transport=httpx.ASGITransport(self.gateway), base_url=URL) as browser:
            at_provider = (await browser.get("/auth/login")).headers["location"]
            done = await browser.get(httpx.get(at_provider, trust_env=False).headers["location"])
            return f"teapot_gateway={done.cookies['teapot_gateway']}"

    def credentials(self, who, method, target):
        if who in self.bound:
            return self.key.headers(method, URL + target.partition("?")[0], self.bound[who])
        return self.fixed[who]

    def ask(self, style, method, target, who, headers=(), kind="http"):
        """The verdict; and what the upstream is told, where a proof counts only as "the caller's own"."""
        own = self.credentials(who, method, target)
        method, target, described = STYLES[style](method, target) if style else (method, target, {})
        reply = self.run(ask(self.gateway, method, target, HOST | PROXY | own | described | dict(headers), kind=kind))
        if reply.status != 200:
            allowed = (401, 403) if style == "nginx" else (401, 403, 429)
            assert style in (None, "Envoy") or reply.status in allowed, "nginx takes no other refusal"
            return reply.code, {}
        told = {name: value for name, value in reply.headers.items() if name.startswith(("x-forwarded-", "auth"))}
        return "admitted", told | ({"dpop": reply.headers["dpop"] == own["DPoP"]} if "dpop" in reply.headers else {})


def route(prefix, **rule):
    return {"prefix": prefix, "upstream": "http://127.0.0.1:1"} | rule
