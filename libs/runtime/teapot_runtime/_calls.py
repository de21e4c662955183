"""Counts this process's calls to the provider and to Valkey. The counts outlast a reload, as the process does."""

from collections.abc import Awaitable, Iterator
from contextlib import contextmanager
from itertools import product
from time import perf_counter
from typing import TypeVar

from prometheus_client.core import CounterMetricFamily, Metric
from valkey.exceptions import ResponseError, WatchError

from teapot_guard import ProviderUnavailable
from teapot_guard._calls import OPERATIONS, observe_with
from teapot_runtime._spans import span
from teapot_runtime._timings import Timings

T = TypeVar("T")

# Each count starts at zero, or Prometheus would miss the first failure.
_provider_calls = dict.fromkeys(product(OPERATIONS, ("ok", "refused", "failed")), 0)
_store_calls = dict.fromkeys(("ok", "refused", "failed"), 0)
_provider_seconds = Timings("teapot_provider_call_seconds", "Time of a call to the identity provider.", ["operation"])
_store_seconds = Timings("teapot_store_call_seconds", "Time of a command or a pipeline of commands to Valkey.")


@contextmanager
def _provider_call(operation: str) -> Iterator[None]:
    started, outcome = perf_counter(), None  # A call that is cancelled has none.
    try:
        with span(operation.replace("_", " "), client=True):
            yield
        outcome = "ok"
    except Exception as error:
        outcome = "failed" if isinstance(error, ProviderUnavailable) else "refused"
        raise
    finally:
        if outcome:
            _provider_calls[operation, outcome] += 1
            _provider_seconds.series[operation,].add(perf_counter() - started)


async def store_call(call: Awaitable[T], *, timed: bool = True) -> T:
    started, outcome = perf_counter(), None
    try:
        reply = await call
        outcome = "ok"
        return reply
    except Exception as error:
        outcome = "refused" if isinstance(error, ResponseError | WatchError) else "failed"
        raise
    finally:
        if outcome:
            _store_calls[outcome] += 1
            if timed:
                _store_seconds.series[()].add(perf_counter() - started)


class CallMetrics:
    """A collector for Prometheus. Once one exists, the guard's calls to the provider are counted and traced."""

    def __init__(self) -> None:
        observe_with(_provider_call)

    def collect(self) -> Iterator[Metric]:
        meaning = "Calls to the identity provider."
        provider = CounterMetricFamily("teapot_provider_calls", meaning, labels=["operation", "outcome"])
        for labels, count in _provider_calls.items():
            provider.add_metric(labels, count)
        store = CounterMetricFamily("teapot_store_calls", "Commands and pipelines sent to Valkey.", labels=["outcome"])
        for outcome, count in _store_calls.items():
            store.add_metric([outcome], count)
        yield from (provider, _provider_seconds.family(), store, _store_seconds.family())
