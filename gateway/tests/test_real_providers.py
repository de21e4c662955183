"""mock-oauth2-server and django-oauth-toolkit, each in both modes. test_second_provider.py has oidc-provider."""

import hashlib
import json
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from gateway.tests.providers.driving import bearer, seen_by_upstream, status
from gateway.tests.providers.mock import SECRET
from gateway.tests.support.processes import Gateway, Server, port, secret_file
from gateway.tests.support.site import PAGE
from teapot_cli import programs
from teapot_cli.programs.cache import cached
from teapot_loadtest.signin import Browser
from tests.support import run, wait_until
from tests.support.environments import environment
from tests.support.programs import needed

pytestmark = pytest.mark.slow

HERE = Path(__file__).with_name("providers")


def jars():
    def fetch(work):
        maven = needed(shutil.which("mvn"), "Maven")
        run(maven, "-B", "-q", "-f", HERE / "pom.xml", "dependency:copy-dependencies", f"-DoutputDirectory={work}/jars")
        return work / "jars"

    return cached(f"test-jars-{hashlib.sha256((HERE / 'pom.xml').read_bytes()).hexdigest()[:16]}", fetch, print)


def both_modes(folder, upstream, number, provider, scope, rule):
    """A gateway in mode `client` on the port `number`, and one in mode `resource-server`."""
    shared = {"provider": provider, "routes": [{"prefix": "/", "upstream": upstream.url} | rule]}
    client = {"id": "shop", "secret_file": secret_file(folder, "client.secret", SECRET), "scope": scope}
    login = {"key_file": secret_file(folder, "login.key"), "refresh_margin": 0.9}
    return (
        Gateway(folder, shared | {"mode": "client", "client": client, "login": login}, number),
        Gateway(folder, shared | {"mode": "resource-server"}),
    )


def sign_in_refresh_and_out(bff, api):
    assert (bff.get("/readyz").status_code, api.get("/readyz").status_code) == (200, 200)
    with Browser(follow_redirects=True) as browser:
        first = dict(browser.get(f"{bff.url}/x", headers=PAGE).json()["headers"])["authorization"]
        session = {"Cookie": f"teapot_gateway={browser.cookies['teapot_gateway']}", "X-CSRF": "1"}
        token = wait_until(lambda: {seen_by_upstream(bff, session)["authorization"]} - {first}, 30, 0.2).pop()
        assert status(api, {"Authorization": token}) == 200

        onward = httpx.URL(bff.post("/auth/logout", headers=session).headers["location"])
        assert status(api, bearer(onward.params["id_token_hint"])) == 401
        assert browser.get(onward, headers=PAGE).url == f"{bff.url}/goodbye"
        assert status(bff, session) == 401
    assert "could not be revoked" not in bff.log.read_text()
    return token


def machine_token(url, client_id, scope):
    form = {"grant_type": "client_credentials", "scope": scope, "client_id": client_id, "client_secret": SECRET}
    return bearer(httpx.post(url, data=form, trust_env=False).json()["access_token"])


@pytest.mark.release
def test_mock_oauth2_server(tmp_path, upstream):
    number = port()
    command = [programs.java().path, "-XX:TieredStopAtLevel=1", "-cp", f"{jars()}/*"]
    command.append("no.nav.security.mock.oauth2.StandaloneMockOAuth2ServerKt")
    # Its own tokens last an hour, from this moment. So they expire in 90 s, and a refresh is soon due.
    issued_at = (datetime.now(UTC) - timedelta(seconds=3510)).strftime("%Y-%m-%dT%H:%M:%SZ")
    options = {"interactiveLogin": False, "tokenProvider": {"systemTime": issued_at}}
    variables = {"SERVER_HOSTNAME": "127.0.0.1", "SERVER_PORT": str(number), "JSON_CONFIG": json.dumps(options)}
    issuer = f"http://127.0.0.1:{number}/shop"
    provider = {"issuer": issuer, "audience": "default", "access_token_types": ["JWT"]}
    with Server(tmp_path, number, command, variables):
        bff, api = both_modes(tmp_path, upstream, port(), provider, "openid", {})
        with bff, api:
            sign_in_refresh_and_out(bff, api)
            assert status(api, machine_token(f"{issuer}/token", "machine", "default")) == 200
            assert status(api, machine_token(f"{issuer}/token", "machine", "other")) == 401


def test_django_oauth_toolkit(tmp_path, upstream):
    number, gateway_port = port(), port()
    url, issuer = f"http://localhost:{gateway_port}", f"http://127.0.0.1:{number}/o"
    key = rsa.generate_private_key(65537, 2048).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    shop = {"client_id": "shop", "authorization_grant_type": "authorization-code"}
    shop |= {"redirect_uris": f"{url}/auth/callback", "post_logout_redirect_uris": f"{url}/goodbye"}
    machines = [{"client_id": name, "authorization_grant_type": "client-credentials"} for name in ("machine", "other")]
    options = {"port": number, "key_file": secret_file(tmp_path, "key.pem", key.decode()), "token_seconds": 30}
    options["clients"] = [client | {"client_secret": SECRET} for client in (shop, *machines)]
    command = [
        environment(HERE / "requirements.txt") / "python",
        "-P",
        HERE / "django_provider.py",
        json.dumps(options),
    ]

    provider = {"issuer": issuer, "audience": "shop", "other_audiences": ["machine"], "audience_claim": "client_id"}
    provider["introspection"] = {
        "url": f"{issuer}/introspect/",
        "client_id": "shop",
        "client_secret_file": "client.secret",
        "access_tokens_only": True,
    }
    with Server(tmp_path, number, command, cwd=tmp_path):
        bff, api = both_modes(tmp_path, upstream, gateway_port, provider, "openid read", {"scopes": ["read"]})
        with bff, api:
            token = sign_in_refresh_and_out(bff, api)
            assert status(api, {"Authorization": token}) == 401  # revoked by the logout
            assert status(api, machine_token(f"{issuer}/token/", "machine", "read")) == 200
            assert status(api, machine_token(f"{issuer}/token/", "machine", "openid")) == 403
            assert status(api, machine_token(f"{issuer}/token/", "other", "read")) == 401
