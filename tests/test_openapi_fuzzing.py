"""Schemathesis sends each service what its OpenAPI document allows, and what it forbids. No input gives a 5xx.

The services run on databases of their own, and the identity service on its own realm, so nothing here harms a
later test.
"""

import itertools
import threading
import time
from collections import defaultdict
from typing import Annotated

import pymongo
import pytest
import schemathesis
import uvicorn
from fastapi import FastAPI, Query
from schemathesis.engine import events, from_schema

from teapot_cli.system import Variant
from tests.support import free_port, wait_until
from tests.support.identity import OwnIdentity

pytestmark = pytest.mark.slow

STACK = "fuzzing"
CONFIG = {
    "seed": 1,
    "max-redirects": 0,
    "request-timeout": 30,
    "suppress-health-check": ["all"],
    "continue-on-failure": True,
    "checks": {"enabled": False},  # the replies are judged below
    "generation": {"max-examples": 8, "database": "none", "no-shrink": True, "with-security-parameters": False},
    # With ids taken from replies, it would delete the test's own books and change the administrator's password.
    "phases": {
        "examples": {"enabled": False},
        "coverage": {"extra-data-sources": {"responses": False}, "unexpected-methods": []},
        "fuzzing": {"extra-data-sources": {"responses": False}},
        "stateful": {"enabled": False},
    },
}


def renewed(sign_in, seconds=30):
    kept = {"until": 0}

    def headers():
        if time.monotonic() > kept["until"]:
            kept.update(headers=sign_in(), until=time.monotonic() + seconds)
        return kept["headers"]

    return headers


def fuzz(url, headers, real=lambda path: {}, leave_out=()):
    """The statuses seen for each operation. `real(path)` gives the ids of things that exist.

    Made-up ids end in 404 before a body is used, so three calls in four get real ones, though never to delete them.
    """
    config = schemathesis.Config.from_dict(CONFIG)
    schema = schemathesis.openapi.from_url(f"{url}/openapi.json", config=config)
    if leave_out:
        schema = schema.exclude(name=list(leave_out))
    turns = defaultdict(itertools.count)

    def before_call(context, case, kwargs):
        case.headers.update(headers())
        if next(turns[case.operation.label]) % 4 != 3:
            for name, value in real(case.path).items():
                is_deleted = case.method == "DELETE" and case.path.endswith(f"{{{name}}}")
                if f"{{{name}}}" in case.path and not is_deleted:
                    case.path_parameters[name] = value

    schemathesis.hook(before_call)
    try:
        happened = list(from_schema(schema).execute())
    finally:
        schemathesis.hooks.unregister(before_call)

    seen, faults = defaultdict(set), {}
    for event in happened:
        if isinstance(event, events.NonFatalError):
            faults[event.label, "error"] = repr(event.value)
        elif isinstance(event, events.FatalError):
            raise event.exception
        elif isinstance(event, events.ScenarioFinished):
            for call in event.recorder.interactions.values():
                status = call.response.status_code if call.response else 599
                seen[event.label].add(status)
                if status >= 500:
                    faults[event.label, status] = f"{call.request.uri[:300]} {(call.request.body or b'')[:300]}"
    assert not faults, "\n".join(f"{label}: {status}: {request}" for (label, status), request in faults.items())
    assert seen.keys() == {operation.ok().label for operation in schema.get_all_operations()}
    return seen


def succeeded(seen):
    return {label for label, statuses in seen.items() if min(statuses) < 400}


@pytest.fixture(scope="module")
def kitchen(system):
    with system.variants(Variant("policy", name=STACK)):
        yield
    with pymongo.MongoClient(system.site.mongodb_url) as client:
        for service in ("tea", "milk"):
            client.drop_database(f"{STACK}-{service}")


@pytest.fixture
def administrator(system, new_user):
    user = new_user("realm:tea_admin", attributes={"plan": ["paid"]})
    return renewed(lambda: system.sign_in(user.username).headers, 120)


@pytest.mark.parametrize("stack", ["client", "resource-server"])
def test_gateway(system, new_user, stack):
    headers = system.credentials(stack, new_user("realm:tea_user").username)
    logout = "POST /auth/logout"
    seen = fuzz(system.url(stack), lambda: headers, leave_out=[logout])
    assert {"GET /helloauth", "GET /auth/me"} <= succeeded(seen)
    if stack == "client":
        assert succeeded(fuzz(system.url(stack), lambda: headers, leave_out=seen)) == {logout}


def test_milk(system, kitchen, administrator):
    seen = fuzz(system.url(STACK, "milk"), administrator)
    assert {"GET /api/milk", "PUT /api/milk"} <= succeeded(seen)


@pytest.mark.release
def test_tea_with_books(system, kitchen, administrator, new_user):
    url, guest = system.url(STACK, "tea"), new_user("realm:tea_user")
    with system.http(base_url=url, headers=administrator()) as http:

        def create(path, **body):
            return http.post(path, json=body).raise_for_status().json()["id"]

        ids = {"organisations": create("/api/organisations", name="Guild")}
        ids["teams"] = create(f"/api/organisations/{ids['organisations']}/teams", name="Tasters")
        ids["books"] = create(f"/api/teams/{ids['teams']}/books", name="Notes")
        recipe = create(f"/api/books/{ids['books']}/recipes", name="Plain")
        as_guest = system.sign_in(guest.username).headers
        for kind, group in ids.items():
            invitation = create(f"/api/{kind}/{group}/invitations", username=guest.username, role="member")
            http.post(f"/api/invitations/{invitation}/acceptance", headers=as_guest).raise_for_status()

    def real(path):
        group = ids.get(path.removeprefix("/api/").partition("/")[0])
        return {"id": group, "subject": guest.id, "team": ids["teams"], "recipe": recipe}

    seen = fuzz(url, administrator, real)
    writes = {
        "PUT /api/teas/{name}",
        "POST /api/cups",
        "POST /api/organisations",
        "PATCH /api/books/{id}",
        "POST /api/teams/{id}/invitations",
        "PUT /api/teams/{id}/members/{subject}",
        "PUT /api/books/{id}/recipes/{recipe}",
    }
    assert writes <= succeeded(seen)


@pytest.fixture
def identity(system, tmp_path):
    own = OwnIdentity(system, tmp_path)
    own.apply_realm("teapot.yaml", "identity.yaml")
    try:
        with own.serving():
            own.sign_in_administrator()
            yield own
    finally:
        own.remove()


@pytest.mark.release
def test_identity(identity):
    ids = {"user_id": identity.new_user()["id"], "identifier": identity.new_role()}
    # Each of these can end the administrator's login or lock out their password, so they come last, one by one.
    last = ["PUT /api/identity/password-rules", "PUT /api/identity/token-lifetimes", "POST /api/identity/revocation"]
    headers = renewed(lambda: identity.headers("tea-admin"))
    seen = fuzz(identity.url, headers, lambda _: ids, last)
    everything = {*seen, *last}
    token = identity.headers("tea-admin")
    for operation in last:
        seen |= fuzz(identity.url, lambda: token, leave_out=everything - {operation})
    writes = {"POST /api/identity/roles", "PATCH /api/identity/users/{user_id}", *last}
    assert writes <= succeeded(seen)


def test_a_planted_fault_is_found():
    app, port = FastAPI(), free_port()

    @app.get("/share")
    def share(people: Annotated[int, Query(ge=0, le=10**6)]) -> int:
        return 12 // people

    server = uvicorn.Server(uvicorn.Config(app, port=port, log_level="critical", ws="none"))
    (thread := threading.Thread(target=server.run)).start()
    try:
        wait_until(lambda: server.started)
        with pytest.raises(AssertionError, match=r"GET /share: 500: .*people=0"):
            fuzz(f"http://127.0.0.1:{port}", dict)
    finally:
        server.should_exit = True
        thread.join()
