"""The report's tables."""

from collections import Counter
from collections.abc import Container

from teapot_loadtest.bench import analysis
from teapot_loadtest.bench.analysis import Figure, Series, cpu_ms, latency, throughput
from teapot_loadtest.bench.comparison import CROWD, NONE, Measure, measures
from teapot_loadtest.bench.crowd import REQUESTS_PER_TOKEN
from teapot_loadtest.bench.plan import THESIS_BURSTS
from teapot_loadtest.bench.results import BASELINE, CONTROL, PARTS, WITH_DPOP, Defences, Results, Scenario, Subject
from teapot_loadtest.report import threats
from teapot_loadtest.report.table import (
    INCONCLUSIVE,
    MISSING,
    TIMES,
    Cell,
    Table,
    amount,
    comparison,
    microseconds,
    number,
    times,
    undecided,
)

LIMITED = "†"
LIMITED_NOTE = f"{LIMITED} The load generator, not the system, was the limit."
UNITS: dict[Scenario, str] = {"visit": "visit", "login": "login", "refresh": "refresh"}
TOKEN_SECONDS = 300
"""The life of the demo's access tokens."""
# A configuration that adds to another is also compared with that one.
BUILT_ON = {"client+policy": "client", "internal-token": "client", "token-exchange": "client"}


def configurations(results: Results) -> list[Subject]:
    return [subject for subject in results.subjects if subject.cache]


def headline(results: Results) -> Table:
    """A row for each configuration: its ratios to the baseline, whose own row has the figures."""
    titles = {"latency": "Latency", "throughput": "Throughput", "cpu": "CPU"}
    states = {True: ", warm", False: ", cold"} if any(not each.cache for each in results.subjects) else {True: ""}
    headers = ["Configuration", *(titles[name] + state for state in states.values() for name in titles)]
    rows = []
    for subject in configurations(results):
        row = [Cell(subject.configuration, "the control" if subject.configuration == CONTROL else "")]
        for cache in states:
            measured = subject.model_copy(update={"cache": cache})
            row += [_ratio_cell(results, measured, name, measure) for name, measure in measures(results).items()]
        rows.append(row)
    has_crowd = bool(CROWD.series(results, NONE))
    if has_crowd:
        headers.insert(1 + len(titles), "CPU, crowd")
        for row, subject in zip(rows, configurations(results), strict=True):
            row.insert(1 + len(titles), _ratio_cell(results, subject, "cpu", CROWD))
    names = [subject.configuration for subject in configurations(results)]
    if checked := results.defences:
        headers.append("Threats it is open to")
        tried = threats.table(checked).headers[1:]
        for row, name in zip(rows, names, strict=True):
            row.append(_threat_count(checked, name) if name in tried else Cell(MISSING))
    if results.code:
        headers.append("Security code")
        for row, name in zip(rows, (each.removesuffix(WITH_DPOP) for each in names), strict=True):
            functions = results.code[name].functions if name in results.code else []
            lines, complexity = sum(each.lines for each in functions), sum(each.complexity for each in functions)
            row.append(
                Cell(f"{lines:,} lines", f"complexity {complexity:,}") if name in results.code else Cell(MISSING)
            )
    note = (
        f"{results.requests} through gateway and service. Each cell shows the ratio to {BASELINE} and the time added "
        "to a request. Beneath them is the ratio's 95% confidence interval. Latency is the median of single requests. "
        "Throughput and CPU time are measured at saturation."
    )
    if has_crowd or len(states) > 1:
        note += " Warm is the best case: a few users, who are always in every cache."
    if has_crowd:
        note += (
            f" Crowd means many users who each send {REQUESTS_PER_TOKEN} requests in a token's lifetime, so one in "
            f"{REQUESTS_PER_TOKEN} needs a refresh and misses the caches. The crowd's CPU time includes Keycloak's."
        )
    if len(states) > 1:
        note += " Cold is the worst case: every cache is off."
    if any(subject.dpop for subject in results.subjects):
        note += " In a DPoP row, each request has a bound token and a new proof. The row above uses bearer tokens."
    return _table(headers, rows, note)


def _threat_count(checked: Defences, name: str) -> Cell:
    unsaid = len(threats.open_to(checked, name, [threats.INEXPRESSIBLE]))
    return Cell(
        str(len(threats.open_to(checked, name))), f"it cannot express a rule against {unsaid}" if unsaid else ""
    )


def _ratio_cell(results: Results, subject: Subject, name: str, measure: Measure) -> Cell:
    series = measure.series(results, subject)
    if failed := series.failures.total():
        return Cell(MISSING, f"{failed:,} failed", "bad")
    mark = f" {LIMITED}" if name != "cpu" and series.limited_by_generator else ""
    if subject == NONE and (own := series.estimate(measure.figure)):
        return Cell((f"{number(own.value)}/s" if name == "throughput" else microseconds(own.value)) + mark)
    ratio, added = measure.ratio(results, subject), measure.added(results, subject)
    if ratio is None or added is None:
        return Cell(MISSING)
    value, _, interval = times(ratio).partition(f"{TIMES} ")
    more = "" if name == "throughput" else f", {microseconds(added, signed=True)}"
    unclear = f", {INCONCLUSIVE}" if undecided(ratio) == INCONCLUSIVE else ""
    return Cell(f"{value}{TIMES}{more}{mark}", interval.strip("()") + unclear)


def crowd(results: Results) -> Table:
    rows, people = [], 0
    for subject in results.subjects:
        series = Series([each for each in Series.of(results, subject, "crowd").samples if each.job.people])
        if not series:
            continue
        people, counts = sum(each.job.people for each in series.samples), [s.keycloak_calls for s in series.samples]
        calls = None if None in counts else sum((Counter(each) for each in counts), Counter[str]())
        keycloak_ms = sum((cpu_ms("keycloak")(each) or 0) * each.load.succeeded for each in series.samples) / people
        named = ", ".join(f"{name} {count:,}" for name, count in Counter(calls).most_common(3))
        rows.append(
            [
                Cell(str(subject)),
                Cell("not counted" if calls is None else f"{sum(calls.values()):,}", named),
                Cell(f"{number(keycloak_ms)} ms", f"{keycloak_ms * people / 1000 / TOKEN_SECONDS:.1%} of a core"),
                Cell(amount(series.estimate(cpu_ms("gateway", "services", "stores")), "ms")),
                Cell(amount(series.estimate(latency("p50")), "ms")),
                Cell(amount(series.estimate(latency("p99")), "ms")),
                _failures(series),
            ]
        )
    headers = ["Calls to Keycloak", "Keycloak's CPU per user", "Other CPU per request", "p50", "p99", "Failed"]
    note = (
        f"{people:,} users "
        f"each refresh once and send {REQUESTS_PER_TOKEN} requests. The share of a core is what Keycloak needs "
        f"if all of them do so every {TOKEN_SECONDS} s, which is a token's lifetime."
    )
    return Table(["Configuration", *headers], rows, note)


def gateway_cpu(results: Results) -> Table:
    """The gateway's own CPU time for a request, as ratios."""
    pairs = [(subject, NONE) for subject in results.subjects if subject != NONE]
    for name, base in BUILT_ON.items():
        if (subject := Subject(configuration=name)) in results.subjects:
            pairs.insert(pairs.index((subject, NONE)) + 1, (subject, Subject(configuration=base)))
    scenarios: tuple[Scenario, ...] = ("saturation", "steady", "burst")
    rows = []
    for subject, other in pairs:
        cells = []
        for scenario in scenarios:
            these, those = (Series.of(results, each, scenario, _sizes(scenario)) for each in (subject, other))
            if ratio := these.ratio(those, cpu_ms("gateway")):
                cells.append(Cell(times(ratio), undecided(ratio)))
            else:
                cells.append(Cell(MISSING))
        if other in results.subjects:
            rows.append([Cell(str(subject)), Cell(str(other)), *cells])
    burst = f"In a burst ({results.burst_path})"
    return Table(["Gateway of", "compared with", "At saturation", "At a steady rate", burst], rows)


def timings(results: Results, scenario: Scenario) -> Table:
    figures = [(f"{name.replace('mean', 'Mean')}, ms", latency(name)) for name in ("mean", "p50", "p95", "p99")]
    if scenario == "saturation":
        figures.insert(0, ("Throughput, requests/s", throughput))
    rows = []
    for subject in results.subjects:
        if series := Series.of(results, subject, scenario, _sizes(scenario)):
            cells = [_cell(results, subject, scenario, figure, timed=True) for _, figure in figures]
            rows.append([Cell(str(subject)), *cells, _failures(series)])
    return _table(["Configuration", *(header for header, _ in figures), "Failed"], rows)


def resources(results: Results, scenario: Scenario) -> Table:
    unit, rows = UNITS.get(scenario, "request"), []
    for subject in results.subjects:
        if not (series := Series.of(results, subject, scenario, _sizes(scenario))):
            continue
        cells = []
        for part in PARTS:
            memory = series.estimate(analysis.memory_mib(part))
            cells.append(Cell(amount(series.estimate(cpu_ms(part))), f"{memory.value:,.0f} MiB" if memory else ""))
        calls = series.estimate(analysis.keycloak_calls)
        endpoints = sum((Counter(sample.keycloak_calls) for sample in series.samples), Counter[str]())
        named = ", ".join(f"{name} {count:,}" for name, count in endpoints.most_common(4))
        rows.append([Cell(str(subject)), *cells, Cell(number(calls.value) if calls else "not counted", named)])
    headers = ["Configuration", "Gateway", "Services", "Keycloak", "Databases", f"Calls to Keycloak per {unit}"]
    return Table(headers, rows, f"CPU time per {unit} in ms; beneath it, resident memory.")


def burst_sizes(results: Results) -> list[int]:
    return sorted({sample.job.users for sample in results.samples if sample.job.scenario == "burst"})


def bursts(results: Results) -> Table:
    subjects, rows = [each for each in results.subjects if Series.of(results, each, "burst")], []
    for size in burst_sizes(results):
        cells = [_cell(results, each, "burst", latency("mean"), timed=True, users=[size]) for each in subjects]
        rows.append([Cell(f"{size:,}"), *cells])
    return _table(["Users", *map(str, subjects)], rows, f"Mean latency in ms; beneath it, the ratio to {BASELINE}.")


def cases(results: Results) -> Table | None:
    if not (checked := results.defences):
        return None
    tones, rows = {"refused": "good", "open": "open", "failed": "bad"}, []
    for case in checked.cases:
        row = [Cell(case.title, case.reference)]
        for name in checked.configurations:
            found = case.results.get(name)
            applies = found is not None and found.outcome in tones
            row.append(Cell(found.outcome, found.seen, tones[found.outcome]) if found and applies else Cell(MISSING))
        rows.append(row)
    return Table(["Case", *checked.configurations], rows, f"{MISSING} The case does not apply to this configuration.")


def tradeoffs(results: Results) -> Table | None:
    if not (checked := results.defences):
        return None
    rows = []
    for each in checked.tradeoffs:
        answers = (each.results[name].answer if name in each.results else MISSING for name in checked.configurations)
        rows.append([Cell(each.title), *map(Cell, answers)])
    return Table(["Trade-off", *checked.configurations], rows)


def code(results: Results) -> Table:
    rows = []
    for name, found in results.code.items():
        packages: Counter[str] = Counter()
        for function in found.functions:
            packages[function.module.partition(".")[0].removeprefix("teapot_").replace("spa", "SPA")] += function.lines
        complexity = sum(function.complexity for function in found.functions)
        # An entry without a name is a whole file.
        highest = max((function.complexity for function in found.functions if function.name), default=0)
        rows.append(
            [
                Cell(name),
                Cell(f"{packages.total():,}", ", ".join(f"{part} {lines}" for part, lines in packages.most_common())),
                Cell(f"{complexity:,}", f"at most {highest} in a Python function" if highest else ""),
                Cell(str(len(found.settings))),
                Cell(str(len(found.processes)), ", ".join(found.processes)),
            ]
        )
    return Table(["Configuration", "Lines", "Cyclomatic complexity", "Settings", "Processes"], rows)


def _sizes(scenario: Scenario) -> Container[int] | None:
    return THESIS_BURSTS if scenario == "burst" else None


def _cell(
    results: Results,
    subject: Subject,
    scenario: Scenario,
    figure: Figure,
    unit: str = "",
    *,
    timed: bool = False,
    users: Container[int] | None = None,
) -> Cell:
    series, baseline = (Series.of(results, each, scenario, users or _sizes(scenario)) for each in (subject, NONE))
    text = amount(series.estimate(figure), unit)
    if timed and series.limited_by_generator:
        text += f" {LIMITED}"
    if failed := series.failures.total():
        return Cell(text, f"{failed:,} failed", "bad")
    return Cell(text, "" if subject == NONE else comparison(series.ratio(baseline, figure)))


def _failures(series: Series) -> Cell:
    failures = series.failures
    causes = ", ".join(f"{cause}: {count:,}" for cause, count in failures.most_common(3))
    return Cell(f"{failures.total():,} of {series.succeeded + failures.total():,}", causes, "bad" if failures else "")


def _table(headers: list[str], rows: list[list[Cell]], note: str = "") -> Table:
    if any(cell.text.endswith(LIMITED) for row in rows for cell in row):
        note = f"{note} {LIMITED_NOTE}".strip()
    return Table(headers, rows, note)
