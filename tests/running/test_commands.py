"""The commands, against the running system."""

import json
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import jwt
import psutil
import pytest

from teapot_cli.system import System, Variant
from tests.support import free_port, processes_in, teapot, wait_until
from tests.support.kitchen import spare_valkey


def one_line(result):
    assert result.returncode == 1
    [line] = (result.stdout + result.stderr).splitlines()
    return line


def test_status_names_addresses_and_processes(system):
    status = json.loads(teapot("status", "--json", data_dir=system.folder.path).stdout)
    port = system.site.state.port
    assert status["issuer"] == f"http://localhost:{port}/realms/teapot"
    with system.http() as http:
        for offset, name in enumerate(["client", "resource-server", "none"], 1):
            assert status["stacks"][name]["gateway"] == f"http://localhost:{port + offset}"
            for part in ("gateway", "tea", "milk"):
                assert http.get(f"{status['stacks'][name][part]}/readyz").status_code == 200
                assert f"teapot_{part}" in psutil.Process(status["pids"][f"{name}/{part}"]).cmdline()
    assert psutil.Process(status["pids"]["keycloak"]).name() == "java"
    assert {"valkey", "mongodb"} <= status["pids"].keys()


def test_everything_listens_on_loopback_only(system):
    listening = {
        (name, connection.laddr.ip.removeprefix("::ffff:"))
        for name, pid in system.pids().items()
        for connection in psutil.Process(pid).net_connections()
        if connection.status == psutil.CONN_LISTEN
    }
    assert ("keycloak", "127.0.0.1") in listening
    assert {entry for entry in listening if entry[1] != "127.0.0.1"} == set()


def test_no_secret_is_on_a_command_line_or_in_a_log_or_open_to_others(system):
    visible = [" ".join(psutil.Process(pid).cmdline()) for pid in system.pids().values()]
    visible += [log.read_text(errors="replace") for log in system.folder.logs.glob("*.log")]
    secrets = list(system.folder.secrets.iterdir())
    assert len(secrets) >= 5
    for file in secrets:
        assert file.stat().st_mode & 0o077 == 0, file.name
        secret = file.read_text()
        assert not any(secret in text for text in visible), file.name


def test_token_prints_only_a_token_that_works(system):
    token = teapot("token", "privileged", "--data-dir", system.folder.path).stdout.removesuffix("\n")
    assert jwt.decode(token, options={"verify_signature": False})["preferred_username"] == "privileged"
    with system.http(headers={"Authorization": f"Bearer {token}"}) as http:
        assert "privileged" in http.get(f"{system.url('resource-server')}/helloauth").text


def test_logs_prints_the_end_of_the_named_ones(system):
    shown = teapot("logs", "client", "-n", 1, data_dir=system.folder.path).stdout.splitlines()
    assert {"client/gateway", "client/milk", "client/tea"} <= {line.partition(" | ")[0] for line in shown}
    assert all(line.startswith("client/") for line in shown)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["up"], "already running at http://localhost:"),
        (["token", "nobody"], "Invalid username or password"),
        (["logs", "../secrets/valkey"], "There is no log"),
        (["restart", "coffee"], "There is no process 'coffee'"),
    ],
)
def test_a_mistake_gets_one_line_and_stops_nothing(system, arguments, message):
    before = system.pids()["keycloak"]
    assert message in one_line(teapot(*arguments, data_dir=system.folder.path))
    assert system.pids()["keycloak"] == before


@pytest.mark.parametrize("offset", [0, 2])
def test_a_taken_port_gets_one_line(tmp_path, offset):
    port = free_port()
    with socket.create_server(("127.0.0.1", port + offset)):
        assert f"Port {port + offset}," in one_line(teapot("up", "--port", port, data_dir=tmp_path))
    assert processes_in(tmp_path) == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["status"], "not running"),
        (["up", "clint"], "Choose from: client, resource-server"),
        (["up", "--port", "10080"], "Browsers refuse to connect to port 10080"),
        (["up", "none", "--port", "5993"], "Browsers refuse to connect to port 6000"),
        (["gateway", "--config", "no-such-file.toml"], "no-such-file.toml"),
    ],
)
def test_a_mistake_without_a_system_gets_one_line(tmp_path, arguments, message):
    result = teapot(*arguments, data_dir=tmp_path)
    assert result.returncode != 0
    assert message in result.stderr and len(result.stderr.splitlines()) == 1
    assert not System(tmp_path).running


@pytest.mark.parametrize(
    ("option", "url", "cause"),
    [
        ("mongodb", "127.0.0.1:{closed}", "must begin with mongodb://"),
        ("mongodb", "mongodb://me:hunter2@127.0.0.1:{closed}", "mongodb://127.0.0.1:{closed} does not answer"),
        ("mongodb", "mongodb://me:hunter2@/x@127.0.0.1:{closed}", "percent-encoded"),
        ("valkey", "valkey://:hunter2@127.0.0.1:{closed}", "does not answer"),
        ("valkey", "valkey://:hunter2@127.0.0.1:{valkey}", "refuses this user"),
        ("postgres", "postgresql://me:hunter2@127.0.0.1:{closed}/db", "does not answer"),
        ("postgres", "postgresql://me:hunter2@127.0.0.1:{closed}", "the form is"),
        ("postgres", "postgresql://me:hunter2/x@127.0.0.1:{closed}/db", "percent-encoded"),
    ],
)
def test_a_wrong_url_of_an_own_server_gets_one_line_without_its_password(tmp_path, option, url, cause):
    with spare_valkey(tmp_path, "--requirepass", "other").listening() as valkey:
        ports = {"closed": free_port(), "valkey": valkey.port}
        variables = {f"TEAPOT_{option.upper()}_URL": url.format(**ports)}
        line = one_line(teapot("up", "--port", free_port(), data_dir=tmp_path / "data", env=variables))
    assert f"--{option}-url" in line and cause.format(**ports) in line
    assert "hunter2" not in line


def statuses_under_load_across_a_kill(system, http, url, victim):
    statuses, stop = [], threading.Event()

    def load():
        while not stop.is_set():
            statuses.append(http.get(url).status_code)

    with ThreadPoolExecutor(16) as pool:
        callers = [pool.submit(load) for _ in range(16)]
        try:
            wait_until(lambda: len(statuses) > 100)
            system.send_signal(victim, signal.SIGKILL)
            at_the_kill = len(statuses)
            wait_until(lambda: len(statuses) > at_the_kill + 300)
        finally:
            stop.set()
    for caller in callers:
        caller.result()
    return set(statuses)


@pytest.mark.slow
def test_behind_an_envoy_a_restart_fails_no_write_and_a_crash_no_get(system, credentials):
    with (
        system.variants(Variant("opa", "envoys", replicas=2)),
        system.http(headers=credentials(None, "tea-admin"), base_url=system.url("envoys")) as http,
        ThreadPoolExecutor(1) as pool,
    ):
        restart, statuses = pool.submit(system.restart, "envoys/tea"), set()
        while not restart.done():
            statuses.add(http.put("/api/teas/sencha", json={}).status_code)
        restart.result()
        assert statuses == {200}
        assert statuses_under_load_across_a_kill(system, http, "/hellotea/sencha", "envoys/tea") == {200}


def test_replicas_register_share_logins_hide_a_crash_and_come_back(system):
    with system.variants(Variant("client", "replicas", replicas=2, services={"report_hops": False})):
        assert system.status()["instances"]["replicas"]["tea"] == sorted(system.urls("replicas", "tea"))
        rows = [row.split() for row in teapot("status", data_dir=system.folder.path).stdout.splitlines() if row]
        registered = {row[0] for row in rows if row[0].startswith("replicas/") and row[-1] == "yes"}
        assert registered == {f"replicas/{name}" for name in ("tea", "tea-2", "milk", "milk-2")}

        with system.http(headers=system.credentials("replicas", "user")) as http:
            first, second = system.urls("replicas")
            for gateway in (first, second):
                reply = http.get(f"{gateway}/api/teas")
                assert reply.status_code == 200
                assert "tea;" not in reply.headers["Server-Timing"]

            assert statuses_under_load_across_a_kill(system, http, f"{first}/api/teas", "replicas/tea") == {200}

            crashed = system.pids()["replicas/gateway-2"]
            system.send_signal("replicas/gateway-2", signal.SIGKILL)
            wait_until(lambda: system.pids().get("replicas/gateway-2", crashed) != crashed)
            wait_until(lambda: http.get(f"{second}/api/teas").status_code == 200, ignoring=httpx.TransportError)
    assert not any(name.startswith("replicas/") for name in system.pids())
