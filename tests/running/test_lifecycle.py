"""Whole systems, started and stopped by the command line. Each start of Keycloak is slow, so each test is a story."""

import signal
import socket
import ssl
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import quote

import httpx
import psutil
import pymongo
import pytest
from valkey import Valkey

from teapot_cli.launcher.certificates import Certificates
from teapot_cli.system import System
from teapot_loadtest.signin import trust
from tests.support import free_port, processes_in, teapot, wait_until
from tests.support.kitchen import Spare, spare_mongodb, spare_valkey
from tests.support.postgres import postgres_command

pytestmark = [pytest.mark.slow, pytest.mark.release, pytest.mark.timeout(900)]

PASSWORD = "p@ss/${word}$$:100%"


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    """Servers that Teapot did not start, by the option that names each."""
    folder, port, quoted = tmp_path_factory.mktemp("own"), free_port(), quote(PASSWORD, safe="")
    with (
        TemporaryDirectory() as data,
        Spare(folder, port, postgres_command(Path(data), "kc", PASSWORD, "127.0.0.1", port)) as postgres,
        spare_valkey(folder, "--requirepass", PASSWORD) as valkey,
        spare_mongodb(folder) as mongodb,
    ):
        yield {
            "postgres": f"postgresql://kc:{quoted}@127.0.0.1:{postgres.listening().port}/kc",
            "valkey": f"valkey://:{quoted}@127.0.0.1:{valkey.listening().port}/3",
            "mongodb": f"mongodb://127.0.0.1:{mongodb.listening().port}",
        }
        postgres.process.send_signal(signal.SIGINT)  # SIGKILL would leave its helper processes
        postgres.process.wait(30)


@pytest.fixture(scope="module")
def pair(tmp_path_factory, own):
    """Two data folders, started at the same moment: one plain, one with TLS and on servers of the user's own."""
    options = ["--tls", *(f"--{name}-url={url}" for name, url in own.items())]
    plain, secure = (System(tmp_path_factory.mktemp("system") / name) for name in ("Zoë's 100% data", "secure"))
    up = [sys.executable, "-m", "teapot_cli", "up", "--detach"]
    starts = [
        subprocess.Popen(
            [*up, *arguments, f"--port={free_port()}", f"--data-dir={system.folder.path}"],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for system, arguments in ((plain, ["client"]), (secure, ["client", "internal-token", *options]))
    ]
    try:
        for start, system in zip(starts, (plain, secure), strict=True):
            output = start.communicate(timeout=800)[0]
            assert start.returncode == 0, output
            assert system.url("client") in output and "green-tea-42!" in output
        yield plain, secure
    finally:
        for start, system in zip(starts, (plain, secure), strict=True):
            start.terminate()
            start.wait()
            assert teapot("down", data_dir=system.folder.path).returncode == 0
        assert processes_in(plain.folder.path) == processes_in(secure.folder.path) == []


def brew(system, stack, headers):
    with system.http(headers=headers) as http:
        return http.post(f"{system.url(stack)}/api/cups", json={"tea": "sencha", "milk": True})


def test_two_data_folders_run_at_once_and_share_nothing(pair):
    plain, secure = pair
    assert plain.site.state.block != secure.site.state.block
    token = plain.sign_in("user").headers
    for system, status in ((plain, 200), (secure, 401)):
        assert brew(system, "client", system.credentials("client", "user")).status_code == 201
        with system.http(headers=token) as http:
            assert http.get(f"{system.url('client', 'tea')}/api/teas").status_code == status


def test_servers_of_the_users_own_take_the_place_of_the_embedded_ones(pair, own):
    _, system = pair
    folder = system.folder.path
    assert brew(system, "client", system.credentials("client", "user")).status_code == 201

    assert not {"valkey", "mongodb"} & system.pids().keys()
    assert not any((folder / name).exists() for name in ("valkey", "mongod", "mongodb", "keycloak"))
    with Valkey.from_url(own["valkey"]) as valkey, pymongo.MongoClient(own["mongodb"]) as mongodb:
        assert valkey.keys("teapot:client:login:*")
        assert {"client-tea", "client-milk"} <= set(mongodb.list_database_names())
    status = teapot("status", data_dir=folder).stdout
    assert status.count("your own") == 3
    shown = status + "".join(log.read_text() for log in system.folder.logs.iterdir())
    assert PASSWORD not in shown and quote(PASSWORD, safe="") not in shown


def test_with_tls_every_hop_is_verified(pair):
    _, system = pair
    addresses = [system.issuer, system.site.management_url]
    addresses += [url for stack in system.stacks.values() for urls in stack.urls.values() for url in urls]
    for address in map(httpx.URL, addresses):
        assert address.scheme == "https"
        with (
            socket.create_connection((address.host, address.port)) as connection,
            pytest.raises(ssl.SSLCertVerificationError),
        ):
            ssl.create_default_context().wrap_socket(connection, server_hostname=address.host)
    assert brew(system, "internal-token", system.credentials("internal-token", "user")).status_code == 201

    with system.admin() as admin, admin.temporary_user("realm:tea_user") as user:
        headers = system.credentials("client", user.username)
        assert headers["Cookie"].startswith("__Host-")
        assert brew(system, "client", headers).status_code == 201
        admin.sign_out(user)  # Keycloak calls the gateway
        wait_until(lambda: brew(system, "client", headers).status_code == 401, timeout=20)


def test_a_service_with_another_authoritys_certificate_is_not_called(pair, tmp_path):
    _, system = pair
    stranger = Certificates.at(tmp_path)
    stranger.ensure()
    # It has no `ready` that this system could verify, so it is put in the running service's place by hand.
    headers = system.credentials("client", "user")
    for service, body in (("milk", {"tea": "sencha", "milk": True}), ("tea", {"tea": "sencha", "milk": False})):
        process = system.process(f"client/{service}")
        swapped = {
            "TEAPOT_TLS__CERTIFICATE_FILE": str(stranger.certificate_file),
            "TEAPOT_TLS__KEY_FILE": str(stranger.key_file),
        }
        system.stop(process.name)
        with subprocess.Popen(process.command, env=process.environment | swapped) as impostor:
            try:
                with httpx.Client(verify=trust(stranger.ca_file), trust_env=False) as direct:
                    wait_until(lambda: direct.get(process.ready).is_success, ignoring=httpx.TransportError)  # noqa: B023
                wait_until(lambda: system.registered()["client"][service])  # noqa: B023
                with system.http(headers=headers) as http:
                    assert http.post(f"{system.url('client')}/api/cups", json=body).status_code in (502, 503)
            finally:
                impostor.terminate()
        system.start(process.name)
    assert "CERTIFICATE_VERIFY_FAILED" in system.log_file("client/gateway").read_text()
    wait_until(lambda: brew(system, "client", headers).status_code == 201)


def test_data_survives_kill_9_and_ctrl_c_and_the_realm_follows_a_new_port(pair):
    system, _ = pair
    folder = system.folder.path
    headers = system.credentials("client", "tea-admin")
    with system.admin() as admin, system.http(headers=headers) as http, system.valkey() as valkey:
        user = admin.create_user("realm:tea_user")
        admin.revoke(admin.find_user("privileged"), "teapot-gateway:privileged_user")
        for client in ("teapot-api", "teapot-identity", "teapot-gateway-internal"):  # as in an older realm
            admin.request("DELETE", f"/clients/{admin.find_client(client)['id']}")
        assert http.put(f"{system.url('client')}/api/teas/survivor", json={}).status_code == 201
        valkey.set("survivor", "yes")

    pids = system.pids().values()
    for process in [psutil.Process(next(iter(pids))).parent(), *map(psutil.Process, pids)]:
        process.kill()
    wait_until(lambda: not processes_in(folder))

    port = free_port()
    command = [sys.executable, "-m", "teapot_cli", "up", "client", f"--port={port}", f"--data-dir={folder}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as foreground:
        try:
            assert any("Ctrl-C" in line for line in foreground.stdout)
            assert system.url("client") == f"http://localhost:{port + 1}"
            with system.http(headers=system.credentials("client", user.username)) as http, system.valkey() as valkey:
                assert http.get(f"{system.url('client')}/api/teas/survivor").status_code == 200
                assert valkey.get("survivor") == "yes"
            with system.admin() as admin:
                assert admin.find_client("teapot-gateway")["redirectUris"] == [f"{system.url('client')}/auth/callback"]
                assert admin.find_client("teapot-gateway")["webOrigins"] == ["+"]  # and not the old port's origin
                assert admin.find_client("teapot-api")["enabled"]
                assert "clientMappings" not in admin.get(f"/users/{admin.find_user('privileged').id}/role-mappings")

            assert teapot("up", "internal-token", data_dir=folder).returncode == 0  # joins the running system
            assert brew(system, "internal-token", system.credentials("internal-token", "user")).status_code == 201
        finally:
            foreground.send_signal(signal.SIGINT)
    assert foreground.returncode == 0
    assert processes_in(folder) == []

    assert teapot("up", "client", "--detach", data_dir=folder).returncode == 0
    with system.http(headers=system.credentials("client", user.username)) as http:
        assert http.get(f"http://localhost:{port + 1}/api/teas/survivor").status_code == 200
