"""What many users would need. It is calculated from one run's figures, as if nothing got dearer with size."""

from teapot_loadtest.bench.analysis import Figure, Series, cpu_ms, memory_mib
from teapot_loadtest.bench.results import CONTROL, PARTS, Results, Sample, Scenario, Subject
from teapot_loadtest.report.contents import TOKEN_SECONDS, configurations
from teapot_loadtest.report.table import Cell, Table, number

USERS = (100_000, 1_000_000)
REQUEST_SECONDS = 10
REFRESH_SECONDS = 0.8 * TOKEN_SECONDS
LOGIN_SECONDS = 3600
CACHED_SECONDS = {"internal-token": 60}
"""Where the caches hold a user for less than the time between two refreshes."""


def table(results: Results) -> Table:
    rows = []
    for subject in configurations(results):
        if subject.configuration == CONTROL or subject.dpop or not Series.of(results, subject, "saturation"):
            continue
        memory = [number(_mean(results, subject, "saturation", memory_mib(part)) or 0) for part in PARTS[:2]]
        for users in USERS:
            cores = [_cell(results, subject, cpu_ms(part), users / 1000) for part in PARTS]
            calls = _cell(results, subject, _keycloak_calls, users)
            rows.append([Cell(str(subject)), Cell(f"{users:,}"), *cores, calls, Cell(" and ".join(memory))])
    headers = ["Configuration", "Active users", *(f"Cores: {part}" for part in PARTS), "Calls to Keycloak a second"]
    note = (
        f"These figures are calculated, not measured. Each user sends a request every {REQUEST_SECONDS} s, "
        f"refreshes every {REFRESH_SECONDS:.0f} s and signs in every {LOGIN_SECONDS // 60} minutes. "
        "The second figure in a cell applies if every request misses the caches."
    )
    return Table([*headers, "MiB for one gateway, and for one of each service"], rows, note)


def _cell(results: Results, subject: Subject, figure: Figure, scale: float) -> Cell:
    warm = _mean(results, subject, "saturation", figure) or 0
    cold = _mean(results, subject.model_copy(update={"cache": False}), "saturation", figure)
    refresh, login = (_mean(results, subject, scenario, figure) or 0 for scenario in ("refresh", "login"))

    def with_misses(share: float) -> str:
        request = warm + share * max(0, (cold or 0) - warm)
        return number(scale * (request / REQUEST_SECONDS + refresh / REFRESH_SECONDS + login / LOGIN_SECONDS))

    usual = with_misses(REQUEST_SECONDS / CACHED_SECONDS.get(subject.configuration, REFRESH_SECONDS))
    worst = with_misses(1)
    return Cell(usual, worst if worst != usual else "")


def _mean(results: Results, subject: Subject, scenario: Scenario, figure: Figure) -> float | None:
    return found.value if (found := Series.of(results, subject, scenario).estimate(figure)) else None


def _keycloak_calls(sample: Sample) -> float | None:
    if sample.keycloak_calls is None or not sample.load.succeeded:
        return None
    return sum(sample.keycloak_calls.values()) / sample.load.succeeded
