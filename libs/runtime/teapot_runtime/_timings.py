"""Histograms in plain integers. Prometheus' objects are built only for a scrape: theirs take a lock each time."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate

from prometheus_client.core import HistogramMetricFamily

BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0)


class Series:
    __slots__ = ("buckets", "seconds")

    def __init__(self) -> None:
        self.buckets = [0] * (len(BOUNDS) + 1)
        self.seconds = 0.0

    def add(self, seconds: float) -> None:
        self.buckets[bisect_left(BOUNDS, seconds)] += 1
        self.seconds += seconds


class Timings:
    def __init__(self, name: str, meaning: str, labels: Sequence[str] = ()) -> None:
        self._name, self._meaning, self._labels = name, meaning, labels
        self.series: defaultdict[tuple[object, ...], Series] = defaultdict(Series)

    def family(self) -> HistogramMetricFamily:
        family = HistogramMetricFamily(self._name, self._meaning, labels=self._labels)
        for labels, series in list(self.series.items()):
            buckets = zip((*map(str, BOUNDS), "+Inf"), accumulate(series.buckets), strict=True)
            family.add_metric([str(label) for label in labels], list(buckets), series.seconds)
        return family
