"""Seeded: the export, the import and the optimiser against the original, in our evaluator and in AuthzForce."""

from collections import Counter
from dataclasses import replace
from random import Random

import pytest

from teapot_loadtest import xacml_speed
from teapot_policy import (
    Attribute,
    Call,
    Decision,
    Engine,
    Logic,
    PolicyError,
    Request,
    read_restacl,
    read_sentences,
    xacml,
)
from teapot_policy.xacml.model import Designator, Key, Match, Policy, Rule, Value
from tests.support import random_policies as make
from tests.support.xacml import PATHS, SUBJECT, random_request, random_tree, unambiguous

pytestmark = pytest.mark.filterwarnings("ignore::teapot_policy.PolicyWarning")
LONG = [pytest.mark.slow, pytest.mark.release, pytest.mark.xdist_group("authzforce")]
ENGINES = ["ours", pytest.param("AuthzForce", marks=LONG)]
LISTS = 3


@pytest.fixture(params=ENGINES)
def load(request):
    """Takes a policy through XML, and gives a function from a request to its outcome and its obligations' ids."""

    def ours(policy):
        policy = xacml.read_policy({"policy.xml": xacml.write_policy(policy)})

        def ask(question):
            result = xacml.evaluate(policy, xacml.read_request(xacml.write_request(question)))
            return result.outcome, [each["id"] for each in result.obligations]

        return ask

    def theirs(policy):
        engine = request.getfixturevalue("authzforce")
        engine.load(xacml.write_policy(policy))
        return lambda question: engine.decide(xacml.write_request(question))

    return ours if request.param == "ours" else theirs


@pytest.fixture(autouse=True)
def characters_that_xml_has(monkeypatch):
    monkeypatch.setattr(make, "STRINGS", [text for text in make.STRINGS if text != "\uffff"])


def exportable(rng):
    """Random JSON, without the one construct in it that is refused."""
    while True:
        rules = read_restacl(make.restacl(rng, LISTS))
        try:
            xacml.to_xacml(Engine(rules))
        except PolicyError as error:
            assert "time of day has no XACML form" in str(error)
        else:
            return rules


def uses(node, as_list=False):
    if isinstance(node, Attribute):
        yield node.type.startswith("list") if node.type else as_list, (node.category, node.name)
    elif isinstance(node, Logic):
        for condition in node.conditions:
            yield from uses(condition)
    elif isinstance(node, Call):
        for at, argument in enumerate(node.arguments):
            yield from uses(argument, node.function == "overlaps" or (node.function in ("in", "notIn") and at == 1))


def questions(rng, rules, count):
    used = {use for policy in rules.policies for use in uses(policy.condition)}
    as_lists, as_values = ({name for is_list, name in used if is_list == wanted} for wanted in (True, False))
    for _ in range(count):
        given = make.attributes(rng, rng.choice([0, 0, 0.3]))
        attributes = unambiguous(given, as_lists, as_values, flat=rules.policies[0].priority is not None)
        yield Request(rng.choice(["GET"] * 9 + ["PUT"]), make.uri(rng, LISTS), attributes)


@pytest.mark.parametrize("kind", ["rules", "json", "closed world"])
def test_the_export_decides_as_the_engine_does(load, kind):
    rng, seen = Random(f"export {kind}"), Counter()
    for optimised in (False, True):
        rules = read_sentences(make.sentences(rng, LISTS)) if kind == "rules" else exportable(rng)
        engine = Engine(rules, closed_world=kind == "closed world")
        exported = xacml.to_xacml(engine)
        ask = load(xacml.optimise(exported, fan_out=2) if optimised else exported)
        for request in questions(rng, rules, 60):
            outcome, _ = ask(xacml.to_xacml_request(request, exported))
            assert (outcome if outcome in ("Permit", "Deny") else "Undetermined") == engine.decide(request).value, (
                request
            )
            seen[outcome] += 1
    assert min(seen["Permit"], seen["Deny"], seen["NotApplicable"]) >= 2


@pytest.mark.parametrize("kind", ["rules", "json"])
def test_an_export_converts_back(kind):
    rng, seen = Random(kind), Counter()
    for _ in range(6):
        if kind == "json":
            rules = exportable(rng)
        else:  # without what RestACL refuses, and the nested name that it reads as a flat one
            lines = make.sentences(rng, 4 * LISTS).removeprefix(make.TABLES).splitlines()
            lines = [line for line in lines if "{" not in line.partition(" IF ")[2]]
            lines = [line for line in lines if not any(map(line.__contains__, ["<", ">", "deep"]))]
            rules = read_sentences(make.TABLES + "\n".join(lines))
        engine = Engine(rules)
        exported = xacml.read_policy({"policy.xml": xacml.write_policy(xacml.to_xacml(engine))})
        back = Engine(read_restacl(xacml.write_restacl(xacml.to_rules(exported))))
        for _ in range(100):
            faults = rng.choice([0, 0.3])
            request = Request("GET", make.uri(rng, LISTS), make.attributes(rng, faults))
            before, after = engine.decide(request), back.decide(request)
            assert after is before or (faults and kind == "rules" and after is Decision.UNDETERMINED), request
            seen[after] += 1
    assert len(seen) == 3


@pytest.mark.parametrize("options", [{"errors": False}, {}, {"obligations": True}], ids=str)
def test_optimising_keeps_every_decision_and_obligation(load, options):
    rng, seen = Random(str(options)), Counter()
    for _ in range(20):
        policy = random_tree(rng, **options)
        optimised = xacml.optimise(policy, fan_out=2)
        ask = load(optimised)
        for request in (random_request(rng) for _ in range(20)):
            expected, (outcome, obligations) = xacml.evaluate(policy, request), ask(request)
            assert (outcome, sorted(obligations)) == (expected.outcome, sorted(o["id"] for o in expected.obligations))
            seen.update({outcome: 1, "obligations": len(obligations), "changed": optimised != policy})
    wanted = ["Permit", "Deny", "NotApplicable", "changed", *["Indeterminate"] * ("errors" not in options)]
    assert min(seen[name] for name in wanted + ["obligations"] * ("obligations" in options)) >= 5


@pytest.mark.parametrize("lists", [(), ("subject.role",)])
@pytest.mark.parametrize("errors", [False, True])
def test_the_import_decides_the_same_and_never_permits_more(errors, lists):
    rng, seen = Random(f"{errors} {lists}"), Counter()
    for _ in range(12):
        policy = replace(random_tree(rng, errors=errors, convertible=True), target=())
        engine = Engine(xacml.to_rules(policy, PATHS, lists=lists))
        for request in (random_request(rng, (0, 1, 1, 1, 1, 1, 2)) for _ in range(40)):
            expected, found = xacml.evaluate(policy, request), engine.decide(xacml.to_rest_request(request, engine))
            undeclared = any(len(bag) > 1 and f"subject.{key.id}" not in lists for key, bag in request.items())
            assert found is expected.decision or (undeclared and found is Decision.UNDETERMINED)
            seen[expected.outcome] += not undeclared
    assert min(seen["Permit"], seen["Deny"], seen["Indeterminate"] if errors else 3) >= 3


def test_a_rule_that_fails_stays_beside_the_rule_that_outweighs_it(load):
    role, absent = Designator(SUBJECT, "role", "string"), Designator(SUBJECT, "absent", "string", required=True)
    target = tuple(((Match("string-equal", Value("string", "a"), each),),) for each in (role, absent))
    rules = Rule("fails", Decision.PERMIT, target), Rule("applies", Decision.PERMIT)
    ask = load(xacml.optimise(Policy("p", "deny-overrides", (), rules)))
    assert ask({Key(SUBJECT, "role", "string"): [("a", None)]}) == ("Permit", [])


def test_the_experiments_save_comparisons():
    cells = {(cell.experiment, cell.resources): cell.comparisons for cell in xacml_speed.run(110, None, 0)}
    assert cells["rewrites", 110][0] > 300
    assert cells["rewrites", 110][1] < 20
    assert cells["intervals", 100][1] < cells["intervals", 100][0] / 3


@pytest.mark.slow
@pytest.mark.xdist_group("authzforce")
def test_the_experiments_run_in_authzforce(authzforce):
    cells = list(xacml_speed.run(10, authzforce, 0.001))
    assert [len(cell.microseconds) for cell in cells] == [xacml_speed.TURNS] * 2
    assert "times as fast" in xacml_speed.report(cells)
