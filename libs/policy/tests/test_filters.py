"""The remaining condition: its shape, and that the manual says enough to write a filter from it."""

import re
from collections import Counter
from enum import StrEnum
from random import Random

import pytest

from teapot_policy import (
    Access,
    Attribute,
    Call,
    Decision,
    Engine,
    Literal,
    Logic,
    Policy,
    Request,
    Resource,
    read_sentences,
)
from teapot_policy.filters import And, Comparison, Field, FilterError, Not, Or, Present
from tests.support import ROOT
from tests.support import random_policies as make

pytestmark = pytest.mark.filterwarnings("ignore::teapot_policy.PolicyWarning")

MANUAL = (ROOT / "docs/policy-services.md").read_text().partition("## Filtering lists\n")[2]
RULES, *PROGRAMS = re.findall(r"```(?:text|python)\n(.*?)```", MANUAL, re.DOTALL)
TOTAL = Field("total", "number")


def remaining(uri="/orders", **subject):
    return Engine(read_sentences(RULES)).remaining_condition(Request("GET", uri, {"subject": subject}))


def test_the_tree_has_the_callers_values_and_the_field_on_the_left():
    own = Comparison(Field("owner", "string"), "==", "ada", "own")
    shared = Comparison(Field("readers", "list of strings"), "contains", "ada", "shared")
    large = Or((Not(Present(TOTAL, "large")), Comparison(TOTAL, ">", 500, "large")))
    assert remaining(sub="ada", limit=500) == And((Or((own, shared)), Not(large)))


def test_values_are_plain():
    sub = StrEnum("Sub", ["ada"]).ada
    assert type(remaining(sub=sub, limit=1).conditions[0].conditions[0].other) is str


def test_a_refusal_is_false():
    assert remaining(sub="ada") is remaining(limit=1) is remaining("/other", sub="ada", limit=1) is False
    assert remaining("no address", sub="ada", limit=1) is remaining(sub={"$ne": None}, limit=1) is False


def engine_with(condition):
    engine = Engine()
    engine.put_policy(Policy("built", Decision.PERMIT, condition))
    engine.put_resource(Resource("/", [Access(["GET"], ["built"])]))
    return engine


def test_a_permit_without_a_condition_is_true():
    assert engine_with(None).remaining_condition(Request("GET", "/")) is True


NUMBER = Attribute("object", "n", "number")


@pytest.mark.parametrize(
    "condition",
    [
        Call("equal", (Attribute("object", "n"), Literal(1))),
        Call("unequal", (NUMBER, Literal("1"))),
        Call("between", (Literal(0), NUMBER, Literal(2))),
        Call("equal", (Call("add", (NUMBER, Literal(1))), Literal(2))),
        Logic("XOR", (Call("equal", (NUMBER, Literal(1))), Call("less", (NUMBER, Literal(1))))),
    ],
)
def test_what_the_tree_cannot_say_is_an_error_that_names_the_rule(condition):
    engine = engine_with(condition)
    with pytest.raises(FilterError, match=r"^rule 'built': "):
        engine.remaining_condition(Request("GET", "/"))
    assert engine.filter(Request("GET", "/")) is None


def test_the_manuals_examples_run():
    names = {"rules": RULES}
    for program in PROGRAMS:
        exec(program, names)
    names["database"].dispose()
    assert [order.id for order in names["orders"]] == [1]
    assert names["query"] == names["engine"].filter(names["request"]) != {}


def test_the_manuals_own_filter_agrees_with_single_decisions():
    names, rng, seen = {}, Random(0), Counter()
    exec(PROGRAMS[-1], names)
    objects = [
        {name: make.value(rng, kind) for name, kind in make.TYPES.items() if rng.random() < 0.8} for _ in range(30)
    ]
    lines = make.sentences(rng, 60, everything=True).splitlines()
    engine = Engine(read_sentences("\n".join(x for x in lines if not re.search(r"object\.(at|clock|zoned|deep)", x))))
    for number in list(range(60)) * 2:
        known = make.attributes(rng, 0)
        tree = engine.remaining_condition(Request("GET", f"/{number}", known))
        decided = [bool(engine.decide(Request("GET", f"/{number}", known | {"object": each}))) for each in objects]
        assert [names["holds"](tree, each) for each in objects] == decided, tree
        seen[len(set(decided))] += 1
    assert min(seen[1], seen[2]) > 20
