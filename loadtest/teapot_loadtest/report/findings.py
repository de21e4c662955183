"""The sentences at the top of the report. Each is drawn from the figures, and is left out where they are missing."""

from collections.abc import Iterator
from itertools import pairwise

from teapot_loadtest.bench.analysis import Series, latency
from teapot_loadtest.bench.comparison import NONE, measures
from teapot_loadtest.bench.plan import CHECKS_EACH_TOKEN, THESIS_BURSTS, THESIS_ORDER
from teapot_loadtest.bench.results import BASELINE, CONTROL, Results, Subject
from teapot_loadtest.report import threats
from teapot_loadtest.report.contents import burst_sizes
from teapot_loadtest.report.table import NO_DIFFERENCE, microseconds, times, undecided


def findings(results: Results) -> list[str]:
    writers = (_failures, _added_latency, _control, _thesis_order, _largest_burst, _open_threats)
    return [sentence for writer in writers for sentence in writer(results)]


def _failures(results: Results) -> Iterator[str]:
    failing = Series([sample for sample in results.samples if sample.load.failures])
    if failing:
        where = sorted({f"{sample.subject} ({sample.job.scenario})" for sample in failing.samples})
        yield (
            f"{failing.failures.total():,} operations failed, in {'; '.join(where)}. "
            "They are left out of the latencies and the rates."
        )


def _added_latency(results: Results) -> Iterator[str]:
    measure = measures(results)["latency"]
    if not (base := measure.series(results, NONE).estimate(measure.figure)):
        return
    openings = {
        True: f"A request takes {microseconds(base.value)} without security. With warm caches",
        False: "With every cache off",
    }
    for cache, opening in openings.items():
        added: list[str] = []
        same: list[str] = []
        unclear: list[str] = []
        for subject in results.subjects:
            name, more, ratio = subject.configuration, measure.added(results, subject), measure.ratio(results, subject)
            if subject.cache != cache or name in (BASELINE, CONTROL) or more is None or not (ratio and ratio.interval):
                continue
            if not ratio.excludes(1):
                (same if undecided(ratio) == NO_DIFFERENCE else unclear).append(f"{name}, {times(ratio)}")
            else:
                verb = "adds" if more > 0 else "saves"
                added.append(f"{name} {verb} {microseconds(abs(more))}, {times(ratio)}")
        if same:
            added.append(f"there is {NO_DIFFERENCE} for {', or '.join(same)}")
        if unclear:
            added.append(f"the result is inconclusive for {', and for '.join(unclear)}")
        if added:
            yield f"{opening}, {'; '.join(added)}."


def _control(results: Results) -> Iterator[str]:
    told, off = [], False
    for name, measure in measures(results).items():
        if (ratio := measure.ratio(results, Subject(configuration=CONTROL))) and ratio.interval:
            told.append(f"{name.replace('cpu', 'CPU time')} {times(ratio)}")
            off |= ratio.excludes(1)
    if told:
        verdict = (
            "Not every interval includes 1, so distrust differences of that size between other configurations."
            if off
            else "Each interval includes 1, as it should."
        )
        yield f"As a control, {BASELINE} was measured twice and compared with itself: {', '.join(told)}. {verdict}"


def _thesis_order(results: Results) -> Iterator[str]:
    if results.project:
        return
    warm = [Subject(configuration=name) for name in THESIS_ORDER]
    cases = {
        "When the resource server checks each token, as it did in the thesis:": [*warm[:-1], CHECKS_EACH_TOKEN],
        "When verified tokens are cached:": warm,
    }
    if verdicts := [f"{case} {found}" for case, order in cases.items() if (found := _verdict(results, order))]:
        yield (
            "U. Rauch's Teapot thesis measured mean latency in a burst, on Spring Cloud Gateway. She found the client "
            f"slower than no security, and the resource server slower than the client. {' '.join(verdicts)}"
        )


def _verdict(results: Results, order: list[Subject]) -> str | None:
    series = {subject: Series.of(results, subject, "burst", THESIS_BURSTS) for subject in order}
    steps = []
    for lower, higher in pairwise(order):
        ratio = series[higher].ratio(series[lower], latency("mean"))
        if ratio is None or ratio.interval is None:
            return None
        one, other = higher.configuration, lower.configuration
        if not ratio.excludes(1):  # which is no evidence against her order
            steps.append(f"{one} and {other} cannot be told apart, at {times(ratio)}")
        elif ratio.value > 1:
            steps.append(f"{one} is slower than {other}, as she found, at {times(ratio)}")
        else:
            steps.append(f"{one} is faster than {other}, contrary to what she found, at {times(ratio)}")
    limited = any(each.limited_by_generator for each in series.values())
    caveat = " (The load generator was the limit, which hides small differences.)" * limited
    return f"{'; '.join(steps)}.{caveat}"


def _largest_burst(results: Results) -> Iterator[str]:
    if sizes := burst_sizes(results):
        series = Series([sample for sample in results.samples if sample.job.scenario == "burst"])
        failed = series.failures.total()
        yield (
            f"In bursts of up to {sizes[-1]:,} users, {f'{failed:,}' if failed else 'none'} "
            f"of {series.succeeded + failed:,} requests failed."
        )


def _open_threats(results: Results) -> Iterator[str]:
    if not (checked := results.defences):
        return
    failed = sorted({n for case in checked.cases for n, seen in case.results.items() if seen.outcome == "failed"})
    yield f"Security tests failed in: {', '.join(failed)}." if failed else "No security test failed."
    alike: dict[str, list[str]] = {}
    for name in threats.table(checked).headers[1:]:
        if name != BASELINE:
            titles = [title[0].lower() + title[1:] for title in threats.open_to(checked, name)]
            alike.setdefault("; ".join(titles) or "none of the threats tried", []).append(name)
    for listed, names in alike.items():
        yield f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} open to: {listed}."
