"""Warms up a JVM, which gets faster for minutes while it compiles itself. A ratio taken earlier would flatter us."""

from collections.abc import Callable, Sequence
from statistics import median

from teapot_loadtest.peers.results import Sample, Series

SAMPLE_SECONDS = 2
WINDOW, WINDOWS = 4, 3  # Two windows could lie on either side of a peak, or on one short plateau.
TOLERANCE = 0.05


def is_steady(series: Series) -> bool:
    """Whether the median CPU time per request is the same in each of the last windows, within the tolerance."""
    last = series.samples[-WINDOW * WINDOWS :]
    if len(last) < WINDOW * WINDOWS or any(sample.failed or not sample.served for sample in last):
        return False
    costs = [median(sample.cpu_us for sample in last[at : at + WINDOW]) for at in range(0, len(last), WINDOW)]
    return max(costs) <= min(costs) * (1 + TOLERANCE)


def settle(loads: Sequence[Series], measure: Callable[[Series], Sample], limit_seconds: int) -> bool:
    """Adds a sample to each series in turn. True once all are steady, False after `limit_seconds` of load."""
    for _ in range(limit_seconds // (SAMPLE_SECONDS * len(loads))):
        for series in loads:
            series.samples.append(measure(series))
        if all(map(is_steady, loads)):
            return True
    return False
