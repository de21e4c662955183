"""The measurement window: when the users of one scenario work. It may be opened again, for a further turn."""

import math
import time
from collections.abc import Callable

from gevent.event import Event
from gevent.lock import Semaphore


class Window:
    def __init__(self, *, gated: bool = False, seconds: float | None = None, count: int | None = None) -> None:
        self.gated = gated
        """Whether every user waits for `open`. The users of a burst always do."""
        self.seconds, self.count = seconds or math.inf, count
        self.pace: float | None = None
        """Operations a second for each user, in place of the scenario's own."""
        self.start = self.end = time.perf_counter()
        self.cpu_at_end = 0.0
        self.joined = self._preparing = self._working = 0
        self.late_seconds: list[float] = []
        self.before_turn: list[Callable[[], None]] = []
        self.turnstile = Semaphore()
        """Users get ready one at a time, or their connections would overflow the server's accept queue."""
        self.prepared, self.opened, self.emptied = Event(), Event(), Event()
        self._next_turn = Event()
        self._waiting = 0
        self._closed = False

    def join(self) -> int:
        """Returns the user's number."""
        self.prepared.clear()
        self.joined += 1
        self._preparing += 1
        self._working += 1
        return self.joined - 1

    def report_prepared(self) -> None:
        self._preparing -= 1
        if not self._preparing:
            self.prepared.set()

    def open(self) -> None:
        for get_ready in self.before_turn:
            get_ready()
        if self.opened.is_set():
            self._working, self._waiting = self._waiting, 0
            if self._working:
                self.emptied.clear()
            self._wake()
        self.start = self.end = time.perf_counter()
        self.cpu_at_end = time.process_time()
        self.opened.set()

    def leave(self) -> None:
        self._working -= 1
        if not self._working:
            self.end, self.cpu_at_end = time.perf_counter(), time.process_time()
            self.emptied.set()

    def wait_for_turn(self) -> bool:
        """After `leave`. False if there is no further turn."""
        if not self.gated:
            self.emptied.wait()  # closing a connection costs the gateway time, which the others would feel
            return False
        self._waiting += 1
        self._next_turn.wait()
        return not self._closed

    def close(self) -> None:
        self._closed = True
        self._wake()

    def _wake(self) -> None:
        waited_for, self._next_turn = self._next_turn, Event()
        waited_for.set()
