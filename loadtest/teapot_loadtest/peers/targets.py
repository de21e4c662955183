"""The gateway's speed targets, each judged from the samples of one run."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from teapot_loadtest.peers.results import OURS, Credential, Entry, Results, Series

LOGIN_GATEWAYS = ("oauth2-proxy", "mod_auth_openidc", "spring")
_CREDENTIALS: tuple[Credential, ...] = ("cookie", "bearer")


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
    rounds = [series for series in results.rounds if series.samples]
    unsecured = next((series for series in rounds if series.entry == Entry(OURS, "none")), None)
    for users in sorted({1, results.plan.users}):
        for credential in _CREDENTIALS:
            field = [series for series in rounds if (series.users, series.entry.credential) == (users, credential)]
            load = f"{credential}, {users:,} user{'s' * (users > 1)}"
            found += _against(field, credential, unsecured, load)
    return [*found, *_memory(results), *_stored_logins(results)]


def _against(field: list[Series], credential: Credential, unsecured: Series | None, load: str) -> Iterator[Target]:
    ours = next((series for series in field if series.entry == Entry(OURS, credential)), None)
    rivals = [series for series in field if series.entry.gateway in LOGIN_GATEWAYS]
    faster, steadier = f"2.5 times the fastest login gateway ({load})", f"a lower p99 than any of them ({load})"
    # With one of the three left out, nobody knows which is the fastest.
    if ours and {series.entry.gateway for series in rivals} == set(LOGIN_GATEWAYS):
        ratios: dict[str, float] = {}
        for rival in sorted(rivals, key=lambda series: -series.rate):
            ratios.setdefault(rival.entry.gateway, ours.rate / max(rival.rate, 1))
        figure = ", ".join(f"{ratio:.2f} times {name}" for name, ratio in ratios.items())
        yield _judge(faster, figure, min(ratios.values()) >= 2.5, ours, *rivals)
        best = min(rivals, key=lambda series: series.p99_ms)
        figure = f"{ours.p99_ms:.1f} ms; {best.entry.gateway} {best.p99_ms:.1f} ms"
        yield _judge(steadier, figure, ours.p99_ms < best.p99_ms, ours, *rivals)
    else:
        yield from (Target(faster), Target(steadier))

    if credential == "bearer":
        title = f"0.6 of Envoy ({load})"
        if ours and (envoy := next((series for series in field if series.entry.gateway == "envoy"), None)):
            ratio = ours.rate / max(envoy.rate, 1)
            yield _judge(title, f"{ratio:.2f}", ratio >= 0.6, ours, envoy)
        else:
            yield Target(title)

    title = f"CPU per request within 10% of `none` ({load})"
    if ours and unsecured and unsecured.cpu_us:
        extra = ours.cpu_us / unsecured.cpu_us - 1
        yield _judge(title, f"{extra:+.1%}", extra <= 0.1, ours, unsecured)
    else:
        yield Target(title)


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
        few, many = 1e6 / max(pair.few.rate, 1), 1e6 / max(pair.many.rate, 1)
        named = f"{title} ({pair.few.entry.variant or 'cache on'})"
        figure = f"{many:.0f} µs at {pair.many_logins:,}; {few:.0f} µs at {pair.few_logins:,}"
        full = pair.many_logins >= 100_000
        yield _judge(named, figure, many <= few * 1.1, pair.few, pair.many) if full else Target(named, figure)
