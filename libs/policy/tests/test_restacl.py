"""RestACL: its worked example, its edge cases and its link scenario."""

import json
from pathlib import Path

import pytest

from teapot_policy import (
    Access,
    Call,
    Decision,
    Engine,
    Function,
    Link,
    Literal,
    Policy,
    PolicyError,
    Request,
    Resource,
    Rules,
    find_gaps,
    link_headers,
    read_request,
    read_restacl,
    rego_input,
    to_rego,
)

HOST = "https://library.test"
CATEGORIES = {"s": "subject", "r": "resource", "e": "environment"}
DOMAIN = Path(__file__).with_name("library.json").read_text()


def call(function, *arguments):
    """`s.role` is an attribute, a dict a nested call, and anything else a literal."""

    def argument(each):
        if isinstance(each, str) and each[1:2] == "." and each[0] in CATEGORIES:
            return {"category": CATEGORIES[each[0]], "designator": each[2:]}
        return each if isinstance(each, dict) else {"value": each}

    return {"function": function, "arguments": list(map(argument, arguments))}


def logic(operation, *conditions):
    return {"operation": operation, "conditions": conditions}


def policy(name, effect, priority, condition=None):
    key = "compositeCondition" if condition and "operation" in condition else "condition"
    return {"id": name, "effect": effect, "priority": str(priority)} | ({key: condition} if condition else {})


POLICIES = [
    policy("fallback", "Deny", 0),
    policy("member", "Permit", 10, call("equal", "s.role", "member")),
    policy("staff", "Permit", 20, call("equal", "s.role", "librarian")),
    policy("own-loan", "Permit", 30, call("equal", "s.id", "r.borrower")),
    policy(
        "rare-block",
        "Deny",
        40,
        logic("AND", call("unequal", "s.role", "librarian"), call("unequal", "s.pass", "rare")),
    ),
    policy("frozen", "Deny", 50, call("equal", "r.state", "disputed")),
]


def read(document, **options):
    return read_restacl(json.dumps(document), **options)


def library(**options):
    return Engine(read_restacl(DOMAIN), read({"policies": POLICIES}), **options)


def attributes(text):
    found = {}
    for pair in text.split():
        name, value = pair[2:].split("=")
        found.setdefault(CATEGORIES[pair[0]], {})[name] = value
    return found


def ask(line, given=""):
    method, path = line.split()
    return Request(method, HOST + path, attributes(given))


def at_root(*policies, **options):
    access = [{"methods": ["GET"], "policies": [each["id"] for each in policies]}]
    document = {"resources": [{"path": "/", "access": access}], "policies": policies}
    return Engine(read(document, functions=options.get("functions")), **options)


VECTORS = [
    ("GET /books", "s.role=member", "Permit"),
    ("GET /books", "s.role=guest", "Undetermined"),
    ("POST /books", "s.role=member", "Deny"),
    ("GET /books?shelf=rare", "s.role=member s.pass=basic", "Deny"),
    ("GET /books?shelf=rare", "s.role=member s.pass=rare", "Permit"),
    ("GET /books?shelf=rare", "s.role=member", "Permit"),
    ("GET /books?shelf=new", "s.role=member s.pass=basic", "Permit"),
    ("PUT /loans/7", "s.id=u1 r.borrower=u1 r.state=open", "Permit"),
    ("PUT /loans/7", "s.id=u1 r.borrower=u1 r.state=disputed", "Deny"),
    ("PUT /loans/8", "s.id=u1 r.borrower=u1 r.state=disputed", "Permit"),
    ("GET /loans/9", "s.role=librarian", "Undetermined"),
    ("DELETE /loans/7", "s.role=librarian", "Undetermined"),
]


@pytest.mark.parametrize("closed_world", [True, False])
def test_the_twelve_vectors_in_the_engine_and_in_opa(ask_opa, closed_world):
    engine = library(closed_world=closed_world)
    requests = [ask(line, given) for line, given, _ in VECTORS]
    expected = ["Permit" if "/9" in line and not closed_world else decision for line, _, decision in VECTORS]

    assert [engine.decide(request).value for request in requests] == expected
    assert [answer["decision"] for answer in ask_opa(engine, list(map(rego_input, requests)))] == expected


@pytest.mark.parametrize(
    ("uri", "expected"),
    [
        ("HTTPS://Library.TEST:443/books?shelf=rare", "Deny"),
        (f"{HOST}/loans/../%62ooks?%73helf=r%61re#top", "Deny"),
        (f"{HOST}/x/%2e%2E/./books?shelf=new&shelf=rare&page=2", "Deny"),
        (f"{HOST}/books?shelf=Rare", "Permit"),
        (f"{HOST}/Books", "Undetermined"),
        (f"{HOST}/books/", "Undetermined"),
        (f"{HOST}/books/1", "Undetermined"),
        (f"{HOST}:8443/books", "Undetermined"),
        ("https://library.test@elsewhere.test/books", "Undetermined"),
        (f"{HOST}:x/books", "Undetermined"),
        (f"{HOST}/%ff/../books", "Undetermined"),
        (f"{HOST}/books?{'a' * 20_000}", "Undetermined"),
        ("books", "Undetermined"),
    ],
    ids=lambda value: value[:60],
)
def test_an_address_has_one_spelling(uri, expected):
    assert library().decide(Request("get", uri, attributes("s.role=member s.pass=basic"))).value == expected


@pytest.mark.parametrize(
    ("condition", "x", "expected"),
    [
        (call("equal", "s.x", "true"), True, "Deny"),
        (call("equal", "s.x", "true"), "true", "Deny"),
        (call("equal", "s.x", "10"), 10.0, "Deny"),
        (call("equal", "s.x", "10"), "10.0", "Permit"),
        (call("equal", "s.x", 1), True, "Undetermined"),
        (call("in", "s.x", [1]), True, "Permit"),
        (call("equal", "s.x", "a"), {"$ne": None}, "Undetermined"),
        (call("less", "s.x", 1), float("nan"), "Undetermined"),
        (call("unequal", "s.x", "a"), None, "Permit"),
        (logic("NOT", call("equal", "s.x", "a")), None, "Deny"),
        (logic("OR", call("equal", "s.absent", "a"), call("equal", "s.x", "a")), "a", "Deny"),
        (logic("XOR", *[call("equal", "s.x", "a")] * 3), "a", "Deny"),
        (logic("XOR", *[call("equal", "s.x", "a")] * 2), "a", "Permit"),
        (call("between", "9", "s.x", "11"), 10, "Deny"),
        (call("between", "9", "s.x", "11"), 9, "Permit"),
        (call("between", "9", "s.x", "11"), 11, "Permit"),
        (call("between", "1970-01-01T00:00:01Z", "s.x", call("add", "1970-01-01T01:00:01+01:00", "2")), 1001, "Deny"),
    ],
)
def test_a_deny_above_a_permit(condition, x, expected):
    engine = at_root(policy("low", "Permit", 9), policy("high", "Deny", 10, condition))
    assert engine.decide(Request("GET", "/", {"subject": {"x": x}})).value == expected


def test_only_permit_is_true():
    assert [decision for decision in Decision if decision] == [Decision.PERMIT]


def test_an_explanation_names_the_policy_and_what_was_missing():
    explanation = library().explain(ask("GET /books?shelf=rare", "s.role=member"))
    assert (explanation.policy, explanation.passed_over) == ("member", ("rare-block", "staff"))
    assert explanation.missing == ("subject.pass",)


def test_providers_are_asked_lazily_once_a_request_and_override_it():
    asked = []

    def provider(category, name, request):
        asked.append(name)
        return "member" if name == "role" else None

    engine = library(providers=[provider])
    assert engine.explain(ask("GET /books", "s.role=librarian")).policy == "member"
    assert engine.decide(ask("GET /books"))
    assert asked == ["role", "role"]


def test_a_failing_provider_never_falls_through_to_a_permit():
    engine = at_root(
        policy("low", "Permit", 1), policy("high", "Deny", 2, call("equal", "s.x", 1)), providers=[lambda *_: 1 / 0]
    )
    request = Request("GET", "/")
    assert engine.decide(request) is Decision.UNDETERMINED
    assert "ZeroDivisionError" in engine.explain(request).error
    assert not engine.may_follow(request)


def test_an_undefined_policy_blocks_until_it_is_defined():
    rules = read_restacl(DOMAIN), read({"policies": [each for each in POLICIES if each["id"] != "staff"]})
    engine = Engine(*rules)
    assert engine.decide(ask("GET /books", "s.role=member")) is Decision.UNDETERMINED
    assert "names the policy staff" in str(next(find_gaps(*rules)))
    engine.add(read(POLICIES[2]))
    assert engine.decide(ask("GET /books", "s.role=member"))


def test_changes_hold_from_the_next_decision():
    engine, request = library(), ask("PUT /loans/7", "s.role=librarian r.state=disputed")
    assert engine.decide(request) is Decision.DENY
    engine.put_policy(read(POLICIES[5] | {"priority": 5}).policies[0])
    assert engine.decide(request) is Decision.PERMIT
    engine.put_policy(Policy("reuses-50", Decision.DENY, priority=50))
    engine.put_resource(Resource(f"{HOST}/loans/7", [Access(["PUT"], ["staff"])]))
    engine.remove_policy("frozen")
    engine.remove_resource(f"{HOST}/loans/{{other}}")
    assert engine.decide(request) is Decision.PERMIT, "its own reference outlives the template's"
    assert not engine.decide(ask("PUT /loans/8", "s.role=librarian"))
    engine.remove_resource(f"{HOST}/loans/7")
    assert engine.decide(request) is Decision.UNDETERMINED


@pytest.mark.parametrize(
    "change",
    [
        lambda engine: engine.remove_policy("member"),
        lambda engine: engine.remove_policy("nobody"),
        lambda engine: engine.remove_resource("/nowhere"),
        lambda engine: engine.put_policy(Policy("member", Decision.DENY, priority=20)),
        lambda engine: engine.put_policy(Policy("member", Decision.UNDETERMINED, priority=10)),
        lambda engine: engine.put_policy(Policy("member", Decision.DENY, Call("eval", (Literal("1"),)), 10)),
        lambda engine: engine.put_resource(Resource(f"{HOST}/books", [Access("GET", ["member"])])),
        lambda engine: engine.add(read({"policies": [policy("new", "Deny", 99), policy("staff", "Deny", 98)]})),
        lambda engine: engine.add(Rules([Policy("new", Decision.DENY)], [Resource("/{a")])),
    ],
)
def test_a_refused_change_leaves_no_trace(change):
    engine = library()
    before = to_rego(engine)
    with pytest.raises(PolicyError):
        change(engine)
    assert to_rego(engine) == before
    engine.put_policy(Policy("other", Decision.DENY, priority=99))


@pytest.mark.parametrize(
    ("template", "path", "fits"),
    [
        ("/{a}/copies/{a}", "/1/copies/2", True),
        ("/{a}", "/", False),
        ("/{a}", "/1/2", False),
        ("/{a}", "/1%2F2", True),
        ("/{a}.pdf", "/x.pdf", True),
        ("/{a}.pdf", "/.pdf", False),
        ("/v{a}-{b}", "/v1--", True),
        ("/v{a}-{b}", "/v-1", False),
        ("/" + "{a}x" * 30 + "y", "/" + "x" * 10_000, False),
    ],
    ids=lambda value: str(value)[:30],
)
def test_templates(template, path, fits):
    engine = Engine(Rules([Policy("p", Decision.PERMIT)], [Resource(template, [Access(["GET"], ["p"])])]))
    assert bool(engine.decide(Request("GET", path))) == fits


def test_the_loose_spellings_of_the_thesis():
    access = [{"methods": ["get, POST"], "policies": "a, b"}]
    policies = [{"id": "a", "effect": " permit ", "priority": 10}, {"id": "b", "effect": "DENY", "priority": "9"}]
    for document, host in [({"uri": HOST + "/"}, ""), ({}, HOST)]:
        rules = read(document | {"resources": [{"path": "/x", "access": access}], "policies": policies}, host=host)
        assert Engine(rules).decide(ask("POST /x"))
        assert not Engine(rules).decide(ask("HEAD /x"))
        assert not Engine(rules).decide(Request("GET", "https://other.test/x"))


def test_json_from_a_word_processor_or_notepad():
    curly = DOMAIN.replace(' "', " “").replace('["', "[“").replace('"', "”").replace("  ", "\xa0 ")
    for data in (curly, DOMAIN.replace("\n", "\r\n").encode("utf-16"), DOMAIN.encode("utf-8-sig")):
        assert read_restacl(data) == read_restacl(DOMAIN)


def nested(depth):
    return logic("NOT", nested(depth - 1)) if depth else call("equal", 1, 1)


@pytest.mark.parametrize(
    ("text", "at", "expected"),
    [
        (json.dumps(policy("a", "Permit", 1) | {"conditon": 7}), "7", "found 'conditon'"),
        (json.dumps(policy("a", "Permit", 1) | {"condition": None}), "null", "expected an object"),
        (json.dumps(policy("a", "Undetermined", 1)), '"Und', "Permit or Deny"),
        (json.dumps(policy("a", "Deny", -1)), '"-1', "whole number"),
        (json.dumps(policy("a", "Deny", 1) | {"priority": True}), "true", "whole number"),
        (json.dumps(policy("a", "Deny", 1, call("exec", 1, 2))), '"exec', "one of the functions"),
        (json.dumps(policy("a", "Deny", 1, call("between", 1, 2))), '"between', "3 arguments"),
        (json.dumps(policy("a", "Deny", 1, call("add", 1, 2))), '"add', "true or false"),
        (json.dumps(policy("a", "Deny", 1, logic("AND"))), '"AND', "at least one"),
        (json.dumps(policy("a", "Deny", 1, nested(40))), '{"function', "at most 32 deep"),
        (json.dumps({"policies": [policy("a", "Deny", 1), policy("b", "Deny", 1)]}), '{"id": "b', "'a' has 1"),
        (json.dumps({"resources": [{"path": "/{+a}"}]}), '"/{', "plain {variables}"),
        ('{"policies": [], "policies" : []}', '"policies" :', "each key once"),
        ('{"policies": [],}', "}", "a key"),
        ('{"policies": [NaN]}', "NaN", "a JSON value"),
        ("[" * 101 + "{" + "[" * 1_000_000, "{", "at most 100 deep"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_mistake_is_refused_with_its_place(text, at, expected):
    with pytest.raises(PolicyError) as refusal:
        Engine(read_restacl("\n" + text, "p.json"))
    assert str(refusal.value).startswith(f"p.json:2:{text.index(at) + 1}: ")
    assert expected in str(refusal.value)


@pytest.mark.parametrize(("second", "expected"), [("member", "Permit"), ("guest", "Undetermined")])
def test_a_request_that_gives_an_attribute_twice(second, expected):
    given = [{"category": "subject", "designator": "role", "value": value} for value in ("member", second)]
    request = read_request(json.dumps({"uri": f"{HOST}/books", "method": "GET", "attributes": given}))
    assert library().decide(request).value == expected


def test_a_function_of_ones_own():
    functions = {"even": Function(1, lambda number: number % 2 == 0), "sloppy": Function(1, lambda _: "no")}
    engine = at_root(policy("p", "Permit", 1, call("even", "s.x")), functions=functions)
    assert [bool(engine.decide(Request("GET", "/", {"subject": {"x": x}}))) for x in (2, 3, None)] == [
        True,
        False,
        False,
    ]
    assert not at_root(policy("p", "Permit", 1, call("sloppy", 1)), functions=functions).decide(Request("GET", "/"))
    with pytest.raises(PolicyError, match="no Rego form"):
        to_rego(engine)


def verbs(engine, steps, given):
    """`steps` maps a path to its methods."""
    links = [Link(method, HOST + path) for path, methods in steps.items() for method in methods.split()]
    headers = link_headers(engine.links(links, attributes(given)))
    return [header.replace(HOST, "").replace(' rel="related";', "") for header in headers]


@pytest.mark.parametrize(
    ("who", "expected"),
    [
        ("s.id=u1 s.role=member", ['</loans/7>; verb="Put"', '</books>; verb="Get"']),
        ("s.id=u2 s.role=member", ['</books>; verb="Get"']),
        ("s.id=u3 s.role=librarian", ['</loans/7>; verb="Put"', '</books>; verb="Get,Post"']),
    ],
)
def test_links_of_the_library(who, expected):
    engine = library(dynamic={"resource.state"})
    assert verbs(engine, {"/loans/7": "PUT", "/books": "GET POST"}, f"{who} r.borrower=u1 r.state=disputed") == expected


@pytest.mark.parametrize("state", ["Initial", "Completed"])
@pytest.mark.parametrize(
    ("who", "expected"),
    [
        ("Customer", ['</products/1/parts>; verb="Get,Post"', '</products/1/parts/1>; verb="Get,Put"']),
        (
            "Worker",
            [
                '</products/1>; verb="Put"',
                '</products/1/parts>; verb="Get,Put"',
                '</products/1/parts/1>; verb="Get,Put"',
            ],
        ),
    ],
)
def test_links_of_the_thesis_scenario(who, state, expected):
    def resource(path, **methods):
        pairs = (methods | {"GET": "open"}).items()
        return {"path": path, "access": [{"methods": method, "policies": ids} for method, ids in pairs]}

    document = {
        "policies": [
            policy("open", "Permit", 0),
            policy(
                "P1",
                "Permit",
                1,
                logic("AND", call("equal", "s.type", "Customer"), call("equal", "r.state", "Initial")),
            ),
            policy(
                "P2",
                "Permit",
                2,
                logic("AND", call("equal", "s.type", "Worker"), call("unequal", "r.state", "Completed")),
            ),
        ],
        "resources": [
            resource("/products/1", PUT="P2"),
            resource("/products/1/parts", POST="P1", PUT="P2"),
            resource("/products/1/parts/{part}", PUT="P1, P2"),
        ],
    }
    steps = {"/products/1": "PUT", "/products/1/parts": "GET POST PUT", "/products/1/parts/1": "GET PUT"}
    assert verbs(Engine(read(document), dynamic={"resource.state"}), steps, f"s.type={who} r.state={state}") == expected


def test_a_link_is_judged_on_its_own_target():
    links = [Link("PUT", f"{HOST}/loans/{n}", attributes=attributes(f"r.borrower=u{n}")) for n in (1, 2)]
    assert library().links(links, attributes("s.id=u1 r.borrower=u1")) == links[:1]


def test_a_name_cannot_end_a_link_header():
    [header] = link_headers([Link("GET", '/a>; x="\r\nSet-Cookie: é,')])
    assert header == '</a%3E%3B%20x=%22%0D%0ASet-Cookie:%20%C3%A9%2C>; rel="related"; verb="Get"'
