"""What the chart hands on to the gateway and the services, and what it installs beside them."""

import base64
import tomllib

import pytest
import yaml

from teapot_gateway.settings.file import load
from teapot_runtime.secret_files import ensure_secret
from tests.helm.cluster import CHART, rendered
from tests.helm.test_chart import ALONE, of_kind, pod_of, secrets_of

pytestmark = pytest.mark.slow


def variables_of(name, documents):
    return {each["name"]: each["value"] for each in pod_of(name, documents)["containers"][0]["env"]}


def test_the_gateway_takes_the_settings_of_token_exchange_and_may_call_keycloak(tmp_path):
    values = {"configuration": "token-exchange", "existingSecret": "mine", "locust": {"workers": 1}}
    documents = rendered(values)
    for name in secrets_of(pod_of("gateway", documents)):
        ensure_secret(tmp_path / name)
    file = tmp_path / "gateway.toml"
    file.write_text(of_kind("ConfigMap", documents)["teapot-gateway"]["data"]["gateway.toml"])
    variables = {
        key: it.replace("/etc/teapot", str(tmp_path)) for key, it in variables_of("gateway", documents).items()
    }
    settings = load(file, variables)
    assert {route.exchange_for for route in settings.routes} == {"teapot-tea", "teapot-milk"}
    assert settings.login.starts_per_minute == 100_000
    assert "starts_per_minute" not in tomllib.loads(file.read_text())["login"]
    assert "teapot-tea" in secrets_of(pod_of("tea", documents)).keys() - secrets_of(pod_of("milk", documents))
    [peer] = of_kind("NetworkPolicy", documents)["teapot-keycloak"]["spec"]["ingress"][0]["from"]
    assert {"gateway", "tea"} <= set(peer["podSelector"]["matchExpressions"][0]["values"])


@pytest.mark.parametrize(
    ("name", "needed"),
    [("client", {"teapot-gateway.pem"}), ("token-exchange", {"teapot-gateway-exchange.pem", "teapot-tea"})],
)
def test_a_secret_of_your_own_needs_only_the_clients_that_the_configuration_uses(name, needed):
    [job] = of_kind("Job", rendered({"configuration": name, "existingSecret": "mine"})).values()
    sources = [each["secret"] for each in job["spec"]["template"]["spec"]["volumes"][1]["projected"]["sources"]]
    assert {each["items"][0]["key"] for each in sources if not each.get("optional")} == {"teapot-admin", *needed}


def test_your_files_arrive_byte_for_byte_and_a_change_replaces_the_pods(tmp_path):
    pods = []
    for saved in (b"a@example.org\n", "b@example.org\r\n".encode("utf-16")):
        (file := tmp_path / "emails.txt").write_bytes(saved)
        documents = rendered({"gateway": {"config": ALONE}}, rf"--set-file=gateway.files.emails\.txt={file}")
        assert base64.b64decode(of_kind("ConfigMap", documents)["teapot-gateway"]["binaryData"]["emails.txt"]) == saved
        pods.append(of_kind("Deployment", documents)["teapot-gateway"]["spec"]["template"])
    assert pods[0] != pods[1]


def test_every_process_gets_the_tracing_variables_and_its_own_win():
    otel = {"OTEL_EXPORTER_OTLP_ENDPOINT": "http://collector:4318"}
    values = {"configuration": "internal-token", "existingSecret": "mine", "otel": otel}
    documents = rendered(values | {"milk": {"env": dict.fromkeys(otel, "")}})
    found = [variables_of(name, documents)[min(otel)] for name in ("gateway", "tea", "identity", "milk")]
    assert found == ["http://collector:4318"] * 3 + [""]


def test_the_alerts_are_installed_on_request():
    values = {"gateway": {"config": ALONE}}
    assert of_kind("PrometheusRule", rendered(values)) == {}
    documents = rendered(values | {"alerts": {"enabled": True, "labels": {"release": "monitoring"}}})
    [rule] = of_kind("PrometheusRule", documents).values()
    assert rule["spec"] == yaml.safe_load((CHART / "files/alerts.yaml").read_text())
    assert rule["metadata"]["labels"]["release"] == "monitoring"
