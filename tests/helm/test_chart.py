"""The chart as Helm renders it, and as a real API server takes it."""

import base64
import os
import re
import shutil
import tomllib

import pytest

from teapot_cli._plan import plan
from teapot_cli._project import KITCHEN, read_project
from teapot_cli.configuration import configurations, merge
from teapot_runtime import __version__
from teapot_service.settings import IntrospectionSettings, ProviderSettings
from tests.compose.files import base_images
from tests.helm.cluster import CHART, Namespace, helm, rendered, started
from tests.support import release, run

pytestmark = pytest.mark.slow

ALONE = 'mode = "none"\nroutes = [{ prefix = "/", upstream = "http://application" }]\n'
EXTERNAL = {
    "keycloak": {"url": "https://id.example.org", "publicUrl": "https://id.example.org", "secret": "keycloak"},
    "valkey": {"url": "valkey+sentinel://a:26379,b:26379/main", "secret": "valkey"},
    "mongodb": {"url": "mongodb://a,b,c/?replicaSet=main", "secret": "mongodb", "username": "shared"},
}
DECISIVE = [("provider", ProviderSettings, "audience"), ("introspection", IntrospectionSettings, "cache_seconds")]


def of_kind(kind, documents):
    return {each["metadata"]["name"]: each for each in documents if each["kind"] == kind}


def pod_of(name, documents):
    return of_kind("Deployment", documents)[f"teapot-{name}"]["spec"]["template"]["spec"]


def secrets_of(pod):
    sources = [source for volume in pod["volumes"] for source in volume.get("projected", {}).get("sources", [])]
    wanted = [source["secret"] for source in sources if "secret" in source]
    return {item["path"]: (each["name"], item["key"]) for each in wanted for item in each["items"]}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with started(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
def namespace(cluster):
    return Namespace(cluster)


@pytest.fixture(scope="module")
def released_chart(tmp_path_factory):
    """The first release had none."""
    return release.check_out(tmp_path_factory.mktemp("release"), release.LATEST) / "deploy/teapot"


@pytest.mark.release
def test_an_upgrade_from_the_released_chart_keeps_every_secret(namespace, released_chart):
    namespace.install({"configuration": "internal-token"}, chart=released_chart)
    known = namespace.all("secrets")["teapot-secrets"]["data"]
    namespace.install({"configuration": "internal-token"})  # the API server refuses a change to a volume's claim
    assert len(known) > 20
    assert namespace.all("secrets")["teapot-secrets"]["data"].items() >= known.items()


def test_the_secret_its_keys_and_the_volumes_have_the_released_names(released_chart):
    def stored(chart):
        documents = rendered({"configuration": "internal-token"}, chart=chart)
        found = {(name, key) for name, secret in of_kind("Secret", documents).items() for key in secret["data"]}
        for name, server in of_kind("StatefulSet", documents).items():
            mounts = server["spec"]["template"]["spec"]["containers"][0]["volumeMounts"]
            found |= {(name, claim["metadata"]["name"]) for claim in server["spec"]["volumeClaimTemplates"]}
            found |= {(name, it["mountPath"], it.get("subPath")) for it in mounts if it["name"] == "data"}
        return found

    assert len(old := stored(released_chart)) > 25
    assert old <= stored(CHART)


@pytest.mark.release
def test_the_namespace_refuses_a_pod_that_is_not_restricted(namespace):
    pod = {"metadata": {"name": "plain"}, "spec": {"containers": [{"name": "plain", "image": "plain"}]}}
    reply = namespace.create("pods", pod, dryRun="All")
    assert reply.status_code == 403
    assert "restricted" in reply.text


@pytest.mark.release
def test_every_configuration_is_admitted_and_no_upgrade_or_new_install_changes_a_secret(namespace):
    namespace.install({"gateway": {"config": ALONE}})
    assert set(namespace.pods()) == {"teapot-gateway-0", "teapot-gateway-1", "teapot-valkey-0"}
    known = namespace.all("secrets")["teapot-secrets"]["data"]
    for name in configurations():
        namespace.install({"configuration": name, "locust": {"workers": 3}})
        assert {"teapot-tea-1", "teapot-locust-worker-2"} <= set(namespace.pods())
        found = namespace.all("secrets")["teapot-secrets"]["data"]
        assert found.items() >= known.items()
        known = found
    assert len(set(known.values())) == len(known)
    assert min(len(base64.b64decode(value)) for value in known.values()) >= 48
    namespace.helm("uninstall", "teapot")
    namespace.install({"configuration": "client"})
    assert namespace.all("secrets")["teapot-secrets"]["data"] == known


@pytest.mark.release
def test_autoscalers_budgets_and_ingresses_are_taken(namespace):
    values = {
        "configuration": "internal-token",
        "publicUrl": "https://tea.example.org",
        "keycloak": {"publicUrl": "https://id.example.org:8443"},
        "gateway": {"replicas": 3, "autoscaling": {"enabled": True}},
        "ingress": {"enabled": True, "className": "traefik", "tlsSecret": "certificate"},
        "networkPolicy": {"metricsFrom": [{"namespaceSelector": {"matchLabels": {"role": "monitoring"}}}]},
        "images": {"pullSecrets": ["registry"]},
        "storageClass": "fast",
    }
    namespace.install(values)
    [scaler] = namespace.all("horizontalpodautoscalers").values()
    assert (scaler["spec"]["scaleTargetRef"]["name"], scaler["spec"]["minReplicas"]) == ("teapot-gateway", 3)
    assert "replicas" not in of_kind("Deployment", rendered(values))["teapot-gateway"]["spec"]
    assert len(namespace.all("poddisruptionbudgets")) == 4
    rules = [rule for ingress in namespace.all("ingresses").values() for rule in ingress["spec"]["rules"]]
    assert {rule["host"]: [path["path"] for path in rule["http"]["paths"]] for rule in rules} == {
        "tea.example.org": ["/"],
        "id.example.org": ["/realms/teapot", "/resources"],
    }


def test_an_http_route_leads_to_the_gateways_service():
    route = {"enabled": True, "parentRefs": [{"name": "edge"}]}
    documents = rendered({"gateway": {"config": ALONE}, "publicUrl": "https://app.example.org", "httpRoute": route})
    [spec] = (each["spec"] for each in of_kind("HTTPRoute", documents).values())
    assert (spec["parentRefs"], spec["hostnames"]) == (route["parentRefs"], ["app.example.org"])
    [backend] = spec["rules"][0]["backendRefs"]
    assert of_kind("Service", documents)[backend["name"]]["spec"]["ports"][0]["port"] == backend["port"]


def test_a_pod_gets_only_its_own_secrets():
    documents = rendered({"configuration": "internal-token"})
    assert set(secrets_of(pod_of("milk", documents))) == {"valkey-milk", "mongodb-milk"}
    assert set(secrets_of(pod_of("tea", documents))) == {"valkey-tea", "mongodb-tea", "trade-tea"}
    gateways = {"valkey-gateway", "login-key", "teapot-gateway-internal.pem", "trade-gateway"}
    assert set(secrets_of(pod_of("gateway", documents))) == gateways


def test_with_servers_and_a_secret_of_your_own_the_chart_makes_none():
    documents = rendered({"configuration": "introspection", "existingSecret": "mine", **EXTERNAL})
    assert set(of_kind("Deployment", documents)) == {"teapot-gateway", "teapot-tea", "teapot-milk"}
    assert of_kind("StatefulSet", documents) == of_kind("Secret", documents) == {}
    tea = pod_of("tea", documents)
    assert secrets_of(tea) == {
        "valkey-tea": ("valkey", "valkey-tea"),
        "mongodb-tea": ("mongodb", "password"),
        "teapot-api": ("mine", "teapot-api"),
    }
    variables = {each["name"]: each["value"] for each in tea["containers"][0]["env"]}
    assert variables["TEAPOT_VALKEY__URL"] == "valkey+sentinel://tea@a:26379,b:26379/main"
    assert variables["TEAPOT_MONGODB__USERNAME"] == "shared"


def test_other_authorities_replace_the_pods_that_trust_them():
    def workloads(text):
        values = {"configuration": "internal-token", "existingSecret": "mine", **EXTERNAL}
        documents = rendered(values | {"caCertificates": f"-----BEGIN CERTIFICATE-----\n{text}"})
        return [*(each["spec"] for each in of_kind("Deployment", documents).values()), *of_kind("Job", documents)]

    assert [old != new for old, new in zip(workloads("old"), workloads("new"), strict=True)] == [True] * 5


@pytest.mark.parametrize("name", configurations())
def test_the_demos_gateway_is_that_of_teapot_up(name):
    text = of_kind("ConfigMap", rendered({"configuration": name, "existingSecret": "mine"}))["teapot-gateway"]
    settings, native = tomllib.loads(text["data"]["gateway.toml"]), configurations()[name]
    routes = {route["prefix"]: route for route in plan(read_project(KITCHEN), native).gateway["routes"]}
    for route in settings["routes"]:
        assert route.pop("upstream") == f"http://teapot-{route['service']}:8080"
    assert {route["prefix"]: route for route in settings["routes"]} == routes
    assert (settings["mode"], settings["demo"]["features"]) == (native.gateway["mode"], list(native.features))
    assert "accounts" not in settings["demo"]
    assert settings.get("client", {}).get("id") == native.gateway.get("client", {}).get("id")


@pytest.mark.parametrize("name", configurations())
def test_the_demos_services_check_tokens_as_those_of_teapot_up_do(name):
    documents, native = rendered({"configuration": name, "existingSecret": "mine"}), configurations()[name]
    for service in ("tea", "milk"):
        found = {each["name"]: each["value"] for each in pod_of(service, documents)["containers"][0]["env"]}
        wanted = merge(native.services, getattr(native, service))
        assert found["TEAPOT_ACCESS"] == wanted["access"]
        assert found.get("TEAPOT_DPOP") == wanted.get("dpop")
        for section, model, key in DECISIVE:
            if key in wanted.get(section, {}):
                value = found.get(f"TEAPOT_{section}__{key}".upper(), model.model_fields[key].default)
                assert str(value) == str(wanted[section][key]).replace("${audience}", f"teapot-{service}")


def test_the_images_are_this_releases_and_those_of_compose():
    text = helm("template", "teapot", CHART, values={"configuration": "opa", "existingSecret": "mine"}).stdout
    images = set(re.findall(r'image: "(.*)"', text))
    own = {image for image in images if image.startswith("localhost/teapot/")}
    assert {image.rpartition(":")[2] for image in own} == {__version__}
    assert len(images - own) == 3
    assert images - own <= base_images()


@pytest.mark.parametrize(
    ("prefix", "qualified"),
    [
        (None, "localhost/teapot"),
        ("teapot", "localhost/teapot"),  # the released default
        ("me", "docker.io/me"),
        ("registry:5000/a", "registry:5000/a"),
        ("registry.example.org", "registry.example.org"),
    ],
)
def test_the_chart_and_build_images_agree_on_fully_qualified_names(tmp_path, prefix, qualified):
    (tmp_path / "docker").symlink_to(shutil.which("true"))
    variables = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    built = run("sh", CHART.parent / "build-images", *filter(None, [prefix]), env=variables).split()
    images = {"valkey": "redis:8", "opa": "me/opa:1", "envoy": "quay.io/me/envoy:1"}
    values = {"configuration": "opa", "existingSecret": "mine", "locust": {"workers": 1}}
    values["images"] = images | ({"prefix": prefix} if prefix else {})
    named = set(re.findall(r'image: "(.*)"', helm("template", "teapot", CHART, values=values).stdout))
    assert f"{qualified}/gateway:{__version__}" in built
    assert named == {*built, "docker.io/library/redis:8", "docker.io/me/opa:1", "quay.io/me/envoy:1"}


def test_plain_http_is_allowed_only_at_the_charts_own_keycloak():
    for values, own in (({}, True), (EXTERNAL, False)):
        text = helm("template", "teapot", CHART, values={"configuration": "client", "existingSecret": "mine"} | values)
        assert [word in text.stdout for word in ("TEAPOT_ALLOW_HTTP", "realm._master")] == [own, own]


@pytest.mark.parametrize("saved", [ALONE, "\ufeff" + ALONE.replace("\n", "\r\n"), ALONE + "# {{ $(HOME) }} é\n"])
def test_your_file_arrives_as_it_is_and_the_probes_follow_its_prefix(tmp_path, saved):
    mark, text = saved[: saved.index("mode")], 'own_prefix = "/_own"\n' + saved.removeprefix("\ufeff")
    (file := tmp_path / "gateway.toml").write_bytes((mark + text).encode())
    documents = rendered({"valkey": {"enabled": False}}, f"--set-file=gateway.config={file}")
    assert of_kind("ConfigMap", documents)["teapot-gateway"]["data"]["gateway.toml"] == text
    assert pod_of("gateway", documents)["containers"][0]["livenessProbe"]["httpGet"]["path"] == "/_own/healthz"
    assert of_kind("StatefulSet", documents) == {}


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"configuration": ""}, "gateway.config"),
        ({"configuration": "Client"}, "resource-server"),
        ({"configuration": "", "gateway": {"config": "mode = none"}}, "gateway.config is not TOML"),
        ({"gateway": {"config": ALONE}}, "Set one of two"),
        ({"gateway": {"replica": 3}}, "replica"),
        ({"publicUrl": "https://tea.example.org/"}, "publicUrl"),
        ({"valkey": {"url": "valkey://cache"}}, "valkey.secret"),
        ({"valkey": {"enabled": False}}, "valkey.url"),
        ({"mongodb": {"username": "me"}}, "mongodb.url"),
        ({"tea": {"replicas": 9, "autoscaling": {"enabled": True}}}, "tea.autoscaling.maxReplicas"),
        ({"caCertificates": "ca.pem"}, "--set-file caCertificates"),
        ({"caCertificates": "-----BEGIN CERTIFICATE-----\n-----BEGIN EC PRIVATE KEY-----"}, "private key"),
        ({"otel": {"TEAPOT_ACCESS": "none"}}, "TEAPOT_ACCESS"),
        ({"gateway": {"files": {"../emails": ""}}}, "../emails"),
        ({"gateway": {"files": {"login-key": ""}}}, "Choose another name"),
        ({"gateway": {"files": {"key": "-----BEGIN PRIVATE KEY-----"}}}, "gateway.secret"),
        ({"httpRoute": {"enabled": True}}, "parentRefs"),
    ],
)
def test_a_mistake_is_named(values, named):
    done = helm("template", "teapot", CHART, values={"configuration": "client", "existingSecret": "mine"} | values)
    assert done.returncode == 1
    assert named in done.stderr
