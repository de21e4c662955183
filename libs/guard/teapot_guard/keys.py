"""The provider's signing keys: cached, refreshed in the background, and kept while the provider is unavailable."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from teapot_guard import jws
from teapot_guard.diagnosis import Diagnosis, shown
from teapot_guard.errors import InvalidToken, ProviderUnavailable
from teapot_guard.jwks import standard_form
from teapot_guard.jws import PublicKey, thumbprint

MAX_KEYS = 1000
MAX_TRIES = 8  # signature checks for a token whose key id fits several keys
MAX_MISSED = 64  # key ids that are remembered as looked for in vain

log = logging.getLogger(__name__)


class KeySet:
    def __init__(
        self, download: Callable[[], Awaitable[Mapping[str, Any]]], *, refresh_seconds: float, refetch_seconds: float
    ) -> None:
        self._download = download
        self._refresh_seconds = refresh_seconds
        self._refetch_seconds = refetch_seconds
        self._keys: dict[tuple[str | None, str, tuple[str, ...]], PublicKey] = {}
        self._failure: ProviderUnavailable | None = None
        self._skipped: dict[str, str] = {}  # key id: why it is not used
        self._missed: deque[str | None] = deque(maxlen=MAX_MISSED)
        # Two rate limits, or any damaged token, or one from another provider, would hold back the fetch of a new key.
        self._next_fetch = 0.0
        self._next_fetch_for_new_id = 0.0
        self._fetching: asyncio.Task[None] | None = None
        self._refreshing: asyncio.Task[None] | None = None

    async def signed_claims(
        self, token: str, header: Mapping[str, Any], *, patient: bool = False
    ) -> tuple[dict[str, Any], PublicKey]:
        """The claims, and the key that signed them. Checks the signature and nothing else."""
        key_id, algorithm = header.get("kid"), header["alg"]
        self._keep_fresh()
        if not (tried := self._fitting(key_id, algorithm)):
            await self.find(key_id, algorithm, patient=patient)
            tried = self._fitting(key_id, algorithm)
        try:
            return _signed_by_one_of(token, tried)
        except InvalidToken:
            # A provider may change its key and keep the id, or use no ids. One that is unavailable changes nothing.
            if not self._failure:
                await self._fetch_if_allowed(on_demand=True)
            if newer := [key for key in self._fitting(key_id, algorithm) if key not in tried]:
                return _signed_by_one_of(token, newer)
            raise

    async def usable(self) -> int:
        """How many signing keys there are, fetched now if none is known. Raises `ProviderUnavailable` for none."""
        if not self._keys:
            self._keep_fresh()
            await self._fetch_if_allowed(on_demand=True)
        if self._keys:
            return len(self._keys)
        self._raise_failure()
        why = Diagnosis("keys", f"The provider publishes no usable signing key. Skipped: {shown(self._skipped)}.")
        raise ProviderUnavailable("The identity provider publishes no signing key.", diagnosis=why)

    async def find(self, key_id: str | None, algorithm: str, *, patient: bool = False) -> PublicKey:
        """Return a known key at once. For an unknown one, fetch; if the rate limit forbids it, refuse or be patient."""
        self._keep_fresh()
        if key := self._known(key_id, algorithm):
            return key
        if self._fetching and not self._fetching.done():
            await asyncio.shield(self._fetching)  # it may have begun before the key was published, so it is not final
            if key := self._known(key_id, algorithm):
                return key
        new_id = key_id not in self._missed
        if patient and not self._failure and (pause := self._pause(new_id)) > 0:
            await asyncio.sleep(pause + 0.01)
        fetched = await self._fetch_if_allowed(on_demand=True, new_id=new_id)
        if key := self._known(key_id, algorithm):
            return key
        self._raise_failure()
        if fetched and key_id not in self._missed:
            self._missed.append(key_id)
        why = self._why_unknown(key_id, algorithm)
        raise InvalidToken("The token is signed with an unknown key.", checked="signature", diagnosis=why)

    async def aclose(self) -> None:
        for task in (self._refreshing, self._fetching):
            if task and not task.done():
                task.cancel()
                with contextlib.suppress(asyncio.CancelledError):
                    await task

    def _keep_fresh(self) -> None:
        if self._refreshing is None or self._refreshing.done():
            self._refreshing = asyncio.create_task(self._refresh_forever())

    def _raise_failure(self) -> None:
        if self._failure:  # a new error each time, since raising one adds to its traceback
            raise ProviderUnavailable(self._failure.detail, diagnosis=self._failure.diagnosis)

    def _known(self, key_id: str | None, algorithm: str) -> PublicKey | None:
        return next(iter(self._fitting(key_id, algorithm)), None)

    def _fitting(self, key_id: str | None, algorithm: str) -> list[PublicKey]:
        """`kid` is a hint (RFC 7515 section 4.1.4): the token or the key may lack it, and keys may share one."""
        keys = [(name, key) for (name, *_), key in self._keys.items() if algorithm in key.algorithms]
        named = [key for name, key in keys if not key_id or name == key_id]
        return (named or [key for name, key in keys if name is None])[:MAX_TRIES]

    def _why_unknown(self, key_id: str | None, algorithm: str) -> Diagnosis:
        if key_id in self._skipped:
            return Diagnosis("keys", f"The provider's key {shown(key_id)} is not used: {self._skipped[key_id]}.")
        finding = (
            f"The provider lists no {algorithm} key with the id {shown(key_id):.70}, "
            f"but {shown([name for name, *_ in self._keys])}. The token may come from another provider or tenant."
        )
        return Diagnosis("keys", finding, ("issuer",))

    async def _refresh_forever(self) -> None:
        # On a timer, not on demand: after a quiet hour the first request must not meet an hour-old key set.
        while True:
            await asyncio.sleep(self._refetch_seconds if self._failure else self._refresh_seconds)
            await self._fetch_if_allowed(on_demand=False)

    def _pause(self, new_id: bool) -> float:
        return (self._next_fetch_for_new_id if new_id else self._next_fetch) - time.monotonic()

    async def _fetch_if_allowed(self, *, on_demand: bool, new_id: bool = False) -> bool:
        """Share one fetch among all who wait. False if the rate limit forbids one."""
        if self._fetching is None or self._fetching.done():
            if self._pause(new_id) > 0:
                return False
            self._fetching = asyncio.create_task(self._fetch(on_demand, new_id))
        await asyncio.shield(self._fetching)
        return True

    async def _fetch(self, on_demand: bool, new_id: bool) -> None:
        known = set(self._keys)
        try:
            listed = (await self._download()).get("keys")
            if not isinstance(listed, list):
                raise ProviderUnavailable("The identity provider's key set has no list of keys.")
        except ProviderUnavailable as error:
            if not self._failure:
                why = error.diagnosis.explain() if error.diagnosis else error.detail
                log.warning("Keeping the %d known keys. %s", len(self._keys), why)
            self._failure = error
        else:
            self._failure = None
            self._replace(listed[:MAX_KEYS])
        # Anybody can send made-up key ids. Only a fetch in vain holds back the next.
        if self._failure or (on_demand and self._keys.keys() <= known):
            self._next_fetch = time.monotonic() + self._refetch_seconds
            if self._failure or new_id:
                self._next_fetch_for_new_id = self._next_fetch

    def _replace(self, listed: list[Any]) -> None:
        keys, self._skipped = {}, {}
        for published in filter(lambda each: isinstance(each, dict), listed):
            try:
                jwk = standard_form(published)
                key = PublicKey(jwk)
                name = (jwk.get("kid"), thumbprint(jwk), key.algorithms)  # one key may be listed for each
                keys[name] = self._keys.get(name, key)
            except (ValueError, TypeError) as error:
                # Key sets also hold encryption keys, and kinds of key that are newer than this code.
                self._skipped[str(published.get("kid"))] = str(error)
        for name, key in self._keys.items():
            key.withdrawn = name not in keys
        self._keys = keys


def _signed_by_one_of(token: str, keys: list[PublicKey]) -> tuple[dict[str, Any], PublicKey]:
    for key in keys[:-1]:
        with contextlib.suppress(InvalidToken):
            return jws.signed_claims(token, key), key
    return jws.signed_claims(token, keys[-1]), keys[-1]
