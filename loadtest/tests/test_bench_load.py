"""The scenarios against the real system, through the benchmark's driver and through plain Locust."""

import csv
import socket
import socketserver
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from urllib.parse import urlsplit

import pytest

from teapot_cli.measuring import native
from teapot_cli.measuring.native import target
from teapot_loadtest.bench import comparison
from teapot_loadtest.bench.errors import BenchError
from teapot_loadtest.bench.meters import KeycloakCalls
from teapot_loadtest.bench.plan import Step
from teapot_loadtest.bench.results import Job, Subject
from teapot_loadtest.bench.runner import Target, measure
from teapot_loadtest.login import Login, token_lifetime
from teapot_loadtest.report.findings import findings
from tests.support import ROOT, free_port, wait_until
from tests.support.samples import results_of

LOCUST = [sys.executable, "-m", "locust", "-f", str(ROOT / "loadtest/teapot_loadtest/scenarios/locustfile.py")]
NONE = Subject(configuration="none")


@contextmanager
def relay(url, tamper, path=b"/hellotea/"):
    """Stands before a gateway. `tamper(request)` may wait, and may give a reply of its own."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError), socket.create_connection(("127.0.0.1", urlsplit(url).port)) as gateway:
                self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self.pass_back, args=[gateway], daemon=True).start()
                while request := self.request.recv(65536):
                    reply = tamper(request) if path in request else None
                    self.request.sendall(reply) if reply else gateway.sendall(request)
                gateway.shutdown(socket.SHUT_RDWR)

        def pass_back(self, gateway):
            with suppress(OSError):
                while reply := gateway.recv(65536):
                    self.request.sendall(reply)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        try:
            yield Target(f"http://localhost:{server.server_address[1]}")
        finally:
            server.shutdown()


@pytest.mark.slow
def test_each_scenario_succeeds_with_a_cookie_a_token_and_nothing(system):
    targets = {Subject(configuration=name): target(system, name) for name in ("none", "client", "resource-server")}
    jobs = [
        Job(scenario="burst", users=100, count=1),
        Job(scenario="steady", users=5, rate=50, seconds=0.2),
        Job(scenario="saturation", users=2, count=5),
        Job(scenario="visit", users=4, count=1),
    ]
    with system.http() as http, ExitStack() as jugs:
        for name in ("none", "client", "resource-server"):
            url, headers = f"{system.url(name)}/api/milk", system.credentials(name, "tea-admin")
            jugs.callback(http.put, url, json=http.get(url, headers=headers).json(), headers=headers)
        samples = list(measure([Step(subject, job, 1) for job in jobs for subject in targets], targets))
    assert [sample.load.failures for sample in samples] == [{}] * 12
    assert [sample.load.succeeded for sample in samples] == [100] * 3 + [10] * 6 + [4] * 3
    assert all(sample.usage["gateway"].cpu_seconds > 0 for sample in samples)
    assert not {"locust", "gevent.monkey"} & sys.modules.keys()


def test_a_fast_wrong_reply_is_a_failure(system):
    heads = iter([b"401 Unauthorized", b"302 Found\r\nLocation: /auth/login", b"200 OK"])
    with relay(system.url("none"), lambda _: b"HTTP/1.1 %s\r\nContent-Length: 2\r\n\r\n{}" % next(heads)) as wrong:
        [sample] = measure([Step(NONE, Job(scenario="saturation", users=1, count=3), 1)], {NONE: wrong})
    assert sample.load.failures == {"status 401": 1, "status 302": 1, "wrong content": 1}
    assert (sample.load.succeeded, sample.load.latency_ms) == (0, None)


def test_a_stall_counts_against_every_request_that_was_due_in_it(system):
    pauses = iter([0.6])
    with relay(system.url("none"), lambda _: time.sleep(next(pauses, 0))) as stalling:
        [sample] = measure([Step(NONE, Job(scenario="steady", users=1, rate=40, seconds=0.5), 1)], {NONE: stalling})
    # Only the first was slow once it had left. Counted from when they were due, half waited 350 ms or more.
    assert sample.load.succeeded == 20
    assert sample.load.latency_ms.p50 > 300


def test_a_schedule_goes_on_from_turn_to_turn(system):
    job = Job(scenario="steady", users=4, rate=50, seconds=0.4, turns=8)
    [sample] = measure([Step(NONE, job, 1)], {NONE: Target(system.url("none"))})
    assert (sample.load.succeeded, sample.load.failures) == (20, {})


def test_each_reply_of_a_burst_is_checked(system):
    # Four requests get the users ready. Of the six that are timed, the relay answers one itself.
    replies = iter([None] * 5 + [b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}"])
    with relay(system.url("none"), lambda _: next(replies, None), b"/helloauth") as wrong:
        [sample] = measure([Step(NONE, Job(scenario="burst", users=3, count=2, turns=2), 1)], {NONE: wrong})
    assert (sample.load.succeeded, sample.load.failures) == (5, {"wrong content": 1})


def test_a_gateway_that_is_not_there_is_named():
    url = f"http://localhost:{free_port()}"
    with pytest.raises(BenchError, match=f"{url} could not start: ConnectError"):
        list(measure([Step(NONE, Job(scenario="burst", users=2, count=1), 1)], {NONE: Target(url)}))


def test_a_token_is_renewed_when_it_is_old_and_not_before(system):
    login = Login(system.url("resource-server"), "user")
    first = login.headers
    login.renew(after=0.5)
    assert login.headers == first
    login.renew(after=0)
    assert login.headers != first
    with system.http() as http:
        assert http.get(f"{system.url('resource-server')}/helloauth", headers=login.headers).json()["name"] == "user"


@pytest.mark.slow
def test_a_planted_cost_of_five_percent_is_found(system):
    """Three relays answer after 10, 10 and 10.5 ms. They wait and do not work, so a busy host leaves the 5% alone."""
    costs = {NONE: 1, Subject(configuration="none-again"): 1, Subject(configuration="planted"): 1.05}
    job, samples = Job(scenario="sequential", users=1, count=16, turns=4), []

    def answering_after(seconds):
        return lambda _: time.sleep(seconds) or b"HTTP/1.1 200 OK\r\nContent-Length: 7\r\n\r\nguest-0"

    with ExitStack() as stack:
        targets = {
            subject: stack.enter_context(relay(system.url("none"), answering_after(0.01 * cost)))
            for subject, cost in costs.items()
        }
        steps = [Step(subject, job, round_) for round_ in range(1, 61) for subject in targets]
        for sample in stack.enter_context(closing(measure(steps, targets))):
            samples.append(sample)
            # A busy host needs more rounds. Only the intervals' width ends them, whatever the ratios are.
            if sample.round >= 5 and len(samples) % len(targets) == 0:
                found = {name: each["latency"] for name, each in comparison.summary(results_of(samples)).items()}
                if all(high / low < 1.02 for low, _, high in found.values()):
                    break
    assert found["planted"][0] > 1, found
    # One interval in twenty misses, so the ratios get more room than that.
    assert found["planted"][1] == pytest.approx(1.05, abs=0.025), found
    assert found["none-again"][1] == pytest.approx(1, abs=0.025), found
    assert "planted adds" in findings(results_of(samples))[0]


@pytest.mark.slow
@pytest.mark.release
def test_cold_internal_tokens_are_exchanged_for_each_request_and_each_hop(system):
    cold = Subject(configuration="internal-token", cache=False)
    jobs = [Job(scenario="saturation", users=1, count=10), Job(scenario="visit", users=1, count=10)]
    with system.variants(native.variant(cold)), closing(KeycloakCalls(system.metrics_url("keycloak"))) as calls:
        targets = {cold: target(system, "internal-token-uncached")}
        greeting, visit = measure([Step(cold, job, 1) for job in jobs], targets, calls)
    # Each exchange asks Keycloak about the user. A visit has three: two at the gateway, and tea's for milk.
    # Only those calls count, since every process of the system also fetches keys and tokens on a timer.
    # Keycloak counts a call after its reply, so a reading can be one behind.
    assert [each.keycloak_calls["{user-id}"] for each in (greeting, visit)] == pytest.approx([10, 30], abs=1)


@pytest.mark.slow
@pytest.mark.release
def test_a_run_outlasts_its_tokens(system, admin):
    targets = {Subject(configuration=name): Target(system.url(name)) for name in ("client", "resource-server")}
    jobs = [Job(scenario="login", users=1, count=2), Job(scenario="refresh", users=1, count=2)]
    steps = [Step(subject, job, 1) for job in jobs for subject in targets]
    # Two seconds of life and five of leeway.
    steps.append(Step(Subject(configuration="resource-server"), Job(scenario="steady", users=1, rate=5, seconds=9), 1))
    with token_lifetime(admin, 2):
        samples = list(measure(steps, targets))
    assert [(each.load.succeeded, each.load.failures) for each in samples] == [(2, {})] * 4 + [(45, {})]


@pytest.mark.slow
@pytest.mark.parametrize(("scenario", "requests"), [("Steady", 21), ("Burst", 4)])
@pytest.mark.release
def test_plain_locust_with_two_workers(system, tmp_path, scenario, requests):
    def total(column):
        with (tmp_path / "run_stats.csv").open() as file:
            return int(list(csv.DictReader(file))[-1][column])

    port = str(free_port())
    master = [
        *("--master", "--master-bind-host", "127.0.0.1", "--master-bind-port", port, "--expect-workers", "2"),
        *("--headless", "--users", "4", "--spawn-rate", "4"),
        *("--host", system.url("resource-server"), "--csv", str(tmp_path / "run")),
    ]
    with ExitStack() as stack:
        for _ in range(2):
            command = [*LOCUST, "--worker", "--master-host", "127.0.0.1", "--master-port", port, scenario]
            stack.callback(stack.enter_context(subprocess.Popen(command)).kill)
        run = stack.enter_context(subprocess.Popen([*LOCUST, *master, "--logfile", tmp_path / "log", scenario]))
        stack.callback(run.kill)
        # Locust rewrites the file in place, each second.
        wait_until(lambda: total("Request Count") >= requests, ignoring=(OSError, LookupError, TypeError, ValueError))
        run.terminate()
        assert run.wait(60) == 0
    assert "2 workers connected" in (tmp_path / "log").read_text()
    assert total("Failure Count") == 0
    assert scenario == "Steady" or total("Request Count") == requests
