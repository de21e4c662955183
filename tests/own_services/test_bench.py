"""`teapot bench --project`."""

import json
import os
import select
import shutil
import socket
from collections import Counter
from dataclasses import replace

import pytest

from teapot_cli._project import read_project
from teapot_cli.errors import TeapotError
from teapot_cli.launcher.processes import clean_environment
from teapot_cli.measuring._own_bench import OwnBench
from teapot_cli.measuring._own_check import requests_of
from teapot_cli.measuring.scratch import scratch_system
from teapot_loadtest._project.workload import Workload
from teapot_loadtest.bench.errors import BenchError
from teapot_loadtest.bench.generator import Generator
from teapot_loadtest.bench.plan import Plan
from teapot_loadtest.bench.results import Job, Subject
from tests.own_services.shop import SERVICES, Shop, requests_under
from tests.support import processes_in, teapot

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("own-services")]
LOCUSTFILE = """
from locust import {kind}, SequentialTaskSet, constant, task

class Steps(SequentialTaskSet):
    wait_time = constant(600)

    @task
    def look(self):
        print("it may print")
        self.client.get("/plain/orders?look")

    @task
    def then(self):
        self.client.get("{then}")

class Clerk({kind}):
    host = "http://{host}"
    account = "ada"
    tasks = [Steps]

    def on_start(self):
        self.client.get("/plain/orders?start")
"""


def load(shop, count, locustfile=None):
    """What the generator counted, and what arrived at the service `plain`."""
    system, project = shop.system, read_project(shop.file)
    gateway, log = system.url("resource-server"), system.log_file("resource-server/plain")
    urls, before = [system.site.keycloak_url, gateway], len(log.read_text())
    workload = Workload(
        accounts=[*project.accounts], roles=[], requests=requests_of(project), urls=urls, locustfile=locustfile
    )
    with Generator(workload) as generator:
        generator.prepare(gateway, Job(scenario="sequential", users=1, count=count, turns=2))
        generator.run()
        generator.run()
        counted = generator.collect()
    lines = log.read_text()[before:].splitlines()
    return counted, Counter(line.split('"')[1].removesuffix(" HTTP/1.1") for line in lines if '"' in line)


def test_requests_are_sent_by_weight_by_an_account_that_may(shop):
    head = {"method": "HEAD", "path": "/plain/orders", "roles": ["clerk"]}
    shop.write("plain", requests=[*requests_under("/plain")[1:], head])
    counted, arrived = load(shop, 100)
    assert (counted.succeeded, counted.failures) == (100, {})
    assert arrived["GET /plain/orders"] > 2 * arrived["POST /plain/orders"] > 20 and arrived["HEAD /plain/orders"] > 10


def test_a_request_with_the_wrong_status_stops_the_run_at_its_start(shop):
    shop.write("plain", requests=[{"path": "/plain/hours", "status": 204}])
    with pytest.raises(BenchError, match="GET /plain/hours got status 200"):
        load(shop, 2)


@pytest.mark.parametrize("kind", ["HttpUser", "FastHttpUser"])
def test_a_locustfile_runs_signed_in_and_reaches_only_the_gateway(shop, tmp_path, kind):
    shop.write("plain")
    with socket.create_server(("127.0.0.1", 0)) as bystander:
        host = f"127.0.0.1:{bystander.getsockname()[1]}"
        (file := tmp_path / "mine.py").write_text(LOCUSTFILE.format(kind=kind, host=host, then=f"http://{host}/"))
        counted, arrived = load(shop, 8, file)
        assert select.select([bystander], [], [], 0)[0] == []
    assert (counted.succeeded, counted.failures) == (1, {f"{host} is no process that Teapot started": 7})
    assert arrived == {"GET /plain/orders?start": 1, "GET /plain/orders?look": 1}


@pytest.mark.parametrize(
    ("requests", "names", "locustfile", "cause"),
    [
        ([{"path": "/plain", "weight": 0}], None, None, "there is none to measure"),
        ([{"path": "/plain", "roles": ["owner"]}], None, None, "no account may make GET /plain"),
        (None, ["internal-token"], None, "internal-token does not apply"),
        (None, None, "import no_such_module", "mine.py cannot be loaded: .*no_such_module"),
    ],
)
def test_a_mistake_is_told_before_anything_starts(tmp_path, requests, names, locustfile, cause):
    (shop := Shop(tmp_path, tmp_path)).write("plain", requests=requests)
    (file := tmp_path / "mine.py").write_text(locustfile or "")
    with pytest.raises((TeapotError, BenchError), match=cause):
        OwnBench(read_project(shop.file), names, locustfile and file)


def test_a_gateway_that_introspects_gets_no_burst(tmp_path):
    (shop := Shop(tmp_path, tmp_path)).write("plain")
    bench = OwnBench(read_project(shop.file), None, None)
    subjects = [Subject(configuration=name) for name in bench.names]
    steps = replace(Plan.quick(), no_bursts=bench.no_bursts).load_steps(subjects)
    bursting = {step.subject.configuration for step in steps if step.job.scenario == "burst"}
    assert set(bench.names) - bursting == {"introspection"}


def test_a_measured_system_does_not_inherit_tracing(tmp_path, monkeypatch):
    monkeypatch.setenv("OTEL_SERVICE_NAME", "mine")
    with scratch_system(tmp_path, print):
        assert "OTEL_SERVICE_NAME" not in clean_environment()
    assert os.environ["OTEL_SERVICE_NAME"] == "mine"


@pytest.mark.release
@pytest.mark.parametrize("own_scenario", [False, True])
def test_a_quick_run_writes_the_report(tmp_path, own_scenario):
    shutil.copy(SERVICES / "orders.py", tmp_path)
    (shop := Shop(tmp_path, tmp_path / "data")).write("fastapi-sound")
    scenario = LOCUSTFILE.format(kind="FastHttpUser", host="unused", then="/plain/hours")
    (file := tmp_path / "mine.py").write_text(scenario.replace("/plain", "/fastapi-sound"))
    out = tmp_path / "out"

    done = shop.teapot("bench", "client", "--quick", "--out", out, *["--locustfile", file] * own_scenario)

    assert done.returncode == 0, done.stdout + done.stderr
    results, report = json.loads((out / "results.json").read_text()), (out / "report.html").read_text()
    scenarios = {"sequential", "saturation", "steady", "burst", "login", "refresh"} | (
        set() if own_scenario else {"crowd"}
    )
    assert {each["job"]["scenario"] for each in results["samples"] if each["load"]["succeeded"]} == scenarios
    assert set(results["comparison"]) == {"client", "none-again"}
    assert "cost is in the baseline" in report and "cost is in the baseline" in " ".join(done.stdout.split())
    assert ("mine.py" if own_scenario else "GET /fastapi-sound/orders (60%)") in report and "/hello" not in report
    assert processes_in(tmp_path) == []
    assert teapot("bench", "--redraw", out, "--out", tmp_path / "again").returncode == 0
    assert (tmp_path / "again/report.html").read_text() == report
