"""The table of threats says what the security tests and trade-offs found."""

from teapot_loadtest.bench.results import Defences
from teapot_loadtest.defences.runner import CASES
from teapot_loadtest.defences.tradeoffs import TRADEOFFS
from teapot_loadtest.report import contents, threats
from tests.support.samples import results_of, sample

NAMES = ["none", "client", "resource-server"]


def checked(cases=(), tradeoffs=()):
    def by_name(key, values):
        return {name: {key: value} for name, value in zip(NAMES, values, strict=True)}

    return Defences(
        passed=True,
        configurations=NAMES,
        cases=[
            {"id": name, "group": group, "title": "", "reference": "", "results": by_name("outcome", outcomes.split())}
            for name, group, outcomes in cases
        ],
        tradeoffs=[{"id": name, "title": "", "results": by_name("answer", answers)} for name, *answers in tradeoffs],
    )


def rows(defences):
    return {row[0].text: [cell.text for cell in row[1:]] for row in threats.table(defences).rows}


def test_a_design_stops_a_threat_is_open_to_it_or_is_not_exposed():
    found = checked(
        [
            ("alg-none", "Tokens", "open refused refused"),
            ("no-csrf-header", "Sessions", "not-applicable refused not-applicable"),
            ("cookie-after-logout", "Sessions", "not-applicable refused not-applicable"),
            ("replayed-proof", "DPoP", "not-applicable not-applicable not-applicable"),
        ],
        [
            ("outlives-logout", "never ends", "ends at once", "up to 299 s"),
            ("script-gets-token", "no tokens", "no", "yes"),
        ],
    )
    assert rows(found) == {
        "A forged, expired or misdirected token": ["open", "stops", "stops"],
        "Cross-site request forgery with the session cookie": ["not exposed", "stops", "not exposed"],
        "A script in the SPA takes a token": ["not exposed", "stops", "open"],
        "A stolen credential outlives the logout": ["open", "stops", "open"],
    }
    assert threats.open_to(found, "client") == []


def test_one_failed_case_opens_its_threat_and_a_new_group_is_not_lost():
    found = checked(
        [
            ("alg-none", "Tokens", "open refused refused"),
            ("new-forgery", "Tokens", "open failed refused"),
            ("new-case", "A new group", "open refused failed"),
        ],
        [("outlives-role", "never ends", "not measured", "0.30 s")],
    )
    assert rows(found) == {
        "A forged, expired or misdirected token": ["open", "open", "stops"],
        "Access outlives a lost role": ["open", "not measured", "stops"],
        "A new group": ["open", "stops", "open"],
    }


def test_the_threats_name_real_cases_and_every_trade_off():
    cases = {name for threat in threats.THREATS for name in (*threat.cases, threat.group_of)} - {""}
    assert cases <= {case.id for case in CASES}
    named = {threat.tradeoff for threat in threats.THREATS} - {""}
    assert named == {measure.__name__.replace("_", "-") for measure in TRADEOFFS.values()}


def test_a_design_that_cannot_check_ownership_does_not_look_safer_than_one_that_does():
    found = checked([("another-users-object", "Policies", "not-applicable not-applicable refused")])
    title = "Another user's object, or a forged attribute"
    assert rows(found) == {title: ["cannot express", "cannot express", "stops"]}
    assert [threats.open_to(found, name) for name in NAMES] == [[title], [title], []]
    results = results_of([sample(name, "saturation") for name in NAMES], defences=found)
    counts = [(row[-1].text, row[-1].detail) for row in contents.headline(results).rows]
    assert counts[1:] == [("1", "it cannot express a rule against 1"), ("0", "")]


def test_a_bearer_token_gets_no_credit_for_dpop():
    found = checked(
        [("replayed-proof", "DPoP", "not-applicable refused refused")],
        [
            ("stolen-spa-token", "no tokens", "no tokens", "nowhere"),
            ("stolen-service-token", "none is needed", "at tea", "at gateway, tea, milk"),
        ],
    )
    assert threats.table(found).headers[1:] == [*NAMES, "resource-server (DPoP)"]
    assert {title: cells[2:] for title, cells in rows(found).items()} == {
        "A forged or replayed DPoP proof": ["not exposed", "stops"],
        "A copy of the SPA's token is used elsewhere": ["open", "stops"],
        "A copy of a token that a service received is used elsewhere": ["open", "stops"],
    }
    assert found.configurations == NAMES
