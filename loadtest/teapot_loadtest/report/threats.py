"""Which threats each design stops, is open to, is not exposed to, or cannot express: the tests and trade-offs together.

A count of refused requests compares nothing, since a design with more parts has more to attack. And a test that does
not apply is not always good news: where no test shows a logout taking effect, the trade-off shows that it does not.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from teapot_loadtest.bench.results import WITH_DPOP, Case, Defences, Outcome
from teapot_loadtest.report.table import Cell, Table

STOPS, OPEN, ABSENT, UNKNOWN = "stops", "open", "not exposed", "not measured"
INEXPRESSIBLE = "cannot express"


@dataclass(frozen=True)
class Threat:
    title: str
    cases: tuple[str, ...] = ()
    group_of: str = ""
    """Also the cases in this case's group that no threat names."""
    tradeoff: str = ""
    needs_rules: bool = False
    """Every design is exposed to it. One to which its cases do not apply has no way to say the rule."""


THREATS = (
    Threat("A call without a credential, or around the gateway", group_of="no-token"),
    Threat("A call beyond the user's roles", ("missing-role", "lesser-role", "namesake-role", "around-without-role")),
    Threat("A forged, expired or misdirected token", group_of="alg-none"),
    Threat("An attack on the code flow at the provider", group_of="no-pkce"),
    Threat("A forged callback, cookie or logout at the gateway", group_of="wrong-state"),
    Threat("Cross-site request forgery with the session cookie", ("no-csrf-header",)),
    Threat("A forged or replayed DPoP proof", group_of="replayed-proof"),
    Threat("A misused internal token", group_of="outside-token-inside"),
    Threat("A broken service registers as another, or reads sessions", group_of="registers-as-another"),
    Threat("Another user's object, or a forged attribute", group_of="another-users-object", needs_rules=True),
    Threat("A way past another proxy's forward auth", group_of="forward-auth-spelling"),
    Threat("A protected reply is served from a cache", group_of="cacheable-reply"),
    Threat("One caller uses up memory or the provider", group_of="too-many-headers"),
    Threat("A script in the SPA takes a token", tradeoff="script-gets-token"),
    Threat("A copy of the SPA's token is used elsewhere", tradeoff="stolen-spa-token"),
    Threat("A copy of a token that a service received is used elsewhere", tradeoff="stolen-service-token"),
    Threat(
        "One service replays its token at another",
        ("another-services-token", "exchanged-token-elsewhere", "unexchanged-token", "exchange-beyond-its-right"),
        tradeoff="token-works-elsewhere",
    ),
    Threat(
        "A stolen credential outlives the logout",
        ("cookie-after-logout", "other-cookie-after-logout", "cookie-after-provider-logout"),
        tradeoff="outlives-logout",
    ),
    Threat("Access outlives a lost role", ("locked-user",), tradeoff="outlives-role"),
)


def table(checked: Defences) -> Table:
    checked, rows = _by_kind_of_token(checked), []
    for threat, cases in _sorted_cases(checked.cases):
        answers = next((each.results for each in checked.tradeoffs if each.id == threat.tradeoff), {})
        if cases or answers:
            cells = [
                _cell(name, cases, answers[name].answer if name in answers else "") for name in checked.configurations
            ]
            if threat.needs_rules:
                cells = [Cell(INEXPRESSIBLE, tone="open") if cell.text == ABSENT else cell for cell in cells]
            if any(cell.text != ABSENT for cell in cells):
                rows.append([Cell(threat.title), *cells])
    note = (
        f"{STOPS.capitalize()}: every attempt was refused. {OPEN.capitalize()}: one got through. "
        f"{ABSENT.capitalize()}: the configuration lacks what is attacked. "
        f"{INEXPRESSIBLE.capitalize()}: it has no way to state the rule, so each service's own code must check it."
    )
    return Table(["Threat", *checked.configurations], rows, note)


def open_to(checked: Defences, name: str, verdicts: Sequence[str] = (OPEN, INEXPRESSIBLE)) -> list[str]:
    """A threat against which a design can state no rule is one that it does not stop."""
    found = table(checked)
    return [row[0].text for row in found.rows if row[found.headers.index(name, 1)].text in verdicts]


def _by_kind_of_token(checked: Defences) -> Defences:
    """Where the SPA's tokens may be bound, bearer tokens and DPoP each get a column, and neither the other's credit."""
    checked = checked.model_copy(deep=True)
    answers = {each.id: each.results for each in checked.tradeoffs}
    # The first was tried with a bound token, and the second with a bearer token, both at the gateway and each service.
    of_spa, of_service = answers.get("stolen-spa-token", {}), answers.get("stolen-service-token", {})
    group = next((case.group for case in checked.cases if case.id == "replayed-proof"), None)
    proofs = [case for case in checked.cases if case.group == group]
    for name in [each for each in checked.configurations if each in of_spa and each in of_service]:
        takes_proofs = any(name in case.results and case.results[name].outcome != "not-applicable" for case in proofs)
        if not takes_proofs or of_spa[name].answer == "no tokens":
            continue
        bound = name + WITH_DPOP
        checked.configurations.insert(checked.configurations.index(name) + 1, bound)
        for case in (each for each in checked.cases if name in each.results):
            case.results[bound] = case.results[name]
        for results in (each for each in answers.values() if name in each):
            results[bound] = results[name]
        of_service[bound], of_spa[name] = of_spa[name], of_service[name]
        for case in proofs:
            case.results[name] = Outcome(outcome="not-applicable")
    return checked


def _sorted_cases(cases: Sequence[Case]) -> list[tuple[Threat, list[Case]]]:
    """Each case under one threat. A group that no threat knows is one by itself."""
    groups = {case.id: case.group for case in cases}
    by_id = {name: threat for threat in THREATS for name in threat.cases}
    by_group = {groups[threat.group_of]: threat for threat in THREATS if threat.group_of and threat.group_of in groups}
    found: dict[Threat, list[Case]] = {threat: [] for threat in THREATS}
    for case in cases:
        # Results of release 0.1 kept neither id nor group.
        threat = by_id.get(case.id) or by_group.get(case.group) or Threat(case.group or "The security tests' requests")
        found.setdefault(threat, []).append(case)
    return list(found.items())


def _cell(name: str, cases: Sequence[Case], answer: str) -> Cell:
    outcomes = {case.results[name].outcome for case in cases if name in case.results}
    if "failed" in outcomes:
        return Cell(OPEN, "a security test failed", "bad")
    if answer == UNKNOWN:
        return Cell(UNKNOWN)
    if answer in ("yes", "none is needed", "never ends") or "open" in outcomes:
        return Cell(OPEN, tone="open")
    if answer.startswith(("up to", "at ")):
        return Cell(OPEN, answer, "open")
    if answer.endswith(" s"):
        return Cell(STOPS, f"after {answer}", "good")
    if answer in ("no", "nowhere", "ends at once") or "refused" in outcomes:
        return Cell(STOPS, tone="good")
    return Cell(ABSENT if answer in ("", "no tokens") else answer)
