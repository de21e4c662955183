"""The gateway's speed targets, each judged from the samples of one run: `targets` in peers.json."""

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import median
from typing import Literal

from teapot_loadtest.peers.results import CREDENTIALS, OURS, Credential, Entry, Results, Series, find

LOGIN_GATEWAYS = ("oauth2-proxy", "mod_auth_openidc", "spring")


@dataclass(frozen=True)
class Target:
    title: str
    figure: str = ""
    verdict: Literal["met", "missed", "not measured", "void: requests failed"] = "not measured"


def _judge(title: str, figure: str, met: bool, *evidence: Series) -> Target:
    if any(series.failed for series in evidence):
        return Target(title, figure, "void: requests failed")
    return Target(title, figure, "met" if met else "missed")


def targets(results: Results) -> list[Target]:
    found: list[Target] = []
    beside_peers, rounds = (
        [series for series in among if series.entry.gateway not in results.not_settled]
        for among in (results.beside_peers, results.rounds)
    )
    for users in results.plan.crowds:
        for credential in CREDENTIALS:
            load = f"{credential}, {users:,} user{'s' * (users > 1)}"
            in_turns = _field(beside_peers, credential, users)
            found += [_faster(in_turns, load), _steadier(_field(rounds, credential, users), load)]
            if credential == "bearer":
                found.append(_beside_envoy(in_turns, load))
    return [*found, *_memory(results), *_stored_logins(results)]


@dataclass(frozen=True)
class _Field:
    ours: Series | None
    rivals: list[Series]  # empty with one of the three left out, since nobody then knows which is the fastest
    envoy: Series | None


def _field(among: list[Series], credential: Credential, users: int) -> _Field:
    alike = [one for one in among if (one.entry.credential, one.users) == (credential, users) and one.samples]
    rivals = [one for one in alike if one.entry.gateway in LOGIN_GATEWAYS]
    if {one.entry.gateway for one in rivals} != set(LOGIN_GATEWAYS):
        rivals = []
    return _Field(find(alike, Entry(OURS, credential), users), rivals, find(alike, Entry("envoy", credential), users))


def _faster(field: _Field, load: str) -> Target:
    title = f"2.5 times the fastest login gateway ({load})"
    if not (field.ours and field.rivals):
        return Target(title)
    ratios: dict[str, float] = {}
    for ratio, name in sorted((median(field.ours.times_as_fast(one)), one.entry.gateway) for one in field.rivals):
        ratios.setdefault(name, ratio)  # of a gateway's session stores, the fastest
    figure = ", ".join(f"{ratio:.2f} times {name}" for name, ratio in ratios.items())
    return _judge(title, figure, min(ratios.values()) >= 2.5, field.ours, *field.rivals)


def _steadier(field: _Field, load: str) -> Target:
    title = f"a lower p99 than any of them ({load})"
    if not (field.ours and field.rivals):
        return Target(title)
    best = min(field.rivals, key=lambda series: series.p99_ms)
    figure = f"{field.ours.p99_ms:.1f} ms; {best.entry.gateway} {best.p99_ms:.1f} ms"
    return _judge(title, figure, field.ours.p99_ms < best.p99_ms, field.ours, *field.rivals)


def _beside_envoy(field: _Field, load: str) -> Target:
    title = f"0.6 of Envoy ({load})"
    if not (field.ours and field.envoy):
        return Target(title)
    ratio = median(field.ours.times_as_fast(field.envoy))
    return _judge(title, f"{ratio:.2f}", ratio >= 0.6, field.ours, field.envoy)


def _memory(results: Results) -> Iterator[Target]:
    title = "under 100 MB a worker"
    if ours := [series for series in results.measured if series.entry.gateway == OURS]:
        peak = max(series.memory_mb for series in ours)
        yield _judge(title, f"{peak:.0f} MB at most", peak < 100, *ours)
    else:
        yield Target(title)

    title = "flat memory (within 2%) over a million requests"
    if not (results.soak and results.soak.samples):
        yield Target(title)
        return
    # Memory is read after each sample, so the first one is the baseline and its requests do not count.
    first, served = results.soak.samples[0].memory_mb, results.soak.served - results.soak.samples[0].served
    figure = f"{first:.1f} MB, then at most {results.soak.memory_mb:.1f} MB over {served:,} requests"
    flat = results.soak.memory_mb <= first * 1.02
    yield _judge(title, figure, flat, results.soak) if served >= 1_000_000 else Target(title, figure)


def _stored_logins(results: Results) -> Iterator[Target]:
    title = "the same time per request (within 10%) at 100,000 stored logins as at 100"
    pairs = [pair for pair in results.stores if pair.few.samples and pair.many.samples]
    if not pairs:
        yield Target(title)
    for pair in pairs:
        slower = median(pair.few.times_as_fast(pair.many))
        named = f"{title} ({pair.few.entry.variant or 'cache on'})"
        figure = f"{slower - 1:+.1%} at {pair.many_logins:,} over {pair.few_logins:,}"
        full = pair.many_logins >= 100_000
        yield _judge(named, figure, slower <= 1.1, pair.few, pair.many) if full else Target(named, figure)
