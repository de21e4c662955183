"""What the cases work with: throw-away people and clients, and ways to sign in. All is removed at the end."""

import secrets
import threading
import time
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, ExitStack
from http.client import HTTPConnection, HTTPSConnection
from http.cookiejar import CookieJar, DefaultCookiePolicy
from pathlib import Path
from typing import Any, TypeVar, cast

import httpx

from teapot_loadtest.defences import leftovers
from teapot_loadtest.defences.catcher import Catcher, on_loopback
from teapot_loadtest.defences.forgery import ProofKey
from teapot_loadtest.defences.oauth import Provider, SetupError, Visitor
from teapot_loadtest.defences.target import Client, Target
from teapot_loadtest.keycloak import KeycloakAdmin, User
from teapot_loadtest.signin import Browser, trust

T = TypeVar("T")
Headers = dict[str, str]

TOKEN_REUSE_SECONDS = 120

# Each kind of person has Keycloak's roles and the identity service's role.
_PEOPLE = {
    "drinker": (["realm:tea_user"], "drinker"),
    "neighbour": (["realm:tea_user"], "drinker"),
    "administrator": (["realm:tea_admin"], "administrator"),
    "guest": ([], "guest"),
}


def bearer(token: str) -> Headers:
    return {"Authorization": f"Bearer {token}"}


def cookies_set_by(reply: httpx.Response) -> Headers:
    return {"Cookie": "; ".join(f"{cookie.name}={cookie.value}" for cookie in reply.cookies.jar)}


class Lab:
    audience = "teapot-api"  # of the tokens that `page` gets
    service_audiences: tuple[str, ...] = ()  # A bad token names these too, or they would be why it is refused.

    def __init__(
        self,
        admin: KeycloakAdmin,
        page: Client,
        ca_file: Path | None,
        cleanup: ExitStack,
        catcher: Catcher = on_loopback,
    ) -> None:
        self.catcher = catcher
        self.admin, self.page, self._ca_file, self._cleanup = admin, page, ca_file, cleanup
        self._lock = threading.RLock()
        self._made: dict[Hashable, object] = {}
        self._started = time.monotonic()
        # It keeps no cookies and follows no redirect: a request carries what its case gives it, and goes nowhere else.
        no_cookies = CookieJar(DefaultCookiePolicy(allowed_domains=[]))
        self.http = self.keep(httpx.Client(cookies=no_cookies, verify=trust(ca_file), timeout=20, trust_env=False))
        self.provider = Provider(f"{admin.url}/realms/{admin.realm}", self.http)
        self.key = ProofKey()
        # Not the demo password: one of these people is an administrator, and a `kill -9` would leave them behind.
        self._password = f"Tea-{secrets.token_urlsafe(12)}-42!"

    def keep(self, resource: AbstractContextManager[T]) -> T:
        return self._cleanup.enter_context(resource)

    def connection(self, url: httpx.URL) -> HTTPConnection:
        if url.scheme == "https":
            return HTTPSConnection(url.host, url.port, timeout=60, context=trust(self._ca_file))
        return HTTPConnection(url.host, url.port, timeout=60)

    def once(self, name: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            if name not in self._made:
                self._made[name] = make()
            return cast(T, self._made[name])

    def recent(self, name: Hashable, make: Callable[[], T]) -> T:
        """For tokens. A long check outlasts them, and an expired one would be refused for the wrong reason."""
        return self.once((name, (time.monotonic() - self._started) // TOKEN_REUSE_SECONDS), make)

    def new_user(self, kind: str, *more_roles: str) -> User:
        roles, role = _PEOPLE[kind]
        fields = {"attributes": {"teapot_role": [role]}, "credentials": [{"type": "password", "value": self._password}]}
        return self.keep(self.admin.temporary_user(*roles, *more_roles, username=leftovers.new_name(), **fields))

    def new_client(self, like: str | None, *, in_master: bool = False, **fields: Any) -> str:
        admin = leftovers.master(self.admin) if in_master else self.admin
        return self.keep(admin.temporary_client(like, clientId=leftovers.new_name(), **fields))

    def user(self, kind: str) -> User:
        return self.once(("user", kind), lambda: self.new_user(kind))

    def new_visitor(self, user: User) -> Visitor:
        """With a session of their own at the provider, which a case may end."""
        return Visitor(user.username, self._password, self.keep(Browser(ca_file=self._ca_file)))

    def visitor(self, kind: str, purpose: str = "calls") -> Visitor:
        """Keycloak punishes a reused code or refresh token by ending the session, so each purpose has its own."""
        return self.once(("visitor", kind, purpose), lambda: self.new_visitor(self.user(kind)))

    def access_token(self, kind: str, *, bound: bool = False) -> str:
        def make() -> str:
            return str(self.provider.tokens(self.page, self.visitor(kind), self.key if bound else None)["access_token"])

        return self.recent(("token", kind, bound), make)

    def signed_in(self, target: Target, kind: str) -> Headers:
        """The headers of this person's calls to the gateway."""
        if target.has_cookie:
            return self.once((target.name, kind), lambda: self.sign_in(target, self.visitor(kind)))
        return bearer(self.access_token(kind))

    def sign_in(self, target: Target, visitor: Visitor) -> Headers:
        if not target.has_cookie:
            return bearer(self.provider.tokens(self.page, visitor)["access_token"])
        callback, pending = self.start_login(target, visitor)
        if not (reply := self.http.get(callback, headers=pending)).is_redirect:
            raise SetupError(f"the gateway's callback got {reply.status_code}")
        return cookies_set_by(reply) | {"X-CSRF": "1"}

    def start_login(self, target: Target, visitor: Visitor, landing: str = "/") -> tuple[httpx.URL, Headers]:
        """The callback's address, not yet visited, and the cookie that ties it to this browser."""
        start = self.http.get(f"{target.gateway}/auth/login", params={"next": landing})
        if not start.headers.get("Location", "").startswith(f"{self.provider.issuer}/"):
            raise SetupError(f"/auth/login got {start.status_code}, and did not lead to the provider")
        return visitor.authorize(start.headers["Location"]), cookies_set_by(start)
