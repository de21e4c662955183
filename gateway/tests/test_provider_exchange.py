"""`routes.exchange_for` at the real Keycloak, in front of two upstreams that check tokens with PyJWT alone."""

import json
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import httpx
import jwt
import pytest
import tomlkit

from gateway.tests.support.in_process import ask, gateway_of
from gateway.tests.support.processes import Gateway, secret_file
from gateway.tests.support.site import PAGE, client_site
from teapot_gateway import SettingsError

MAY_EXCHANGE = {"standard.token.exchange.enabled": "true"}
SECRET = "the secret of a gateway that exchanges"


def audience_mapper(client):
    config = {"included.client.audience": client, "access.token.claim": "true"}
    return {"name": client, "protocol": "openid-connect", "protocolMapper": "oidc-audience-mapper", "config": config}


@contextmanager
def service(system, audience):
    """Answers with the token that it has accepted."""
    keys = jwt.PyJWKClient(f"{system.site.inner_issuer}/protocol/openid-connect/certs")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            token = self.headers.get("Authorization", "").removeprefix("Bearer ")
            try:
                key = keys.get_signing_key_from_jwt(token)
                claims = jwt.decode(token, key, audience=audience, issuer=system.issuer, leeway=5)
                status, body = 200, json.dumps({"token": token, **claims}).encode()
            except jwt.PyJWTError as error:
                status, body = 401, type(error).__name__.encode()
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield SimpleNamespace(audience=audience, url=f"http://127.0.0.1:{server.server_port}")
        server.shutdown()


@pytest.fixture(scope="module")
def shop(system, admin):
    with ExitStack() as stack:
        orders, stock = (
            stack.enter_context(service(system, stack.enter_context(admin.temporary_client(None)))) for _ in range(2)
        )
        routes = [
            {"prefix": prefix, "upstream": each.url, "exchange_for": each.audience}
            for prefix, each in (("/orders", orders), ("/stock", stock))
        ]
        mappers = [audience_mapper(each.audience) for each in (orders, stock)]
        yield SimpleNamespace(orders=orders, stock=stock, routes=routes, mappers=mappers)


@pytest.fixture(scope="module")
def bff(system, admin, folder, valkey, shop):
    with ExitStack() as stack:
        site = client_site(stack, system, admin, folder, valkey, shop.routes)
        site.set_attributes(MAY_EXCHANGE | {"backchannel.logout.url": ""})
        for mapper in shop.mappers:
            admin.request("POST", f"/clients/{admin.find_client(site.client_id)['id']}/protocol-mappers/models", mapper)
        yield site


@pytest.fixture
def api(system, admin, folder, shop, new_client):
    """`api(**fields)` gives the settings of a resource server whose client has these fields, and a caller's client."""

    def make(caller_scopes=("tea_read",), **fields):
        scopes = {"defaultClientScopes": ["basic", "roles"], "optionalClientScopes": ["tea_read", "tea_write"]}
        usual = {"publicClient": False, "secret": SECRET, "attributes": MAY_EXCHANGE, "protocolMappers": shop.mappers}
        own = new_client(**usual | scopes | fields)
        spa = new_client(protocolMappers=[audience_mapper(own)], defaultClientScopes=["basic", *caller_scopes])
        settings = {
            "mode": "resource-server",
            "provider": {"issuer": system.issuer, "inner_url": system.site.inner_issuer, "audience": own},
            "client": {"id": own, "secret_file": secret_file(folder, f"{own}.secret", SECRET)},
            "routes": shop.routes,
        }
        return settings, system.sign_in("user", client_id=spa)

    return make


def test_each_upstream_refuses_the_token_of_the_other(bff, shop):
    session = bff.sign_in()
    at_orders, at_stock = (bff.first.get(path, headers=session).json() for path in ("/orders", "/stock"))
    assert (at_orders["aud"], at_stock["aud"]) == (shop.orders.audience, shop.stock.audience)
    assert at_orders["sub"] == at_stock["sub"] and at_orders["preferred_username"] == "user"
    for got, other in ((at_orders, shop.stock), (at_stock, shop.orders)):
        replayed = httpx.get(other.url, headers={"Authorization": f"Bearer {got['token']}"}, trust_env=False)
        assert (replayed.status_code, replayed.text) == (401, "InvalidAudienceError")
    assert bff.first.get("/orders", headers=session).json()["token"] == at_orders["token"]  # from the cache
    assert at_orders["token"] not in bff.first.log.read_text()


def test_a_refusal_of_a_new_token_ends_in_a_page_and_not_in_another_sign_in(bff, admin, new_user):
    user = new_user("realm:tea_user")
    session = bff.sign_in(user.username)
    admin.sign_out(user)
    reply = bff.first.get("/orders", headers=session | PAGE)
    assert (reply.status_code, reply.headers["content-type"].partition(";")[0]) == (401, "text/html")


def test_a_session_that_has_ended_at_the_provider_ends_here(bff, admin, folder, new_user):
    setup = "import teapot_gateway._token_exchange as exchange; exchange.JUST_ISSUED_SECONDS = -60"
    settings = {key: value for key, value in bff.first.settings.items() if not key.endswith("listen")}
    user = new_user("realm:tea_user")
    with Gateway(folder, settings, setup=setup) as replica:
        session = bff.sign_in(user.username)
        admin.sign_out(user)
        assert replica.get("/auth/me", headers=session).status_code == 200
        assert replica.get("/orders", headers=session).json()["code"] == "login_required"
        assert replica.get("/auth/me", headers=session).status_code == 401


async def test_a_callers_own_token_is_exchanged_and_keeps_its_scopes(api, shop):
    settings, caller = api()
    reply = await ask(gateway_of(settings), "GET", "/stock", caller.headers)
    assert reply.status == 200
    seen = httpx.get(shop.stock.url, headers=reply.headers, trust_env=False).json()
    assert (seen["aud"], seen["scope"]) == (shop.stock.audience, "tea_read")


async def test_an_exchange_that_would_let_a_reader_write_is_refused(api, caplog):
    settings, caller = api(defaultClientScopes=["basic", "tea_read", "tea_write"], optionalClientScopes=[])
    reply = await ask(gateway_of(settings), "GET", "/stock", caller.headers)
    assert (reply.status, reply.code) == (502, "token_request_refused")
    assert "the caller lacks: 'tea_write'" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fields", "says"),
    [
        ({}, None),
        ({"attributes": {}}, "not enabled"),
        ({"secret": "another"}, "client.secret_file"),
        ({"protocolMappers": []}, "audience"),
    ],
)
def test_the_probe_tries_the_exchange(api, folder, fields, says):
    settings, caller = api(**fields)
    file = folder / "exchanging.toml"
    file.write_text(tomlkit.dumps(settings | {"public_url": "http://localhost:1"}))
    command = [sys.executable, "-m", "teapot_gateway", "--config", file, "--token", "-"]
    probed = subprocess.run(command, input=caller.access_token, capture_output=True, text=True)
    failed = "".join(line for line in probed.stdout.splitlines() if line.startswith("FAILED"))
    assert probed.returncode == bool(says), probed.stdout + probed.stderr
    assert (says or "") in failed and "exchange" in probed.stdout


@pytest.mark.parametrize("client", [None, {"id": "spa"}])
def test_without_credentials_the_start_stops(client):
    settings = {
        "mode": "resource-server",
        "provider": {"issuer": "https://id.example", "audience": "api"},
        "client": client,
        "routes": [{"prefix": "/", "upstream": "http://127.0.0.1:1", "exchange_for": "orders"}],
    }
    with pytest.raises(SettingsError, match=r"routes\.exchange_for: needs client\.id"):
        gateway_of(settings)
