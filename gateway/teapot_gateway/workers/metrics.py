"""The workers' metrics as one set. The supervisor asks each worker when it is scraped, so no request pays for it."""

import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from multiprocessing.connection import Connection

from prometheus_client.core import CounterMetricFamily, Metric

ANSWER_SECONDS = 2  # A worker that takes longer is counted with its last answer.

_NOT_ADDED = ("process_start_time_seconds", "process_max_fds", "teapot_gateway_sessions")  # All share one store.


def summed(families: Iterable[Metric]) -> list[Metric]:
    kinds: dict[str, Metric] = {}
    totals: dict[tuple[str, str, tuple[tuple[str, str], ...]], float] = {}
    for family in families:
        kinds.setdefault(family.name, Metric(family.name, family.documentation, family.type))
        for sample in family.samples:
            key = (family.name, sample.name, tuple(sample.labels.items()))
            if family.name in _NOT_ADDED:
                totals[key] = min(totals.get(key, sample.value), sample.value)
            else:
                totals[key] = totals.get(key, 0) + sample.value
    for (kind, name, labels), value in totals.items():
        kinds[kind].add_sample(name, dict(labels), value)
    return list(kinds.values())


class SummedMetrics:
    def __init__(self) -> None:
        self._answers: dict[Connection, list[Metric]] = {}
        self._owed: set[Connection] = set()
        self._of_ended: list[Metric] = []  # Counts stay in the sum: Prometheus would take a fall for a restart of all.
        self._ended = 0
        self._lock = threading.Lock()

    def add(self, channel: Connection) -> None:
        with self._lock:
            self._answers[channel] = []

    def remove(self, channel: Connection) -> None:
        with self._lock:
            counts = [family for family in self._answers.pop(channel) if family.type != "gauge"]
            self._of_ended = summed([*self._of_ended, *counts])
            self._owed.discard(channel)
            self._ended += 1
            channel.close()

    def collect(self) -> Iterator[Metric]:
        with self._lock:
            deadline = time.monotonic() + ANSWER_SECONDS
            # All are asked before any is awaited, so that their waits for a slow store do not add up.
            for channel in [channel for channel in self._answers if self._ask(channel)]:
                self._receive(channel, max(0, deadline - time.monotonic()))
            families = summed(family for answer in (self._of_ended, *self._answers.values()) for family in answer)
        yield from families
        yield CounterMetricFamily("teapot_gateway_worker_restarts", "Workers that ended unasked.", self._ended)

    def _ask(self, channel: Connection) -> bool:
        """A worker that still owes an answer is not asked again."""
        self._receive(channel, 0)
        if channel in self._owed:
            return False
        self._owed.add(channel)
        with suppress(OSError):  # It has just ended.
            channel.send(None)
        return True

    def _receive(self, channel: Connection, seconds: float) -> None:
        with suppress(OSError, EOFError):
            if channel in self._owed and channel.poll(seconds):
                self._answers[channel] = channel.recv()
                self._owed.remove(channel)
