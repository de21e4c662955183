"""`teapot export`: the real Keycloak imports the realm, and a gateway starts from the settings."""

import json
import re
import sys
import tomllib

import httpx
import pytest
from typer.testing import CliRunner

from teapot_cli.errors import TeapotError
from teapot_cli.main import app
from teapot_loadtest import signin
from tests.own_services.shop import Shop
from tests.support import free_port, run, wait_until
from tests.support.programs import running


def export(project, out, *arguments):
    command = ["export", *arguments, "--project", str(project), "--out", str(out)]
    assert CliRunner().invoke(app, command, catch_exceptions=False).exit_code == 0


@pytest.fixture
def project(tmp_path):
    (shop := Shop(tmp_path, None)).write("plain")
    shop.file.write_text(shop.file.read_text().replace('name = "shop"', 'name = "exported"'))
    return shop.file


@pytest.mark.parametrize("name", ["client", "resource-server", "introspection", "token-exchange"])
def test_it_holds_no_secret_no_account_and_no_setting_of_the_demo(project, tmp_path, name):
    export(project, tmp_path / "out", name)
    realm, settings = ((tmp_path / "out" / file).read_text() for file in ("exported-realm.json", "gateway.toml"))
    assert not re.search(
        r'\$\{|"secret"|"users"|\bada\b|report_hops|starts_per_minute|' + signin.DEMO_PASSWORD, realm + settings
    )
    assert json.loads(realm)["roles"] == {"realm": [{"name": "clerk"}]}
    assert {route["upstream"] for route in tomllib.loads(settings)["routes"]} == {"http://plain:8080"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["policy"], "policy does not apply"),
        (["client", "--public-url", "https://shop.example/*"], "--public-url must be an address"),
        (["client", "--keycloak-url", "https://me:secret@id.example"], "--keycloak-url must be an address"),
        (["client", "--upstream", "orders=http://orders"], "The services are: plain"),
        (["client"], "exported-realm.json exists"),
    ],
)
def test_a_mistake_writes_nothing(project, tmp_path, arguments, cause):
    (out := tmp_path / "out").mkdir()
    (out / "exported-realm.json").write_text("mine")
    with pytest.raises(TeapotError, match=cause):
        export(project, out, *arguments)
    assert {path.name: path.read_text() for path in out.iterdir()} == {"exported-realm.json": "mine"}


@pytest.mark.slow
@pytest.mark.xdist_group("own-services")
@pytest.mark.parametrize(
    "name", ["client", *(pytest.param(name, marks=pytest.mark.release) for name in ("token-exchange", "introspection"))]
)
def test_a_user_signs_in_after_the_steps_at_the_top_of_the_file(shop, project, tmp_path, name):
    port, out, keycloak = free_port(), tmp_path / "out", shop.system.site.keycloak_url
    url, upstream = f"http://localhost:{port}", shop.system.url("resource-server", "plain")
    export(project, out, name, "--public-url", url, "--keycloak-url", keycloak, "--upstream", f"plain={upstream}")
    steps = (out / "gateway.toml").read_text()
    run("sh", "-ec", "\n".join(re.findall(r"^#   \$ (.*)", steps, re.MULTILINE)), cwd=out)
    document = json.loads((out / "exported-realm.json").read_text())

    with shop.system.admin() as master, master.temporary_realm(**document) as admin:
        assert admin.get("/users") == []
        for file, client in re.findall(r'Import (\S+) as "Public Key PEM" .* client (\S+)\.', steps):
            path = f"/admin/realms/exported/clients/{admin.find_client(client)['id']}/certificates/jwt.credential"
            form = {"data": {"keystoreFormat": "Public Key PEM"}, "files": {"file": (out / file).read_bytes()}}
            admin._http.post(f"{path}/upload-certificate", **form).raise_for_status()  # as the console's button does
        for client, file in re.findall(r"Save the secret .* client (\S+) as (\S+)\.", steps):
            (out / file).write_text(admin.find_client(client)["secret"])

        def signed_in(*roles):
            user = admin.create_user(*roles).username
            if name == "introspection":
                return signin.sign_in(f"{keycloak}/realms/exported", f"{url}/signed-in", user).headers
            return signin.sign_in_at_gateway(url, user)

        command = [sys.executable, "-m", "teapot_gateway", "--config", out / "gateway.toml"]
        with running(command, env={"TEAPOT_GATEWAY_LISTEN": f"127.0.0.1:{port}"}), signin.Browser() as http:
            wait_until(lambda: http.get(f"{url}/readyz").is_success, ignoring=httpx.TransportError)
            callers = ({}, signed_in(), signed_in("realm:clerk"))
            assert [http.get(f"{url}/plain/orders", headers=each).status_code for each in callers] == [401, 403, 200]
