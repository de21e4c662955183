"""The code flow in single steps, so that a case can get exactly one of them wrong."""

import secrets
import time
from dataclasses import dataclass, field
from threading import Lock
from typing import Any

import httpx
import jwt

from teapot_loadtest.defences.forgery import ProofKey
from teapot_loadtest.defences.target import Client
from teapot_loadtest.signin import Browser, authorization_url


class SetupError(Exception):
    """A step that leads up to a case went wrong, so the case could not be tried."""


def expect(reply: httpx.Response) -> httpx.Response:
    if reply.is_error:
        raise SetupError(f"{reply.request.method} {reply.url.path} got {reply.status_code}")
    return reply


@dataclass(frozen=True)
class Visitor:
    """A person at a browser. After the first form, Keycloak's own cookie signs them in."""

    username: str
    password: str = field(repr=False)
    browser: Browser = field(repr=False)
    turn: Lock = field(default_factory=Lock)  # two sign-ins at once would overwrite each other's cookies

    def authorize(self, url: str | httpx.URL) -> httpx.URL:
        with self.turn:
            return self.browser.authorize(url, self.username, self.password)


class Provider:
    def __init__(self, issuer: str, http: httpx.Client) -> None:
        self.issuer, self._http = issuer, http

    def endpoint(self, name: str) -> str:
        return f"{self.issuer}/protocol/openid-connect/{name}"

    def post(self, name: str, client: Client, form: dict[str, str], key: ProofKey | None = None) -> httpx.Response:
        """To an endpoint at which clients authenticate."""
        url, form = self.endpoint(name), form | {"client_id": client.id}
        if client.private_key:
            now, unique = int(time.time()), secrets.token_urlsafe(16)
            claims = {
                "iss": client.id,
                "sub": client.id,
                "aud": self.issuer,
                "jti": unique,
                "iat": now,
                "exp": now + 60,
            }
            form["client_assertion_type"] = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
            form["client_assertion"] = jwt.encode(claims, client.private_key, "RS256")
        elif client.secret:
            form["client_secret"] = client.secret
        return self._http.post(url, data=form, headers={"DPoP": key.proof("POST", url)} if key else None)

    def ask(self, client: Client, visitor: Visitor, verifier: str, **changes: str) -> httpx.Response:
        """An authorization request, followed until the provider refuses it or sends the browser back.

        An empty value in `changes` takes that parameter away.
        """
        usual = authorization_url(self.issuer, client.redirect_uri, verifier, client_id=client.id)
        query = {name: value for name, value in (dict(usual.params) | changes).items() if value}
        if client.pushed_requests:
            if (pushed := self.post("ext/par/request", client, query)).is_error:
                return pushed
            query = {"client_id": client.id, "request_uri": pushed.json()["request_uri"]}
        reply = visitor.browser.get(self.endpoint("auth"), params=query)
        for _ in range(5):
            if not (reply.next_request and str(reply.next_request.url).startswith(f"{self.issuer}/")):
                break
            reply = visitor.browser.get(reply.next_request.url)
        return reply

    def code_grant(self, client: Client, visitor: Visitor) -> dict[str, str]:
        """Sign in, and give the form that redeems the code."""
        verifier = secrets.token_urlsafe(32)
        url = authorization_url(self.issuer, client.redirect_uri, verifier, client_id=client.id)
        if client.pushed_requests:
            pushed = expect(self.post("ext/par/request", client, dict(url.params))).json()
            url = url.copy_with(params={"client_id": client.id, "request_uri": pushed["request_uri"]})
        answer = visitor.authorize(url).params
        if "code" not in answer:
            raise SetupError(f"the provider gave {client.id} no code: {answer['error']}")
        return {
            "grant_type": "authorization_code",
            "code": answer["code"],
            "redirect_uri": client.redirect_uri,
            "code_verifier": verifier,
        }

    def tokens(self, client: Client, visitor: Visitor, key: ProofKey | None = None) -> dict[str, Any]:
        return dict(expect(self.post("token", client, self.code_grant(client, visitor), key)).json())

    def sign_out(self, id_token: str, **parameters: str) -> httpx.Response:
        return self._http.get(self.endpoint("logout"), params={"id_token_hint": id_token} | parameters)
