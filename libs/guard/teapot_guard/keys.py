"""The provider's signing keys: cached for a stated time, and kept while the provider is unavailable."""

import asyncio
import contextlib
import copy
import logging
import threading
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping
from typing import Any

from teapot_guard import jws
from teapot_guard._freshness import Freshness
from teapot_guard._loops import SingleFlight
from teapot_guard._pacing import pause
from teapot_guard.diagnosis import Diagnosis, shown
from teapot_guard.errors import InvalidToken, ProviderUnavailable
from teapot_guard.jwks import standard_form
from teapot_guard.jws import PublicKey, thumbprint

MAX_KEYS = 1000
MAX_TRIES = 8  # signature checks for a token whose key id fits several keys
MAX_MISSED = 64  # key ids that are remembered as looked for in vain
_MAX_WAITING = 100  # tokens that fit no known key, and wait for a fetch
_LONGEST_PAUSE = 4  # while the provider fails, in units of `refetch_seconds`

log = logging.getLogger(__name__)


class KeySet:
    def __init__(
        self,
        download: Callable[[], Awaitable[Mapping[str, Any]]],
        *,
        refresh_seconds: float,
        refetch_seconds: float,
        timeout: float = 5,
    ) -> None:
        self._download = download
        self._refresh_seconds = refresh_seconds
        self._refetch_seconds = refetch_seconds
        self._keys: dict[tuple[str | None, str, tuple[str, ...]], PublicKey] = {}
        self._failure: ProviderUnavailable | None = None
        self._skipped: dict[str, str] = {}  # key id: why it is not used
        self._missed: tuple[str | None, ...] = ()
        # Two rate limits, or any damaged token, or one from another provider, would hold back the fetch of a new key.
        self._next_fetch = 0.0
        self._next_fetch_for_new_id = 0.0
        self._failures = 0
        self._applied_fetch = self._begun_fetches = 0
        self._fetches: SingleFlight[None] = SingleFlight(3 * timeout)
        self._waiting = threading.Semaphore(_MAX_WAITING)
        self.freshness = Freshness(self._refresh, 2 * timeout)  # A fetch may read the discovery document too.
        self._lock = threading.Lock()

    async def signed_claims(
        self, token: str, header: Mapping[str, Any], *, patient: bool = False
    ) -> tuple[dict[str, Any], PublicKey]:
        """The claims, and the key that signed them. Checks the signature and nothing else."""
        key_id, algorithm = header.get("kid"), header["alg"]
        await self._keep_fresh()
        if not (tried := self._fitting(key_id, algorithm)):
            found = await self.find(key_id, algorithm, patient=patient)
            tried = self._fitting(key_id, algorithm) or [found]
        try:
            return _signed_by_one_of(token, tried)
        except InvalidToken:
            # A provider may change its key and keep the id, or use no ids. One that is unavailable changes nothing.
            if not self._failure:
                if patient:
                    await self._wait_out_pause(new_id=False)
                with self._among_the_waiting():
                    await self._fetch_if_allowed(on_demand=True)
            if newer := [key for key in self._fitting(key_id, algorithm) if key not in tried]:
                return _signed_by_one_of(token, newer)
            raise

    async def usable(self) -> int:
        """How many signing keys there are, fetched now if none is known. Raises `ProviderUnavailable` for none."""
        if not self._keys:
            await self._fetch_if_allowed(on_demand=True)
        if self._keys:
            return len(self._keys)
        self._raise_failure()
        why = Diagnosis("keys", f"The provider publishes no usable signing key. Skipped: {shown(self._skipped)}.")
        raise ProviderUnavailable("The identity provider publishes no signing key.", diagnosis=why)

    async def find(self, key_id: str | None, algorithm: str, *, patient: bool = False) -> PublicKey:
        """Return a known key at once. For an unknown one, fetch; if the rate limit forbids it, refuse or be patient."""
        await self._keep_fresh()
        if key := self._known(key_id, algorithm):
            return key
        # Before the first fetch every caller waits, and a sign-in has a limit of its own.
        with self._among_the_waiting() if self._keys and not patient else contextlib.nullcontext():
            return await self._look_for(key_id, algorithm, patient)

    async def aclose(self) -> None:
        await self.freshness.aclose()
        await self._fetches.aclose()
        await self.freshness.aclose()  # A fetch that ended meanwhile has set the timer again.

    def take_over(self, earlier: "KeySet") -> None:
        self._keys = {name: copy.copy(key) for name, key in earlier._keys.items()}
        self.freshness.take_over(self._keys.values(), earlier.freshness)

    async def _look_for(self, key_id: str | None, algorithm: str, patient: bool) -> PublicKey:
        if self._fetches.is_under_way():
            await self._refresh()  # it may have begun before the key was published, so it is not final
            if key := self._known(key_id, algorithm):
                return key
        new_id = key_id not in self._missed
        if patient and not self._failure:
            await self._wait_out_pause(new_id)
        fetched = await self._fetch_if_allowed(on_demand=True, new_id=new_id)
        if key := self._known(key_id, algorithm):
            return key
        self._raise_failure()
        if fetched and key_id not in self._missed:
            self._missed = (*self._missed, key_id)[-MAX_MISSED:]
        why = self._why_unknown(key_id, algorithm)
        raise InvalidToken("The token is signed with an unknown key.", checked="signature", diagnosis=why)

    async def _keep_fresh(self) -> None:
        if self._keys and self.freshness.is_stale:
            await self._refresh()
        self.freshness.start_timer()

    @contextlib.contextmanager
    def _among_the_waiting(self) -> Iterator[None]:
        """Or made-up tokens could take up all of a server's requests while the provider is slow."""
        if not self._waiting.acquire(blocking=False):
            raise ProviderUnavailable("Too many tokens with an unknown key are waiting. Try again shortly.")
        try:
            yield
        finally:
            self._waiting.release()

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
        return Diagnosis("keys", finding, ("issuer", "jwks_url"))

    async def _refresh(self) -> None:
        await self._fetches.run(lambda: self._fetch(on_demand=False, new_id=False))

    def _pause(self, new_id: bool) -> float:
        return (self._next_fetch_for_new_id if new_id else self._next_fetch) - time.monotonic()

    async def _wait_out_pause(self, new_id: bool) -> None:
        if (seconds := self._pause(new_id)) > 0:
            await asyncio.sleep(seconds + 0.01)

    async def _fetch_if_allowed(self, *, on_demand: bool, new_id: bool = False) -> bool:
        """Share one fetch among all who wait. False if the rate limit forbids one."""
        if self._pause(new_id) > 0 and not self._fetches.is_under_way():
            return False
        await self._fetches.run(lambda: self._fetch(on_demand, new_id))
        return True

    async def _fetch(self, on_demand: bool, new_id: bool) -> None:
        known = set(self._keys)
        number = self._begun_fetches = self._begun_fetches + 1
        try:
            listed = (await self._download()).get("keys")
            if not isinstance(listed, list):
                raise ProviderUnavailable("The identity provider's key set has no list of keys.")
        except ProviderUnavailable as error:
            listed = error
        with self._lock:
            if number < self._applied_fetch:  # Its loop stood still, and it must not bring a withdrawn key back.
                return
            self._applied_fetch = number
            if isinstance(listed, ProviderUnavailable):
                self._keep_keys(listed)
                return
            self._failure, self._failures = None, 0
            self._replace(listed[:MAX_KEYS])
            self.freshness.renew(self._keys.values(), self._refresh_seconds)
            # Anybody can send made-up key ids. Only a fetch in vain holds back the next.
            if on_demand and self._keys.keys() <= known:
                self._next_fetch = time.monotonic() + self._refetch_seconds
                if new_id:
                    self._next_fetch_for_new_id = self._next_fetch

    def _keep_keys(self, error: ProviderUnavailable) -> None:
        if not self._failure:
            why = error.diagnosis.explain() if error.diagnosis else error.detail
            log.warning("Keeping the %d known keys. %s", len(self._keys), why)
        seconds = pause(self._refetch_seconds, self._failures, _LONGEST_PAUSE * self._refetch_seconds)
        self._failure, self._failures = error, self._failures + 1
        self._next_fetch = self._next_fetch_for_new_id = time.monotonic() + seconds
        self.freshness.renew(self._keys.values(), min(seconds, self._refresh_seconds))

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
