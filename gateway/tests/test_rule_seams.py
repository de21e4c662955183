"""Where a route's rules meet the gateway's other features."""

import asyncio

import pytest

from gateway.tests.providers.mock import MockProvider
from gateway.tests.support.admission import HOST, World, route
from gateway.tests.support.in_process import ask
from teapot_runtime.token_exchange.client import ExchangeRefused


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    with MockProvider() as provider, asyncio.Runner() as loop:
        yield World(provider, tmp_path_factory.mktemp("seams"), loop)


def test_forward_auth_does_not_read_the_file_of_addresses_again(world, tmp_path):
    (file := tmp_path / "staff.txt").write_text("a@example.com\n")
    world.use([route("/a", methods="GET", emails_file=file)])
    file.write_text("half an addr")
    assert world.ask("nginx", "GET", "/a", "cookie writer")[0] == "admitted"


def test_a_session_that_an_exchange_ends_is_a_stranger_on_an_optional_route(world):
    class Refusing:
        async def exchange(self, caller, audience):
            raise ExchangeRefused("user_not_active", "Locked.")

    world.use([route("/", optional=True, pass_identity=True)], Refusing())
    reply = world.run(ask(world.gateway, "GET", "/", HOST | {"Cookie": world.run(world.sign_in())}))
    assert (reply.status, reply.headers) == (200, {})
