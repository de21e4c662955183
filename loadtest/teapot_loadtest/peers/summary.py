"""A comparison's results as Markdown."""

from collections.abc import Callable, Iterator, Sequence
from statistics import median

from teapot_loadtest.peers.load import CONNECTIONS
from teapot_loadtest.peers.results import CREDENTIALS, OURS, RELAYING, SHIPPED, UNSECURED, Entry, Results, Series, find
from teapot_loadtest.peers.turns import TURN_SECONDS

_Compare = Callable[[Series, Series], list[float]]
_IN_TURNS = (
    f"The gateways take turns under load, for {TURN_SECONDS * 1000:.0f} ms each. "
    "Each ratio is the median of the rounds, with their range."
)


def _table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows)) if rows else ""


def _name(entry: Entry) -> str:
    return entry.gateway + (f", {entry.variant}" if entry.variant else "")


def _row(series: Series) -> list[str]:
    rates = [sample.rate for sample in series.samples]
    return [
        _name(series.entry),
        series.entry.credential,
        f"{series.users:,}",
        f"{series.rate:,.0f}{' †' * series.limited_by_load}",
        f"{min(rates):,.0f} to {max(rates):,.0f}",
        f"{series.p99_ms:.1f}",
        f"{series.cpu_us:.1f}",
        f"{series.memory_mb:.0f}",
        f"{series.failed:,}",
    ]


def _spread(values: Sequence[float], form: str) -> str:
    return f"{median(values):{form}} ({min(values):{form}} to {max(values):{form}})" if values else ""


def _ratio(results: Results, ours: Series, other: Series, compare: _Compare = Series.times_as_fast) -> str:
    if ours.failed or other.failed:
        return "requests failed"
    return "not settled" if other.entry.gateway in results.not_settled else _spread(compare(ours, other), ".2f")


def _workloads(results: Results) -> list[str]:
    measured = {(series.entry, series.workload): series for series in results.workloads if series.samples}
    entries = list(dict.fromkeys(entry for entry, _ in measured))
    names = list(dict.fromkeys(name for _, name in measured))

    def ratio(entry: Entry, name: str, compare: _Compare) -> str:
        ours, other = measured.get((SHIPPED, name)), measured.get((entry, name))
        return _ratio(results, ours, other, compare) if ours and other else ""

    def cost(entry: Entry, name: str) -> str:
        series = measured.get((entry, name))
        if not series:
            return ""
        waited = median(sample.cpu_seconds / sample.seconds for sample in series.samples) < 0.9
        return f"{series.rate:,.0f}/s{' ‡' * waited}, {series.cpu_us:.0f} µs"

    ratios, by_cpu = (
        [[_name(entry), *(ratio(entry, name, compare) for name in names)] for entry in entries if entry != SHIPPED]
        for compare in (Series.times_as_fast, Series.times_as_fast_by_cpu)
    )
    costs = [[_name(entry), *(cost(entry, name) for name in names)] for entry in entries]
    if not ratios:
        return []
    return [
        f"These requests carry the bearer tokens of {results.plan.users:,} users, and request logs are on. {_IN_TURNS}",
        _table(["Teapot's rate divided by that of", *names], ratios),
        _table(["Teapot's requests per CPU second divided by those of", *names], by_cpu),
        _table(["throughput, CPU time per request", *names], costs),
        "‡ The gateway used under 90% of its core, so something else set the rate. Compare by CPU time."
        * any("‡" in cell for row in costs for cell in row),
    ]


def _endurance(results: Results) -> Iterator[str]:
    if (soak := results.soak) and soak.samples:
        yield (
            f"Memory: {soak.samples[0].memory_mb:.1f} MB, then at most {soak.memory_mb:.1f} MB "
            f"over {soak.served - soak.samples[0].served:,} requests."
        )
    for pair in results.stores:
        if slower := pair.few.times_as_fast(pair.many):
            yield (
                f"Time per request with {pair.many_logins:,} stored sessions, compared with {pair.few_logins:,} "
                f"({pair.few.entry.variant or 'cache on'}): {median(slower) - 1:+.1%}."
            )


def _beside_peers(results: Results) -> str:
    loads = [(credential, users) for credential in CREDENTIALS for users in results.plan.crowds]
    cells: dict[str, dict[tuple[str, int], str]] = {}
    for peer in results.beside_peers:
        ours = find(results.beside_peers, Entry(OURS, peer.entry.credential), peer.users)
        if ours and peer.entry.gateway != OURS:
            ratios = _ratio(results, ours, peer)
            cells.setdefault(_name(peer.entry), {})[peer.entry.credential, peer.users] = ratios
    head = ["Teapot's rate divided by that of", *(f"{credential}, {users:,}" for credential, users in loads)]
    return _table(head, [[name, *(cells[name].get(load, "") for load in loads)] for name in sorted(cells)])


def _beside_none(results: Results) -> str:
    def over(series: Series, baseline: Entry) -> str:
        found = find(results.beside_none, baseline, series.users)
        return _spread(series.extra_cpu(found) if found and found is not series else [], "+.1%")

    rows = [
        [str(series.entry), f"{series.users:,}", over(series, UNSECURED), over(series, RELAYING)]
        for series in results.beside_none
        if series.entry != UNSECURED
    ]
    return _table(["CPU time of", "users", "over `none`", "over `none` relaying"], rows)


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
        *(
            f"**{name} had not settled** after {plan.jvm_warm_up_seconds} s of load (`--jvm-warm-up`). "
            "It may be faster than its figures here, so no ratio to it is given."
            for name in results.not_settled
        ),
        *_workloads(results),
        f"A bare GET, with one gateway loaded at a time for {plan.seconds} s:" if rounds else "",
        _table(head, [_row(series) for series in rounds]),
    ]
    if any(series.limited_by_load for series in rounds):
        parts.append("† The load generator's core was over 90% busy, so the gateway may be faster than this.")
    if any(ratios := [_beside_peers(results), _beside_none(results)]):
        parts += [_IN_TURNS, *ratios]
    parts.append(" ".join(_endurance(results)))
    if results.store_trials:
        trials = (f"{series.entry} {series.rate:,.0f}/s" for series in results.store_trials)
        parts.append(f"Session stores, tried with one user: {'; '.join(trials)}.")
    for series in results.warm_up:
        if costs := "; ".join(f"{sample.cpu_us:,.0f}" for sample in series.samples):
            parts.append(f"Warm-up of {series.entry}, {series.workload}, in CPU µs/request: {costs}.")
    parts.append(f"Versions: {'; '.join(f'{name} {version}' for name, version in results.versions.items())}.")
    return "\n\n".join(filter(None, parts)) + "\n"
