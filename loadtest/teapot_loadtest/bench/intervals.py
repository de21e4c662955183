"""Means, differences and ratios over rounds, with 95% confidence intervals (Student's t)."""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from teapot_loadtest.bench.results import Latency

# The 97.5% quantile of Student's t, by degrees of freedom. Between entries the wider interval is taken.
_T = {
    **{1: 12.706, 2: 4.303, 3: 3.182, 4: 2.776, 5: 2.571, 6: 2.447, 7: 2.365, 8: 2.306, 9: 2.262},
    **{10: 2.228, 12: 2.179, 15: 2.131, 20: 2.086, 30: 2.042, 60: 2.000},
}


@dataclass(frozen=True)
class Estimate:
    value: float
    interval: tuple[float, float] | None
    """None after a single round, which says nothing of the spread."""

    def excludes(self, value: float) -> bool:
        return self.interval is not None and not self.interval[0] <= value <= self.interval[1]


def mean(values: Sequence[float]) -> Estimate | None:
    if not values:
        return None
    centre = statistics.fmean(values)
    if len(values) == 1:
        return Estimate(centre, None)
    t = _T[max(freedom for freedom in _T if freedom < len(values))]
    half = t * statistics.stdev(values) / math.sqrt(len(values))
    return Estimate(centre, (centre - half, centre + half))


def difference(these: Mapping[int, float], those: Mapping[int, float]) -> Estimate | None:
    """Paired by round, so that what slowed a whole round cancels out."""
    return mean([these[round_] - those[round_] for round_ in these if round_ in those])


def ratio(these: Mapping[int, float], those: Mapping[int, float]) -> Estimate | None:
    """The geometric mean of the rounds' ratios."""
    logarithm = difference(_logarithms(these), _logarithms(those))
    if logarithm is None:
        return None
    if logarithm.interval is None:
        return Estimate(math.exp(logarithm.value), None)
    low, high = logarithm.interval
    return Estimate(math.exp(logarithm.value), (math.exp(low), math.exp(min(high, 700))))


def _logarithms(by_round: Mapping[int, float]) -> dict[int, float]:
    return {round_: math.log(value) for round_, value in by_round.items() if value > 1e-12}


def latency(milliseconds: Sequence[float]) -> Latency | None:
    """Nearest-rank percentiles: each is a latency that really occurred."""
    if not milliseconds:
        return None
    ordered = sorted(milliseconds)
    p50, p95, p99 = (ordered[math.ceil(len(ordered) * percent / 100) - 1] for percent in (50, 95, 99))
    return Latency(mean=statistics.fmean(ordered), p50=p50, p95=p95, p99=p99, max=ordered[-1])
