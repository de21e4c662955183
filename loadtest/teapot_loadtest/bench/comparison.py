"""The answer: what a subject costs beside the baseline, in latency, throughput and CPU time."""

from dataclasses import dataclass

from teapot_loadtest.bench.analysis import Figure, Series, cpu_ms, latency, throughput
from teapot_loadtest.bench.intervals import Estimate
from teapot_loadtest.bench.results import BASELINE, Results, Scenario, Subject

NONE = Subject(configuration=BASELINE)


@dataclass(frozen=True)
class Measure:
    scenario: Scenario
    figure: Figure

    def series(self, results: Results, subject: Subject) -> Series:
        return Series.of(results, subject, self.scenario)

    def ratio(self, results: Results, subject: Subject) -> Estimate | None:
        return self.series(results, subject).ratio(self.series(results, NONE), self.figure)

    def added(self, results: Results, subject: Subject) -> float | None:
        """From the ratio, so that the two agree: a mean of differences would follow the slowest round."""
        ratio, base = self.ratio(results, subject), self.series(results, NONE).estimate(self.figure)
        return (ratio.value - 1) * base.value if ratio and base else None


CROWD = Measure("crowd", cpu_ms())
"""Not its latency: where the caller refreshes, that would hold the generator's own HTTP client."""


def measures(results: Results) -> dict[str, Measure]:
    # Results of release 0.1 have their latency from the steady rate.
    sequential = any(sample.job.scenario == "sequential" for sample in results.samples)
    return {
        "latency": Measure("sequential" if sequential else "steady", latency("p50")),
        "throughput": Measure("saturation", throughput),
        "cpu": Measure("saturation", cpu_ms()),
    }


def summary(results: Results) -> dict[str, dict[str, tuple[float, float, float]]]:
    """`comparison` of results.json. A ratio is left out until it has an interval, which takes two rounds."""
    found: dict[str, dict[str, tuple[float, float, float]]] = {}
    for name, measure in measures(results).items():
        for subject in results.subjects:
            if subject.cache and subject != NONE and (ratio := measure.ratio(results, subject)) and ratio.interval:
                low, high = ratio.interval
                found.setdefault(subject.configuration, {})[name] = (low, ratio.value, min(high, 1e15))
    return found
