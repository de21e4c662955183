"""The routes' rules with the real Keycloak, and behind the real proxies."""

import secrets

import httpx
import jwt
import pytest

from gateway.tests.support.processes import Gateway, port
from gateway.tests.support.proxies import PROXIES, front_proxy
from teapot_loadtest.signin import sign_in
from tests.support import wait_until


def audience_mapper(audience):
    config = {"included.custom.audience": audience, "access.token.claim": "true", "introspection.token.claim": "true"}
    return {"name": audience, "protocol": "openid-connect", "protocolMapper": "oidc-audience-mapper", "config": config}


def test_two_servers_refuse_each_others_tokens_from_keycloak(system, folder, upstream, new_client):
    number = port()
    audiences = {path: f"http://localhost:{number}{path}" for path in ("/mcp", "/other")}
    routes = [{"prefix": path, "upstream": upstream.url, "audience": name} for path, name in audiences.items()]
    settings = {"mode": "resource-server", "provider": {"issuer": system.issuer, "audience": "gateway-only"}}
    with Gateway(folder, settings | {"routes": routes}, number) as gateway:
        for own in audiences:
            resource = gateway.get(f"/.well-known/oauth-protected-resource{own}").json()["resource"]
            client_id = new_client(
                redirectUris=[resource], protocolMappers=[audience_mapper(resource)], defaultClientScopes=["basic"]
            )
            token = sign_in(system.issuer, resource, "user", client_id=client_id).headers
            met = {path: gateway.get(path, headers=token).status_code for path in (*audiences, "/auth/me")}
            assert met == dict.fromkeys(met, 401) | {own: 200}


def test_keycloaks_user_is_admitted_by_address_and_the_upstream_gets_the_id_token(new_site, new_user, upstream):
    emails = [f"{secrets.token_hex(6)}@example.com" for _ in range(2)]
    listed, other = new_user(email=emails[0], emailVerified=True), new_user(emailVerified=True)
    unverified = new_user(email=emails[1], emailVerified=False)
    site = new_site(routes=[{"prefix": "/", "upstream": upstream.url, "emails": emails, "pass_id_token": True}])
    for user in (other, unverified):
        assert site.first.get("/x", headers=site.sign_in(user.username)).json()["code"] == "email_not_allowed"
    told = dict(site.first.get("/x", headers=site.sign_in(listed.username)).json()["headers"])
    claims = jwt.decode(told["authorization"].removeprefix("Bearer "), options={"verify_signature": False})
    assert (claims["typ"], claims["aud"], claims["email"]) == ("ID", site.client_id, emails[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", PROXIES)
def test_optional_routes_and_rate_limits_hold_behind_each_proxy(name, tmp_path, issuer, token_of, upstream):
    number = port()
    settings = {
        "mode": "resource-server",
        "public_url": f"http://localhost:{number}",
        "provider": {"issuer": issuer.issuer, "audience": "teapot-api"},
        "trusted_proxies": ["127.0.0.1"],
        "forward_auth": {"admit_public": True},
        "routes": [{"prefix": "/maybe", "upstream": upstream.url, "optional": True, "rate_limit": "2/day"}],
    }
    with (
        Gateway(tmp_path, settings) as gateway,
        front_proxy(name, tmp_path, number, gateway.port, upstream.port),
        httpx.Client(base_url=settings["public_url"], trust_env=False) as client,
    ):
        wait_until(lambda: client.get("/x").status_code == 401)  # it has read its routes
        for caller, user in (({}, ""), (token_of(), "ada")):
            # The proxy must not pass on what a stranger claims, or each claimed address would have its own count.
            claims = ({"X-Forwarded-User": "forged", "X-Forwarded-For": f"192.0.2.{n}"} for n in range(3))
            *served, refused = (client.get("/maybe", headers=caller | claimed) for claimed in claims)
            assert [dict(reply.json()["headers"]).get("x-forwarded-user", "") for reply in served] == [user] * 2
            assert refused.status_code == 429 and int(refused.headers["retry-after"]) > 40_000
