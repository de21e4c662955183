"""WebSockets and event streams: relayed while the login lasts, and no longer."""

import json
import time

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from tests.support import wait_until


def open_socket(gateway, path="/socket", headers=None, **options):
    return connect(f"ws://127.0.0.1:{gateway.port}{path}", additional_headers=headers, proxy=None, **options)


def closing(socket):
    with pytest.raises(ConnectionClosed) as closed:
        socket.recv(timeout=15)
    return closed.value.rcvd.code, closed.value.rcvd.reason


def refusal(gateway, *arguments, **options):
    with pytest.raises(InvalidStatus) as refused:
        open_socket(gateway, *arguments, **options)
    return refused.value.response.status_code, json.loads(refused.value.response.body)["code"]


def test_messages_subprotocols_and_close_codes_pass(site):
    headers = site.sign_in() | {"X-Forwarded-User": "forged"}
    with open_socket(site.first, "/socket?a=%26", headers, origin=site.url, subprotocols=["v1", "v2"]) as socket:
        seen = json.loads(socket.recv())
        assert (socket.subprotocol, seen["target"]) == ("v2", "/socket?a=%26")
        assert dict(seen["headers"])["authorization"] == f"Bearer {site.relay.issued[-1]['access_token']}"
        assert "forged" not in str(seen)
        assert "cookie" not in dict(seen["headers"])
        for message in ("tea ☕", "", b"", b"\x00\xff" * 200_000):
            socket.send(message)
            assert socket.recv() == message
        socket.send("close")
        assert closing(socket) == (4001, "as asked")


def test_the_callers_close_code_reaches_the_service(proxy):
    with open_socket(proxy, "/public/socket") as socket:
        socket.close(4002)
    wait_until(lambda: proxy.get("/public/counts/closed-4002").json() == 1, timeout=10)


def test_a_message_over_the_limit_closes_the_socket(proxy):
    with open_socket(proxy, "/public/socket") as socket:
        socket.recv()
        with pytest.raises(ConnectionClosed):
            socket.send(b"x" * (1024 * 1024 + 1))
            socket.recv(timeout=15)


def test_a_handshake_is_refused_as_any_request_is_and_from_another_origin(site, proxy):
    login = site.sign_in()
    for origin in ("https://other.example", "null", None):
        assert refusal(site.first, "/socket", login, origin=origin) == (403, "origin_not_allowed")
    assert refusal(site.first, origin=site.url) == (401, "login_required")
    assert refusal(site.first, "/admin", login, origin=site.url) == (403, "missing_role")
    assert refusal(proxy, "/public/%2e%2e/admin") == (400, "ambiguous_path")
    assert refusal(proxy, "/auth/me") == (404, "not_found")
    assert refusal(proxy, "/away") == (503, "upstream_unavailable")
    assert refusal(proxy, "/public/no-socket-here") == (403, "websocket_refused")
    assert refusal(proxy, "/faulty/garbage") == (502, "upstream_broken")


def test_a_logout_on_another_replica_closes_sockets_and_event_streams(site):
    login = site.sign_in()
    with (
        open_socket(site.second, headers=login, origin=site.url) as socket,
        site.second.http.stream("GET", "/events/logout", headers=login, timeout=15) as events,
    ):
        socket.recv()
        site.first.post("/auth/logout", headers=login)
        assert closing(socket)[0] == 1008
        assert events.read() == b"data: first\n\n"


def test_a_socket_outlives_a_token_that_the_gateway_can_refresh(site):
    with site.tokens_living(3):
        login = site.sign_in()
    with open_socket(site.first, headers=login, origin=site.url) as socket:
        socket.recv()
        time.sleep(3.5)
        socket.send("still here")
        assert (socket.recv(), site.relay.refreshes) == ("still here", 1)


def test_a_socket_closes_when_its_bearer_token_expires(proxy, system, new_client):
    tokens = system.sign_in("user", client_id=new_client(attributes={"access.token.lifespan": "2"}))
    with open_socket(proxy, headers=tokens.headers) as socket:
        socket.recv()
        assert closing(socket)[0] == 1008
