"""Compose and the chart have no topology of their own: `make generate` makes it from the kitchen's plans."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest

from teapot_cli._containers import generated
from teapot_cli._plan import plan, variables
from teapot_cli._project import KITCHEN, read_project
from teapot_cli.configuration import configuration, configurations
from teapot_cli.errors import TeapotError
from tests.compose.files import EVERY, docker_compose, read_services
from tests.helm.cluster import CHART, rendered
from tests.support import ROOT, run

SUGAR = '\n[services.{}]\nmodule = "teapot_sugar"\nprefix = "/api/sugar"\ncalls = ["milk"]\n'


def with_service(folder, name):
    (folder / "kitchen.toml").write_text(KITCHEN.read_text() + SUGAR.format(name))
    return generated(read_project(folder / "kitchen.toml"), ROOT)


@pytest.fixture(scope="module")
def sweetened(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sugar")
    shutil.copytree(CHART, folder / "deploy/teapot")
    for name, text in with_service(folder, "sugar").items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def test_the_committed_files_are_what_make_generate_writes():
    files = generated(read_project(KITCHEN), ROOT)
    assert [name for name, text in files.items() if (ROOT / name).read_text() != text] == [], "Run `make generate`."
    assert {str(file.relative_to(ROOT)) for file in ROOT.glob("compose/pairs/*")} < files.keys()


def test_no_template_names_a_service_of_the_kitchen():
    templates = [*CHART.glob("templates/**/*.*"), *ROOT.glob("cli/teapot_cli/_containers/*.*")]
    assert len(templates) > 20
    assert [file for file in templates if re.search(r"\b(?<!green-)(tea|milk)\b", file.read_text())] == []


def test_under_compose_a_new_service_gets_containers_and_users_of_its_own(sweetened, tmp_path):
    services = read_services(EVERY, checkout=sweetened)
    for name in configurations():
        sugar = services[f"{name}-sugar"]
        assert sugar["build"]["dockerfile"] == "sugar-service/Dockerfile"
        assert [mount["source"] for mount in sugar["volumes"]] == ["secrets-sugar"]
        assert sugar["environment"]["TEAPOT_VALKEY__URL"] == "valkey://sugar@valkey:6379"
        assert sugar["environment"]["TEAPOT_MONGODB__USERNAME"] == "sugar"
        assert any(each.startswith(f"{name}-sugar") for each in services[name]["depends_on"])
    assert f"sugar={','.join(configurations())}" in services["mongodb-users"]["command"]
    assert services["valkey"]["labels"] != read_services()["valkey"]["labels"]  # so a running one learns the user
    assert '"clientId": "teapot-sugar"' in services["realm"]["environment"]["TEAPOT_ADDITIONS"]
    assert "/api/sugar" in (sweetened / "cli/teapot_cli/kitchen-gateway.toml").read_text()
    assert "!sugar-service/teapot_sugar\n" in (sweetened / ".dockerignore").read_text()

    job = services["secrets"]["command"][-1].replace("/handout", shlex.quote(str(tmp_path)))
    run("sh", "-ec", job.replace("python ", f"{shlex.quote(sys.executable)} "))
    handed = {file.name for file in (tmp_path / "sugar").iterdir()}
    assert handed == {"valkey-sugar", "mongodb-sugar", "trade-sugar", "teapot-sugar", "teapot-api", "opa"}
    [user] = re.findall("^user sugar .*", (tmp_path / "stores/valkey-users.conf").read_text(), re.MULTILINE)
    assert ("milk" in user, "login" in user, "+@all" in user) == (True, False, False)


@pytest.mark.slow
def test_in_the_chart_a_new_service_gets_a_pod_and_users_of_its_own(sweetened):
    values = {"configuration": "token-exchange", "sugar": {"replicas": 3}}
    found = {(it["kind"], it["metadata"]["name"]): it for it in rendered(values, chart=sweetened / "deploy/teapot")}
    sugar = found["Deployment", "teapot-sugar"]["spec"]
    assert sugar["replicas"] == 3
    own = {"valkey-sugar", "mongodb-sugar", "teapot-sugar"}
    assert set(re.findall(r'"path": "([\w-]+)"', json.dumps(sugar["template"]["spec"]["volumes"]))) == own
    assert own < found["Secret", "teapot-secrets"]["data"].keys()
    assert " sugar=milk " in json.dumps(found["StatefulSet", "teapot-valkey"])
    assert " sugar=client," in json.dumps(found["StatefulSet", "teapot-mongodb"])
    for server in ("milk", "valkey", "mongodb", "keycloak"):
        assert '"sugar"' in json.dumps(found["NetworkPolicy", f"teapot-{server}"]["spec"]["ingress"])
    assert '"sugar"' not in json.dumps(found["NetworkPolicy", "teapot-tea"])


@pytest.mark.parametrize("name", ["all", "stores", "images", "brown_sugar"])
def test_a_name_that_would_get_anothers_volume_or_values_is_refused(tmp_path, name):
    with pytest.raises(TeapotError, match=f"services.{name}"):
        with_service(tmp_path, name)


@pytest.mark.parametrize("second", [None, "introspection", "policy", "opa"])
def test_the_services_have_the_plans_settings_also_in_a_pair(second):
    services = read_services(EVERY, pair=second and f"client+{second}")
    for name in ["client"] if second else configurations():
        planned = plan(read_project(KITCHEN), configuration(name, second))
        features = services[name]["environment"].get("TEAPOT_GATEWAY_DEMO__FEATURES", "[]")
        assert json.loads(features) == planned.gateway["demo"]["features"]
        for service in planned.services.values():
            found = services[f"{name}-{service.name}"]["environment"]
            for key, value in variables(service.settings).items():
                assert re.fullmatch(".+".join(map(re.escape, re.split(r"\$\{.*?\}", value))), found[key]), key
            for url in (found["TEAPOT_ADVERTISE_URL"], *([found["TEAPOT_OPA__URL"]] if service.gate else [])):
                assert re.fullmatch(f"http://({name}-.*):8080", url)[1] in services


def test_the_tracing_variables_are_handed_on():
    endpoint = {"OTEL_EXPORTER_OTLP_ENDPOINT": "http://collector:4318"}
    services = read_services("internal-token", variables=endpoint)
    tracing = {name for name, it in services.items() if endpoint.items() <= it.get("environment", {}).items()}
    assert tracing == {name for name in services if name.startswith("internal-token")}


@pytest.mark.parametrize(
    ("arguments", "existing", "listed", "access", "removes"),
    [
        (["policy", "--port=9000"], "", {"client": 9001, "policy": 9006}, "jwt", False),
        (["token-exchange"], "client+opa", {"client": 8181, "token-exchange": 8188}, "opa", False),
        (["client+policy"], "client+opa", {"client": 8181}, "policy", True),
        (["client"], "client+opa", {"client": 8181}, "jwt", True),
    ],
)
def test_compose_up_keeps_or_replaces_a_pair_and_the_switch_lists_what_runs(
    tmp_path, arguments, existing, listed, access, removes
):
    """Compose reads the files. In place of an engine, a script says that `client` runs."""
    compose = shlex.quote(docker_compose())
    (tmp_path / "docker").write_text(f"""#!/bin/sh
        case "$*" in
          *" up "*) echo "$*" > {tmp_path}/up; {compose} --profile '*' config --format=json > {tmp_path}/model ;;
          *" config") {compose} --profile '*' config ;;
          *" ps "*) echo client ;;
          *" port "*) echo 127.0.0.1:8181 ;;
          inspect*) echo {existing} ;;
        esac
    """)
    (tmp_path / "docker").chmod(0o755)
    path = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    subprocess.run([ROOT / "compose/run", "up", *arguments], env=path, capture_output=True, check=True)
    services = json.loads((tmp_path / "model").read_text())["services"]
    for name in listed:
        switch = json.loads(services[name]["environment"]["TEAPOT_GATEWAY_DEMO__CONFIGURATIONS"])
        assert switch == {each: f"http://localhost:{port}" for each, port in listed.items()}
    assert services["client-tea"]["environment"]["TEAPOT_ACCESS"] == access
    assert ("--remove-orphans" in (tmp_path / "up").read_text()) == removes


def test_without_compose_up_the_switch_lists_what_starts_together():
    services = read_services(EVERY)
    for name, listed in (("none", ["client", "resource-server", "none"]), ("opa", ["opa"])):
        assert list(json.loads(services[name]["environment"]["TEAPOT_GATEWAY_DEMO__CONFIGURATIONS"])) == listed
