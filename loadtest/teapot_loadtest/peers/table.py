"""A comparison's results as Markdown."""

from collections.abc import Iterable, Sequence

from teapot_loadtest.peers.load import CONNECTIONS
from teapot_loadtest.peers.results import Results, Series
from teapot_loadtest.peers.targets import targets


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))


def _row(series: Series) -> list[str]:
    rates = [sample.rate for sample in series.samples]
    return [
        series.entry.gateway + (f", {series.entry.variant}" if series.entry.variant else ""),
        series.entry.credential,
        f"{series.users:,}",
        f"{series.rate:,.0f}{' †' * series.limited_by_load}",
        f"{min(rates):,.0f} to {max(rates):,.0f}",
        f"{series.p99_ms:.1f}",
        f"{series.cpu_us:.1f}",
        f"{series.memory_mb:.0f}",
        f"{series.failed:,}",
    ]


def markdown(results: Results) -> str:
    plan = results.plan
    rounds = sorted(
        (series for series in results.rounds if series.samples),
        key=lambda series: (series.entry.credential, series.users, -series.rate),
    )
    head = ["gateway", "credential", "users", "requests/s", "range", "p99 ms", "CPU µs/request", "memory MB", "failed"]
    parts = [
        "# The gateway and its peers",
        "" if results.complete else "**The run was cut short.** These are the figures so far.",
        f"Medians of {plan.rounds} rounds of {plan.seconds} s, {CONNECTIONS} connections, one core for the gateway. "
        f"Measured {results.started} on {results.machine}, in {results.seconds:.0f} s.",
        _table(head, map(_row, rounds)),
    ]
    if any(series.limited_by_load for series in rounds):
        parts.append("† The load's core was over 90% busy, so the gateway may be faster than this.")
    parts.append(_table(["target", "measured", ""], ([one.title, one.figure, one.verdict] for one in targets(results))))
    if results.store_trials:
        trials = (f"{series.entry} {series.rate:,.0f}/s" for series in results.store_trials)
        parts.append(f"Login stores, tried with one user: {'; '.join(trials)}.")
    for series in results.warm_up:
        costs = "; ".join(f"{sample.cpu_us:,.0f}" for sample in series.samples)
        parts.append(f"Warm-up of {series.entry}, in CPU µs/request: {costs}.")
    parts.append(f"Versions: {'; '.join(f'{name} {version}' for name, version in results.versions.items())}.")
    return "\n\n".join(filter(None, parts)) + "\n"
