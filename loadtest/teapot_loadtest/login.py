"""A user who is signed in at any gateway: with a cookie, a token or nothing, as the gateway's mode asks."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import httpx

from teapot_loadtest import signin
from teapot_loadtest.keycloak import KeycloakAdmin


@contextmanager
def token_lifetime(admin: KeycloakAdmin, seconds: int) -> Iterator[None]:
    """Access tokens that the realm issues within the block live this long."""
    before = admin.get("")["accessTokenLifespan"]
    admin.request("PUT", "", {"accessTokenLifespan": seconds})
    try:
        yield
    finally:
        admin.request("PUT", "", {"accessTokenLifespan": before})


@cache
def _configuration(gateway: str) -> dict[str, str]:
    with signin.Browser() as browser:
        return dict(browser.get(f"{gateway}/auth/config").raise_for_status().json())


def valid_at(gateway: str) -> str:
    """The same for all gateways that accept each other's credentials: a token is good at any, a cookie at one."""
    told = _configuration(gateway)
    return f"{told['issuer']} {told['client_id']}" if told["mode"] == "resource-server" else gateway


@dataclass(frozen=True)
class PublicClient:
    issuer: str
    id: str
    redirect_uri: str


class Login:
    """Signs in when it is made. It may be shared: a refresh token is good for one use, so renewals take turns."""

    def __init__(
        self,
        gateway: str,
        account: str,
        *,
        transport: httpx.BaseTransport | None = None,
        client: PublicClient | None = None,
        prove: Callable[[str, str], str] | None = None,
    ) -> None:
        """`client` gets a token where the gateway asks for none, and a service behind it does.

        `prove` makes a DPoP proof for a method and an address. Tokens are then bound to its key.
        """
        self._prove = prove
        told = _configuration(gateway)
        self._lock = threading.Lock()
        self._tokens: signin.Tokens | None = None
        self._issued_at = 0.0
        self.name = "anonymous" if told["mode"] == "none" else account
        self.headers: dict[str, str] = {}
        if told["mode"] == "resource-server":
            client = PublicClient(told["issuer"], told["client_id"], f"{gateway}/signed-in")
        self._client = client
        if told["mode"] == "client":
            self.headers = signin.sign_in_at_gateway(gateway, account, transport=transport)
        elif client:
            self._keep(
                signin.sign_in(
                    client.issuer,
                    client.redirect_uri,
                    account,
                    client_id=client.id,
                    transport=transport,
                    token_headers=self._proof(client),
                )
            )

    def renew(self, *, after: float) -> None:
        """Refresh a token that has lived this share of its life. Behind a cookie, the gateway does that."""
        if not self._older_than(after):
            return
        with self._lock:
            if self._tokens and self._client and self._older_than(after):
                self._keep(
                    signin.refresh(
                        self._client.issuer,
                        self._tokens,
                        client_id=self._client.id,
                        token_headers=self._proof(self._client),
                    )
                )

    @property
    def access_token(self) -> str:
        return self._tokens.access_token if self._tokens else ""

    def _proof(self, client: PublicClient) -> dict[str, str]:
        return {"DPoP": self._prove("POST", f"{client.issuer}/protocol/openid-connect/token")} if self._prove else {}

    def _older_than(self, share: float) -> bool:
        tokens = self._tokens
        return tokens is not None and time.time() - self._issued_at >= share * (tokens.expires_at - self._issued_at)

    def _keep(self, tokens: signin.Tokens) -> None:
        self._tokens, self._issued_at, self.headers = tokens, time.time(), tokens.headers
