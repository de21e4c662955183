"""`client.profile = "fapi2"` at real providers that enforce the profile."""

import html
import json
import re
from types import SimpleNamespace

import httpx
import jwt
import pytest
import trustme

from gateway.tests.providers.bound_service import bound_service
from gateway.tests.providers.driving import client_settings, cookies_of, seen_by_upstream
from gateway.tests.providers.strict import key_file, new_key, public_jwk
from gateway.tests.support.processes import Gateway, Server, port, secret_file
from gateway.tests.support.site import PAGE
from gateway.tests.test_second_provider import BIN, install_provider, submit
from teapot_guard import thumbprint
from teapot_loadtest.signin import DEMO_PASSWORD, Browser
from tests.support import wait_until

pytestmark = pytest.mark.slow

PUBLIC_URL = "https://shop.localhost"  # The policy takes no other scheme. The test plays the proxy that ends TLS.
POLICY = {
    "name": "fapi2",
    "enabled": True,
    "conditions": [{"condition": "any-client", "configuration": {}}],
    "profiles": ["fapi-2-dpop-security-profile"],
}


def settings_for(folder, key, provider, routes, **client):
    return {
        "mode": "client",
        "provider": provider | {"userinfo": True},
        "client": {"id": "shop", "private_key_file": key_file(folder / "client.pem", key), **client},
        "login": {"key_file": secret_file(folder, "login.key"), "recheck_seconds": 1},
        "routes": routes,
    }


@pytest.fixture(scope="module")
def realm(admin):
    key, audience = new_key("PS256"), {"included.custom.audience": "shop-api", "access.token.claim": "true"}
    client = {
        "clientId": "shop",
        "redirectUris": [f"{PUBLIC_URL}/auth/callback"],
        "attributes": {
            "post.logout.redirect.uris": f"{PUBLIC_URL}/goodbye",
            "use.jwks.string": "true",
            "jwks.string": json.dumps({"keys": [public_jwk(key, "PS256", use="sig", kid="shop")]}),
            "access.token.header.type.rfc9068": "true",
        },
        "protocolMappers": [
            {"name": "aud", "protocol": "openid-connect", "protocolMapper": "oidc-audience-mapper", "config": audience}
        ],
    }
    with admin.temporary_realm() as realm:
        realm.request("PUT", "/client-policies/policies", {"policies": [POLICY]})
        realm.request("POST", "/clients", client)  # The policy fills in the rest.
        yield realm, key


def through_keycloak(gateway, username):
    """The gateway's answer to the callback."""
    start = gateway.get("/auth/login")
    assert start.status_code == 302, gateway.log.read_text()
    with Browser() as browser:
        page = browser.get(start.headers["location"], follow_redirects=True)
        for fields in ({"username": username, "password": DEMO_PASSWORD}, {"accept": "Yes"}):
            form = html.unescape(re.search(r'<form[^>]* action="([^"]+)"', page.text)[1])
            hidden = dict(re.findall(r'type="hidden" name="(code)" value="([^"]*)"', page.text))
            page = browser.post(page.url.join(form), data=hidden | fields)
            while page.next_request and not str(page.next_request.url).startswith(PUBLIC_URL):
                page = browser.send(page.next_request)
    return gateway.get(page.next_request.url.raw_path.decode(), headers=cookies_of(start))


@pytest.mark.parametrize("reached", ["at the issuer", "at an inner address"])
def test_keycloak_with_its_client_policy(system, realm, tmp_path, reached):
    (realm, key), name = realm, realm[0].realm
    provider = {"issuer": f"{system.site.keycloak_url}/realms/{name}", "audience": "shop-api"}
    if reached == "at an inner address":
        provider["inner_url"] = provider["issuer"].replace("localhost", "127.0.0.1")
    user = realm.create_user()
    with bound_service(provider["issuer"], "shop-api") as service:
        routes = [{"prefix": "/", "upstream": service.url}]
        routes.append({"prefix": "/protocol", "upstream": provider["issuer"]})
        settings = settings_for(tmp_path, key, provider, routes, profile="fapi2", key_id="shop")
        with Gateway(tmp_path, settings | {"public_url": PUBLIC_URL}) as gateway:
            assert gateway.get("/readyz").status_code == 200, gateway.log.read_text()
            reply = through_keycloak(gateway, user.username)
            assert reply.status_code == 303, gateway.log.read_text()
            session = cookies_of(reply)
            first = gateway.get("/x", headers=session).json()
            wait_until(lambda: gateway.get("/x", headers=session).json()["token"] != first["token"])

            # Keycloak as the upstream: its UserInfo takes the gateway's proof, and not the token alone.
            reply = gateway.get("/protocol/openid-connect/userinfo", headers=session)
            assert jwt.decode(reply.text, options={"verify_signature": False})["sub"] == user.id
            stolen = {"Authorization": f"Bearer {first['token']}"}
            userinfo = f"{provider['issuer']}/protocol/openid-connect/userinfo"
            assert httpx.get(userinfo, headers=stolen, trust_env=False).status_code == 401

            # The policy revokes only bound tokens, and Keycloak binds no confidential client's refresh token.
            onward = gateway.post("/auth/logout", headers=session).headers["location"]
            assert realm.get(f"/users/{user.id}/sessions")
            httpx.get(onward, trust_env=False)
            assert realm.get(f"/users/{user.id}/sessions") == []


def test_keycloaks_policy_refuses_the_same_client_without_the_profile(system, realm, tmp_path):
    realm, key = realm
    provider = {"issuer": f"{system.site.keycloak_url}/realms/{realm.realm}"}
    settings = settings_for(tmp_path, key, provider, [], pushed_requests=True, dpop=True, key_id="shop")
    with Gateway(tmp_path, settings | {"public_url": PUBLIC_URL}) as gateway:
        assert gateway.get("/auth/login").status_code == 503  # for its assertion, which is signed with RS256
        assert "pushed_authorization_request_endpoint answered 40" in gateway.log.read_text()


@pytest.mark.release
def test_keycloak_binds_a_session_from_before_the_switch(system, admin, valkey, upstream, tmp_path):
    client = {"clientId": "shop", "secret": "secret", "redirectUris": [f"{PUBLIC_URL}/*"], "consentRequired": True}
    with admin.temporary_realm(clients=[client]) as realm:
        provider = SimpleNamespace(issuer=f"{system.site.keycloak_url}/realms/{realm.realm}", client_id="shop")
        tables = {"public_url": PUBLIC_URL, "valkey": {"url": valkey.url}, "login": {"recheck_seconds": 1}}
        settings = client_settings(tmp_path, provider, upstream, **tables)
        settings["client"]["secret_file"] = secret_file(tmp_path, "client.secret", "secret")
        with Gateway(tmp_path, settings) as before:
            session = cookies_of(through_keycloak(before, realm.create_user().username))
            assert seen_by_upstream(before, session)["authorization"].startswith("Bearer ")
        with Gateway(tmp_path, settings | {"client": settings["client"] | {"dpop": True}}) as after:
            wait_until(lambda: "dpop" in seen_by_upstream(after, session))
            seen = seen_by_upstream(after, session)
    claims = jwt.decode(seen["authorization"].removeprefix("DPoP "), options={"verify_signature": False})
    assert claims["cnf"]["jkt"] == thumbprint(jwt.get_unverified_header(seen["dpop"])["jwk"])


def test_oidc_provider_with_nonces_required(tmp_path):
    install_provider(tmp_path)
    (authority := trustme.CA()).cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")

    key, number, gateway_port = new_key("PS256"), port(), port()
    issuer, url = f"https://localhost:{number}", f"http://localhost:{gateway_port}"
    client = {
        "client_id": "shop",
        "redirect_uris": [f"{url}/auth/callback"],
        "token_endpoint_auth_method": "private_key_jwt",
        "token_endpoint_auth_signing_alg": "PS256",
        "jwks": {"keys": [public_jwk(key, "PS256")]},
        "dpop_bound_access_tokens": True,
    }
    options = {"port": number, "certificate": "server.pem", "key": "server.pem", "ca": "ca.pem", "fapi": True}
    command = [BIN / "node", "provider.js", json.dumps(options | {"clients": [client]})]
    # Its UserInfo is also the upstream, which has nonces of its own to learn.
    routes = [{"prefix": "/me", "upstream": issuer}]
    settings = settings_for(tmp_path, key, {"issuer": issuer}, routes, profile="fapi2") | {"tls": {"ca_file": "ca.pem"}}
    with (
        Server(tmp_path, number, command, cwd=tmp_path),
        Gateway(tmp_path, settings, gateway_port) as gateway,
        Browser(ca_file=tmp_path / "ca.pem", follow_redirects=True, headers=PAGE) as browser,
    ):
        consent = submit(browser, browser.get(f"{url}/me"), login="someone", password="any")
        assert submit(browser, consent).json()["sub"] == "someone", gateway.log.read_text()
        metrics = f"http://127.0.0.1:{gateway.metrics_port}/metrics"
        wait_until(
            lambda: (
                browser.get(f"{url}/me").json()["sub"] and re.search(r'"refreshed"} [1-9]', browser.get(metrics).text)
            )
        )
        assert browser.get(f"{url}/me").json()["sub"] == "someone"
