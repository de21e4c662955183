"""`teapot check` against the real system: sound configurations pass it, and weakened ones do not."""

import itertools
import json
import time
from contextlib import ExitStack, suppress

import pytest

from teapot_cli.commands.check import _target, check_system
from teapot_cli.configuration import configurations
from teapot_cli.system import Variant
from teapot_loadtest.defences import Client, leftovers, runner
from teapot_loadtest.defences.case import Attempt, verdict
from teapot_loadtest.defences.lab import Lab
from teapot_loadtest.keycloak import KeycloakError
from teapot_loadtest.signin import PAGE_CLIENT
from tests.support import release, teapot

pytestmark = pytest.mark.slow


def cases_with(results, name, outcome):
    return {case["id"] for case in results["cases"] if case["results"][name]["outcome"] == outcome}


def answers(results, tradeoff):
    found = next(each for each in results["tradeoffs"] if each["id"] == tradeoff)
    return {name: finding["value"] for name, finding in found["results"].items()}


def throw_aways(admin):
    clients = [*admin.get("/clients"), *admin.get("/admin/realms/master/clients")]
    names = [user["username"] for user in admin.get("/users", username="teapot-check-")]
    return {name for name in names + [client["clientId"] for client in clients] if name.startswith("teapot-check-")}


@pytest.fixture(scope="module")
def run(system, admin, tmp_path_factory):
    out, before = tmp_path_factory.mktemp("check"), throw_aways(admin)
    done = teapot("check", *configurations(), "--out", out, data_dir=system.folder.path)
    assert (out / "check.json").exists(), done.stderr
    done.left_behind = throw_aways(admin) - before
    done.file = (out / "check.json").read_text()
    return done


@pytest.fixture(scope="module")
def results(run):
    return json.loads(run.file)


def test_every_secured_configuration_refuses_thirty_cases_or_more(run, results):
    assert run.returncode == 0, run.stdout
    assert results["passed"] and results["version"] == 1
    for name in configurations().keys() - {"none"}:
        assert results["summary"][name]["refused"] >= 30
        assert "missing-scope" in cases_with(results, name, "refused")
        assert results["summary"][name]["open"] == results["summary"][name]["failed"] == 0


def test_a_reference_names_its_section_with_the_section_sign(results):
    references = {case["id"]: case["reference"] for case in results["cases"]}
    assert references["alg-none"] == "RFC 9068 \N{SECTION SIGN}4"
    assert [each for each in references.values() if "_" in each] == []


def test_no_case_is_idle_and_each_refusal_has_a_good_request(results):
    for case in results["cases"]:
        attempts = [attempt for result in case["results"].values() for attempt in result["attempts"]]
        assert attempts, case["id"]
        assert all(attempt["served"] and attempt["good"] < 400 for attempt in attempts), case["id"]


def test_the_control_is_open(run, results):
    assert {"no-token", "alg-none", "expired", "around-the-gateway"} <= cases_with(results, "none", "open")
    assert not cases_with(results, "none", "refused")
    assert "open 200" in run.stdout


def test_the_lock_and_the_replay_are_tried_on_two_replicas(results):
    for case in results["cases"]:
        if case["id"] in ("locked-user", "replayed-proof"):
            assert [one["where"] for one in case["results"]["internal-token"]["attempts"]] == ["gateway 1", "gateway 2"]


def test_proofs_are_tried_at_each_service_that_is_handed_one(results):
    case = next(case for case in results["cases"] if case["id"] == "proof-by-another-key")
    assert [one["where"] for one in case["results"]["opa"]["attempts"]] == ["gateway", "tea", "milk"]


def test_the_tradeoffs_tell_the_configurations_apart(results):
    script, elsewhere = answers(results, "script-gets-token"), answers(results, "token-works-elsewhere")
    assert (script["client"], script["internal-token"], script["resource-server"]) == (False, False, True)
    assert (elsewhere["client"], elsewhere["internal-token"]) == (True, False)
    assert (script["token-exchange"], elsewhere["token-exchange"]) == (False, False)
    from_spa, from_tea = answers(results, "stolen-spa-token"), answers(results, "stolen-service-token")
    assert (from_spa["resource-server"], from_spa["opa"], from_spa["client"]) == (False, False, None)
    assert from_tea["resource-server"] and from_tea["client"]
    logout, role = answers(results, "outlives-logout"), answers(results, "outlives-role")
    assert logout["client"] == logout["introspection"] == role["introspection"] == 0
    assert role["internal-token"] < 1  # by when requests were sent, which a slow machine does not stretch
    assert min(logout["resource-server"], role["resource-server"], role["client"]) > 60


def test_it_leaves_nothing_behind_and_shows_no_token(run):
    assert not run.left_behind
    assert "eyJ" not in run.file + run.stdout + run.stderr


def test_weakened_configurations_fail(system, tmp_path):
    weak = [
        # Each of the first two has one layer off, which the other layer would hide from a check that is sent through.
        Variant("resource-server", name="open-gateway", gateway={"mode": "none"}),
        Variant("client", name="open-milk", by_service={"milk": {"access": "none", "provider": None}}),
        Variant("resource-server", name="lenient", gateway={"provider": {"leeway_seconds": 300}}),
    ]
    with system.variants(*weak):
        done = teapot("check", *(one.name for one in weak), "--out", tmp_path, data_dir=system.folder.path)
    assert (tmp_path / "check.json").exists(), done.stderr
    results = json.loads((tmp_path / "check.json").read_text())
    assert done.returncode == 1 and not results["passed"]
    assert {"no-token", "alg-none", "id-token", "another-audience"} <= cases_with(results, "open-gateway", "failed")
    assert {"forward-auth-spelling", "forward-auth-own-path"} <= cases_with(results, "open-gateway", "failed")
    assert {"around-the-gateway", "altered-payload"} <= cases_with(results, "open-milk", "failed")
    assert "no-token" in cases_with(results, "open-milk", "refused")
    assert cases_with(results, "lenient", "failed") == {"expired"}
    assert "lenient: An expired token that was accepted before: gateway: the bad request was not" in done.stdout


def test_a_weakened_client_at_the_provider_fails(system, new_client):
    client = new_client(
        redirectUris=["*"],
        implicitFlowEnabled=True,
        directAccessGrantsEnabled=True,
        attributes={"pkce.code.challenge.method": "", "post.logout.redirect.uris": "*"},
    )
    with system.variants(Variant("resource-server", name="loose-client", gateway={"client": {"id": client}})):
        results = check_system(system, ["loose-client"], quick=True)
    expected = {"wrong-redirect-uri", "no-pkce", "implicit-grant", "password-grant", "outside-logout-redirect"}
    assert cases_with(results, "loose-client", "failed") == expected


@pytest.fixture
def lab(system, admin):
    with ExitStack() as cleanup:
        yield Lab(admin, Client(PAGE_CLIENT, system.redirect_uri), system.ca_file, cleanup)


def assert_fails(lab, system, name, case_id, cause="the bad request was not refused"):
    [case] = [case for case in runner.CASES if case.id == case_id]
    with ExitStack() as stack:
        result = runner._try(lab, case, _target(system, name, stack))
    assert result["outcome"] == "failed" and cause in result["detail"], (case_id, result)


def test_the_release_fails_the_cases_for_its_faults(lab, system, tmp_path):
    path = release.importing_from(release.check_out(tmp_path, release.LATEST))["PYTHONPATH"]
    with system.variants(Variant("client", name="released", environment={"PYTHONPATH": path})):
        for case_id in ("too-many-headers", "long-next", "other-cookie-after-logout"):
            assert_fails(lab, system, "released", case_id)


@pytest.mark.parametrize(
    ("name", "case_id", "path", "planted"),
    [
        ("client", "forward-auth-token", "/auth/verify", {"Authorization": "Bearer opaque"}),
        ("client", "forward-auth-token", "/auth/verify", {"X-Forwarded-Access-Token": "eyJhbGciOi"}),
        ("internal-token", "forward-auth-external-token", "/auth/verify", {"X-Envoy-Auth-Headers-To-Remove": "dpop"}),
        ("resource-server", "cacheable-reply", "/api/milk", {"Cache-Control": "no-cache"}),  # a CDN may store it
        ("client", "cacheable-reply", "/api/teas", {"Cache-Control": "private, max-age=600"}),
    ],
)
def test_a_planted_header_fails_its_case(lab, system, name, case_id, path, planted):
    lab.http.event_hooks["response"].append(lambda reply: reply.url.path == path and reply.headers.update(planted))
    assert_fails(lab, system, name, case_id)


def test_one_refusal_of_the_user_among_made_up_tokens_fails_the_case(lab, system, monkeypatch):
    monkeypatch.setattr("teapot_loadtest.defences.cases._limits._STRANGERS", 2)
    calls = itertools.count()

    def refuse_the_fifth(reply):
        if reply.url.path == "/hellotea/check" and next(calls) == 4:
            reply.status_code = 503

    lab.http.event_hooks["response"].append(refuse_the_fifth)
    assert_fails(lab, system, "introspection", "made-up-tokens", "the good request failed (503)")


@pytest.mark.parametrize(
    ("attempt", "is_control", "outcome"),
    [
        (Attempt("tea", 200, 401, True, True), False, "refused"),
        (Attempt("tea", 200, 200, True, False), False, "failed"),
        (Attempt("tea", 200, 500, True, False), False, "failed"),
        (Attempt("tea", 401, 401, False, True), False, "failed"),  # it refuses everybody
        (Attempt("tea", 200, 200, True, False), True, "open"),
        (Attempt("tea", 200, 401, True, True), True, "failed"),
    ],
)
def test_one_attempt_decides_the_verdict(attempt, is_control, outcome):
    sound = Attempt("gateway", 200, 200 if is_control else 401, True, not is_control)
    assert verdict([sound, attempt], is_control=is_control)["outcome"] == outcome


def test_a_case_that_could_not_be_tried_fails():
    assert verdict([], is_control=False, error="no answer")["outcome"] == "failed"
    assert verdict([], is_control=False)["outcome"] == "not-applicable"


def test_what_a_killed_check_left_is_removed_but_not_what_a_running_one_uses(admin, new_user):
    young = new_user(username=leftovers.new_name())
    old = admin.create_user(username=f"teapot-check-{int(time.time()) - 3600}-0123abcd")
    try:
        leftovers.remove(admin)
        assert throw_aways(admin) & {young.username, old.username} == {young.username}
    finally:
        with suppress(KeycloakError):
            admin.delete_user(old)


def test_it_takes_names_of_its_own_configurations_and_no_address(system, tmp_path):
    done = teapot("check", system.url("client"), "--out", tmp_path, data_dir=system.folder.path)
    assert done.returncode == 1
    assert "is not running. Choose from: " in done.stderr


def test_it_says_so_when_nothing_runs(tmp_path):
    done = teapot("check", "--out", tmp_path / "out", data_dir=tmp_path)
    assert done.returncode == 1
    assert "`teapot up` starts it" in done.stderr
