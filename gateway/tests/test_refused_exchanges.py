"""What the gateway makes of an exchange that the provider refuses."""

import asyncio

import pytest

from gateway.tests.providers.mock import MockProvider
from gateway.tests.support.admission import HOST, World, route
from gateway.tests.support.in_process import ask, gateway_of
from gateway.tests.support.site import PAGE

DEAD_TOKEN = {"error": "invalid_request", "error_description": "Invalid token"}


@pytest.fixture
def world(tmp_path):
    with MockProvider() as provider, asyncio.Runner() as loop:
        world = World(provider, tmp_path, loop)
        world.settings["provider"]["leeway_seconds"] = 60
        world.gateway = gateway_of(world.settings | {"routes": [route("/", exchange_for="orders")]})
        yield world


@pytest.mark.parametrize(("age", "status"), [(30, 401), (120, 302)])
def test_a_provider_whose_clock_is_behind_causes_no_loop_of_sign_ins(world, age, status):
    world.provider.behind = age
    cookie = {"Cookie": world.run(world.sign_in())}
    world.provider.replies["token"] = 400, DEAD_TOKEN
    assert world.run(ask(world.gateway, "GET", "/", HOST | PAGE | cookie)).status == status


@pytest.mark.parametrize(
    ("error", "status", "outcome"), [({"error": "invalid_client"}, 502, "failed"), (DEAD_TOKEN, 401, "refused")]
)
def test_a_refused_exchange_is_not_counted_as_ok(world, error, status, outcome):
    def count():
        labels = {"operation": "token_exchange", "outcome": outcome}
        return world.gateway.metrics.registry.get_sample_value("teapot_provider_calls_total", labels)

    before, world.provider.replies["token"] = count(), (400, error)
    assert world.run(ask(world.gateway, "GET", "/", HOST | world.fixed["bearer plain"])).status == status
    assert count() == before + 1
