"""`ETag` and `If-Match` for all that tea and milk store, on both databases, with the services in this process."""

import secrets
from datetime import datetime, timedelta
from types import SimpleNamespace

import pytest
from pymongo import MongoClient
from starlette.testclient import TestClient

from teapot_cli.configuration import configurations
from teapot_cli.programs import MONGODB, SECANTUSDB
from teapot_milk import app as milk_app
from teapot_tea import app as tea_app
from teapot_tea.books import invitations, model
from tests.support.books import Person, id_of
from tests.support.kitchen import at_once, every_item, problem, spare_mongodb

pytestmark = pytest.mark.slow

STALE = (412, "precondition_failed")
KINDS = ("tea", "milk", "recipe", "book", "team", "organisation", "member", "share")


@pytest.fixture(scope="module", params=[MONGODB, SECANTUSDB])
def kitchen(request, system, accounts, tmp_path_factory):
    with spare_mongodb(tmp_path_factory.mktemp("database"), request.param) as server:
        url = f"mongodb://127.0.0.1:{server.listening().port}"
        settings = {
            "listen": "127.0.0.1:1",
            "access": "policy",
            "provider": {"issuer": system.issuer},
            "mongodb": {"url": url, "database": "kitchen", "timeout_seconds": 30},
        }
        with (
            TestClient(tea_app.create(tea_app.Settings(**settings, milk={"urls": ["http://127.0.0.1:1"]}))) as tea,
            TestClient(milk_app.create(milk_app.Settings(**settings))) as milk,
            MongoClient(url) as client,
        ):
            people = {name: Person(tea, user.username, user.id, token) for name, (user, token) in accounts().items()}
            token = system.sign_in("tea-admin").headers
            keepers = {"tea": Person(tea, "", "", token), "milk": Person(milk, "", "", token)}
            yield SimpleNamespace(**people, **keepers, database=client["kitchen"])


class Thing:
    """Something to edit. `listed` is the list that has its tag, if it has no GET of its own."""

    def __init__(self, person, address, method, field, values, listed=None):
        self.person, self.address, self._method, self._field, self.values = person, address, method, field, values
        self._listed = listed

    def read(self):
        if self._listed:
            items = every_item(self.person, self._listed)
            (item,) = (item for item in items if id_of(self.address) in item.values())
            return item[self._field], item["etag"]
        reply = self.person.get(self.address).raise_for_status()
        return reply.json()[self._field], reply.headers["etag"]

    def save(self, value, tag=None):
        return self.person.ask(self._method, self.address, {self._field: value}, headers=if_match(tag))

    def delete(self, tag=None):
        return self.person.ask("DELETE", self.address, headers=if_match(tag))


def if_match(tag):
    return {} if tag is None else {"If-Match": tag}


def make(kitchen, kind):
    owner, names, roles = kitchen.owner, ("one", "two", "three"), ("admin", "member", "guest")
    if kind == "tea":
        kitchen.tea.do("PUT", address := f"/api/teas/{secrets.token_hex(4)}")
        return Thing(kitchen.tea, address, "PUT", "description", names)
    if kind == "milk":
        return Thing(kitchen.milk, "/api/milk", "PUT", "millilitres", (100, 200, 300))
    if kind in ("book", "team", "organisation"):
        return Thing(owner, owner.create(f"/api/{kind}s"), "PATCH", "name", names)
    book = owner.create("/api/books")
    if kind == "recipe":
        return Thing(owner, owner.create(f"{book}/recipes"), "PUT", "name", names)
    if kind == "member":
        owner.bring_in(book, kitchen.member, "guest")
        return Thing(owner, f"{book}/members/{kitchen.member.subject}", "PUT", "role", roles, f"{book}/members")
    owner.do("PUT", share := f"{book}/teams/{id_of(owner.create('/api/teams'))}", {"role": "guest"})
    return Thing(owner, share, "PUT", "role", roles, f"{book}/teams")


def as_released(database):
    """Releases 0.1 and 0.2 stored the same documents, without stamps."""

    def bare(value):
        if isinstance(value, dict):
            return {key: bare(each) for key, each in value.items() if key not in ("stamp", "sender")}
        return list(map(bare, value)) if isinstance(value, list) else value

    for name in ("teas", "stock", "groups", "recipes"):
        for document in database[name].find().to_list():
            if bare(document) != document:
                database[name].replace_one({"_id": document["_id"]}, bare(document))


@pytest.mark.parametrize("kind", KINDS)
def test_of_saves_at_once_from_one_version_exactly_one_wins(kitchen, kind):
    thing = make(kitchen, kind)
    as_released(kitchen.database)
    for _stored_by in ("an earlier release", "this one"):
        _, tag = thing.read()
        values = thing.values * 2
        replies = at_once([lambda value=value, tag=tag: thing.save(value, tag) for value in values])
        ((value, winner),) = (pair for pair in zip(values, replies, strict=True) if pair[1].is_success)
        assert {problem(reply) for reply in replies if reply is not winner} == {STALE}
        assert thing.read() == (value, winner.headers["etag"])


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "milk"])
def test_a_tag_neither_deletes_a_change_nor_undoes_a_delete(kitchen, kind):
    thing = make(kitchen, kind)
    _, old = thing.read()
    new = thing.save(thing.values[0]).headers["etag"]
    assert problem(thing.delete(old)) == STALE
    assert thing.delete(new).status_code == 204
    for tag in (new, "*"):
        assert thing.save(thing.values[1], tag).status_code == (412 if kind in ("tea", "share") else 404)
    assert thing.delete(new).status_code == thing.delete().status_code == 404


def test_how_if_match_is_read(kitchen):
    tea = make(kitchen, "tea")
    for form in ("W/{}", '"other"', "", "{}x", '*, "other"'):
        assert problem(tea.save("no", form.format(tea.read()[1]))) == STALE, form
    assert problem(tea.save("no", tea.read()[1].strip('"'))) == STALE
    assert problem(tea.person.ask("GET", tea.address, headers=if_match('"other"'))) == STALE
    assert tea.read()[0] == ""
    for form in ("*", '"a,b", W/"c" ,\t{}', ",{},"):
        assert tea.save(form, form.format(tea.read()[1])).status_code == 200, form


def test_a_tea_that_is_made_again_has_another_tag(kitchen):
    tea = make(kitchen, "tea")
    _, tag = tea.read()
    tea.delete()
    tea.person.do("PUT", tea.address)
    assert problem(tea.save("x", tag)) == STALE


def test_a_pouring_is_a_change_of_the_jug(kitchen):
    jug = make(kitchen, "milk")
    tag = jug.save(100).headers["etag"]
    kitchen.milk.ask("POST", "/api/milk/pourings", headers={"Idempotency-Key": "k"}).raise_for_status()
    assert problem(jug.save(500, tag)) == STALE
    assert jug.save(500, jug.read()[1]).status_code == 200


def test_a_change_of_members_is_no_conflict_for_the_name(kitchen):
    book = make(kitchen, "book")
    _, tag = book.read()
    kitchen.owner.bring_in(book.address, kitchen.guest, "guest")
    assert book.save("new", tag).status_code == 200


def test_a_new_share_can_refuse_to_replace_one(kitchen):
    share = make(kitchen, "share")
    reply = kitchen.owner.ask("PUT", share.address, {"role": "admin"}, headers={"If-None-Match": "*"})
    assert (problem(reply), share.read()[0]) == (STALE, "guest")


@pytest.mark.parametrize("kind", ["tea", "recipe", "book", "member", "share"])
def test_a_tag_tells_a_stranger_nothing(kitchen, kind):
    thing = make(kitchen, kind)
    _, tag = thing.read()
    thing.person = kitchen.stranger
    replies = [reply for sent in (None, tag, '"other"') for reply in (thing.save("guest", sent), thing.delete(sent))]
    assert {(reply.status_code, reply.headers.get("etag")) for reply in replies} == {
        (403 if kind == "tea" else 404, None)
    }


def test_an_invitation_of_an_earlier_release_lasts_as_long_as_its_senders_right(kitchen):
    owner, admin, book = kitchen.owner, kitchen.admin, kitchen.owner.create("/api/books")
    owner.bring_in(book, admin, "admin")
    first, second = (
        admin.do("POST", f"{book}/invitations", {"username": one.username})["id"]
        for one in (kitchen.guest, kitchen.other)
    )
    as_released(kitchen.database)
    kitchen.guest.do("POST", f"/api/invitations/{first}/acceptance")
    owner.do("PUT", f"{book}/members/{admin.subject}", {"role": "member"})
    assert kitchen.other.ask("POST", f"/api/invitations/{second}/acceptance").status_code == 404


def test_an_invitation_expires_after_seven_days(kitchen, monkeypatch):
    book, guest = kitchen.owner.create("/api/books"), kitchen.guest
    invitation = kitchen.owner.do("POST", f"{book}/invitations", {"username": guest.username})

    class Later(datetime):
        by = timedelta(days=7, minutes=-5)

        @classmethod
        def now(cls, tz):
            return datetime.now(tz) + cls.by

    for module in (model, invitations):
        monkeypatch.setattr(module, "datetime", Later)
    assert invitation in every_item(guest, "/api/invitations")
    Later.by = timedelta(days=7)
    assert invitation not in every_item(guest, "/api/invitations") + every_item(kitchen.owner, f"{book}/invitations")
    assert guest.ask("POST", f"/api/invitations/{invitation['id']}/acceptance").status_code == 404


def test_a_stored_tea_with_an_invisible_name_can_still_be_deleted(kitchen):
    stored = {"version": 1, "description": "", "steep_seconds": 1, "special": False}
    kitchen.database.teas.insert_one(stored | dict.fromkeys(("_id", "name"), "\u200b"))
    kitchen.tea.do("DELETE", "/api/teas/%E2%80%8B")
    assert kitchen.tea.ask("PUT", "/api/teas/%E2%80%8B").json()["errors"][0]["field"] == "name"


@pytest.mark.parametrize("configuration", configurations())
def test_tags_pass_every_gateway(system, credentials, configuration):
    headers = {} if configuration == "none" else credentials(configuration, "tea-admin")
    with system.http(base_url=system.url(configuration)) as http:
        tea = Thing(Person(http, "", "", headers), f"/api/teas/{secrets.token_hex(4)}", "PUT", "description", ())
        first = tea.save("one").headers["etag"]
        second = tea.save("two", first).headers["etag"]
        assert problem(tea.save("three", first)) == STALE
        assert tea.read() == ("two", second)
        assert tea.delete(second).status_code == 204


@pytest.mark.parametrize("process", [("policy", "tea"), ("policy", "milk"), ("internal-token", "identity")])
def test_the_openapi_document_has_a_condition_for_every_edit(system, process):
    with system.http() as http:
        paths = http.get(f"{system.url(*process)}/openapi.json").json()["paths"]
    edits = [(path, method) for path in paths for method in paths[path] if method in ("put", "patch", "delete")]
    assert edits
    for path, method in edits:
        if "invitations" not in path:  # One is never edited: a new one has a new id.
            operation = paths[path][method]
            assert "If-Match" in [parameter["name"] for parameter in operation["parameters"]], path
            assert "412" in operation["responses"], path
            if "get" in paths[path]:
                assert "ETag" in paths[path]["get"]["responses"]["200"]["headers"], path
