"""`teapot-policy serve`, as a process on loopback."""

import json
import re
import shutil
import ssl
import sys
from contextlib import contextmanager

import httpx
import pytest
import trustme
from typer.testing import CliRunner

from teapot_policy._commands.policy import app
from teapot_policy._server.app import MAX_BODY_BYTES
from teapot_policy._server.authzen import MAX_EVALUATIONS
from tests.support import ROOT, free_port, wait_until
from tests.support.programs import running

EXAMPLE = ROOT / "examples/pdp"
ONE, MANY = "/access/v1/evaluation", "/access/v1/evaluations"
JSON = {"content-type": "application/json"}
MORE = """
environment attributes:
  | time | time | 2026-01-01T09:00Z |
subject attributes:
  | sub | string | ada |
office: A subject can perform action GET on /office IF environment.time < 17:00 Europe/Berlin
since: A subject can perform action GET on /since IF environment.time > 2020-01-01T00:00Z
others: A subject can perform action PUT on /votes/{user} IF {user} != subject.sub
"""
CITY = {"function": "equal", "arguments": [{"category": "resource", "designator": "site.city"}, {"value": "Uji"}]}
SHOPS = {
    "policies": [{"id": "local", "effect": "Permit", "priority": 1, "condition": CITY}],
    "resources": [{"path": "/shop", "access": [{"methods": ["GET"], "policies": ["local"]}]}],
}


@contextmanager
def serving(folder, *options, scheme="http", **client):
    shutil.copytree(EXAMPLE, folder, dirs_exist_ok=True)
    (folder / "more.policy").write_text(MORE)
    (folder / "shops.json").write_text(json.dumps(SHOPS))
    address = f"127.0.0.1:{free_port()}"
    files = ["notes.policy", "more.policy", "shops.json", "--names=names.toml", "--subjects=subjects.json"]
    command = [sys.executable, "-m", "teapot_policy", "serve", *files, f"--listen={address}", *options]
    with (
        (folder / "log").open("w") as log,
        running(command, cwd=folder, stderr=log),
        httpx.Client(base_url=f"{scheme}://{address}", trust_env=False, timeout=60, **client) as http,
    ):
        wait_until(lambda: http.get("/healthz").is_success, ignoring=httpx.TransportError)
        yield http


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("pdp")


@pytest.fixture(scope="module")
def pdp(folder):
    with serving(folder) as http:
        yield http


def ask(who, action, what, **properties):
    resource = {"type": "route" if what.startswith("/") else "note", "id": what, "properties": properties}
    return {"subject": {"type": "user", "id": who}, "action": {"name": action}, "resource": resource}


@pytest.mark.parametrize(
    ("question", "decision"),
    [
        (ask("bob", "read", "7"), True),
        (ask("bob", "add", "7"), False),
        (ask("ada", "add", "7") | {"unknown": 1}, True),
        (ask("ada", "edit", "7", author="ada"), True),
        (ask("ada", "edit", "7", author="bob"), False),
        (ask("grace", "delete", "7"), True),
        (ask("grace", "delete", "welcome"), False),
        (ask("grace", "archive", "7"), False),
        (ask("ada", "read", "../office"), False),
        (ask("ada", "POST", "/notes"), True),
        (ask("bob", "POST", "/notes"), False),
        (ask("grace", "PUT", "/notes/{noteId}"), True),
        (ask("grace", "DELETE", "/notes/x/../%77elcome"), False),
        (ask("grace", "DELETE", "/notes/{noteId}"), False),
        (ask("grace", "DELETE", "/notes/{noteId}", params={"noteId": 7}), True),
        (ask("grace", "DELETE", "/notes/{noteId}", params={"noteId": "welcome"}), False),
        (ask("ada", "PUT", "/votes/{user}"), False),
        (ask("ada", "PUT", "/votes/{user}", params={"user": "bob"}), True),
        (ask("ada", "GET", "/since"), True),
        (ask("ada", "GET", "/shop", site={"city": "Uji"}), True),
        (ask("ada", "GET", "/office") | {"context": {"time": "2026-07-01T07:59-07:00"}}, True),
        (ask("ada", "GET", "/office") | {"context": {"time": "2026-07-01T08:00-07:00"}}, False),
        (ask("ada", "GET", "/since") | {"context": {"time": "noon"}}, False),
    ],
)
def test_an_evaluation(pdp, question, decision):
    reply = pdp.post(ONE, json=question, headers={"X-Request-ID": "any text, really"})
    assert (reply.json()["decision"], reply.headers["x-request-id"]) == (decision, "any text, really")


@pytest.mark.parametrize(("who", "decision"), [("ada", False), ("bob", True)])
def test_the_file_overrides_a_subjects_properties(pdp, who, decision):
    question = ask(who, "delete", "7", author="eve")
    question["subject"]["properties"] = {"roles": ["moderator"], "sub": "eve", "id": "grace"}
    assert pdp.post(ONE, json=question).json() == {"decision": decision}


@pytest.mark.parametrize(
    ("semantic", "expected"),
    [
        ("execute_all", [True, False, False, True]),
        ("deny_on_first_deny", [True, False]),
        ("permit_on_first_permit", [True]),
    ],
)
def test_a_batch_takes_defaults_whole_and_stops_as_asked(pdp, semantic, expected):
    items = [{}, {"resource": {"type": "note", "id": "8"}}, {"subject": {"id": "grace"}}, {"action": {"name": "read"}}]
    body = ask("ada", "edit", "7", author="ada") | {"evaluations": items, "options": {"evaluations_semantic": semantic}}
    answers = pdp.post(MANY, json=body).json()["evaluations"]
    assert [answer["decision"] for answer in answers] == expected
    errors = [answer["context"]["error"] for answer in answers if "context" in answer]
    assert errors == [{"status": 400, "message": "subject.type: Field required"}] * (len(expected) > 2)


@pytest.mark.parametrize("more", [{}, {"evaluations": []}])
def test_a_batch_of_nothing_is_one_evaluation(pdp, more):
    assert pdp.post(MANY, json=ask("ada", "read", "7") | more).json() == {"decision": True}


@pytest.mark.parametrize(
    ("method", "uri", "decision"),
    [("DELETE", "/notes/7", "Permit"), ("DELETE", "/notes/welcome", "Deny"), ("GET", "/other", "Undetermined")],
)
def test_a_restacl_request(pdp, method, uri, decision):
    given = [{"category": "subject", "designator": "id", "value": "grace"}]
    reply = pdp.post("/restacl", json={"uri": f"https://notes.test{uri}", "method": method, "attributes": given})
    assert reply.json() == {"decision": decision}


def test_the_metadata_names_the_address_that_it_was_fetched_from(pdp):
    document = pdp.get("/.well-known/authzen-configuration").json()
    assert document["policy_decision_point"] == str(pdp.base_url).rstrip("/")
    for key in ("access_evaluation_endpoint", "access_evaluations_endpoint"):
        assert pdp.post(document[key], json=ask("ada", "read", "7")).json() == {"decision": True}


READ = ask("ada", "read", "7")


@pytest.mark.parametrize(
    ("path", "body", "status", "cause"),
    [
        (ONE, "", 400, "not JSON"),
        (ONE, b'"\xe9"', 400, "UTF-8"),
        (ONE, "[]", 400, "body:"),
        (ONE, "1" * 5000, 400, "number that is too long"),
        (ONE, '{"a": NaN}', 400, "NaN"),
        (ONE, '{"subject": 1, "subject": 2}', 400, "twice"),
        (ONE, "[" * 40 + "]" * 40, 400, "32 deep"),
        (ONE, "[" * 100_000, 400, "32 deep"),
        (ONE, " " * (MAX_BODY_BYTES + 1), 413, str(MAX_BODY_BYTES)),
        (ONE, READ | {"action": {}}, 400, "action.name"),
        (ONE, READ | {"subject": {"type": "user", "id": 7}}, 400, "subject.id"),
        (ONE, READ | {"subject": {"type": "user", "id": "\ud800"}}, 400, "subject.id"),
        (ONE, READ | {"Context": {}}, 400, "lower case"),
        (ONE, READ | {"resource": {"type": "route", "id": "notes"}}, 400, "resource.id"),
        (ONE, ask("ada", "GET", "/notes/{id}", params={"id": ".."}), 400, "params"),
        (MANY, {"evaluations": [{}] * (MAX_EVALUATIONS + 1)}, 400, str(MAX_EVALUATIONS)),
        (MANY, READ | {"options": {"evaluations_semantic": "first"}}, 400, "execute_all"),
        (MANY, {"context": {"a": "a" * 9000}, "evaluations": [{}] * 1000}, 413, "defaults filled in"),
        ("/restacl", {"uri": "/notes"}, 400, "method"),
        ("/restacl", {"uri": "/notes", "method": " GET"}, 400, "such as GET"),
        ("/restacl", {"uri": "notes", "method": "GET"}, 400, "/path"),
        ("/access/v1/search/subject", READ, 404, "nothing"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_a_bad_request_is_told_the_cause(pdp, path, body, status, cause):
    content = json.dumps(body) if isinstance(body, dict) else body
    reply = pdp.post(path, content=content, headers=JSON | {"x-request-id": "7"})
    assert (reply.status_code, reply.headers["x-request-id"]) == (status, "7")
    assert cause in reply.json()["detail"]


def test_a_web_page_cannot_ask(pdp):
    assert pdp.post(ONE, content=json.dumps(READ), headers={"content-type": "text/plain"}).status_code == 400
    assert pdp.post(ONE, json=READ, headers={"host": "rebound.test"}).json()["code"] == "unknown_host"


def test_the_manuals_examples(pdp):
    page = (ROOT / "docs/policy-server.md").read_text()
    examples = re.findall(r"\$ curl localhost:8099(\S+) --json '(.*?)'\n(.*?)\n", page, re.DOTALL)
    assert len(examples) == 3
    for path, body, printed in examples:
        assert pdp.post(path, content=body, headers=JSON).text == printed


def test_it_follows_edits_of_each_file_and_keeps_the_old_rules_after_a_bad_one(pdp, folder):
    def permitted():
        return pdp.post(ONE, json=ask("newcomer", "pin", "7")).json()["decision"]

    def append(name, text):
        (folder / name).write_text((folder / name).read_text() + text)

    append("names.toml", 'pin = "PATCH /notes/{id}"\n')
    append("notes.policy", "pin: A subject with pinner in subject.roles can perform action PATCH on /notes/{id}\n")
    subjects = json.loads((folder / "subjects.json").read_text()) | {"newcomer": {"roles": ["pinner"]}}
    assert not permitted()
    (folder / "subjects.json").write_text(json.dumps(subjects), "utf-16")
    wait_until(permitted)

    append("notes.policy", "stop: A subject cannot perform action PATCH on /notes/:id\n")
    wait_until(lambda: re.search("were refused.*did you mean {id}", (folder / "log").read_text()))
    assert permitted()
    (folder / "notes.policy").write_text((folder / "notes.policy").read_text().replace(":id", "{id}"))
    wait_until(lambda: not permitted())


def test_with_a_key_and_tls(tmp_path):
    authority, key, trust = trustme.CA(), "k" * 32, ssl.create_default_context()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "tls.pem")
    authority.configure_trust(trust)
    (tmp_path / "key").write_text(f"{key}\r\n", "utf-8-sig")
    options = ["--key-file=key", "--tls-certificate-file=tls.pem", "--public-url=https://pdp.test/"]
    with serving(tmp_path, *options, scheme="https", verify=trust) as pdp:
        for path in (ONE, MANY, "/restacl"):
            for headers in ({}, {"authorization": f"Bearer {key}x"}, {"authorization": f"DPoP {key}", "dpop": "x"}):
                reply = pdp.post(path, json=READ, headers=headers)
                assert (reply.status_code, reply.headers["www-authenticate"][:6]) == (401, "Bearer")
        assert pdp.post(ONE, json=READ, headers={"authorization": f"Bearer {key}"}).json() == {"decision": True}
        assert pdp.get("/.well-known/authzen-configuration").json()["policy_decision_point"] == "https://pdp.test"
    assert key not in (tmp_path / "log").read_text()


@pytest.mark.parametrize(
    ("option", "content", "cause"),
    [
        *((f"--listen={host}:8099", "", "Give --key-file") for host in ("0.0.0.0", "[::]", "localhost.test")),
        ("--listen=8099", "", "host:port"),
        ("--issuer=https://id.test", "", "--audience"),
        ("--key-file=f", "short", "at least 32"),
        ("--tls-certificate-file=f", "no", "PEM"),
        ("--names=gone", "", "gone: No such file"),
        ("--names=f", "[note]\nread = /notes", "line 2"),
        ("--names=f", '[note]\nread = "GET /notes/{noteId}"', "note.read to be a method and a path"),
        ("--names=f", '{"read": "GET /notes"}', "a resource type"),
        ("--subjects=f", '{"ada": {},\n"ada": {}}', "f:2:1: expected each key once"),
        ("--subjects=f", '{"ada": ["writer"]}', "a subject's attributes"),
        ("--subjects=f", '{"ada": {"roles": ["guest "]}}', "no space at the ends"),
        ("--subjects=f", '[{"id": "ada"}, {"id": "ada"}]', "an id of its own"),
        ("f", "ban: A subject cannot perform action PUT on /note/{id}", "can never apply"),
    ],
)
def test_what_stops_it_from_starting(tmp_path, monkeypatch, option, content, cause):
    monkeypatch.chdir(tmp_path)
    # Nothing must listen, or take over this process's logging, if a check is broken.
    monkeypatch.setattr("teapot_runtime.server.serve", lambda *_, **__: pytest.fail("it started"))
    monkeypatch.setattr("teapot_runtime.logs.configure", lambda _: None)
    (tmp_path / "f").write_text(content)
    result = CliRunner().invoke(app, ["serve", str(EXAMPLE / "notes.policy"), option])
    assert result.exit_code
    assert cause in f"{result.exception} {result.output}"


@pytest.mark.parametrize(("options", "listen"), [([], "127.0.0.1:8099"), (["--key-file=key"], "0.0.0.0:8099")])
def test_it_listens_on_loopback_unless_callers_are_authenticated(tmp_path, monkeypatch, options, listen):
    monkeypatch.chdir(tmp_path)
    asked = []
    monkeypatch.setattr("teapot_runtime.server.serve", lambda _, listen, **__: asked.append(listen))
    monkeypatch.setattr("teapot_runtime.logs.configure", lambda _: None)
    (tmp_path / "key").write_text("k" * 32)
    CliRunner().invoke(app, ["serve", str(EXAMPLE / "notes.policy"), *options, *[f"--listen={listen}"] * len(options)])
    assert asked == [listen]


def test_with_keycloaks_access_tokens(system, credentials, tmp_path):
    options = [f"--issuer={system.issuer}", "--audience=teapot-api", "--role=realm:tea_admin"]
    with serving(tmp_path, *options) as pdp:
        callers = [
            {},
            {"authorization": "Bearer a.b.c"},
            credentials(None, "privileged"),
            credentials(None, "tea-admin"),
        ]
        assert [pdp.post(ONE, json=READ, headers=headers).status_code for headers in callers] == [401, 401, 403, 200]
