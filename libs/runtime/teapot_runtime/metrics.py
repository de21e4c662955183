"""Prometheus metrics, served on a port of their own."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, Gauge, Histogram, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, Metric

from teapot_runtime import logs
from teapot_runtime._calls import CallMetrics
from teapot_runtime.server import split_address

_METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"})
_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5)


class DroppedLogLines:
    def collect(self) -> Iterator[Metric]:
        meaning = "Log lines that were dropped, since standard error was blocked or failed."
        yield CounterMetricFamily("teapot_log_lines_dropped", meaning, logs.dropped_lines())


class Metrics:
    """No label holds a caller's text: a route is its template, and an unusual method is `other`."""

    def __init__(self, in_flight: Callable[[], float]) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        registry.register(DroppedLogLines())
        registry.register(CallMetrics())
        Gauge("teapot_requests_in_flight", "Requests being served.", registry=registry).set_function(in_flight)
        self._seconds = Histogram(
            "teapot_request_seconds",
            "Time to serve a request.",
            ("method", "route", "status"),
            registry=registry,
            buckets=_BUCKETS,
        )
        self._series: dict[tuple[str, str, int], Histogram] = {}

    def observe(self, method: str, route: str, status: int, seconds: float) -> None:
        labels = (method if method in _METHODS else "other", route, status)
        series = self._series.get(labels)
        if series is None:
            series = self._series[labels] = self._seconds.labels(*labels)
        series.observe(seconds)

    @contextmanager
    def served(self, listen: str) -> Iterator[None]:
        host, port = split_address(listen)
        try:
            server, _ = start_http_server(port, host, self.registry)
        except OSError as error:
            raise SystemExit(f"TEAPOT_METRICS_LISTEN: cannot listen on {listen}: {error.strerror}") from None
        try:
            yield
        finally:
            server.shutdown()
            server.server_close()
