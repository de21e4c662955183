import asyncio

import httpx
import pytest

from teapot_service.access import Need, Service
from teapot_service.application import Application
from teapot_service.routes import Admitted
from teapot_service.settings import ServiceSettings
from tests.support.kitchen import problem


@pytest.fixture
def application():
    mongodb = {"url": "mongodb://127.0.0.1:1", "database": "unused"}
    return Application(Service("x", "1", "/", ()), ServiceSettings(listen="x:1", access="none", mongodb=mongodb))


@pytest.fixture
async def http(application):
    transport = httpx.ASGITransport(application, raise_app_exceptions=False)
    async with httpx.AsyncClient(transport=transport, base_url="http://x") as http:
        yield http


async def test_a_handler_that_forgets_to_decide_on_its_object_gives_nothing_away(application, http):
    need = Need(on_object=True)

    @application.routes.add("GET", "/secret", need)
    async def read(visit: Admitted, decide: bool) -> str:
        if decide:
            await visit.require(need, {})
        return "the secret"

    assert (await http.get("/secret?decide=true")).json() == "the secret"
    assert problem(await http.get("/secret?decide=false")) == (500, "internal_error")


async def test_a_body_that_never_ends_is_a_408(application, http, monkeypatch):
    monkeypatch.setattr("teapot_service.edge.BODY_SECONDS", 0.01)

    @application.routes.add("POST", "/", Need())
    async def take(body: dict[str, str]) -> None: ...

    async def stalled():
        yield b"{"
        await asyncio.Event().wait()

    assert problem(await http.post("/", content=stalled())) == (408, "request_timeout")
