"""The real Dockerfiles and Compose file, on a real engine. docs/compose.md says what the stand-ins leave unproven."""

import json
import subprocess
from contextlib import closing
from pathlib import Path

import docker
import httpx
import jwt
import pytest

from teapot_cli.configuration import configurations, read_toml
from teapot_cli.launcher.stack import KITCHEN_FILE
from teapot_loadtest import signin
from teapot_runtime.server import DRAIN_SECONDS
from tests.compose.deployment import Deployment, Keepsakes
from tests.compose.engine import ON_THE_ENGINE
from tests.compose.files import EVERY, python_image, read_services
from tests.support import release, teapot, wait_until

pytestmark = [*ON_THE_ENGINE, pytest.mark.release]

MOVED = 9300
CUP = {"tea": "sencha", "milk": True}


def interrupt_first_start(deployment):
    """Kill each step while it writes, and then go on from what it left."""
    with closing(docker.DockerClient(deployment.engine.variables["DOCKER_HOST"])) as engine:

        def start_and_kill(service, when, interval=0.002):
            container = engine.containers.get(f"teapot-{service}-1")
            container.start()
            wait_until(when, timeout=300, interval=interval, ignoring=httpx.TransportError)
            container.kill()
            assert container.wait()["StatusCode"] == 137, f"{service} had ended by itself"

        def has_some_tables():
            query = "SELECT count(*) > 20 FROM databasechangelog"
            answer = engine.containers.get("teapot-postgres-1").exec_run(["psql", "-AtU", "keycloak", "-c", query])
            return answer.output == b"t\n"

        deployment.build()
        deployment.compose("up", "--no-start", "--pull=never", "--build", "realm", "mongodb-users")
        deployment.compose("run", "--rm", "--pull=never", "secrets")
        for service, first_file in (("postgres", "PG_VERSION"), ("mongodb", "WiredTiger")):
            draft = Path(engine.volumes.get(f"teapot_{service}").attrs["Mountpoint"], ".first-start")
            start_and_kill(service, (draft / first_file).exists)
            assert draft.exists()
        deployment.up("postgres", "mongodb")
        engine.containers.get("teapot-mongodb-1").kill()  # it has its files, and no users
        deployment.compose("run", "--rm", "--pull=never", "keycloak-database")
        start_and_kill("keycloak", has_some_tables, interval=0.3)
        deployment.up("keycloak")
        start_and_kill("realm", lambda: httpx.get(deployment.issuer, trust_env=False, timeout=60).is_success, 0.05)


@pytest.fixture(scope="class")
def running(engine, clone):
    try:
        with engine.entered():
            interrupt_first_start(Deployment(engine, clone))
        deployment = Deployment(engine, clone, MOVED)
        deployment.welcome = deployment.make("compose-up", "ARGS=all --pull=never --build", f"TEAPOT_PORT={MOVED}")
        yield deployment
    finally:
        engine.remove_containers_and_volumes()


@pytest.mark.alone
class TestAllEightAfterAnInterruptedFirstStart:
    """These share one system, and the last of them stops it."""

    def test_make_prints_the_addresses_and_accounts_and_installs_nothing(self, running):
        rows = [line.split()[:2] for line in running.welcome.splitlines()]
        assert ["Keycloak", f"http://localhost:{MOVED}"] in rows
        for name, configuration in configurations().items():
            assert [name, running.url(name)] in rows
            assert configuration.description in running.welcome
        for account in read_toml(KITCHEN_FILE)["demo"]["accounts"]:
            assert [account["username"], account["password"]] in rows
        assert not (running.checkout / ".venv").exists()

    def test_what_keycloak_left_unfinished_was_set_aside_once(self, running):
        query = "SELECT datname FROM pg_database"
        assert running.compose("exec", "postgres", "psql", "-AtU", "keycloak", "-c", query).count("unfinished_") == 1

    @pytest.mark.parametrize("name", configurations())
    def test_a_user_signs_in_and_brews_with_milk_and_a_guest_may_not(self, running, name):
        gateway = running.url(name)
        for username, status in (("user", 201), ("guest", 201 if name == "none" else 403)):
            with signin.Browser() as browser:
                assert "<script" in browser.get(gateway, headers={"Accept": "text/html"}).text
                assert browser.get(f"{gateway}/api/teas").status_code == (200 if name == "none" else 401)
                running.sign_in(browser, name, username)
                reply = browser.post(f"{gateway}/api/cups", json=CUP)
                assert reply.status_code == status, reply.text

    def test_a_back_channel_logout_reaches_the_other_gateway(self, running):
        client, other = running.url("client"), running.url("internal-token")
        with signin.Browser() as browser:
            running.sign_in(browser, "client", "privileged")
            running.sign_in(browser, "internal-token", "privileged")
            assert browser.get(f"{other}/helloauth").status_code == 200
            before = httpx.Cookies(browser.cookies)
            target = browser.post(f"{client}/auth/logout", headers={"Accept": "application/json"}).json()["redirect"]
            assert browser.get(httpx.URL(client).join(target), follow_redirects=True).url == f"{client}/goodbye"
            browser.cookies = before
            wait_until(lambda: browser.get(f"{other}/helloauth").status_code == 401)

    def test_a_services_database_user_reaches_no_other_database(self, running):
        script = """if True:
            import pymongo
            client = pymongo.MongoClient("mongodb", username="tea", password=open("/secrets/mongodb-tea").read())
            print(*client.list_database_names())
        """
        assert set(running.compose("exec", "none-tea", "python", "-c", script).split()) == {
            f"{name}-tea" for name in configurations()
        }

    def test_teapot_token(self, running):
        done = teapot("token", "user", "--compose=teapot")
        assert done.returncode == 0, done.stderr
        assert jwt.decode(done.stdout.strip(), options={"verify_signature": False})["iss"] == running.issuer
        headers = {"Authorization": f"Bearer {done.stdout.strip()}"}
        assert httpx.get(f"{running.url('policy')}/api/teas", headers=headers, trust_env=False).status_code == 200

    @pytest.mark.parametrize("command", [["token", "user"], ["check"], ["bench"]])
    def test_a_project_that_does_not_run_is_named(self, command, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        done = teapot(*command, "--compose=coffee")
        assert done.returncode == 1
        assert "No Compose project 'coffee' is running" in done.stderr

    def test_teapot_check(self, running, tmp_path):
        names = ["none", "internal-token", "opa"]  # the control, a second gateway and its exchange, and the Envoys
        done = teapot("check", *names, "--compose=teapot", "--quick", f"--out={tmp_path}", timeout=900)
        assert done.returncode == 0, done.stdout[-4000:] + done.stderr
        summary = json.loads((tmp_path / "check.json").read_text())["summary"]
        assert list(summary) == names
        for name, counts in summary.items():
            assert counts["open" if name == "none" else "refused"] > 10
        assert "teapot-check" not in running.engine.docker("ps", "--all")

    def test_teapot_bench(self, running, tmp_path):
        done = teapot("bench", "client", "--compose=teapot", "--quick", f"--out={tmp_path}", timeout=900)
        assert done.returncode == 0, done.stdout[-4000:] + done.stderr
        results = json.loads((tmp_path / "results.json").read_text())
        assert {subject["configuration"] for subject in results["subjects"]} == {"none", "none-again", "client"}
        assert results["samples"]
        assert (tmp_path / "report.html").exists()

    def test_another_up_keeps_the_ports_and_leaves_the_servers_running(self, running):
        def started():
            return running.engine.docker(
                "inspect", "--format={{.State.StartedAt}}", "teapot-keycloak-1", "teapot-opa-1"
            )

        before = started()
        assert running.welcome.endswith(running.make("compose-up", "ARGS=none --pull=never"))  # it builds nothing
        assert started() == before

    def test_all_stop_in_good_order_and_the_data_is_there_at_the_next_up(self, running):
        keepsakes = Keepsakes(running)
        running.compose(EVERY, "stop")
        for container in json.loads(running.engine.docker("inspect", *running.compose(EVERY, "ps", "-aq").split())):
            assert container["Config"]["StopTimeout"] > DRAIN_SECONDS
            assert container["State"]["ExitCode"] in (0, 143), container["Name"]  # 137 is a kill
        assert running.make("compose-down") == "Teapot has stopped.\n"
        assert running.engine.docker("ps", "--all", "--quiet") == ""
        running.make("compose-up", f"ARGS={' '.join(Keepsakes.CONFIGURATIONS)} --port {MOVED} --pull=never")
        assert keepsakes.read(running) == keepsakes.written


@pytest.mark.parametrize("commit", release.RELEASES)
def test_the_volumes_that_a_released_file_wrote_open(engine, clone, released, commit):
    old, new = Deployment(engine, released[commit]), Deployment(engine, clone)
    try:
        old.build()
        old.up("--build", *Keepsakes.CONFIGURATIONS)
        keepsakes = Keepsakes(old)
        if commit == release.FIRST:  # the latest is upgraded while it runs
            old.down()
        new.up("--build", *Keepsakes.CONFIGURATIONS)  # --pull=never overrides the file's `pull_policy: build`
        assert keepsakes.read(new) == keepsakes.written
        script = """if True:
            import valkey
            print(valkey.from_url("valkey://tea@valkey/2", password=open("/secrets/valkey-tea").read()).ping())
        """
        assert new.compose("exec", "policy-tea", "python", "-c", script) == "True\n"
        assert (
            httpx.post(f"{new.url('internal-token')}/api/cups", json=CUP, headers=keepsakes.cookie).status_code == 201
        )
        if commit == release.LATEST:
            use_what_is_new(new)
    finally:
        engine.remove_containers_and_volumes()


def use_what_is_new(deployment):
    """The eighth configuration and a pair need users, secrets and clients that no released volume has."""
    deployment.compose(
        EVERY, "stop", *(name for name in read_services(EVERY) if name.startswith(Keepsakes.CONFIGURATIONS))
    )
    deployment.make("compose-up", "ARGS=token-exchange client+opa --pull=never --build")
    for name in ("token-exchange", "client"):
        gateway = deployment.url(name)
        for username, status in (("user", 201), ("guest", 403)):
            with signin.Browser() as browser:
                deployment.sign_in(browser, name, username)
                assert browser.post(f"{gateway}/api/cups", json=CUP).status_code == status
                switch = browser.get(f"{gateway}/auth/config").json()["demo"]["configurations"]
                assert switch == {each: deployment.url(each) for each in ("client", "token-exchange")}
    assert "the services of opa" in deployment.make("compose-up", "ARGS=token-exchange --pull=never")
    assert deployment.compose("exec", "client-tea", "printenv", "TEAPOT_ACCESS") == "opa\n"
    assert httpx.get("http://localhost:8189/health/ready", trust_env=False).is_success
    deployment.make("compose-down")
    assert deployment.engine.docker("ps", "--all", "--quiet") == ""


def test_the_gateways_image_runs_alone_with_one_mounted_file(engine, clone, tmp_path):
    # Through Compose, since `docker build` would not find the layers that Compose has built.
    image = {"image": "built/gateway", "build": {"context": str(clone), "dockerfile": "gateway/Dockerfile"}}
    engine.docker("compose", "--file=-", "build", input=json.dumps({"name": "own", "services": {"gateway": image}}))
    file = tmp_path / "gateway.toml"
    file.write_text(
        'mode = "none"\nlisten = "0.0.0.0:8080"\npublic_url = "http://localhost:8080"\n'
        'routes = [{ prefix = "/", upstream = "http://service:3000" }]\n'
    )
    file.chmod(0o600)
    mount = f"--volume={file}:/etc/teapot/gateway.toml:ro"
    refused = subprocess.run(["docker", "run", "--rm", "--pull=never", mount, "built/gateway"], capture_output=True)
    assert (refused.returncode, refused.stderr) == (1, b"/etc/teapot/gateway.toml: Permission denied\n")

    file.chmod(0o644)
    try:
        engine.docker("network", "create", "own")
        start = ["run", "--detach", "--pull=never", "--network=own", "--read-only"]
        engine.docker(*start, "--name=service", python_image(), "python", "-m", "http.server", "3000")
        engine.docker(*start, "--name=gateway", mount, "--publish=127.0.0.1:8080:8080", "built/gateway")
        with httpx.Client(base_url="http://localhost:8080", trust_env=False) as http:
            wait_until(
                lambda: "Directory listing" in http.get("/tmp/").text, interval=0.2, ignoring=httpx.TransportError
            )
        engine.docker("stop", "gateway")
        assert engine.docker("wait", "gateway").strip() in ("0", "143")
    finally:
        engine.remove_containers_and_volumes()
