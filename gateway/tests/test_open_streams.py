"""A WebSocket or an event stream lasts only as long as its request would be admitted again."""

import asyncio
from dataclasses import replace
from types import SimpleNamespace

import pytest

from gateway.tests.providers.mock import SECRET, MockProvider
from gateway.tests.support.in_process import answer, gateway_of, scope_of
from gateway.tests.support.processes import Gateway, secret_file
from gateway.tests.support.sockets import closing, open_socket
from teapot_gateway import authenticators, gate

ROUNDS = 20


@pytest.fixture
def rounds(monkeypatch):
    monkeypatch.setattr(gate, "CONFIRM_SECONDS", 0)
    monkeypatch.setattr(authenticators, "REVERIFY_SECONDS", 0)


def routes(**rule):
    return [{"prefix": "/", "upstream": "http://127.0.0.1:1"} | rule]


async def lasts(gateway, scope, newer):
    """Whether the admitted stream is still open after some rounds under the settings of `newer`."""
    call, route = scope["admitted"]
    call.status = 200
    rules = iter([newer.rule_for(call)] * ROUNDS)
    gateway.gate.newer_rule, gateway.gate.newer_gate = lambda _: next(rules, None), lambda: newer.gate
    await asyncio.wait_for(gateway.gate.until_ended(call, call.caller, route.rule), 60)
    return list(rules) == []


@pytest.mark.parametrize(
    ("before", "after", "stays"),
    [
        ({}, {"roles": "realm:clerk"}, True),
        ({}, {"roles": "realm:admin"}, False),
        ({}, {"public": True}, True),
        ({"public": True}, {"public": True}, True),
        ({"public": True}, {}, False),
        ({"public_paths": ["/events"]}, {}, False),
        ({"public": True}, {"optional": True}, True),
        ({"optional": True}, {"optional": True}, True),
        ({}, {"audience": "another-api"}, False),
        ({}, {"audience": "teapot-api"}, True),
        ({}, {"acr_values": "gold"}, False),
        ({}, {"max_age_seconds": 60}, False),
        ({}, {"emails": "ann@example.com"}, False),
        ({"rate_limit": "1/day"}, {"rate_limit": "1/day"}, True),
        ({"rate_limit": "1/day"}, {"rate_limit": "1/hour"}, True),
    ],
)
async def test_after_a_reload_a_stream_must_meet_the_new_rule(rounds, issuer, token_of, before, after, stays):
    settings = {"mode": "resource-server", "provider": {"issuer": issuer.issuer, "audience": "teapot-api"}}
    gateway, scope = gateway_of(settings | {"routes": routes(**before)}), scope_of("GET", "/events", token_of("clerk"))
    assert (await answer(gateway, scope)).status == 200
    assert await lasts(gateway, scope, gateway_of(settings | {"routes": routes(**after)})) is stays


@pytest.mark.parametrize("change", ["issuer", "audience", "dpop", "mode"])
async def test_after_a_reload_a_streams_token_must_still_count(rounds, issuer, token_of, tmp_path, change):
    provider = {"issuer": issuer.issuer, "audience": "teapot-api"}
    settings = {"mode": "resource-server", "provider": provider, "routes": routes()}
    gateway, scope = gateway_of(settings), scope_of("GET", "/events", token_of())
    assert (await answer(gateway, scope)).status == 200
    with MockProvider() as other:
        changes = {
            "issuer": {"provider": provider | {"issuer": other.issuer}},
            "audience": {"provider": provider | {"audience": "another-api"}},
            "dpop": {"dpop": "required"},
            "mode": {
                "mode": "client",
                "client": {"id": "shop", "secret_file": secret_file(tmp_path, "client")},
                "login": {"key_file": secret_file(tmp_path, "key")},
            },
        }
        assert not await lasts(gateway, scope, gateway_of(settings | changes[change], gateway))


@pytest.mark.parametrize("replaced", [True, False])
async def test_a_check_that_breaks_ends_a_stream_unless_a_reload_broke_it(rounds, issuer, token_of, replaced):
    provider = {"issuer": issuer.issuer, "audience": "teapot-api"}
    gateway = gateway_of({"mode": "resource-server", "provider": provider, "routes": routes()})
    await answer(gateway, scope := scope_of("GET", "/events", token_of()))

    async def confirm(call, caller):
        if replaced:
            gateway.gate.newer_gate = lambda: None
        raise RuntimeError("The client has been closed.")

    closed = replace(gateway, gate=gate.Gate(SimpleNamespace(confirm=confirm), None))
    assert await lasts(gateway, scope, closed) is replaced


async def test_a_stream_ends_when_the_provider_calls_its_token_inactive_or_cannot_say(rounds, tmp_path):
    with MockProvider() as provider:
        asking = {"client_id": "shop", "client_secret_file": secret_file(tmp_path, "secret", SECRET)}
        settings = {"provider": {"issuer": provider.issuer, "audience": "shop-api", "introspection": asking}}
        active = 200, {"active": True, "sub": "ada", "aud": "shop-api", "token_type": "Bearer"}
        for later, stays in ((active, True), ((200, {"active": False}), False), ((500, {}), False)):
            provider.replies["introspect"] = active
            gateway = gateway_of(settings | {"mode": "resource-server", "routes": routes()})
            scope = scope_of("GET", "/events", {"Authorization": "Bearer opaque"})
            assert (await answer(gateway, scope)).status == 200
            provider.replies["introspect"] = later
            assert await lasts(gateway, scope, gateway) is stays


def test_a_logout_at_keycloak_closes_a_socket_and_an_event_stream_under_introspection(
    system, admin, new_user, folder, upstream
):
    asking = {"client_id": "teapot-api", "client_secret_file": str(system.folder.secret("teapot-api"))}
    provider = {"issuer": system.issuer, "audience": "teapot-api", "introspection": asking}
    settings = {"mode": "resource-server", "provider": provider, "routes": routes(upstream=upstream.url)}
    user = new_user("realm:tea_user")
    token = system.sign_in(user.username).headers
    with (
        Gateway(folder, settings) as gateway,
        open_socket(gateway, headers=token) as socket,
        gateway.http.stream("GET", "/events/revoked", headers=token) as events,
    ):
        socket.recv()
        admin.request("POST", f"/users/{user.id}/logout")
        assert closing(socket)[0] == 1008
        assert events.read() == b"data: first\n\n"
