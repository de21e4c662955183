"""The guard and its requirements: FastAPI dependencies, which other frameworks can call too."""

import logging
from collections.abc import Iterable, Mapping, MutableMapping
from functools import cached_property
from typing import Any, Self
from urllib.parse import quote

from fastapi import FastAPI
from fastapi.openapi.models import HTTPBearer, OpenIdConnect
from fastapi.security import SecurityScopes
from fastapi.security.base import SecurityBase
from starlette.requests import HTTPConnection

from teapot_guard import _asgi, _wsgi
from teapot_guard._authenticator import RequestAuthenticator
from teapot_guard._loops import run_sync
from teapot_guard._step_up import fits_sign_in
from teapot_guard.caller import Caller, as_authorization
from teapot_guard.dpop import ProofChecker
from teapot_guard.errors import (
    GuardError,
    InsufficientScope,
    InsufficientUserAuthentication,
    MissingRole,
    MissingToken,
)
from teapot_guard.provider import Provider
from teapot_guard.scopes import is_scope, scope_names
from teapot_guard.verifier import JWTVerifier, Verifier

_FOR_THE_PROVIDER = (
    "other_issuers jwks_url ca_file proxy_url transport timeout key_refresh_seconds key_refetch_seconds".split()
)
_FOR_THE_GUARD = ("proofs", "public_url", "require_proofs")
_NO_SCOPES = SecurityScopes()
_CALLERS = "teapot_guard"  # In the ASGI scope or WSGI environ. A second look at a DPoP proof would see a replay.

log = logging.getLogger(__name__)


class Guard(RequestAuthenticator):
    """Protects the routes of a service by checking each request's access token.

    `guard.caller` admits anyone signed in, `guard.optional` strangers too, and `guard.require(...)` asks for more.

    With `issuer`, the OpenAPI page signs in there; without, it asks for a token to paste.
    With `proofs` and `public_url` (scheme, host and port as clients write them), DPoP tokens are accepted too;
    with `require_proofs`, only those.
    """

    def __init__(
        self,
        verifier: Verifier,
        *,
        issuer: str | None = None,
        proofs: ProofChecker | None = None,
        public_url: str | None = None,
        require_proofs: bool = False,
    ) -> None:
        super().__init__(verifier, proofs=proofs, require_proofs=require_proofs)
        if proofs and not public_url:
            raise ValueError("checking DPoP proofs needs public_url")
        self.issuer = issuer
        self._public_url = (public_url or "").rstrip("/")
        self.caller = Requirement(self, frozenset())
        self.optional = _Optional(self)

    @classmethod
    def for_issuer(cls, issuer: str, *, audience: str, inner_url: str | None = None, **options: Any) -> Self:
        """A guard that checks the issuer's JWTs. Each option goes to its owner: `Provider`, `JWTVerifier` or this."""
        reaching = {name: options.pop(name) for name in _FOR_THE_PROVIDER if name in options}
        own = {name: options.pop(name) for name in _FOR_THE_GUARD if name in options}
        provider = Provider(issuer, inner_url=inner_url, **reaching)
        return cls(JWTVerifier(provider, audience=audience, **options), issuer=issuer, **own)

    @cached_property  # which, unlike a property, an application may still assign to
    def provider(self) -> Provider:
        """The verifier's provider, which `TokenExchange` and `ClientCredentials` can share."""
        provider: Provider = self.verifier.provider  # type: ignore[attr-defined]  # Both of our verifiers have one.
        return provider

    def require(
        self,
        *any_of_roles: str,
        scopes: Iterable[str] = (),
        acr_values: Iterable[str] = (),
        max_age: int | None = None,
    ) -> "Requirement":
        """Any one of the roles, all of the scopes, any one of `acr_values`, and a sign-in within `max_age` seconds."""
        if isinstance(scopes, str) or isinstance(acr_values, str):
            raise ValueError("scopes and acr_values are lists, such as ['orders.read']")
        scopes, acr_values = tuple(scopes), tuple(acr_values)
        asks_for_more = scopes or acr_values or max_age is not None
        if not (any_of_roles or asks_for_more) or not all(":" in role for role in any_of_roles):
            raise ValueError("require() takes one or more roles named NAMESPACE:ROLE, such as 'realm:tea_admin'")
        if not all(map(is_scope, acr_values)):
            raise ValueError("name each of acr_values by itself, in ASCII without spaces, quotes or backslashes")
        if max_age is not None and (type(max_age) is not int or max_age < 1):
            raise ValueError("max_age is a whole number of seconds, 1 or more")
        names = scope_names(scopes) if scopes else frozenset()
        return Requirement(self, frozenset(any_of_roles), names, acr_values=acr_values, max_age=max_age)

    def require_scopes(self, *all_of_scopes: str) -> "Requirement":
        return Requirement(self, frozenset(), scope_names(all_of_scopes))

    def install(self, app: FastAPI, *, client_id: str | None = None) -> None:
        """Answer refusals with problem documents, and let the OpenAPI page sign in as the public client `client_id`."""
        app.exception_handlers.setdefault(GuardError, _asgi.answer)
        app.router.dependency_overrides_provider = _asgi.CheckedOverrides(
            app.router.dependency_overrides_provider, self.caller, self.caller.check
        )
        if client_id:
            app.swagger_ui_init_oauth = {
                "clientId": client_id,
                "scopes": "openid",
                "usePkceWithAuthorizationCodeGrant": True,
            }

    async def authenticate(self, request: HTTPConnection) -> Caller:
        """The caller of a request or a WebSocket."""
        scope = request.scope
        token, proof = self.read(scope["headers"])
        if proof is None:
            return await self.verify(token, proof)
        path = scope["raw_path"].decode("latin-1") if scope.get("raw_path") else quote(scope["path"])
        url = self._public_url + path
        if scope["type"] == "websocket":  # The handshake is a GET, which clients spell with either scheme.
            return await self.verify(token, proof, [("GET", url), ("GET", url.replace("http", "ws", 1))])
        return await self.verify(token, proof, [(scope["method"], url)])

    def authenticate_wsgi(self, environ: Mapping[str, Any]) -> Caller:
        """`authenticate` for code that is not async. Any thread may call it."""
        token, proof = self.read(_wsgi.headers(environ))
        if proof is not None:
            request = environ["REQUEST_METHOD"], self._public_url + _wsgi.path(environ)
            return run_sync(self.verify(token, proof, [request]))
        recall = getattr(self.verifier, "recall", None)
        return (recall and recall(as_authorization(token))) or run_sync(self.verify(token, proof))


class _Dependency(SecurityBase):
    """It has no dependency beneath it, because FastAPI pays for each level on every request."""

    scheme_name = "AccessToken"

    def __init__(self, guard: Guard) -> None:
        self._guard = guard
        self.model = (
            OpenIdConnect(openIdConnectUrl=f"{guard.issuer.rstrip('/')}/.well-known/openid-configuration")
            if guard.issuer
            else HTTPBearer()
        )


class Requirement(_Dependency):
    """What a caller must have. Each `check` returns the caller, or raises a `GuardError`."""

    def __init__(
        self,
        guard: Guard,
        any_of_roles: frozenset[str],
        all_of_scopes: frozenset[str] = frozenset(),
        *,
        acr_values: tuple[str, ...] = (),
        max_age: int | None = None,
    ) -> None:
        super().__init__(guard)
        self._roles = any_of_roles
        self._scopes = all_of_scopes
        self._acr_values = acr_values
        self._max_age = max_age

    async def __call__(self, request: HTTPConnection, security_scopes: SecurityScopes = _NO_SCOPES) -> Caller:
        try:
            return await self.admit(request, security_scopes.scopes)
        except GuardError as error:
            _asgi.raise_for_fastapi(request, error)

    async def check_asgi(self, scope: MutableMapping[str, Any]) -> Caller:
        return await self.admit(HTTPConnection(scope), ())

    def check_wsgi(self, environ: MutableMapping[str, Any]) -> Caller:
        """For Flask's `request.environ` or Django's `request.META`. It blocks, and any thread may call it."""
        callers: dict[Guard, Caller] = environ.setdefault(_CALLERS, {})
        if self._guard not in callers:
            try:
                callers[self._guard] = self._guard.authenticate_wsgi(environ)
            except GuardError as error:
                _log(error)
                raise
        return self.check(callers[self._guard])

    async def admit(self, request: HTTPConnection, more_scopes: Iterable[str]) -> Caller:
        guard = self._guard
        callers: dict[Guard, Caller | None] = request.scope.setdefault(_CALLERS, {})
        if guard not in callers:
            try:
                overridden = _asgi.is_overridden(request, guard.caller)
                callers[guard] = await (
                    _asgi.solve(request, guard.caller) if overridden else guard.authenticate(request)
                )
            except GuardError as error:
                _log(error)
                raise
        return self.check(callers[guard], more_scopes)

    def check(self, caller: Caller | None, more_scopes: Iterable[str] = ()) -> Caller:
        """For a caller that is known already. None stands for a request without a token."""
        error: GuardError
        if caller is None:
            error = MissingToken()
        elif self._roles and self._roles.isdisjoint(caller.roles):
            error = MissingRole(self._roles)
        elif not (scopes := self._scopes.union(more_scopes)) <= caller.scopes:
            error = InsufficientScope(scopes)
        # Last, so that nobody signs in again only to be refused.
        elif not fits_sign_in(caller.claims, self._acr_values, self._max_age):
            error = InsufficientUserAuthentication(self._acr_values, self._max_age)
        else:
            return caller
        if self._guard.dpop == "required" or (caller and caller.key_thumbprint):
            error.scheme = "DPoP"
        raise error


class _Optional(_Dependency):
    """Gives None for a request without a token. A bad token is refused, so that its client learns to get a new one."""

    async def __call__(self, request: HTTPConnection, security_scopes: SecurityScopes = _NO_SCOPES) -> Caller | None:
        try:
            return await self._guard.caller.admit(request, security_scopes.scopes)
        except MissingToken:
            return None
        except GuardError as error:
            _asgi.raise_for_fastapi(request, error)

    async def check_asgi(self, scope: MutableMapping[str, Any]) -> Caller | None:
        try:
            return await self._guard.caller.check_asgi(scope)
        except MissingToken:
            return None

    def check_wsgi(self, environ: MutableMapping[str, Any]) -> Caller | None:
        try:
            return self._guard.caller.check_wsgi(environ)
        except MissingToken:
            return None


def _log(error: GuardError) -> None:
    if error.diagnosis:
        log.info("Refused a request. %s", error.diagnosis.explain())
