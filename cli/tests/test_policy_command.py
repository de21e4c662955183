import hashlib
import importlib
import json
import re
import shlex
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from typer.testing import CliRunner

from teapot_cli.errors import TeapotError
from teapot_cli.programs.opa_and_envoy import ENVOY_VERSION, download_opa, ensure_envoy, ensure_opa
from teapot_policy._commands.policy import app
from tests.support import ROOT, teapot

FLEET = ROOT / "examples/fleet/fleet.policy"
OPEN = "open: A subject can perform action GET on /\n"


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)))
    return result.exit_code, str(result.exception) if isinstance(result.exception, TeapotError) else result.output


def test_the_shipped_files_have_no_gap():
    assert run("check", *ROOT.glob("*-service/**/*.policy"))[0] == 0


@pytest.mark.parametrize(
    ("content", "code", "expected"),
    [
        (OPEN.encode("utf-16"), 0, ":1:1: note: the policy open has no requirement"),
        (f"{OPEN}R-1: Prose.".encode(), 1, ":2:1: the requirement R-1 has no policy"),
        (OPEN.replace(":", " (requirement: R-1):").encode(), 1, "R-1, which is not written down"),
        ('{"id": "a", "effect": "Deny", "priority": 1}'.encode("utf-16"), 0, "OK: policies 1"),
        (b'{"resources": [{"path": "/", "access": [{"methods": "GET", "policies": "a"}]}]}', 1, "not defined"),
        (b"R-1: bananas\n" + OPEN.replace(":", " (requirement: R-1):").encode(), 0, "note: the requirement R-1 lacks"),
        (OPEN.replace("can", "cannot").encode(), 1, ":1:1: the deny rule open can never apply"),
        (b"PK\x03\x04...", 1, "save it as text"),
    ],
)
def test_check(tmp_path, content, code, expected):
    (tmp_path / "rules.txt").write_bytes(content)
    result = run("check", tmp_path / "rules.txt")
    assert result[0] == code
    assert expected in result[1]


@pytest.mark.parametrize(("command", "code"), [(["decide", "--uri=/7"], 0), (["rego"], 0), (["check"], 1)])
def test_a_finding_is_told_once_by_every_command(tmp_path, command, code):
    (tmp_path / "a.policy").write_text(OPEN.replace("/", "/{id}") + "ban: A subject cannot perform action GET on /:id")
    result = CliRunner().invoke(app, [*command, str(tmp_path / "a.policy")])
    assert (result.exit_code, result.stderr.count("a.policy:2:45: :id is not a variable")) == (code, 1)
    assert result.stderr.startswith("warning: ") == (code == 0)


def test_a_mistake_is_one_line_without_a_traceback(tmp_path):
    (tmp_path / "a.policy").write_text(OPEN.replace("GET", "FETCH"))
    done = teapot("policy", "rego", tmp_path / "a.policy")
    assert (done.returncode, done.stdout) == (1, "")
    assert re.fullmatch(r".*a\.policy:1:36: expected a method .*, found 'FETCH'\n", done.stderr)


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ('-X post --uri /fleets -a subject.roles=["realm:cs-fleetAdm"]', 0),
        ("-X post --uri /fleets -a subject.roles=realm:cs-fleetAdm", 3),
        ("--uri fleets", 1),
        ("--uri /fleets -a roles", 2),
        ("--uri /fleets -a subject.a=1 -a subject.a=2", 2),
        ("--explain", 2),
    ],
)
def test_decide_tells_by_its_exit_code(options, code):
    assert run("decide", FLEET, *options.split())[0] == code


def test_decide_reads_a_number_with_a_leading_zero(tmp_path):
    table = "environment attributes:\n| hour | number | 9 |\n"
    (tmp_path / "a.policy").write_text(f"{table}{OPEN} IF environment.hour >= 09")
    assert run("decide", tmp_path / "a.policy", "--uri=/", "-a", "environment.hour=09")[0] == 0


def test_decide_takes_a_restacl_request(tmp_path):
    given = [{"category": "subject", "designator": "roles", "value": ["realm:cs-fleetAdm"]}]
    (tmp_path / "r.json").write_text(
        json.dumps({"uri": "https://a.test/fleets", "method": "POST", "attributes": given})
    )
    assert run("decide", FLEET, "--request", tmp_path / "r.json") == (0, '{"decision": "Permit"}\n')


def test_rego_runs_in_opa_on_an_input_written_by_hand(tmp_path):
    (tmp_path / "fleet.rego").write_text(run("rego", FLEET, "--package", "fleet")[1])
    attributes = {"subject": {"sub": "ada"}, "object": {"manager": "ada"}}
    question = json.dumps({"method": "GET", "path": ["fleets", "7"], "attributes": attributes})
    command = [ensure_opa(), "eval", "--stdin-input", "--format=raw", "--data=fleet.rego", "data.fleet.allow"]
    assert subprocess.check_output(command, input=question, cwd=tmp_path, text=True).strip() == "true"


def test_the_tutorial_does_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file, commands = "", 0
    for kind, block in re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/policy-tutorial.md").read_text(), re.DOTALL):
        if kind == "text":
            file += block
            (tmp_path / "recipes.policy").write_text(file)
        elif kind == "python":
            exec(block, {})
        else:
            for command, output in re.findall(r"\$ teapot-policy (.*)\n([^$].*\n)", block.replace("\\\n", "")):
                assert run(*shlex.split(command))[1].strip() == output.strip()
                commands += 1
    assert commands >= 6


@pytest.mark.parametrize("published", [b"opa", b"another file"])
def test_a_downloaded_opa_must_match_its_published_digest(tmp_path, published):
    class Release(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            digest = f"{hashlib.sha256(published).hexdigest()}  opa\n".encode()
            self.wfile.write(digest if self.path.endswith(".sha256") else b"opa")

    with HTTPServer(("127.0.0.1", 0), Release) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            if published == b"opa":
                assert download_opa(tmp_path / "opa", f"http://127.0.0.1:{server.server_port}").stat().st_mode & 0o100
            else:
                with pytest.raises(TeapotError, match="published SHA-256"):
                    download_opa(tmp_path / "opa", f"http://127.0.0.1:{server.server_port}")
        finally:
            server.shutdown()


@pytest.mark.slow
def test_envoy_is_fetched_once_into_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    said = []
    envoy = ensure_envoy(said.append)
    assert (ensure_envoy(said.append), len(said)) == (tmp_path / "teapot" / envoy.name, 1)
    assert ENVOY_VERSION in subprocess.check_output([envoy, "--version"], text=True)


def test_teapot_policy_and_the_released_module_are_the_same_command():
    from teapot_cli.main import app as teapot

    assert importlib.import_module("teapot_cli.commands.policy").app is app
    assert CliRunner().invoke(teapot, ["policy", "check", str(FLEET)]).output == run("check", FLEET)[1]
