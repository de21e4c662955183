"""Slips that would give Permit without a word, and their harmless neighbours."""

import json
import warnings

import pytest

from teapot_policy import (
    Engine,
    PolicyError,
    PolicyWarning,
    Request,
    find_shapeless,
    find_slips,
    read_restacl,
    read_sentences,
    rego_input,
    request_slips,
)

pytestmark = pytest.mark.filterwarnings("ignore::teapot_policy.PolicyWarning")

TABLES = """
subject attributes:
  | sub     | string          | ada       |
  | role    | string          | guest     |
  | version | string          | 1.10      |
  | roles   | list of strings | [cook]    |
object attributes:
  | bill | /bills | payer        | string          | ada        |
  |      |        | site.manager | string          | ada        |
  |      |        | admins       | list of strings | [ada]      |
  |      |        | day          | string          | 2026-01-31 |
environment attributes:
  | hour   | number | 9             |
  | time   | number | 1767225600000 |
  | opens  | string | 8:15          |
  | closes | string | 17:00         |
open: A subject can perform action GET, DELETE on /bills/{id}
"""
CAN = "p: A subject can perform action PUT on /bills/{id} IF "
BAN = "p: A subject cannot perform action DELETE on "
BAN_IF = BAN + "/bills/{id} IF "


def found(*rules):
    return " | ".join(finding.detail for finding in find_slips(*rules))


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        *(
            (f"{CAN}subject.sub != {word}", "did you mean object.payer?")
            for word in ("payer", "Payer", "payers", "object_payer", "objectPayer", "object:payer")
        ),
        (CAN + "subject.sub not in [bob, payer]", "object.payer"),
        (CAN + "object.payer != sub", "subject.sub"),
        (CAN + "subject.sub != manager", "object.site.manager"),
        (CAN + "subject.sub != ID", "path.id"),
        (CAN + "subject.sub != owner", "not as an attribute"),
        (CAN + "object.payer != subject", "not as an attribute"),
        (CAN + 'subject.sub != "object.payer"', "not as the attribute"),
        (CAN + 'subject.sub != "{id}"', "not as a variable"),
        (CAN + "subject.role != None", "`subject.role exists`"),
        (BAN_IF + "subject.role is present", "`subject.role exists`"),
        (CAN + "environment.opens < 9:00", "ordered as text"),
        (CAN + "environment.opens < environment.closes", "ordered as text"),
        (CAN + 'subject.version >= "1.9"', "ordered as text"),
        (CAN + "subject.role >= Monday", "ordered as text"),
        (CAN + "subject.role >= senior", "by the alphabet"),
        (BAN_IF + "environment.opens == 09:00", "many spellings"),
        (CAN + "environment.time > 1767225600", "is in 1970"),
        (BAN_IF + "environment.hour >= 22 AND environment.hour < 6", "did you mean OR?"),
        (BAN_IF + "subject.role == guest AND subject.sub == bob AND subject.role == temp", "did you mean OR?"),
        (CAN + "subject.role != guest OR subject.role != temp", "did you mean AND?"),
        (CAN + "environment.hour >= 9 OR environment.hour < 17", "did you mean AND?"),
        (CAN + "subject.sub == subject.sub", "with itself"),
        (BAN_IF + "subject.role in []", "empty list"),
        (BAN_IF + "subject.role == Guest", "'guest' elsewhere"),
        (CAN + "NOT Cook in subject.roles", "'cook' elsewhere"),
        (BAN_IF + 'subject.role == "guest "', "a space"),
        (BAN_IF + 'subject.role == "guest*"', "not a pattern"),
        (BAN_IF + '{id} starts with "/bills/7"', "one segment"),
        *(
            (BAN_IF + condition, "starts a comment")
            for condition in (
                "subject.role == C#",
                "subject.role == C# AND subject.sub == bob",
                "subject.role in [go, C#\n  , rust]",
                "subject.role == C#/.NET",
                "subject.role == Room #12",
                "subject.role == Room #12-B",
                "subject.role == Group #A and subject.sub == bob",
                "subject.role == Room #12 AND subject.sub == bob",
                "subject.role in [news, #general,\n  sport]",
            )
        ),
        (BAN + "/bills/{id}#/edit IF subject.role == guest", "starts a comment"),
        (BAN + "/bills/{id} #2 IF subject.role == guest", "starts a comment"),
        (BAN + "/bills/C#", "the path is only /bills/C"),
        (BAN_IF + "environment.hour in [1,000]", "write 1000"),
        (BAN_IF + r'subject.sub == "CORP\nancy"', "starts an escape"),
        (BAN_IF + r'subject.sub == "corp\bob"', "starts an escape"),
        (BAN_IF + 'subject.sub == "山田\u3000太郎"', r'write "\u3000"'),
        (BAN_IF + "subject.sub == \ufa19田", r'write "\ufa19"'),
        (CAN + "subject.role == team#1 AND subject.sub == bob", "starts a comment"),
        *(
            (f"{BAN}/bills/{each}", "did you mean {id}?")
            for each in (":id", "<id>", "<int:id>", "[id]", "$id", "%7Bid%7D")
        ),
        *((BAN + path, "can never apply") for path in ("/bills/{id}/", "/bill/{id}", "/Bills/7", "/bills", "/bill/**")),
        (BAN + "/bills//7", "empty segment"),
        (BAN.replace("DELETE", "PATCH") + "/bills/7", "nothing permits PATCH"),
        ("a: A subject can perform action GET, HEAD on /a\nb: A subject cannot perform action GET on /a", "HEAD open"),
        ("R-1: Prose.\nA subject must not DELETE on /bills/7", "looks like a policy"),
    ],
    ids=lambda value: value[-36:],
)
def test_a_slip_in_a_rule_is_a_warning_and_with_strict_an_error(line, expected):
    with pytest.warns(PolicyWarning) as caught:
        Engine(rules := read_sentences(TABLES + line, "a.policy"))
    assert expected in found(rules)
    assert [str(each.message) for each in caught] == list(map(str, find_slips(rules)))
    for load in (
        lambda: read_sentences(TABLES + line, "a.policy", strict=True),
        lambda: Engine(rules, strict=True),
        lambda: Engine(strict=True).add(rules),
    ):
        with pytest.raises(PolicyError, match=r"a\.policy:1[89]:"):
            load()


@pytest.mark.parametrize(
    "line",
    [
        CAN + 'subject.sub != "payer"',
        CAN + "subject.role in [owner, none] OR subject.role != admin",
        CAN + "subject.role == guest OR subject.role != guest",
        CAN + "environment.hour >= 22 OR environment.hour < 6",
        CAN + "environment.hour > 9 AND environment.hour < 10",
        CAN + 'object.day < "2026-02-01" AND subject.sub < M  # by the alphabet',
        BAN_IF + "subject.role in [guest, Guest]",
        *(BAN_IF + f"subject.role == {value}" for value in ('"C#"', "«C#1»", '"a"# why', "a #why", "a #1 reason")),
        *(BAN_IF + f"subject.sub == {value}" for value in (r'"CORP\\nancy"', r"'CORP\nancy'", "object.payer# why")),
        BAN_IF + "environment.hour == 3# at night",
        BAN_IF + "environment.hour in [1,2,100]",
        BAN_IF + "subject.role in [a, #first team\n  #b,\n  c]# 山田\u3000太郎",
        BAN + "/bills/{id}# why",
        BAN_IF + "subject.role == guest #AND subject.sub == bob\n  #guest OR subject.sub == bob",
        BAN_IF + "cook in subject.roles AND temp in subject.roles",
        *(BAN + path for path in ("/bills/7", "/{kind}/7", "/bills/**", "/**", "/bills/7:cancel", "/bills/$count")),
        "p: A subject cannot perform action PUT, PATCH, DELETE on /bills/7",
    ],
    ids=lambda value: value[-36:],
)
def test_a_rule_that_is_meant_has_no_finding(line):
    with warnings.catch_warnings(action="error"):
        Engine(read_sentences(TABLES + line), strict=True)


def test_a_ban_may_meet_its_permit_in_another_file():
    files = read_sentences(BAN + "/bills/7", strict=True), read_sentences(TABLES)
    assert Engine(*files, strict=True).decide(Request("DELETE", "/bills/7")).value == "Deny"
    assert "can never apply" in found(files[0])


def call(function, *arguments):
    def argument(each):
        is_name = isinstance(each, str) and each.startswith("@")
        return (
            dict(zip(("category", "designator"), each[1:].split(".", 1), strict=True)) if is_name else {"value": each}
        )

    return {"function": function, "arguments": list(map(argument, arguments))}


GUEST = call("equal", "@subject.role", "guest")
STAFF = call("equal", "@subject.role", "staff")


def document(condition=GUEST, *, path="/bills/{id}", methods="GET", priority=9, permit=None):
    """A Permit of priority 5 on /bills/{id}, and a ban."""
    policies = [
        {"id": "open", "effect": "Permit", "priority": 5} | ({"condition": permit} if permit else {}),
        {"id": "ban", "effect": "Deny", "priority": priority} | ({"condition": condition} if condition else {}),
    ]
    resources = [
        {"path": "/bills/{id}", "access": [{"methods": "GET", "policies": "open"}]},
        {"path": path, "access": [{"methods": methods, "policies": "ban"}]},
    ]
    return json.dumps({"policies": policies, "resources": resources})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *((document(call("equal", f"@{c}.role", "guest")), "did you mean 'subject'") for c in ("Subject", "subjet")),
        *(
            (document(call("equal", f"@subject.{name}", "guest"), permit=STAFF), "is spelt subject.role elsewhere")
            for name in ("Role", "roles", "rloe")
        ),
        (document(call("equal", "@subject.subject.role", "guest")), "repeats its category"),
        (document(call("equal", "@role.subject", "guest")), "swapped"),
        (document(call("equal", "role", "guest")), "only values"),
        (document(call("equal", "@subject.id", "resource.owner")), "not as the attribute"),
        (document(call("equal", "@subject.id", "owner")), "read as text"),
        (document(call("equal", "@subject.role", "guest, temp")), "not a list"),
        (document(call("equal", "@subject.role", "Staff"), permit=STAFF), "letter case"),
        (document(call("equal", "@subject.locked", "True")), "did you mean true?"),
        *((document(call("less", "@environment.time", t)), "ordered as text") for t in ("9am", "2026-01-01T09:00")),
        (document(call("between", "22:00", "@environment.time", "6:00")), "nothing is above"),
        (document(call("between", "@environment.hour", 9, 17)), "middle argument"),
        *((document(path=f"/bills/{each}"), "not a wildcard") for each in ("*", "**", "*.pdf", ".+")),
        (document(path="/bills/:id"), "did you mean {id}?"),
        (document(path="/bills/{id}/"), "nothing permits"),
        (document(None, path="/bill/{id}"), "nothing permits"),
        (document(methods="GET, DELTE"), "did you mean DELETE?"),
        (document(methods=""), "no resource names it"),
        (document(priority=1, permit=STAFF), "the larger wins"),
        (document(None, priority=1), "the larger wins"),
    ],
    ids=lambda value: value[:20],
)
def test_a_slip_in_json(text, expected):
    with pytest.warns(PolicyWarning):
        Engine(rules := read_restacl(text))
    assert expected in found(rules)
    with pytest.raises(PolicyError):
        read_restacl(text, strict=True)


@pytest.mark.parametrize(
    "text",
    [
        document(None, priority=0, permit=STAFF),
        document(None, priority=0, path="/other"),
        document(call("equal", "@subject.role", "owner"), path="/{**}"),
        document(call("between", "9:00", "@tenant.time", "17:00"), path="/bills/{name}.pdf"),
    ],
    ids=lambda _: "",
)
def test_json_that_is_meant_has_no_finding(text):
    assert found(read_restacl(text)) == ""


def test_a_request_cannot_spell_its_way_past_a_deny(ask_opa):
    cases = [
        (GUEST, {"subject": {"role": "staff", "Role": "guest"}}, "Permit"),
        (GUEST, {"subject": {"name": "ada"}}, "Permit"),
        (GUEST, {"Subject": {"role": "guest"}}, "Undetermined"),
        (GUEST, {"subject": {"ROLE ": "guest"}}, "Undetermined"),
        (call("equal", "@resource.isLocked", True), {"object": {"is_locked": True}}, "Undetermined"),
        (call("equal", "@subject.home.city", "Uji"), {"subject": {"home": {"city": "Uji"}}}, "Undetermined"),
        (call("equal", "@subject.locked", "true"), {"subject": {"locked": "True"}}, "Undetermined"),
        (call("less", "@subject.age", "18"), {"subject": {"age": "9"}}, "Deny"),
        (call("less", "@subject.age", "18"), {"subject": {"age": "100"}}, "Permit"),
        (call("less", "@subject.age", "18"), {"subject": {"age": "nine"}}, "Undetermined"),
        (call("less", "@subject.age", "09"), {"subject": {"age": 8}}, "Deny"),
        (call("greater", "@subject.a", "@subject.b"), {"subject": {"a": "10:30", "b": "9:00"}}, "Deny"),
        (call("greater", "@subject.a", "2026-01-01T00:00Z"), {"subject": {"a": "2025-12-31T23:00-02:00"}}, "Deny"),
        (call("less", "@subject.name", "M"), {"subject": {"name": "007"}}, "Deny"),
        (call("in", "@subject.id", [7, 8]), {"subject": {"id": "7"}}, "Undetermined"),
        (call("overlaps", "@subject.ids", ["7"]), {"subject": {"ids": [7]}}, "Undetermined"),
    ]
    policies, resources = [{"id": "open", "effect": "Permit", "priority": 0}], []
    for n, (condition, _, _) in enumerate(cases):
        policies.append({"id": f"b{n}", "effect": "Deny", "priority": n + 1, "condition": condition})
        resources.append({"path": f"/{n}", "access": [{"methods": "GET", "policies": ["open", f"b{n}"]}]})
    engine = Engine(read_restacl(json.dumps({"policies": policies, "resources": resources})))
    requests = [Request("GET", f"/{n}", given) for n, (_, given, _) in enumerate(cases)]
    expected = [decision for _, _, decision in cases]
    assert [engine.decide(request).value for request in requests] == expected
    assert [answer["decision"] for answer in ask_opa(engine, list(map(rego_input, requests)))] == expected


def test_a_hosts_last_dot_does_not_skip_its_ban():
    ban = {"id": "ban", "effect": "Deny", "priority": 1}
    resource = {"path": "/bills/7", "access": [{"methods": "GET", "policies": "ban"}]}
    hosted = read_restacl(json.dumps({"host": "https://a.test", "policies": [ban], "resources": [resource]}))
    assert Engine(read_sentences(TABLES), hosted).decide(Request("GET", "https://a.test./bills/7")).value == "Deny"
    assert "another host skips" in found(read_sentences(TABLES), hosted)


def test_a_request_by_hand_is_told_what_the_policies_will_not_see():
    rules = read_sentences(f"{TABLES}{BAN_IF}subject.role == guest AND environment.hour > 9")
    request = Request("GET ", "/", {"subject": {"rol": "guest", "plan": "free"}, "environment": {"hour": "ten"}})
    assert list(request_slips(request, rules)) == [
        "expected a method such as GET, found 'GET '",
        "environment.hour is not a number, so it counts as missing",
        "no policy reads subject.rol; did you mean subject.role?",
    ]


@pytest.mark.parametrize("name", ["R-1", "AuthZReq-10"])
@pytest.mark.parametrize(
    ("text", "has_shape"),
    [
        ("A subject can perform action pay on object bill IF the subject\n  is its payer.", True),
        ("A subject with a pass cannot perform action add or change on object bill.", True),
        ("bananas", False),
        ("", False),
        ("A subject can perform action pay IF it may.", False),
        ("A subject can perform action pay on object IF it may.", False),
        ("A subject can perform action pay on object bill IF", False),
    ],
)
def test_the_shape_of_a_requirement(name, text, has_shape):
    rules = read_sentences(f"{name}: {text}", strict=True)
    assert [each.id for each in rules.requirements] == [name]
    assert bool(list(find_shapeless(rules))) != has_shape


def test_a_policy_may_still_be_named_like_a_requirement_of_the_paper():
    assert Engine(read_sentences("AuthZReq-10: A subject can perform action GET on /")).decide(Request("GET", "/"))


@pytest.mark.parametrize("quotes", ['""', "''", "“”", "«»"])
def test_a_dash_in_quotes_stays_as_it_is(quotes):
    engine = Engine(read_sentences(f"{TABLES}{BAN_IF}subject.role == {quotes[0]}Nord–Süd{quotes[1]}", strict=True))
    assert engine.decide(Request("DELETE", "/bills/7", {"subject": {"role": "Nord-Süd"}}))
    assert not engine.decide(Request("DELETE", "/bills/7", {"subject": {"role": "Nord–Süd"}}))
