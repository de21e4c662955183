"""`teapot bench` from start to end, on the system that it starts for itself."""

import json
import os
import signal
import subprocess
import sys

import psutil
import pytest

from teapot_loadtest.bench import results as files
from teapot_loadtest.bench.analysis import Series
from teapot_loadtest.bench.results import BASELINE, CONTROL
from tests.support import teapot, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.release, pytest.mark.timeout(600)]


def test_a_quick_run_measures_cost_threats_and_code(tmp_path):
    done = teapot("bench", "--quick", "--out", tmp_path, timeout=580)
    assert done.returncode == 0, done.stdout + done.stderr
    results = files.load(tmp_path)
    assert results.complete
    for subject in results.subjects:
        signs_in = subject.cache and subject.configuration not in (BASELINE, CONTROL)
        everyone = ("sequential", "burst", "steady", "saturation", "visit")
        if subject.dpop:
            signs_in, everyone = False, ("sequential", "steady", "saturation")
        for scenario in (*everyone, *(("login", "refresh") if signs_in else ())):
            assert Series.of(results, subject, scenario).succeeded, (subject, scenario)
    assert any(not subject.cache for subject in results.subjects)
    assert all(each.keycloak_calls["token"] == 1 for each in results.samples if each.job.scenario == "refresh")
    assert {name: list(ratios) for name, ratios in results.comparison.items()} == {
        name: ["latency", "throughput", "cpu"]
        for name in (CONTROL, "client", "resource-server", "resource-server (DPoP)")
    }
    crowds = {str(each): Series.of(results, each, "crowd") for each in results.subjects}
    assert {
        name: (series.succeeded, sum(each.keycloak_calls.get("token", 0) for each in series.samples))
        for name, series in crowds.items()
        if series
    } == {"none": (64, 0), "client": (64, 16), "resource-server": (64, 16), "resource-server (DPoP)": (64, 16)}
    modules = {name: {function.module for function in code.functions} for name, code in results.code.items()}
    assert modules["none"] == set()
    assert any(module.startswith("teapot_guard") for module in modules["resource-server"])
    assert any(module.startswith("teapot_gateway.session") for module in modules["client"] - modules["resource-server"])
    assert "spa.session/token.ts" in modules["resource-server"] - modules["client"]
    assert json.loads((tmp_path / "check.json").read_text())["passed"]
    threats = (tmp_path / "threats.md").read_text()
    assert "| A script in the SPA takes a token | not exposed | stops | open | open |" in threats
    assert "| A stolen credential outlives the logout | open | stops | open<br>" in threats
    assert "Throughput, warm" in done.stdout
    written = {"report.html", "results.csv", "headline.md", "findings.md", "crowd.md", "code.md", "cost.png"}
    assert written <= {file.name for file in tmp_path.iterdir()}


def test_ctrl_c_keeps_what_was_measured_and_leaves_nothing_running(tmp_path):
    command = [sys.executable, "-m", "teapot_cli", "bench", "none", "--quick", "--rounds", "100", "--out", tmp_path]
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    with subprocess.Popen(command, env=os.environ | {"TMPDIR": str(scratch)}, start_new_session=True) as run:
        try:
            wait_until(lambda: (tmp_path / "results.json").exists() or run.poll() is not None, timeout=500)
        finally:
            os.killpg(run.pid, signal.SIGINT)
        assert run.wait(90) == 130
    assert files.load(tmp_path).samples
    assert "This run did not finish" in (tmp_path / "report.html").read_text()
    assert not [each for each in psutil.process_iter(["cwd"]) if (each.info["cwd"] or "").startswith(str(scratch))]
    assert not list(scratch.glob("teapot-*"))
