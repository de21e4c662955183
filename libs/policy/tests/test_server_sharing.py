"""No caller of the policy server can starve the others."""

import asyncio
import json
import threading

import httpx
import pytest

from teapot_guard import Caller, VerifiedClaims
from teapot_policy._server import app, turns
from teapot_policy._server.decisions import Sources
from teapot_policy._watching import WatchedFiles

ONE, MANY = "/access/v1/evaluation", "/access/v1/evaluations"
JSON = {"content-type": "application/json"}
RULES = """
subject attributes:
  | groups | list of strings | [cooks] |
object attributes:
  | note | /notes | readers | list of strings | [cooks] |
read: A subject can perform action GET on /notes IF subject.groups overlaps object.readers
""" + "".join(
    f"p{n}: A subject can perform action PUT on /notes IF subject.groups overlaps object.readers\n" for n in range(300)
)


def question(method="GET", groups=("cooks",)):
    return {
        "subject": {"type": "user", "id": "ada", "properties": {"groups": list(groups)}},
        "action": {"name": method},
        "resource": {"type": "route", "id": "/notes", "properties": {"readers": ["cooks"]}},
    }


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    (path := tmp_path_factory.mktemp("rules") / "notes.policy").write_text(RULES)
    return WatchedFiles([path], Sources([path]).load, 10**6)


@pytest.fixture
def caller(files, monkeypatch):
    """`caller(address)` is a client of one server. With a `subject`, it has shown a token."""

    async def admit(request):
        subject = request.headers.get("subject")
        return subject and Caller(subject, subject, frozenset(), 0, VerifiedClaims({}), "")

    monkeypatch.setattr(app, "MAX_REQUESTS", 16)
    server = app.create(files, admit)
    return lambda address, **headers: httpx.AsyncClient(
        transport=httpx.ASGITransport(server, client=(address, 1)), base_url="http://pdp", headers=JSON | headers
    )


@pytest.mark.parametrize("by_token", [False, True], ids=["by address", "by token"])
async def test_unfinished_bodies_leave_places_for_others(caller, monkeypatch, by_token):
    monkeypatch.setattr(turns, "QUICK_CPU_SECONDS", 60)
    greedy, other = (caller("10.0.0.1", subject=name) if by_token else caller(f"10.0.0.{name}") for name in "12")
    large, finish, begun = json.dumps(question(groups=["cooks"] * 2000)).encode(), asyncio.Event(), asyncio.Semaphore(0)

    async def unfinished():
        begun.release()
        yield large[:-1]
        await finish.wait()
        yield large[-1:]

    calls = [asyncio.create_task(greedy.post(ONE, content=unfinished())) for _ in range(300)]
    for _ in calls:
        await begun.acquire()

    assert (await other.post(ONE, content=large)).json() == {"decision": True}
    assert (await greedy.post(ONE, content=large)).json()["code"] == "overloaded"
    assert (await greedy.post(ONE, json=question())).json() == {"decision": True}
    assert (await greedy.get("/healthz")).status_code == 200
    finish.set()
    assert [reply.status_code for reply in await asyncio.gather(*calls)].count(200) == 12
    assert (await greedy.post(ONE, content=large)).status_code == 200


@pytest.mark.parametrize(
    ("path", "body"),
    [
        (ONE, question("PUT", ["a"] * 40_000)),
        (ONE, question("PUT", ["a"] * 1000)),
        (MANY, question("PUT") | {"evaluations": [{"subject": question(groups=["a"])["subject"]}] * 1000}),
    ],
    ids=["a long list", "a small body", "a batch"],
)
async def test_a_requests_size_times_the_rules_is_bounded(caller, monkeypatch, path, body):
    monkeypatch.setattr(turns, "MAX_CPU_SECONDS", 0.005)
    reply = await caller("10.0.0.1").post(path, json=body)
    assert (reply.status_code, reply.json()["code"]) == (413, "too_much_work")


async def test_what_is_not_quick_is_decided_all_the_same(caller, monkeypatch):
    monkeypatch.setattr(turns, "QUICK_CPU_SECONDS", -1)
    reply = await caller("10.0.0.1").post(MANY, json=question() | {"evaluations": [{}, question(groups=["a"])]})
    assert reply.json() == {"evaluations": [{"decision": True}, {"decision": False}]}


async def test_callers_take_turns_and_wait_for_a_limited_time(monkeypatch):
    shared, go_on, done = turns.Turns(16), threading.Event(), []

    async def ask(name):
        turn = turns.Turn(shared, name)
        turn.take_place()
        await turn.run(lambda check: go_on.wait() and done.append(name))

    calls = [asyncio.create_task(ask(name)) for name in [*["greedy"] * 8, "other"]]
    await asyncio.sleep(0)
    monkeypatch.setattr(turns, "WAIT_SECONDS", 0.01)
    try:
        with pytest.raises(turns.Problem, match="waited behind others"):
            await ask("late")
    finally:
        go_on.set()
    await asyncio.gather(*calls)
    assert done == ["greedy", "other", *["greedy"] * 7]


@pytest.mark.parametrize("path", ["/healthz", "/.well-known/authzen-configuration"])
async def test_head_answers_as_get(caller, path):
    head, get = await caller("10.0.0.1").head(path), await caller("10.0.0.1").get(path)
    assert (head.status_code, head.headers) == (200, get.headers)
