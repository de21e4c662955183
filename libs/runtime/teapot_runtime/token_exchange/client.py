"""Exchanges a caller's token for an internal token made for one service (RFC 8693), and caches the result."""

import asyncio
import ssl
import time
from collections import OrderedDict
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote_plus

import httpx
from valkey.asyncio import Valkey

from teapot_guard import Caller, InvalidToken, ProviderUnavailable
from teapot_guard._calls import provider_call
from teapot_guard._pacing import Backoff, FairQueue
from teapot_runtime import background
from teapot_runtime._spans import trace_headers
from teapot_runtime.token_exchange.change_feed import EVERYONE, ChangeFeed

GRANT_TYPE = "urn:ietf:params:oauth:grant-type:token-exchange"
ACCESS_TOKEN = "urn:ietf:params:oauth:token-type:access_token"
INTERNAL_TOKEN_TYPE = "inside+jwt"
INTERNAL_TOKEN_ALGORITHM = "ES256"

TIMEOUT_SECONDS = 10
MAX_CONNECTIONS = 16
MAX_WAITING = 2048

_BUSY = "Too many requests are waiting for the identity service."
_Key = tuple[str, str]  # the caller's token, and the audience


class ExchangeRefused(InvalidToken):
    """The identity service will not exchange this token. Only a new sign-in can help."""

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(detail, checked="trade")
        self.code = code


class TokenExchangeClient:
    """An async context manager. `url` is the identity service's; `namespace` is the configuration's name."""

    def __init__(
        self,
        *,
        url: str,
        client_id: str,
        secret: str,
        valkey: Valkey,
        namespace: str,
        ca_file: str | Path | None = None,
        cache_size: int = 30_000,
        transport: httpx.AsyncBaseTransport | None = None,
    ) -> None:
        self._http = httpx.AsyncClient(
            base_url=url,
            auth=(quote_plus(client_id), quote_plus(secret)),  # RFC 6749 section 2.3.1
            verify=ssl.create_default_context(cafile=ca_file) if ca_file else True,
            timeout=TIMEOUT_SECONDS,
            # `_queue` is the limit. httpx's would also count the connections that it loses when a call times out.
            limits=httpx.Limits(max_keepalive_connections=MAX_CONNECTIONS, keepalive_expiry=2),
            trust_env=False,
            transport=transport,
        )
        self._queue = FairQueue(MAX_CONNECTIONS, MAX_WAITING, TIMEOUT_SECONDS, _BUSY)
        self._backoff = Backoff()
        self._feed = ChangeFeed(valkey, namespace, self._forget)
        self._cache_size = cache_size
        self._cache: OrderedDict[_Key, tuple[str, float, str]] = OrderedDict()  # internal token, good until, subject
        self._under_way: dict[_Key, tuple[asyncio.Task[str], float, str]] = {}  # exchange, begun at, subject
        self._exits = AsyncExitStack()

    async def __aenter__(self) -> Self:
        await self._exits.enter_async_context(self._http)
        await self._exits.enter_async_context(background.running(self._feed.follow()))
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._exits.aclose()

    async def exchange(self, caller: Caller, audience: str) -> str:
        """The internal token. Raises `ExchangeRefused` or `ProviderUnavailable`.

        Pass only a caller who showed that the token is theirs: by the session cookie, or by a checked DPoP proof.
        """
        key, now = (caller.token, audience), time.monotonic()
        trusted = now < self._feed.trusted_until
        cached = self._cache.get(key)
        if cached and trusted and now < cached[1]:
            return cached[0]

        # Requests share an exchange. Without the feed, one that began a while ago may have missed a change.
        shared = self._under_way.get(key)
        if shared is None or not (trusted or now - shared[1] < 0.5):
            if len(self._under_way) >= MAX_WAITING:
                raise ProviderUnavailable(_BUSY)
            task = asyncio.create_task(self._exchange(key, caller, now))
            task.add_done_callback(lambda done: done.cancelled() or done.exception())  # all may have stopped waiting
            shared = self._under_way[key] = (task, now, caller.subject)
        return await asyncio.shield(shared[0])

    async def trade(self, caller: Caller, audience: str) -> str:
        """The name of `exchange` in release 0.1."""
        return await self.exchange(caller, audience)

    async def _exchange(self, key: _Key, caller: Caller, begun_at: float) -> str:
        was_valid = time.time() < caller.expires_at
        try:
            async with self._queue.place(caller.subject):
                with self._backoff.attempt(), provider_call("token_endpoint", GRANT_TYPE):
                    token, lifetime = _read(await self._send(caller, audience=key[1]))
        except ExchangeRefused:
            if was_valid and time.time() >= caller.expires_at:  # no verdict on the user, whose session must stay
                raise ProviderUnavailable("The token ran out while it waited for the identity service.") from None
            raise
        finally:
            # A change that arrived meanwhile has taken this exchange off the list.
            current = key in self._under_way and self._under_way[key][0] is asyncio.current_task()
            if current:
                del self._under_way[key]
        if current and not self._feed.holds(caller.subject):
            self._cache.pop(key, None)
            # The margin leaves the token time to travel.
            self._cache[key] = (token, begun_at + lifetime - min(5, lifetime / 5), caller.subject)
            while self._cache and (len(self._cache) > self._cache_size or self._oldest_has_expired()):
                self._cache.popitem(last=False)
        return token

    async def _send(self, caller: Caller, audience: str) -> httpx.Response:
        form = {
            "grant_type": GRANT_TYPE,
            "subject_token": caller.token,
            "subject_token_type": ACCESS_TOKEN,
            "audience": audience,
        }
        if caller.key_thumbprint:
            form["key_thumbprint"] = caller.key_thumbprint
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                return await self._http.post("/token", data=form, headers=trace_headers())
        except (httpx.HTTPError, OSError) as error:
            raise ProviderUnavailable("The identity service cannot be reached.") from error

    def _oldest_has_expired(self) -> bool:
        return next(iter(self._cache.values()))[1] < time.monotonic()

    def _forget(self, subject: str) -> None:
        for entries in (self._cache, self._under_way):
            for key in [key for key, entry in entries.items() if subject in (entry[2], EVERYONE)]:
                del entries[key]


def _read(reply: httpx.Response) -> tuple[str, float]:
    try:
        document: dict[str, Any] = reply.json()
        if reply.status_code == 200:
            return str(document["access_token"]), float(document["expires_in"])
        # Section 2.2.2: `invalid_request` is the verdict on the subject token. Other errors are not the caller's fault.
        if reply.status_code == 400 and document["error"] == "invalid_request":
            raise ExchangeRefused(document["code"], document["error_description"])
        cause = document["code"]
    except (ValueError, LookupError, TypeError):
        cause = f"status {reply.status_code}"
    raise ProviderUnavailable(f"The identity service cannot exchange tokens ({cause}).")
