"""Writes log lines in batches from a thread, so that a blocked reader of the log stalls no request."""

import os
import select
import stat
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

MAX_WAITING_LINES = 20_000  # Beyond it new lines are dropped, and counted.
BATCH_SECONDS = 0.025
FLUSH_SECONDS = 5  # How long a stopping process waits for a blocked reader.

Entry = tuple[Callable[..., str], tuple[Any, ...]]
"""A function that gives one line without its line break, and the arguments for it."""


class LogWriter:
    """`report` gives the line that tells the reader how many lines were dropped."""

    def __init__(self, descriptor: int, report: Callable[[int], str]) -> None:
        self.dropped = 0
        self.is_file = stat.S_ISREG(os.fstat(descriptor).st_mode)
        self._descriptor = descriptor
        self._report = report
        self._reported = 0
        self._waiting: deque[Entry] = deque()
        self._writing = threading.RLock()
        self._news = threading.Event()
        self._asleep = True
        self._closed = False
        threading.Thread(target=self._run, name="log", daemon=True).start()

    def put(self, line: Callable[..., str], *arguments: Any, reserve: int = 0) -> None:
        """With a `reserve`, the line is still taken when up to that many more are waiting."""
        if len(self._waiting) >= MAX_WAITING_LINES + reserve:
            self.dropped += 1
            return
        self._waiting.append((line, arguments))
        if self._asleep:
            self._asleep = False
            self._news.set()

    def flush(self) -> None:
        """Wait until every line so far is written, for at most `FLUSH_SECONDS`."""
        if self.is_file:
            self._write_waiting()
            return
        deadline = time.monotonic() + FLUSH_SECONDS
        while time.monotonic() < deadline:
            if not self._waiting and self._writing.acquire(blocking=False):
                self._writing.release()
                return
            time.sleep(BATCH_SECONDS)

    def close(self) -> None:
        self._closed = True
        self._news.set()

    def _run(self) -> None:
        while not self._closed:
            self._news.wait()
            self._news.clear()
            while self._waiting:
                time.sleep(BATCH_SECONDS)
                self._write_waiting()
            self._asleep = True
            self._write_waiting()  # A line that came just before the step above has woken nobody.

    def _write_waiting(self) -> None:
        with self._writing:
            entries = [self._waiting.popleft() for _ in range(len(self._waiting))]
            lines = [line(*arguments) for line, arguments in entries]
            dropped = self.dropped
            if dropped > self._reported and lines:
                lines.append(self._report(dropped - self._reported))
            if not lines:
                return
            batch = "\n".join([*lines, ""]).encode()
            try:
                for piece in [batch] if self.is_file else _atomic_pieces(batch):
                    self._write(piece)
                self._reported = dropped
            except OSError:  # The reader has left, or the disk is full.
                self.dropped += len(entries)

    def _write(self, data: bytes) -> None:
        while data:
            try:
                data = data[os.write(self._descriptor, data) :]
            except BlockingIOError:  # Another process that shares the pipe made it non-blocking.
                select.select([], [self._descriptor], [])


def _atomic_pieces(batch: bytes) -> Iterator[bytes]:
    """Whole lines, as many as a pipe takes in one piece, so that the lines of several workers do not mix."""
    start = 0
    while start < len(batch):
        end = batch.rfind(b"\n", start, start + select.PIPE_BUF) + 1 or batch.index(b"\n", start) + 1
        yield batch[start:end]
        start = end
