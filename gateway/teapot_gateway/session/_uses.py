"""Tells the store which cached sessions are in use, in batches and off their requests' way."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from itertools import islice

from teapot_gateway.session._cache import Cached, SessionCache
from teapot_gateway.session.storage import Store
from teapot_runtime.background import running
from teapot_runtime.problems import Problem

_BATCH = 500


class Uses:
    def __init__(self, store: Store, cache: SessionCache, idle_seconds: int) -> None:
        self._store = store
        self._cache = cache
        self._idle_seconds = idle_seconds
        self._pause = min(idle_seconds / 20, 1)  # between batches
        self._note_after = min(idle_seconds / 10, 60) - self._pause
        # A crash loses the uses that are not written yet. This bounds how much sooner a session can then end.
        self._defer_until = min(idle_seconds / 2, 300)
        self._unwritten: dict[str, float] = {}
        self._news = asyncio.Event()

    def note(self, known: Cached, now: float) -> bool:
        """False if the store has heard of no use for so long that this one must be written before it is served."""
        unheard_for = now - (known.idle_at - self._idle_seconds)
        if unheard_for >= self._defer_until:
            return False
        if unheard_for >= self._note_after:
            self._unwritten[known.id] = now
            self._news.set()
        return True

    @asynccontextmanager
    async def writing(self) -> AsyncIterator[None]:
        """On the way out it writes what is left, so a reload or a stop loses no use."""
        try:
            async with running(self._keep_writing()):
                yield
        finally:
            await self._write()

    async def _keep_writing(self) -> None:
        while True:
            await self._news.wait()
            await self._write()
            await asyncio.sleep(self._pause)

    async def _write(self) -> None:
        """What an unavailable store has not taken stays for the next round, with the time at which it happened."""
        with suppress(Problem):
            for _ in range(0, len(self._unwritten), _BATCH):
                batch = dict(islice(self._unwritten.items(), _BATCH))
                gone = await self._store.note_uses(batch)
                for session_id, used_at in batch.items():
                    del self._unwritten[session_id]
                    if known := self._cache.with_id(session_id):
                        known.idle_at = max(known.idle_at, used_at + self._idle_seconds)
                for session_id in gone:  # The store has lost it, which nobody announces.
                    self._cache.drop(session_id)
        if not self._unwritten:
            self._news.clear()
