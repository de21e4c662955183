"""The stretch of time in which the users of one run work."""

import math
import time

from gevent.event import Event
from gevent.lock import Semaphore


class Window:
    def __init__(self, *, gated: bool = False, seconds: float | None = None, count: int | None = None) -> None:
        self.gated = gated
        """Whether every user waits for `open`. The users of a burst always do."""
        self.seconds, self.count = seconds or math.inf, count
        self.pace: float | None = None
        """Operations a second for each user, in place of the scenario's own."""
        self.start = time.perf_counter()
        self.joined = self._preparing = self._working = 0
        self.late_seconds: list[float] = []
        self.turnstile = Semaphore()
        """Users get ready one at a time, or their connections would overflow the server's accept queue."""
        self.prepared, self.opened, self.emptied = Event(), Event(), Event()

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
        self.start = time.perf_counter()
        self.opened.set()

    def leave(self) -> None:
        self._working -= 1
        if not self._working:
            self.emptied.set()
