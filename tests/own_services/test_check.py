"""`teapot check --project` against services that share no code with Teapot."""

import json
import select
import socket
from xml.etree import ElementTree

import httpx
import pytest

from teapot_loadtest._project.loopback import Elsewhere, Reach
from teapot_loadtest.defences.cases import tokens
from tests.own_services.shop import FAULTS, LANGUAGES, failures

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("own-services")]
FAULTY = [f"{language}-{fault}" for language in LANGUAGES for fault in FAULTS]
SOUND = [f"{language}-sound" for language in LANGUAGES]


@pytest.fixture(scope="module")
def faulty(shop, tmp_path_factory):
    shop.write(*FAULTY)
    out = tmp_path_factory.mktemp("faulty")
    return *shop.check(out, "--quick"), out


@pytest.fixture
def bystander():
    """A port that Teapot did not open. Nothing may connect to it."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield f"127.0.0.1:{server.getsockname()[1]}"
        assert select.select([server], [], [], 0)[0] == []


def trials(results, **wanted):
    return [each for each in results["trials"] if wanted.items() <= each.items()]


def test_each_fault_is_named_at_its_service_and_nothing_else_is_blamed(faulty):
    done, results, _ = faulty
    assert done.returncode == 1
    assert failures(results) == {(name, FAULTS[name.partition("-")[2]]) for name in FAULTY}


def test_a_finding_says_what_was_sent_what_came_back_the_rule_and_the_fix(faulty):
    finding = faulty[0].stdout.partition("FAILED: express-role: An account gets in without the role\n")[2]
    sent, got, *_, rule, fix = finding.partition("\n\n")[0].splitlines()
    assert sent == "  Sent: GET /express-role/orders as bob (roles: none), straight at express-role (resource-server)"
    assert got == "  Got:  200"
    assert "403" in rule and "realm_access.roles" in fix


def test_a_404_from_a_route_without_a_guard_is_no_refusal(faulty):
    [trial] = trials(faulty[1], subject="GET /fastapi-guard/invoices/{invoice}")
    assert (trial["status"], trial["outcome"]) == (404, "failed")


def test_junit_holds_each_trial_and_each_failure(faulty):
    _, results, out = faulty
    root = ElementTree.parse(out / "junit.xml").getroot()
    assert len(root.findall(".//testcase")) == int(root.get("tests")) == len(results["trials"])
    assert len(root.findall(".//failure")) == int(root.get("failures")) == len(trials(results, outcome="failed"))
    [failure] = root.findall(".//testcase[@classname='resource-server.fastapi-audience']/failure")
    assert failure.get("type") == "audience" and "Got: 200" in failure.text


def test_an_unlisted_write_is_sent_only_with_writes(shop, faulty, tmp_path):
    subject = "DELETE /fastapi-guard/orders/{number}"
    assert [each["outcome"] for each in trials(faulty[1], subject=subject)] == ["skipped"]
    assert "cancelled" not in shop.system.log_file("resource-server/fastapi-guard").read_text()

    shop.write("fastapi-guard", "fastapi-sound")
    _, results = shop.check(tmp_path, "--quick", "--writes")

    assert [(each["status"], each["outcome"]) for each in trials(results, subject=subject)] == [(200, "failed")]
    assert failures(results) == {("fastapi-guard", "no-guard")}


@pytest.mark.parametrize("quick", [True, pytest.param(False, marks=pytest.mark.release)])
def test_sound_services_pass(shop, tmp_path, quick):
    shop.write(*SOUND, "plain")
    done, results = shop.check(tmp_path, *["--quick"] * quick)

    assert done.returncode == 0, done.stdout
    for where in ("gateway", *SOUND):
        sent = {each["subject"] for each in trials(results, kind="token", where=where) if each["status"]}
        assert sent > {case.title for case in tokens.group.cases if not quick or case.pace != "waits"}
    for where, name in (("gateway", "plain"), ("gateway", "express-sound"), ("fastapi-sound", "fastapi-sound")):
        got = {each["caller"]: each["status"] for each in trials(results, where=where, subject=f"POST /{name}/orders")}
        assert got == {"no credential": 401, "bob": 403, "ada": 201}
    assert trials(results, where="plain") == []


def test_odd_answers_are_judged_and_no_address_is_followed(shop, tmp_path, bystander):
    answers = {
        "/odd/moved": {"status": 307, "headers": {"Location": f"http://{bystander}/"}},
        "/odd/invalid": {"status": 422},
        "/odd/hidden": {"status": 404, "with a token": 200},
        "/odd/crashing": {"status": 500},
        "/odd/stream": {"status": 200, "endless": True},
        "/odd/closed": {"status": 401},
        "/odd/missing": {"status": 404},
    }
    paths = {path: {"get": {}} for path in (*answers, f"//{bystander}/", f"/@{bystander}", "/odd/\x1b<b>")}
    paths |= {"/odd/elsewhere": {"$ref": f"http://{bystander}/paths.json"}}
    document = {"openapi": "3.1.0", "servers": [{"url": f"http://{bystander}"}], "paths": paths}
    answers["/odd/openapi"] = {"status": 401, "with a token": 200, "body": document}
    (shop.folder / "odd.json").write_text(json.dumps(answers))
    shop.write("odd", requests=[{"path": "/odd/closed"}, {"path": "/odd/missing", "public": True, "status": 200}])

    done, results = shop.check(tmp_path, "--quick")

    def found(**wanted):
        return {each["subject"]: each["finding"] and each["finding"]["id"] for each in trials(results, **wanted)}

    unguarded = ("/odd/moved", "/odd/invalid", "/odd/stream", f"//{bystander}/", f"/@{bystander}", "/odd/\x1b<b>")
    others = {"GET /odd/hidden": None, "GET /odd/crashing": "error", "/odd/elsewhere": "not-tested"}
    assert found(kind="operation") == {f"GET {path}": "no-guard" for path in unguarded} | others
    assert found(where="odd", caller="ada") == {
        "GET /odd/closed": "good-token-refused",
        "GET /odd/missing": "wrong-status",
    }
    assert found(where="odd", kind="token")["An altered payload"] == "signature"  # any token opens /odd/hidden
    assert "\x1b" not in done.stdout
    assert ElementTree.parse(tmp_path / "junit.xml").find(".//testcase[@name='GET /odd/\\x1b<b>']") is not None


@pytest.mark.release
def test_a_document_that_redirects_fails_the_check(shop, tmp_path, bystander):
    answers = {"/odd/openapi": {"status": 302, "headers": {"Location": f"http://{bystander}/"}}}
    (shop.folder / "odd.json").write_text(json.dumps(answers))
    shop.write("odd", requests=[])
    done, results = shop.check(tmp_path, "--quick")
    assert failures(results) == {("odd", "not-tested")} and "/odd/openapi at odd answered 302" in done.stdout


def test_a_confined_client_connects_to_no_other_port(bystander):
    with httpx.Client(trust_env=False) as client, pytest.raises(Elsewhere):
        Reach(["http://localhost:1"]).confine(client)
        client.get(f"http://{bystander}/")


def test_a_service_that_has_changed_is_not_checked_in_its_old_form(shop, tmp_path):
    shop.write("fastapi-sound")
    shop.file.write_text(shop.file.read_text().replace("orders.py", "other.py"))
    (tmp_path / "junit.xml").write_text("an earlier run's")
    done = shop.teapot("check", "--out", tmp_path)
    assert done.returncode == 1 and "services.fastapi-sound: has changed" in done.stderr
    assert list(tmp_path.iterdir()) == []
