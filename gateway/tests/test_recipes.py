"""Each file of examples/providers, as it is but for its addresses: Keycloak's on the real one, the rest on mocks."""

import json
import sys
from contextlib import contextmanager

import httpx
import pytest

from gateway.tests.providers.driving import bearer, seen_by_upstream, sign_in, status
from gateway.tests.providers.mock import SECRET
from gateway.tests.providers.vendors import VENDORS
from gateway.tests.support.processes import Server, port, secret_file
from teapot_loadtest import signin
from tests.support import ROOT, wait_until

RECIPES = ROOT / "examples/providers"


@pytest.fixture
def run_recipe(tmp_path, upstream):
    @contextmanager
    def run(name, number, **overrides):
        text = (RECIPES / f"{name}.toml").read_text().replace("localhost:8080", f"localhost:{number}")
        (file := tmp_path / "gateway.toml").write_text(text.replace("http://127.0.0.1:9001", upstream.url))
        for secret in ("client.secret", "api.secret", "login.secret"):
            secret_file(tmp_path, secret, SECRET)
        overrides["listen"] = f"127.0.0.1:{number}"
        environment = {f"TEAPOT_GATEWAY_{key.upper()}": value for key, value in overrides.items()}
        with (
            Server(tmp_path, number, [sys.executable, "-m", "teapot_gateway", "--config", file], environment),
            httpx.Client(base_url=f"http://localhost:{number}", trust_env=False, timeout=60) as gateway,
        ):
            gateway.cookies.jar.set_cookie = lambda cookie: None
            yield gateway

    return run


def test_every_recipe_is_tested_and_in_the_manual():
    names = {file.stem for file in RECIPES.glob("*.toml")}
    assert names == {"keycloak", *VENDORS}
    page = (ROOT / "docs/recipes.md").read_text()
    assert [name for name in names if f"examples/providers/{name}.toml" not in page] == []


@pytest.mark.parametrize("name", VENDORS)
def test_a_recipe_signs_in_refreshes_and_signs_out_and_takes_no_other_token(name, run_recipe):
    with VENDORS[name]() as vendor, run_recipe(name, port(), provider__inner_url=vendor.url) as gateway:
        vendor.response = {"expires_in": 0.1}
        session = sign_in(gateway)
        vendor.response = {}
        wait_until(lambda: status(gateway, session) == 200 and vendor.refreshes)

        tokens = vendor.issued[-1]
        assert status(gateway, bearer(tokens["access_token"])) == (401 if name == "google" else 200)
        assert status(gateway, bearer(tokens["id_token"])) == 401
        assert status(gateway, bearer(vendor.for_another_api())) == 401
        if name == "entra-id":  # An API's registration can sign users in too.
            assert status(gateway, bearer(vendor.id_token({"nonce": "n"}, audience="API_ID"))) == 401
        if name == "google":
            assert "authorization" not in seen_by_upstream(gateway, session)
            vendor.id_claims = {"hd": None}
            assert status(gateway, sign_in(gateway)) == 403

        onward = httpx.URL(gateway.post("/auth/logout", headers=session).headers["location"])
        if name != "google":  # It has no logout endpoint. Cognito's is a real host, so the mock gets its query.
            onward = httpx.URL(gateway.get(f"{vendor.url}/logout", params=onward.params).headers["location"])
        assert gateway.base_url.join(onward) == gateway.base_url.join("/goodbye")
        assert status(gateway, session) == 401
        assert name != "google" or tokens["refresh_token"] in vendor.grants


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(VENDORS) - {"google"}))
def test_a_recipe_serves_as_resource_server(name, run_recipe):
    with (
        VENDORS[name]() as vendor,
        run_recipe(name, port(), provider__inner_url=vendor.url, mode="resource-server") as gateway,
    ):
        asked = {"nonce": "n", "sid": "s", "audience": "https://api.example.com"}
        asked["scope"] = "openid api://API_ID/access urn:zitadel:iam:org:projects:roles"
        vendor.access_tokens[token := vendor.access_token(asked)] = asked
        assert status(gateway, bearer(token)) == 200
        assert status(gateway, bearer(vendor.id_token(asked))) == 401
        assert status(gateway, bearer(vendor.for_another_api())) == 401


def test_the_keycloak_recipe_on_a_stock_realm(system, admin, run_recipe):
    number = port()
    url = f"http://localhost:{number}"
    client = json.loads((RECIPES / "keycloak-client.json").read_text().replace("http://localhost:8080", url))
    with admin.temporary_realm() as realm:
        realm.request("POST", "/roles", {"name": "staff"})
        realm.request("POST", "/clients", client | {"secret": SECRET})
        realm.request("POST", "/clients", {"clientId": "other", "publicClient": True, "redirectUris": [f"{url}/other"]})
        user, outsider = realm.create_user("realm:staff"), realm.create_user()
        issuer = f"{system.issuer.rpartition('/')[0]}/{realm.realm}"

        with run_recipe("keycloak", number, provider__issuer=issuer) as gateway:
            session = signin.sign_in_at_gateway(url, user.username)
            access_token = seen_by_upstream(gateway, session)["authorization"]
            assert status(gateway, {"Authorization": access_token}) == 200
            assert status(gateway, signin.sign_in_at_gateway(url, outsider.username)) == 403
            other = signin.sign_in(issuer, f"{url}/other", user.username, client_id="other")
            assert status(gateway, other.headers) == 401

            onward = httpx.URL(gateway.post("/auth/logout", headers=session).headers["location"])
            assert status(gateway, bearer(onward.params["id_token_hint"])) == 401
            assert gateway.get(onward).headers["location"] == f"{url}/goodbye?state={onward.params['state']}"
            assert status(gateway, session) == 401

            session = signin.sign_in_at_gateway(url, user.username)
            realm.sign_out(user)
            wait_until(lambda: status(gateway, session) == 401, timeout=10)
