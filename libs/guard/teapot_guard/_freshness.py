"""How long the keys may be used without asking the provider again, and the timer that asks in good time."""

import asyncio
import threading
import time
from collections.abc import Awaitable, Callable, Collection
from contextvars import Context

from teapot_guard import _loops
from teapot_guard.jws import PublicKey

_EARLY = 0.9  # The timer fetches when this part of the time has passed.
_LATE_SECONDS = 0.25  # A timer that is later than this was on a loop that stood still.


class Freshness:
    """The timer only spares requests the wait. Without it the keys go stale, and the next request fetches them."""

    def __init__(self, fetch: Callable[[], Awaitable[object]], timeout: float) -> None:
        self._fetch = fetch
        self._timeout = timeout
        self._keys: Collection[PublicKey] = ()
        self._due = 0.0  # on the clock that the caches read anyway, which also counts while a machine sleeps
        self._seconds = 0.0
        self._fetching_until = 0.0
        self._timer: asyncio.Task[None] | None = None
        self._lock = threading.RLock()

    @property
    def is_stale(self) -> bool:
        return time.time() >= max(self._due, self._fetching_until)

    def renew(self, keys: Collection[PublicKey], seconds: float) -> None:
        with self._lock:
            self._keys, self._due, self._seconds = keys, time.time() + seconds, seconds
            self._mark(fetching_until=0)
        self.start_timer(anew=True)

    def take_over(self, keys: Collection[PublicKey], earlier: "Freshness") -> None:
        self._keys, self._due, self._seconds = keys, earlier._due, earlier._seconds
        self._mark(fetching_until=0)

    def start_timer(self, *, anew: bool = False) -> None:
        with self._lock:
            if self._due and (anew or not _loops.is_alive(self._timer)):
                self.stop_timer()
                # In the context of the request that came first, every later fetch would join that request's trace.
                self._timer = asyncio.create_task(self._fetch_in_time(), context=Context())

    def stop_timer(self) -> None:
        _loops.cancel_soon(self._timer)

    async def aclose(self) -> None:
        await _loops.cancel(self._timer)

    async def _fetch_in_time(self) -> None:
        await asyncio.sleep(min(self._due - time.time(), self._seconds) - self._seconds * (1 - _EARLY))
        due = self._due
        try:
            if time.time() < due + _LATE_SECONDS:  # Requests need not wait for a provider that hangs.
                self._mark(fetching_until=time.time() + self._timeout + _LATE_SECONDS)
            await self._fetch()
        finally:
            if self._due == due:
                self._mark(fetching_until=0)

    def _mark(self, fetching_until: float) -> None:
        with self._lock:
            self._fetching_until = fetching_until
            for key in self._keys:
                if not key.withdrawn:
                    key.trusted_until = max(self._due, fetching_until)
