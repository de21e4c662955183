"""The gateway against oidc-provider, over TLS: a client secret with opaque tokens, and mutual TLS with JWTs."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import trustme

from gateway.tests.providers.driving import bearer, status
from gateway.tests.support.processes import Gateway, Server, port, secret_file
from gateway.tests.support.site import PAGE
from teapot_loadtest.signin import Browser
from tests.support import wait_until

SECRET = "a secret: with + odd % characters"
BIN = Path(sys.executable).parent


def install_provider(folder):
    shutil.copytree(Path(__file__).with_name("second_provider"), folder, dirs_exist_ok=True)
    path = {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    install = [BIN / "npm", "install", "--silent", "--no-audit", "--no-fund", "--ignore-scripts", "--prefer-offline"]
    subprocess.run(install, cwd=folder, env=os.environ | path, check=True)


@pytest.fixture(scope="module")
def provider(tmp_path_factory):
    folder = tmp_path_factory.mktemp("second")
    install_provider(folder)

    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    for name, leaf in {
        "server": authority.issue_cert("localhost"),
        "gateway": authority.issue_cert("localhost", common_name="gateway"),
    }.items():
        leaf.private_key_and_cert_chain_pem.write_to_path(folder / f"{name}.pem")

    number, gateway_port = port(), port()
    url = f"http://localhost:{gateway_port}"
    addresses = {"redirect_uris": [f"{url}/auth/callback"], "post_logout_redirect_uris": [f"{url}/goodbye"]}
    by_certificate = {"token_endpoint_auth_method": "tls_client_auth", "tls_client_auth_subject_dn": "CN=gateway"}
    clients = [{"client_id": "secret", "client_secret": SECRET}, {"client_id": "mtls", **by_certificate}]
    clients.append(
        {
            "client_id": "machine",
            "client_secret": "machine",
            "grant_types": ["client_credentials"],
            "response_types": [],
        }
    )
    options = {"port": number, "certificate": "server.pem", "key": "server.pem", "ca": "ca.pem"}
    options["clients"] = [client | addresses for client in clients]
    with Server(folder, number, [BIN / "node", "provider.js", json.dumps(options)], cwd=folder):
        yield SimpleNamespace(issuer=f"https://localhost:{number}", folder=folder, gateway_port=gateway_port)


@pytest.fixture
def start_gateway(provider, valkey, upstream):
    def start(client, trusted=True, **provider_settings):
        settings = {
            "mode": "client",
            "tls": {"ca_file": "ca.pem"} if trusted else {},
            "valkey": {"url": valkey.url},
            "provider": {"issuer": provider.issuer, "role_claims": {"group": "groups"}} | provider_settings,
            "client": client,
            "login": {"key_file": secret_file(provider.folder, "login.key")},
            "routes": [{"prefix": "/", "upstream": upstream.url, "roles": ["group:staff"]}],
        }
        return Gateway(provider.folder, settings, provider.gateway_port)

    return start


def submit(browser, page, **fields):
    hidden = dict(re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', page.text))
    action = re.search(r'<form[^>]* action="([^"]+)"', page.text)[1]
    return browser.post(page.url.join(action), data=hidden | fields)


@pytest.mark.parametrize("way", ["secret", "mtls"])
def test_sign_in_refresh_and_sign_out(provider, start_gateway, way):
    if way == "secret":
        gateway = start_gateway({"id": way, "secret_file": secret_file(provider.folder, "client.secret", SECRET)})
    else:
        client = {"id": way, "certificate_file": "gateway.pem", "pushed_requests": True, "resource": "urn:api"}
        gateway = start_gateway(client | {"scope": "openid profile api"}, audience="urn:api")

    with gateway, Browser(ca_file=provider.folder / "ca.pem", follow_redirects=True, headers=PAGE) as browser:
        consent = submit(browser, browser.get(f"{gateway.url}/x?a=1"), login="someone", password="any")
        seen = submit(browser, consent).json()
        first = dict(seen["headers"])["authorization"]
        assert (seen["target"], first.count(".")) == ("/x?a=1", 2 if way == "mtls" else 0)
        me = browser.get(f"{gateway.url}/auth/me").json()
        assert (me["name"], me["roles"]) == ("someone", ["group:staff"])

        wait_until(lambda: dict(browser.get(f"{gateway.url}/x").json()["headers"])["authorization"] != first, 20, 0.2)

        landing = browser.post(f"{gateway.url}/auth/logout", headers={"X-CSRF": "1"})
        assert submit(browser, landing, logout="yes").url == f"{gateway.url}/goodbye"
        assert browser.get(f"{gateway.url}/auth/me").status_code == 401
        assert "could not be revoked" not in gateway.log.read_text()


@pytest.mark.slow
@pytest.mark.parametrize("audience", ["urn:api", "urn:api:opaque"])
def test_as_resource_server_with_jwts_and_with_introspection(provider, upstream, audience):
    table = {"issuer": provider.issuer, "audience": audience, "role_claims": {"group": "groups"}}
    if audience.endswith("opaque"):
        secret = secret_file(provider.folder, "client.secret", SECRET)
        table["introspection"] = {"client_id": "secret", "client_secret_file": secret}
    route = {"prefix": "/", "upstream": upstream.url, "roles": ["group:staff"], "scopes": ["api"]}
    settings = {"mode": "resource-server", "tls": {"ca_file": "ca.pem"}, "provider": table, "routes": [route]}
    with Gateway(provider.folder, settings) as gateway, Browser(ca_file=provider.folder / "ca.pem") as machine:
        for resource, scope, expected in [
            (audience, "api", 200),
            (audience, "", 403),
            (f"urn:other:{audience}", "api", 401),
        ]:
            form = {"grant_type": "client_credentials", "resource": resource, "scope": scope}
            reply = machine.post(f"{provider.issuer}/token", data=form, auth=("machine", "machine")).json()
            assert status(gateway, bearer(reply["access_token"])) == expected


def test_a_provider_whose_certificate_is_not_trusted_is_not_used(provider, start_gateway):
    with start_gateway({"id": "mtls", "certificate_file": "gateway.pem"}, trusted=False) as gateway:
        assert gateway.get("/auth/login").json()["code"] == "provider_unavailable"
