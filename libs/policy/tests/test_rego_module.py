"""The shape of the generated Rego, which its speed depends on. test_properties.py checks its answers."""

import json
import subprocess

import pytest

from teapot_cli.programs.opa_and_envoy import ensure_opa
from teapot_policy import Engine, Request, read_sentences, rego_input, to_rego

TABLES = """
subject attributes:
  | roles  | list of strings | [a]  |
  | a.b    | string          | a    |
  | a_b    | string          | a    |
  | banned | boolean         | true |
"""


def engine_of(*rules):
    return Engine(read_sentences(TABLES + "\n".join(f"p{at}: A subject {rule}" for at, rule in enumerate(rules))))


@pytest.fixture
def evaluate(tmp_path):
    def evaluate(engine, query, given, *options):
        (tmp_path / "p.rego").write_text(to_rego(engine, "p"))
        command = [ensure_opa(), "eval", "--stdin-input", "--data=p.rego", *options, query]
        return json.loads(subprocess.check_output(command, input=json.dumps(given), cwd=tmp_path, text=True))

    return evaluate


def test_a_decision_evaluates_no_rule_of_another_address_and_no_helper_for_operands(evaluate):
    engine = engine_of(*(f"with r{n} in subject.roles can perform action GET, PUT on /{n}/{{id}}" for n in range(20)))
    question = rego_input(Request("PUT", "/7/a", {"subject": {"roles": ["r7"]}}))

    report = evaluate(engine, "data.p.allow", question, "--profile", "--profile-limit=1000")

    lines = to_rego(engine, "p").splitlines()
    evaluated = [lines[each["location"]["row"] - 1] for each in report["profile"] if each["location"]["file"]]
    assert report["result"][0]["expressions"][0]["value"] is True
    assert [line for line in evaluated if "input.path =" in line] == ['\tinput.path = ["7", _]']
    assert '\t"r7" in subject_roles' in evaluated
    assert not [line for line in evaluated if "operand" in line]


def test_the_module_says_what_a_question_needs(evaluate):
    engine = engine_of(
        "can perform action GET on /open/**",
        "cannot perform action GET on /open/never",
        "with a in subject.roles cannot perform action GET on /open/some",
        "with subject.banned exists cannot perform action GET on /open/spelt",
    )
    expected = {
        "/open/a": "nothing",
        "/open/never": [],
        "/open/Never": [],
        "/other": [],
        "/open/some": ["subject", "subject.roles"],
        "/open/spelt": "everything",
    }
    questions = [rego_input(Request("GET", path)) for path in expected]

    report = evaluate(engine, "[needs | some each in input; needs := data.p.needs with input as each]", questions)

    assert report["result"][0]["expressions"][0]["value"] == list(expected.values())


def test_attributes_with_like_names_stay_apart(ask_opa):
    engine = engine_of("with subject.a.b == x AND subject.a_b == y can perform action GET on /a")
    subjects = [{"a": {"b": "x"}, "a_b": "y"}, {"a": {"b": "x"}}, {"a": {"b": "y"}, "a_b": "x"}]
    answers = ask_opa(engine, [rego_input(Request("GET", "/a", {"subject": each})) for each in subjects])
    assert [answer["allow"] for answer in answers] == [True, False, False]
