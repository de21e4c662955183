"""Prometheus metrics. Labels come from the settings and from fixed lists, never from what a caller sent."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager
from itertools import accumulate
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric

from teapot_runtime.metrics import DroppedLogLines
from teapot_runtime.server import split_address

_BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0)


class _Series:
    __slots__ = ("buckets", "seconds")

    def __init__(self) -> None:
        self.buckets = [0] * (len(_BOUNDS) + 1)
        self.seconds = 0.0


class Metrics:
    """Counts in plain integers, and builds Prometheus' objects only when scraped: theirs take a lock each time."""

    def __init__(self) -> None:
        self._requests: defaultdict[tuple[str, int], _Series] = defaultdict(_Series)
        self.events: Counter[str] = Counter()
        self._refusals: Counter[tuple[str, str]] = Counter()
        self._session_counts: list[Any] = []
        self.registry = CollectorRegistry()
        self.registry.register(self)
        self.registry.register(DroppedLogLines())
        ProcessCollector(registry=self.registry)

    def observe(self, route: str, status: int, seconds: float) -> None:
        series = self._requests[route, status]
        series.buckets[bisect_left(_BOUNDS, seconds)] += 1
        series.seconds += seconds

    def refused(self, route: str, code: str) -> None:
        self._refusals[route, code] += 1

    @asynccontextmanager
    async def counting_sessions(self, count: Callable[[], Coroutine[Any, Any, int]]) -> AsyncIterator[None]:
        self._session_counts.append(count)
        try:
            yield
        finally:
            self._session_counts.remove(count)

    def collect(self) -> Iterator[Metric]:
        requests = HistogramMetricFamily(
            "teapot_gateway_request_seconds",
            "Time from a request's headers to its reply's end.",
            labels=["route", "status"],
        )
        for (route, status), series in list(self._requests.items()):
            buckets = zip((*map(str, _BOUNDS), "+Inf"), accumulate(series.buckets), strict=True)
            requests.add_metric([route, str(status)], list(buckets), series.seconds)
        yield requests
        events = CounterMetricFamily("teapot_gateway_login_events", "What happened to sessions.", labels=["event"])
        for event, count in list(self.events.items()):
            events.add_metric([event], count)
        yield events

    @contextmanager
    def served(self, listen: str) -> Iterator[None]:
        host, port = split_address(listen)
        server, _ = start_http_server(port, host, self.registry)
        with server:
            yield
            server.shutdown()
