"""Made-up benchmark figures, whose right reading is known."""

from teapot_loadtest.bench.results import PARTS, Job, Latency, Load, Results, Sample, Subject, Usage


def sample(
    name,
    scenario,
    round_=1,
    *,
    cache=True,
    users=100,
    ms=1.0,
    succeeded=1000,
    failures=None,
    cpu=0.4,
    generator_cpu=0.1,
    late_ms=0,
    calls=None,
):
    return Sample(
        subject=Subject(configuration=name, cache=cache),
        round=round_,
        job=Job(scenario=scenario, users=users, rate=200 if scenario in ("steady", "visit") else None),
        load=Load(
            seconds=1,
            succeeded=succeeded,
            failures=failures or {},
            latency_ms=Latency(mean=ms, p50=ms, p95=2 * ms, p99=3 * ms, max=4 * ms) if succeeded else None,
            generator_cpu_seconds=generator_cpu,
            generator_late_ms=late_ms,
        ),
        usage={part: Usage(cpu_seconds=cpu, memory_bytes=2**26) for part in PARTS},
        keycloak_calls=calls,
    )


def results_of(samples, **fields):
    subjects = list(dict.fromkeys(each.subject for each in samples))
    return Results(started="2026-01-01", machine={}, settings={}, subjects=subjects, samples=samples, **fields)
