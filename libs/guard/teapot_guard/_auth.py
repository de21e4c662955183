"""Calling other services: `httpx.Auth` classes for token relay, token exchange and client credentials."""

from collections.abc import AsyncGenerator, Generator, Iterable
from typing import Unpack

import httpx

from teapot_guard._client import Client, ClientOptions
from teapot_guard._loops import run_sync
from teapot_guard._token_source import ACCESS_TOKEN, TokenSource
from teapot_guard.caller import Caller
from teapot_guard.errors import InvalidToken, MissingToken
from teapot_guard.provider import Provider
from teapot_guard.scopes import scope_names

TOKEN_EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange"

_FIRST_ORIGIN = "teapot_guard.origin"


class TokenRelay(httpx.Auth):
    """Sends the caller's own token on. The next service must be in its audience, and can do all that the caller can."""

    def __init__(self, caller: Caller | None) -> None:
        if caller is None:  # as `guard.optional` gives
            raise MissingToken
        if caller.key_thumbprint:
            error = InvalidToken("The token is bound to its holder's key, so it cannot be relayed to another service.")
            error.scheme = "DPoP"
            raise error
        self._token = caller.token

    def auth_flow(self, request: httpx.Request) -> Generator[httpx.Request, httpx.Response, None]:
        yield _with(request, self._token) if _is_at_its_first_origin(request) else request


class _Fetched(httpx.Auth):
    """Sends a token from the provider. If a cached one gets 401, the request is repeated once with a new one."""

    def __init__(self, source: TokenSource, caller: Caller | None) -> None:
        self._source, self._caller = source, caller

    def sync_auth_flow(self, request: httpx.Request) -> Generator[httpx.Request, httpx.Response, None]:
        if not _is_at_its_first_origin(request):
            yield request
            return
        if token := self._source.cached(self._caller):
            reply = yield _with(request, token)
            if not self._wants_another(request, reply, token):
                return
        yield _with(request, run_sync(self._source.fetch(self._caller)))

    async def async_auth_flow(self, request: httpx.Request) -> AsyncGenerator[httpx.Request, httpx.Response]:
        if not _is_at_its_first_origin(request):
            yield request
            return
        if token := self._source.cached(self._caller):
            reply = yield _with(request, token)
            if not self._wants_another(request, reply, token):
                return
        yield _with(request, await self._source.fetch(self._caller))

    def _wants_another(self, request: httpx.Request, reply: httpx.Response, token: str) -> bool:
        # After a redirect, the 401 may come from a host that saw no token.
        if reply.status_code != httpx.codes.UNAUTHORIZED or "Authorization" not in reply.request.headers:
            return False
        self._source.drop(self._caller, token)
        # A request that was redirected has had its effect, and only a body of bytes can be sent twice.
        return reply.request is request and isinstance(request.stream, httpx.ByteStream)


class ClientCredentials(_Fetched):
    """Calls as the service itself (RFC 6749 section 4.4). Give it a `client_secret` or a `private_key`."""

    def __init__(
        self,
        provider: Provider,
        *,
        client_id: str,
        scopes: Iterable[str] = (),
        audience: str | None = None,
        resource: str | None = None,
        **client: Unpack[ClientOptions],
    ) -> None:
        form = {"grant_type": "client_credentials", "scope": _scope(scopes), "audience": audience, "resource": resource}
        super().__init__(TokenSource(Client(provider, client_id, **client), form, cache_size=1), caller=None)


class TokenExchange:
    """Exchanges a caller's token for one that is made for `audience` (RFC 8693). Make one for each service you call.

    With `keep_scopes` it asks for the caller's own scopes, and refuses a token that has gained one.
    """

    def __init__(
        self,
        provider: Provider,
        *,
        client_id: str,
        audience: str,
        scopes: Iterable[str] = (),
        keep_scopes: bool = False,
        cache_size: int = 10_000,
        **client: Unpack[ClientOptions],
    ) -> None:
        if not audience:
            raise ValueError("audience is required: without it, the new token would be good at other services too")
        form = {"grant_type": TOKEN_EXCHANGE, "requested_token_type": ACCESS_TOKEN, "audience": audience}
        form["scope"] = _scope(scopes)
        if keep_scopes and form["scope"]:
            raise ValueError("give either scopes or keep_scopes")
        self._source = TokenSource(Client(provider, client_id, **client), form, cache_size, keep_scopes=keep_scopes)

    def for_caller(self, caller: Caller | None) -> httpx.Auth:
        """Pass it as a request's `auth`. On a client that other users share, they would all call as this one."""
        if caller is None:  # It must not pass for the service itself.
            raise MissingToken
        return _Fetched(self._source, caller)

    async def token_for(self, caller: Caller | None) -> str:
        """The token itself, for a client other than httpx."""
        if caller is None:
            raise MissingToken
        return self._source.cached(caller) or await self._source.fetch(caller)


def _is_at_its_first_origin(request: httpx.Request) -> bool:
    """httpx drops the header when it follows a redirect itself, but asks us again if `next_request` is sent by hand."""
    origin = (request.url.scheme, request.url.host, request.url.port)
    return bool(request.extensions.setdefault(_FIRST_ORIGIN, origin) == origin)


def _with(request: httpx.Request, token: str) -> httpx.Request:
    request.headers["Authorization"] = f"Bearer {token}"
    return request


def _scope(scopes: Iterable[str]) -> str:
    if isinstance(scopes, str):
        raise ValueError("scopes is a list, such as ['stock.read']")
    return " ".join(sorted(scope_names(names))) if (names := tuple(scopes)) else ""
