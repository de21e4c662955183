"""Shares the server among its callers.

A request's work is its size times the policies that read it, so no limit on size alone bounds it. CPU time does.
"""

import asyncio
import time
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeAlias, TypeVar
from weakref import WeakValueDictionary

from teapot_runtime._shares import Shares
from teapot_runtime.problems import Problem, unavailable

QUICK_CPU_SECONDS = 0.003
MAX_CPU_SECONDS = 5
WAIT_SECONDS = 30

T = TypeVar("T")
Work: TypeAlias = Callable[[Callable[[], None]], T]
"""Calls its argument between its steps, which raises when the time is used up. It may be run a second time."""


class _OutOfTime(Exception):
    pass


def _run(work: Work[T], cpu_seconds: float) -> T:
    end = time.thread_time() + cpu_seconds

    def check() -> None:
        if time.thread_time() > end:
            raise _OutOfTime

    return work(check)


class Turns:
    """Quick requests are answered at once. The others need one of the `places`, and their callers take turns."""

    def __init__(self, places: int) -> None:
        self.places = Shares(places)
        self.locks: WeakValueDictionary[Hashable, asyncio.Lock] = WeakValueDictionary()
        # More threads would decide no faster, and would take the interpreter from the quick requests.
        self.thread = ThreadPoolExecutor(1, "decisions")


class Turn:
    """One request's claim on the server. Call `end` when it has been answered."""

    def __init__(self, turns: Turns, caller: Hashable) -> None:
        self._turns, self._caller, self._has_place = turns, caller, False

    def take_place(self) -> None:
        self._has_place = self._has_place or self._turns.places.take(self._caller)
        if not self._has_place:
            raise unavailable("overloaded", "Too many large or slow requests are under way. Try again in a moment.")

    def end(self) -> None:
        if self._has_place:
            self._turns.places.give_back(self._caller)

    async def run(self, work: Work[T]) -> T:
        if not self._has_place:
            with suppress(_OutOfTime):
                return _run(work, QUICK_CPU_SECONDS)
            self.take_place()
        try:
            # The lock keeps all but one of a caller's requests out of the thread's queue.
            async with asyncio.timeout(WAIT_SECONDS), self._turns.locks.setdefault(self._caller, asyncio.Lock()):
                return await asyncio.wrap_future(self._turns.thread.submit(_run, work, MAX_CPU_SECONDS))
        except TimeoutError:
            raise unavailable(
                "overloaded", f"The request waited behind others for over {WAIT_SECONDS} seconds."
            ) from None
        except _OutOfTime:
            detail = f"The request needs over {MAX_CPU_SECONDS} seconds of CPU time. Split it, or shorten its lists."
            raise Problem(413, "too_much_work", detail) from None
