"""The provider's signing keys: cached, refreshed in the background, and kept while the provider is away."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from teapot_guard.errors import InvalidToken, ProviderUnavailable
from teapot_guard.jws import PublicKey, thumbprint

MAX_KEYS = 100

log = logging.getLogger(__name__)


class KeySet:
    def __init__(
        self, download: Callable[[], Awaitable[Mapping[str, Any]]], *, refresh_seconds: float, refetch_seconds: float
    ) -> None:
        self._download = download
        self._refresh_seconds = refresh_seconds
        self._refetch_seconds = refetch_seconds
        self._keys: dict[tuple[str | None, str], PublicKey] = {}
        self._failure: str | None = None
        self._next_fetch = 0.0
        self._fetching: asyncio.Task[None] | None = None
        self._refreshing: asyncio.Task[None] | None = None

    async def find(self, key_id: str | None, algorithm: str, *, patient: bool = False) -> PublicKey:
        """Return a known key at once. For an unknown one, fetch; if the rate limit forbids it, refuse or be patient."""
        if self._refreshing is None or self._refreshing.done():
            self._refreshing = asyncio.create_task(self._refresh_forever())
        if key := self._known(key_id, algorithm):
            return key
        if self._fetching and not self._fetching.done():
            await asyncio.shield(self._fetching)  # it may have begun before the key was published, so it is not final
            if key := self._known(key_id, algorithm):
                return key
        if patient and not self._failure and (pause := self._next_fetch - time.monotonic()) > 0:
            await asyncio.sleep(pause + 0.01)
        await self._fetch_if_allowed(on_demand=True)
        if key := self._known(key_id, algorithm):
            return key
        if self._failure:
            raise ProviderUnavailable(self._failure)
        raise InvalidToken("The token is signed with an unknown key.", checked="signature")

    async def aclose(self) -> None:
        for task in (self._refreshing, self._fetching):
            if task and not task.done():
                task.cancel()
                with contextlib.suppress(asyncio.CancelledError):
                    await task

    def _known(self, key_id: str | None, algorithm: str) -> PublicKey | None:
        # A token may leave out `kid` only where there is no choice of key.
        fitting = [
            key for (name, _), key in self._keys.items() if key_id in (name, None) and algorithm in key.algorithms
        ]
        return fitting[0] if len(fitting) == 1 else None

    async def _refresh_forever(self) -> None:
        # On a timer, not on demand: after a quiet hour the first request must not meet an hour-old key set.
        while True:
            await asyncio.sleep(self._refetch_seconds if self._failure else self._refresh_seconds)
            await self._fetch_if_allowed(on_demand=False)

    async def _fetch_if_allowed(self, *, on_demand: bool) -> None:
        """Share one fetch among all who wait."""
        if self._fetching is None or self._fetching.done():
            if time.monotonic() < self._next_fetch:
                return
            self._fetching = asyncio.create_task(self._fetch(on_demand))
        await asyncio.shield(self._fetching)

    async def _fetch(self, on_demand: bool) -> None:
        known = set(self._keys)
        try:
            listed = (await self._download()).get("keys")
            if not isinstance(listed, list):
                raise ProviderUnavailable("The identity provider's key set has no list of keys.")
        except ProviderUnavailable as error:
            if not self._failure:
                log.warning("Keeping the %d known keys. %s", len(self._keys), error.detail)
            self._failure = error.detail
        else:
            self._failure = None
            self._replace(listed[:MAX_KEYS])
        # Anybody can send made-up key ids. Only a fetch in vain holds back the next, so a real rotation never waits.
        if self._failure or (on_demand and self._keys.keys() <= known):
            self._next_fetch = time.monotonic() + self._refetch_seconds

    def _replace(self, listed: list[Any]) -> None:
        keys = {}
        for jwk in listed:
            # Key sets also hold encryption keys, and kinds of key that are newer than this code.
            with contextlib.suppress(ValueError, TypeError):
                key = PublicKey(jwk)
                name = (jwk.get("kid"), thumbprint(jwk))
                keys[name] = self._keys.get(name, key)
        for name, key in self._keys.items():
            key.withdrawn = name not in keys
        self._keys = keys
