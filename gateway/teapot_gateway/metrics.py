"""Prometheus metrics. Labels come from the settings and from fixed lists, never from what a caller sent."""

import asyncio
from bisect import bisect_left
from collections import Counter
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from concurrent.futures import CancelledError
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from teapot_runtime._calls import CallMetrics
from teapot_runtime._timings import BOUNDS, Timings
from teapot_runtime.metrics import DroppedLogLines
from teapot_runtime.problems import Problem
from teapot_runtime.server import split_address

_COUNT_SECONDS = 1  # How long a scrape waits for the store. Past that, it has no number of sessions.
_MAX_CODES = 200  # The identity service chooses the codes of its refusals.

_Count = Callable[[], Coroutine[Any, Any, int]]


class Metrics:
    """Counts in plain integers, and builds Prometheus' objects only when scraped: theirs take a lock each time."""

    def __init__(self) -> None:
        meaning = "Time from a request's headers to its reply's end."
        self._requests = Timings("teapot_gateway_request_seconds", meaning, ["route", "status"])
        self._series = self._requests.series
        self._refusals: Counter[tuple[str, str]] = Counter()
        self._codes: set[str] = set()
        self._session_counts: list[tuple[_Count, asyncio.AbstractEventLoop]] = []  # several during a reload
        self.events: Counter[str] = Counter()
        self.registry = CollectorRegistry()
        self.registry.register(self)
        self.registry.register(DroppedLogLines())
        self.registry.register(CallMetrics())
        ProcessCollector(registry=self.registry)

    def observe(self, route: str, status: int, seconds: float) -> None:
        series = self._series[route, status]  # as `Series.add`, without a call on each request's way
        series.buckets[bisect_left(BOUNDS, seconds)] += 1
        series.seconds += seconds

    def refused(self, route: str, code: str) -> None:
        if len(self._codes) < _MAX_CODES:
            self._codes.add(code)
        self._refusals[route, code if code in self._codes else "other"] += 1

    @asynccontextmanager
    async def counting_sessions(self, count: _Count) -> AsyncIterator[None]:
        """While the block lasts, each scrape asks `count`. So a gateway that nobody scrapes pays nothing."""
        self._session_counts.append(entry := (count, asyncio.get_running_loop()))
        try:
            yield
        finally:
            self._session_counts.remove(entry)

    def collect(self) -> Iterator[Metric]:
        yield self._requests.family()
        meaning = "Requests that the gateway itself answered with an error."
        refusals = CounterMetricFamily("teapot_gateway_refusals", meaning, labels=["route", "code"])
        for labels, count in list(self._refusals.items()):
            refusals.add_metric(labels, count)
        yield refusals
        events = CounterMetricFamily("teapot_gateway_login_events", "What happened to sessions.", labels=["event"])
        for event, count in list(self.events.items()):
            events.add_metric([event], count)
        yield events
        if (sessions := self._count_sessions()) is not None:
            yield GaugeMetricFamily("teapot_gateway_sessions", "Live sessions in the store, of all replicas.", sessions)

    def _count_sessions(self) -> int | None:
        """A scrape runs in a thread of its own, and the store belongs to the event loop."""
        for count, loop in self._session_counts[-1:]:
            counting = asyncio.run_coroutine_threadsafe(count(), loop)
            with suppress(Problem, TimeoutError, CancelledError):
                return counting.result(_COUNT_SECONDS)
        return None

    @contextmanager
    def served(self, listen: str) -> Iterator[None]:
        host, port = split_address(listen)
        server, _ = start_http_server(port, host, self.registry)
        with server:
            yield
            server.shutdown()
