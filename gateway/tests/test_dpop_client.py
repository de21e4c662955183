"""`client.dpop` and `client.profile`: what the upstreams are sent, and which settings stop the start."""

import httpx
import pytest
import tomlkit
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from gateway.tests.providers.bound_service import bound_service
from gateway.tests.providers.driving import client_settings, seen_by_upstream, sign_in, start_sign_in, try_sign_in
from gateway.tests.providers.strict import StrictProvider, key_file, new_key
from gateway.tests.support.processes import Gateway, port, secret_file
from teapot_gateway import build
from teapot_gateway.proxy.body import HELD_BYTES
from teapot_gateway.settings.file import SettingsError, load
from tests.support import wait_until

PUBLIC_PORT = port()
PUBLIC_URL = f"http://localhost:{PUBLIC_PORT}"


@pytest.fixture(scope="module")
def provider():
    with StrictProvider("ES256") as provider:
        yield provider


@pytest.fixture(scope="module")
def service(provider):
    with bound_service(provider.issuer, "shop-api") as service:
        yield service


@pytest.fixture(scope="module")
def public_service(provider):
    """It knows itself by the gateway's address."""
    with bound_service(provider.issuer, "shop-api", PUBLIC_URL) as service:
        yield service


@pytest.fixture(scope="module")
def settings(folder, provider, valkey, upstream, service, public_service):
    routes = [
        {"prefix": "/", "upstream": upstream.url},
        {"prefix": "/own", "upstream": f"{service.url}/base", "strip_prefix": True},
        {"prefix": "/by-host", "upstream": public_service.url, "pass_host": True},
        {"prefix": "/no-token", "upstream": upstream.url, "pass_token": False},
    ]
    tables = {"provider": {"audience": "shop-api"}, "client": {"dpop": True}, "valkey": {"url": valkey.url}}
    tables["forward_auth"] = {"secret_file": secret_file(folder, "dpop-proxy.secret", "the proxy's secret")}
    return client_settings(folder, provider, upstream, public_url=PUBLIC_URL, routes=routes, **tables)


@pytest.fixture(scope="module")
def gateway(folder, settings):
    with Gateway(folder, settings, PUBLIC_PORT) as gateway:
        yield gateway


@pytest.fixture
def session(gateway, provider, service):
    provider.reset()
    service.nonce, service.refusals, service.never_content = service.nonce + "+", 0, False
    return sign_in(gateway)


def greeting(path, session):
    with connect(
        f"ws://localhost:{PUBLIC_PORT}{path}", origin=PUBLIC_URL, additional_headers=session, proxy=None
    ) as ws:
        return ws.recv(30)


@pytest.mark.parametrize("path", ["/own/earl%20grey?a=1", "/by-host/x?a=1"])
def test_the_guard_accepts_each_proof(gateway, session, path):
    forged = {"DPoP": "the.callers.own"}
    replies = [gateway.http.request(method, path, headers=session | forged) for method in ("GET", "GET", "POST")]
    assert [reply.json().get("subject") for reply in replies] == ["ada"] * 3
    assert greeting(path, session) == "ada"


def test_sessions_have_keys_of_their_own(gateway, session):
    assert len({gateway.get("/own", headers=each).json()["key"] for each in (session, sign_in(gateway))}) == 2


def test_no_proof_goes_without_the_token(gateway, session):
    assert {"authorization", "dpop"}.isdisjoint(dict(gateway.get("/no-token", headers=session).json()["headers"]))


def test_a_token_that_is_bound_to_another_key_is_refused(gateway, provider, session):
    provider.access_claims = {"cnf": {"jkt": "another"}}
    assert "another key" in try_sign_in(gateway).json()["detail"]


@pytest.mark.parametrize("size", [0, HELD_BYTES - 1])
def test_a_nonce_is_followed_and_remembered(gateway, session, service, size):
    sizes = [gateway.post("/own/nonces", content=bytes(size), headers=session).json()["size"] for _ in range(2)]
    assert (sizes, service.refusals) == ([size, size], 1)


def test_a_websocket_follows_a_nonce(session, service):
    assert (greeting("/own/nonces", session), service.refusals) == ("ada", 1)


def test_a_body_that_was_not_kept_is_sent_again_by_the_caller(gateway, session):
    first, second = (gateway.post("/own/nonces", content=bytes(900_000), headers=session) for _ in range(2))
    assert (first.status_code, first.json()["code"], second.json()["size"]) == (503, "dpop_nonce_needed", 900_000)


def test_a_service_that_takes_no_nonce_is_given_up(gateway, session, service):
    service.never_content = True
    assert gateway.get("/own/nonces", headers=session).json()["code"] == "dpop_nonce_needed"
    with pytest.raises(InvalidStatus, match="503"):
        greeting("/own/nonces", session)
    assert service.refusals == 6


def test_a_provider_that_takes_no_nonce_is_given_up(gateway, provider, session):
    provider.replies["token"] = 400, {"error": "use_dpop_nonce"}, ("DPoP-Nonce", "again")
    provider.requests.clear()
    assert (try_sign_in(gateway).status_code, len(provider.forms("token"))) == (503, 3)


def test_forward_auth_proves_the_public_address(gateway, session, public_service):
    question = session | {"X-Teapot-Proxy-Secret": "the proxy's secret", "X-Original-URI": "/by-host/x?a=1"}
    answer = gateway.get("/auth/verify", headers=question | {"X-Original-Method": "POST"}).headers
    told = {name: answer[name] for name in ("authorization", "dpop")}
    assert httpx.post(f"{public_service.url}/by-host/x?a=1", headers=told, trust_env=False).json()["subject"] == "ada"
    for unclear in (question, session | {"X-Original-URI": "/by-host/x", "X-Original-Method": "GET"}):
        reply = gateway.get("/auth/verify", headers=unclear)
        assert (reply.status_code, {"authorization", "dpop"} & set(reply.headers)) == (200, set())


def test_a_replica_with_a_new_session_key_finishes_and_refreshes_a_sign_in(
    folder, settings, gateway, provider, session
):
    login = {"key_file": secret_file(folder, "dpop-new.key"), "other_key_files": [settings["login"]["key_file"]]}
    with Gateway(folder, settings | {"login": login | {"recheck_seconds": 1}}) as other:
        callback, cookie = start_sign_in(gateway)
        assert other.get(callback.raw_path.decode(), headers=cookie).status_code == 303
        first = gateway.get("/own", headers=session).json()
        wait_until(lambda: other.get("/own", headers=session).json()["token"] != first["token"])
        assert other.get("/own", headers=session).json()["key"] == first["key"]


def test_a_session_from_before_the_switch_is_bound_at_its_refresh(folder, settings, gateway, provider, session):
    def scheme(at, session):
        return seen_by_upstream(at, session)["authorization"].split()[0]

    with Gateway(folder, settings | {"client": settings["client"] | {"dpop": False}}) as before:
        callback, cookie = start_sign_in(before)
        assert gateway.get(callback.raw_path.decode(), headers=cookie).json()["code"] == "login_stale"
        callback, cookie = start_sign_in(before)
        provider.lifetime = 2
        old = {"Cookie": before.get(callback.raw_path.decode(), headers=cookie).headers["set-cookie"].partition(";")[0]}
        provider.lifetime = 300
        assert provider.issued[-1]["token_type"] == "Bearer"
        wait_until(lambda: scheme(gateway, old) == "DPoP")
        assert before.get("/own", headers=old).json()["subject"] == "ada"


def fapi2(tmp_path, key=None, **changes):
    document = {
        "mode": "client",
        "public_url": "https://shop.example",
        "provider": {"issuer": "https://id.example", "audience": "api"},
        "client": {"id": "shop", "profile": "fapi2"},
        "login": {"key_file": secret_file(tmp_path, "login.key")},
    }
    if "secret_file" not in changes.get("client", ()):
        document["client"]["private_key_file"] = key_file(tmp_path / "key.pem", key or new_key("ES256"))
    document |= {key: document[key] | new if isinstance(new, dict) else new for key, new in changes.items()}
    (tmp_path / "gateway.toml").write_text(tomlkit.dumps(document))
    return load(tmp_path / "gateway.toml", {})


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("client.secret_file", "login.key"),
        ("client.pushed_requests", False),
        ("client.dpop", False),
        ("client.assertion_audience", "token_endpoint"),
        ("client.profile", "fapi1"),
        ("provider.algorithms", ["PS256", "RS256"]),
        ("provider.issuer", "http://id.example"),
        ("provider.inner_url", "http://localhost.example"),
        ("provider.jwks_url", "http://10.0.0.1/keys"),
        ("login.accept_bearer", True),
        ("public_url", "http://shop.example"),
    ],
)
def test_a_setting_against_the_profile_stops_the_start(tmp_path, key, value):
    table, _, name = key.partition(".")
    with pytest.raises(SettingsError, match=f": {key}: "):
        fapi2(tmp_path, **{table: {name: value} if name else value})


@pytest.mark.parametrize("key", [("PS256", 1024), ("ES384",)])
def test_so_does_a_key_that_the_profile_does_not_allow(tmp_path, key):
    with pytest.raises(SettingsError, match=r"^client\.private_key_file: .*fapi2"):
        build(fapi2(tmp_path, new_key(*key)))


def test_the_profile_needs_mode_client(tmp_path):
    with pytest.raises(SettingsError, match=r"client\.profile: needs mode"):
        fapi2(tmp_path, mode="resource-server")
