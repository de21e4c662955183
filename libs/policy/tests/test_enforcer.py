"""The FastAPI dependency, with the real guard."""

import logging
import re
import sqlite3
from collections import deque, namedtuple
from contextlib import closing
from dataclasses import dataclass, field
from decimal import Decimal
from enum import Enum
from typing import Annotated, Any
from uuid import UUID

import pytest
from fastapi import Depends, FastAPI, HTTPException, WebSocket
from fastapi.testclient import TestClient
from starlette.testclient import WebSocketDenialResponse

from teapot_guard import Guard
from teapot_guard.testing import MockProvider
from teapot_policy import Engine, read_sentences
from teapot_policy.fastapi import Enforcer
from tests.support import ROOT

RULES = """
subject attributes:
  | sub   | string          | ada             |
  | email | string          | ada@example.org |
  | team  | string          | cellar          |
  | roles | list of strings | [realm:clerk]   |
object attributes:
  | bill | /bills | payer.id | string          | ada   |
  |      |        | state    | string          | open  |
  |      |        | total    | number          | 1     |
  |      |        | blocked  | list of strings | [ada] |
environment attributes:
  | hour | number | 9   |
  | site | string | uji |
own: A subject can perform action GET on /bills/{id}/**
  IF object.payer.id == subject.sub AND object.state == open AND object.total < 10
block: A subject with subject.sub in object.blocked cannot perform action GET on /bills/{id}/**
clerks: A subject with realm:clerk in subject.roles can perform action DELETE on /bills/{id}
mail: A subject with subject.email == "ada@example.org" OR subject.team == cellar can perform action GET on /mail
shop: A subject can perform action GET on /shop/door IF environment.site == uji AND environment.hour >= 0
"""
ADA, State = str(UUID(int=1)), Enum("State", {"OPEN": "open"})


@dataclass(slots=True)
class Payer:
    id: UUID


@dataclass
class Bill:
    payer: Payer
    blocked: list = field(default_factory=list)
    state: State = State.OPEN
    total: Decimal = Decimal("9.99")


BILLS = {1: Bill(Payer(UUID(ADA))), 2: Bill(Payer(UUID(ADA)), blocked=[UUID(ADA)])}


def find_bill(id: int):
    if id not in BILLS:
        raise HTTPException(404)
    return BILLS[id]


@pytest.fixture
def guard():
    return Guard.for_issuer("https://login.test", audience="bills")


@pytest.fixture
def provider(guard):
    with MockProvider.behind(guard) as provider:
        yield provider


@pytest.fixture
def policy(guard):
    return Enforcer(Engine(read_sentences(RULES), strict=True), guard.caller)


@pytest.fixture
def client(guard, policy):
    app, shop = FastAPI(), FastAPI()
    guard.install(app)

    @app.api_route("/bills/{id}", methods=["GET", "DELETE"])
    def bill(bill: Annotated[Any, Depends(policy.require(find_bill))]):
        return str(bill.total)

    @app.get("/bills/{id}/copy", dependencies=[Depends(policy.require(find_bill, attributes=lambda bill: {}))])
    @app.get("/mail", dependencies=[Depends(policy.require())])
    @app.get("/no-rule", dependencies=[Depends(policy.request)])
    def empty():
        pass

    @app.websocket("/bills/{id}/events", dependencies=[Depends(policy.require(find_bill))])
    async def events(socket: WebSocket):
        await socket.accept()
        await socket.send_text("open")
        await socket.close()

    anybody = Enforcer(policy.engine, guard.optional, environment=lambda site: {"site": site})
    shop.get("/door", dependencies=[Depends(anybody.require())])(empty)
    app.mount("/shop", shop)
    return TestClient(app)


@pytest.mark.parametrize(
    ("line", "subject", "claims", "status"),
    [
        ("GET /bills/1", ADA, {}, 200),
        ("GET /bills/1", None, {}, 401),
        ("GET /bills/1", "bob", {}, 403),
        ("GET /bills/2", ADA, {}, 403),
        ("GET /bills/3", ADA, {}, 404),
        ("GET /bills/1/copy", ADA, {}, 403),
        ("DELETE /bills/1", "bob", {"roles": ["realm:clerk"]}, 200),
        ("DELETE /bills/3", "bob", {}, 403),
        ("GET /mail", "bob", {"team": "cellar"}, 200),
        ("GET /mail", "bob", {"email": "ada@example.org", "email_verified": True}, 200),
        ("GET /mail", "bob", {"email": "ada@example.org"}, 403),
        ("GET /no-rule", ADA, {}, 403),
        ("GET /shop/door?site=uji", None, {}, 200),
        ("GET /shop/door?site=nara", None, {}, 403),
    ],
)
def test_it_asks_about_the_caller_the_route_and_the_object(client, provider, line, subject, claims, status):
    reply = client.request(*line.split(), headers=provider.headers(subject, **claims) if subject else {})
    assert reply.status_code == status
    assert status != 403 or reply.json() == {"detail": "No policy permits this request."}


def test_no_claim_poses_as_the_roles(client, guard, provider):
    caller = provider.caller("bob")
    object.__setattr__(caller, "claims", {"roles": ["realm:clerk"], "sub": ADA})
    client.app.dependency_overrides[guard.caller] = lambda: caller
    assert [client.request(method, "/bills/1").status_code for method in ("GET", "DELETE")] == [403, 403]


def test_a_websocket(client, provider):
    with client.websocket_connect("/bills/1/events", headers=provider.headers(ADA)) as socket:
        assert socket.receive_text() == "open"
    with pytest.raises(WebSocketDenialResponse) as refused:
        client.websocket_connect("/bills/1/events", headers=provider.headers("bob")).__enter__()
    assert refused.value.status_code == 403


def test_a_proxys_prefix_is_not_part_of_the_path(client, provider):
    behind = TestClient(client.app, root_path="/api", headers=provider.headers(ADA))
    assert behind.get("/api/bills/1").json() == "9.99"
    assert behind.get("/api/shop/door?site=uji").status_code == 200


def test_new_rules_take_effect_and_the_log_explains_a_refusal(client, provider, policy, caplog):
    policy.engine = Engine(read_sentences(RULES + "no: A subject cannot perform action GET on /bills/1"))
    with caplog.at_level(logging.DEBUG, "teapot_policy.fastapi"):
        assert client.get("/bills/1", headers=provider.headers(ADA)).status_code == 403
    assert "Deny" in caplog.text


def row_of(**columns):
    with closing(sqlite3.connect(":memory:")) as database:
        database.row_factory = sqlite3.Row
        return database.execute(
            "SELECT " + ", ".join(f"? AS {name}" for name in columns), [*columns.values()]
        ).fetchone()


class FailingPayer:
    @property
    def id(self):
        return self.account.id


def status_for(rules, bill, method="GET"):
    app = FastAPI()
    policy = Enforcer(Engine(read_sentences(RULES.partition("own:")[0] + rules)), lambda: None)
    app.api_route("/bills/1", methods=["GET", "HEAD"], dependencies=[Depends(policy.require(lambda: bill))])(lambda: 1)
    return TestClient(app).request(method, "/bills/1").status_code


@pytest.mark.parametrize("payer", [namedtuple("Payer", "id")("eve"), row_of(id="eve"), FailingPayer()])
def test_no_kind_of_object_hides_an_attribute_from_a_deny_rule(payer):
    rules = """all: A subject can perform action GET on /bills/{id}
    no: A subject cannot perform action GET on /bills/{id} IF object.payer.id exists AND object.payer.id == eve"""
    assert [status_for(rules, {"payer": each}) for each in (payer, {"id": "ada"}, {})] == [403, 200, 200]


def test_any_sequence_or_set_is_a_list_and_get_does_not_imply_head():
    rules = "it: A subject can perform action GET on /bills/{id} IF object.blocked contains a"
    lists = [{"a": 1}.keys(), {1: "a"}.values(), deque("a"), "a", {"a": 1}, iter("a")]
    assert [status_for(rules, {"blocked": each}) for each in lists] == [200] * 3 + [403] * 3
    assert status_for(rules, {"blocked": ["a"]}, "HEAD") == 403


def test_the_manuals_example():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/policy-services.md").read_text(), re.DOTALL)[1], names)
    with MockProvider.behind(names["guard"]) as provider:
        replies = [TestClient(names["app"]).get("/notes/7", headers=provider.headers(who)) for who in ("ada", "bob")]
    assert [reply.status_code for reply in replies] == [200, 403]
