"""The gate in a real OPA, without Envoy: which route it takes, and what it leaves out of a question."""

import base64
import json
import subprocess

import pytest

from teapot_cli.programs.opa_and_envoy import ensure_opa
from teapot_policy import Engine, read_sentences, to_rego
from teapot_service.access.opa.gate import ANY_ROUTE, Route, gate_module
from teapot_service.settings import ProviderSettings

PROVIDER = ProviderSettings(issuer="https://provider.test", audience="api")
RULES = """
subject attributes:
  | roles | list of strings | [a] |
  | sub   | string          | a   |
  | since | time            | 2026-01-01T16:00Z |

open:  A subject can perform action GET on /open/**
role:  A subject with realm:admin in subject.roles can perform action GET on /role
sub:   A subject with subject.sub == ada can perform action GET on /sub
since: A subject with subject.since < 2026-01-01T16:00Z can perform action GET on /since
"""
ODD_ROLES = {"realm_access": {"roles": [{"value": "admin"}]}}


def token(escaped=False, **claims):
    payload = json.dumps({"iss": PROVIDER.issuer, "aud": "api", "sub": "ada", "exp": 2**33} | claims)
    parts = ['{"typ": "at+jwt"}', payload.replace("$", "\\u0024") if escaped else payload]
    return ".".join(base64.urlsafe_b64encode(part.encode()).decode().rstrip("=") for part in parts)


@pytest.fixture
def verdicts(tmp_path):
    def verdicts(requests, routes=ANY_ROUTE, guarded=False):
        (tmp_path / "rules.rego").write_text(to_rego(Engine(read_sentences(RULES)), "rules"))
        (tmp_path / "gate.rego").write_text(gate_module("g", "rules", PROVIDER, routes, guarded=guarded))
        usual = {"method": base64.b64encode(b"GET").decode(), "peer": "", "locations": [], "guarded": guarded}
        given = [usual | {"target": base64.b64encode(path.encode()).decode(), "token": who} for path, who in requests]
        query = "[verdict | some each in input; verdict := data.gate.g.verdict with input as each]"
        command = [ensure_opa(), "eval", "--stdin-input", "--format=raw", "--data=.", query]
        return json.loads(subprocess.check_output(command, input=json.dumps(given), cwd=tmp_path, text=True))

    return verdicts


def test_the_first_route_that_fits_counts_whatever_its_start(verdicts):
    routes = [
        Route("GET", "/{any}/first"),
        Route("GET", "/open/a/{rest:path}", public=True),
        Route("GET", "/open/first", public=True),
        Route("GET", "/open/a/b"),
        Route("GET", "/open/{name}", public=True),
    ]
    expected = {
        "/open/first": "missing_token",
        "/open/a/b": "permit",
        "/open/firstly": "permit",
        "/open/b/c": "refused",
    }
    assert verdicts([(path, "missing") for path in expected], routes) == list(expected.values())


def test_a_teapot_service_is_asked_about_odd_roles_only_where_a_rule_reads_roles(verdicts):
    requests = [(path, token(**ODD_ROLES)) for path in ("/open/a", "/sub", "/role")]
    assert verdicts(requests, guarded=True) == ["permit", "permit", "undecided"]
    assert verdicts(requests) == ["invalid_token"] * 3


@pytest.mark.parametrize(("guarded", "verdict"), [(True, "undecided"), (False, "invalid_token")])
def test_no_claim_passes_for_a_datetime(verdicts, guarded, verdict):
    callers = [token(since="2025-01-01T00:00Z", note="$"), *(token(each, since={"$datetime": 1}) for each in (0, 1))]
    assert verdicts([("/since", who) for who in callers], guarded=guarded) == ["permit", verdict, verdict]
