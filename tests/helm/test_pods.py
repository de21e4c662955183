"""The pods that the API server admitted, run on the tests' Docker engine. They share one namespace, in this order."""

import json
import os
import shutil
from contextlib import ExitStack, closing

import docker
import httpx
import pytest
import trustme

from teapot_loadtest import signin
from tests.compose.deployment import sign_in
from tests.compose.engine import ON_THE_ENGINE
from tests.compose.files import python_image
from tests.helm import tls_relay
from tests.helm.cluster import Namespace, started
from tests.helm.node import Node
from tests.support import run, wait_until

pytestmark = [*ON_THE_ENGINE, pytest.mark.release]

GATEWAY, OTHER, KEYCLOAK = "http://localhost:8181", "http://localhost:8182", "http://localhost:8180"
FORWARDED = {"teapot-keycloak-0": 8180, "teapot-gateway-0": 8181, "other-gateway-0": 8182}
SINGLE = {name: {"replicas": 1} for name in ("gateway", "tea", "milk", "identity")}
CUP = {"tea": "sencha", "milk": True}


@pytest.fixture(scope="module")
def node(engine, clone, tmp_path_factory):
    run("sh", "deploy/build-images", cwd=clone, env=os.environ | engine.variables, timeout=1500)
    with ExitStack() as stack:
        stack.callback(engine.remove_containers_and_volumes)
        client = stack.enter_context(closing(docker.DockerClient(engine.variables["DOCKER_HOST"], max_pool_size=32)))
        with engine.entered():  # where the tests are
            namespace = Namespace(stack.enter_context(started(tmp_path_factory.mktemp("cluster"))))
        yield Node(client, namespace, tmp_path_factory.mktemp("volumes"), FORWARDED)


def install(node, values, release="teapot"):
    """With an Ingress, so that Keycloak believes the TLS relay, and always, so that it is not restarted for that."""
    node.namespace.install({"ingress": {"enabled": True}} | values, release)


def deploy(node, values, release="teapot", restart=()):
    install(node, values, release)
    node.catch_up(restart)


def brews(gateway, username):
    with signin.Browser() as browser:
        assert browser.get(f"{gateway}/api/teas").status_code == 401
        sign_in(browser, gateway, username)
        return browser.post(f"{gateway}/api/cups", json=CUP).status_code


def python_in(node, pod, script):
    done = next(reversed(node.pods[pod].containers.values())).exec_run(["python", "-c", script])
    assert done.exit_code == 0, done.output
    return json.loads(done.output)


def test_as_installed_a_user_signs_in_and_brews_with_milk_and_a_guest_may_not(node):
    deploy(node, {"configuration": "client"})
    assert (brews(GATEWAY, "user"), brews(GATEWAY, "guest")) == (201, 403)


def test_the_network_policies_keep_a_pod_from_what_it_does_not_need(node):
    targets = ["valkey:6379", "mongodb:27017", "tea:8080", "tea:9090", "postgres:5432", "gateway:9090"]
    script = f"""if True:
        import json, socket
        def is_open(host, port): return socket.socket().connect_ex(("teapot-" + host, int(port))) == 0
        print(json.dumps([target for target in {targets} if is_open(*target.split(":"))]))
    """
    assert python_in(node, "teapot-milk-0", script) == ["valkey:6379", "mongodb:27017"]


def test_a_session_and_the_data_outlive_an_upgrade_that_replaces_the_pods(node):
    with httpx.Client(base_url=GATEWAY, headers=signin.sign_in_at_gateway(GATEWAY, "tea-admin"), timeout=60) as http:
        http.put("/api/teas/keepsake", json={"steep_seconds": 77}).raise_for_status()
        replaced = [f"teapot-{name}-0" for name in ("valkey", "mongodb", "gateway", "tea", "milk")]
        deploy(node, {"configuration": "client", **SINGLE}, restart=replaced)
        assert http.get("/api/teas/keepsake").json()["steep_seconds"] == 77


@pytest.mark.parametrize(
    "name", ["internal-token", "opa", "policy", "introspection", "token-exchange", "client+policy", "resource-server"]
)
def test_an_upgrade_to_another_configuration(node, name):
    deploy(node, {"configuration": name, **SINGLE})
    assert (brews(GATEWAY, "user"), brews(GATEWAY, "guest")) == (201, 403)


def test_the_gateway_alone_with_your_file_in_front_of_your_service(node):
    config = f"""
        mode = "resource-server"
        routes = [{{ prefix = "/api/teas", upstream = "http://teapot-tea:8080" }}]
        [provider]
        issuer = "{KEYCLOAK}/realms/teapot"
        inner_url = "http://teapot-keycloak:8080/realms/teapot"
        audience = "teapot-api"
    """
    install(node, {"configuration": "resource-server", "networkPolicy": {"enabled": False}, **SINGLE})
    values = {"publicUrl": OTHER, "gateway": {"config": config, "replicas": 1}, "valkey": {"enabled": False}}
    deploy(node, values, "other")
    bearer = signin.sign_in(f"{KEYCLOAK}/realms/teapot", f"{GATEWAY}/signed-in", "user").headers
    assert httpx.get(f"{OTHER}/api/teas", trust_env=False).status_code == 401
    assert "sencha" in httpx.get(f"{OTHER}/api/teas", headers=bearer, trust_env=False).text


def test_a_second_release_takes_the_firsts_servers_as_external_ones_under_a_private_authority(node, tmp_path):
    authority = trustme.CA()
    authority.issue_cert("secure").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    shutil.copy(tls_relay.__file__, tmp_path)
    node.docker.containers.run(
        python_image(),
        ["python", "/relay/tls_relay.py"],
        detach=True,
        volumes=[f"{tmp_path}:/relay:ro"],
        network=node.network.name,
        networking_config={node.network.name: node.docker.api.create_endpoint_config(aliases=["secure"])},
    )
    servers = {"keycloak": "https://secure", "valkey": "valkeys://secure", "mongodb": "mongodb://secure/?tls=true"}
    values = {name: {"url": url, "secret": "teapot-secrets"} for name, url in servers.items()}
    values["caCertificates"] = "\ufeff" + authority.cert_pem.bytes().decode().replace("\n", "\r\n")
    deploy(node, {"configuration": "opa", "publicUrl": OTHER, **SINGLE, **values}, "other")
    assert brews(OTHER, "user") == 201
    node.namespace.helm("uninstall", "other")


def test_locusts_workers_find_their_master_and_load_the_gateway(node):
    values = {"configuration": "none", "publicUrl": "http://teapot-gateway:8080", "locust": {"workers": 2}}
    deploy(node, values | SINGLE)

    def ask(call):
        script = f"import httpx; print(httpx.Client(base_url='http://127.0.0.1:8089').{call}.text)"
        return python_in(node, "teapot-locust-0", script)

    wait_until(lambda: ask("get('/stats/requests')")["worker_count"] == 2, ignoring=AssertionError)
    assert ask("post('/swarm', data={'user_count': 4, 'spawn_rate': 4})")["success"]
    wait_until(lambda: ask("get('/stats/requests')")["stats"][-1]["num_requests"] >= 20)
    assert ask("get('/stats/requests')")["errors"] == []
