"""Teas and cups, and what bad input gets."""

import secrets
from collections import Counter
from urllib.parse import quote

import pytest

from teapot_service.edge import MAX_BODY_BYTES
from teapot_service.paging import to_cursor
from tests.support.kitchen import at_once, every_item, problem

JSON = {"content-type": "application/json"}


@pytest.fixture(scope="module")
def tea(system):
    with system.http(base_url=system.url("none", "tea")) as http:
        yield http


@pytest.fixture
def path(tea):
    """`path("x")` is the address of a tea whose name ends in x and that no other test uses."""
    prefix, used = secrets.token_hex(4) + "-", set()

    def of(name):
        used.add(address := "/api/teas/" + quote(prefix + name, safe=""))
        return address

    of.prefix = prefix
    yield of
    for address in used:
        tea.delete(address)


def test_a_put_replaces_the_whole_tea_and_may_leave_anything_out(tea, path):
    whole = {"name": path.prefix + "a", "description": "Smoky", "steep_seconds": 5, "special": True}
    created = tea.put(path("a"), json=whole)
    assert (created.status_code, created.headers["location"], created.json()) == (201, path("a"), whole)
    assert tea.put(path("a")).status_code == 200
    assert tea.get(path("a")).json() == whole | {"description": "", "steep_seconds": 180, "special": False}
    assert tea.delete(path("a")).status_code == 204
    assert problem(tea.get(path("a"))) == problem(tea.delete(path("a"))) == (404, "tea_not_found")


@pytest.mark.parametrize(
    ("written", "asked"),
    [("Café", "CAFE\u0301"), ("Straße", "STRASSE"), ("ΣΟΦΟΣ", "σοφος"), ("\u1fb4", "\u03b1\u0345\u0301")],
)
def test_names_are_compared_without_case_or_composition(tea, path, written, asked):
    tea.put(path(written), json={})
    assert tea.get(path(asked)).json()["name"] == path.prefix + written
    assert tea.put(path(asked), json={}).status_code == 200


@pytest.mark.parametrize("name", ["抹茶 🍵", "$where", "a.b", "50% ?#&+;", "%2F", "{name}", "<b>\"'\\", "a\r\nb: c"])
def test_any_text_is_a_name(tea, path, name):
    assert tea.put(path(name), json={}).headers["location"] == path(name)
    assert tea.post("/api/cups", json={"tea": path.prefix + name}).json()["tea"] == path.prefix + name


def test_a_name_has_up_to_a_hundred_characters_once_composed(tea, path):
    room = 100 - len(path.prefix)
    assert tea.put(path("e\u0301" * room), json={}).status_code == 201
    assert problem(tea.put(path("e" * (room + 1)), json={})) == (422, "invalid_request")


def test_if_none_match_adds_a_tea_but_never_replaces_one(tea, path):
    only_new = {"If-None-Match": "*"}
    assert tea.put(path("a"), json={"steep_seconds": 1}, headers=only_new).status_code == 201
    assert problem(tea.put(path("A"), json={"steep_seconds": 2}, headers=only_new)) == (412, "tea_exists")
    assert tea.get(path("a")).json()["steep_seconds"] == 1


def test_twenty_creations_at_once_make_one_tea(tea, path):
    replies = at_once([lambda: tea.put(path("a"), json={})] * 20)
    assert Counter(reply.status_code for reply in replies) == {201: 1, 200: 19}


def test_pages_skip_and_repeat_nothing_while_the_shelf_changes(tea, path):
    for name in "abcde":
        tea.put(path(name), json={})
    first = tea.get("/api/teas", params={"limit": 2, "cursor": to_cursor(path.prefix)}).json()
    tea.delete(path("a"))
    tea.delete(path("b"))
    names = [item["name"] for item in first["items"] + every_item(tea, first["next"])]
    assert [name.removeprefix(path.prefix) for name in names if name.startswith(path.prefix)] == list("abcde")


def test_a_tea_that_is_not_on_the_shelf_gives_hot_water(tea):
    reply = tea.post("/api/cups", json={"tea": "coffee", "milk": False})
    assert reply.status_code == 201
    assert reply.json() == {"tea": None, "milk": False, "message": "Here is your hot water, anonymous."}


BAD_BODIES = {
    "cut short": (b'{"description": ', "body"),
    "not an object": (b"[1]", "body"),
    "not UTF-8": (b'{"description": "\xe9"}', "body"),
    "deep": (b"[" * 200_000, "body"),
    "deep inside": (b'{"description": ' + b"[" * 800 + b"]" * 800 + b"}", "description"),
    "lone surrogate": (rb'{"description": "\ud800"}', "description"),
    "lone surrogate in the name": (rb'{"name": "\udc00"}', "name"),
    "lone surrogate as a field": (rb'{"\ud800": 1}', "body"),
    "NUL": (rb'{"description": "a\u0000"}', "description"),
    "beyond 64 bits": (b'{"steep_seconds": 99999999999999999999}', "steep_seconds"),
    "endless number": (b'{"steep_seconds": ' + b"9" * 100_000 + b"}", "body"),
    "infinite": (b'{"steep_seconds": 1e999}', "steep_seconds"),
    "NaN": (b'{"steep_seconds": NaN}', "steep_seconds"),
    "negative": (b'{"steep_seconds": -1}', "steep_seconds"),
    "text for a flag": (b'{"special": "false"}', "special"),
    "misspelt": (b'{"specal": true}', "specal"),
    "operator": (b'{"name": {"$ne": null}}', "name"),
    "another name": (b'{"name": "assam"}', "name"),
    "a flood of accents": (b'{"name": "' + "\u0301\u0316".encode() * 200_000 + b'"}', "name"),
}


@pytest.mark.parametrize("case", BAD_BODIES)
def test_a_bad_body_is_refused_with_its_cause(tea, path, case):
    body, cause = BAD_BODIES[case]
    reply = tea.put(path("a"), content=body, headers=JSON)
    assert problem(reply) == (422, "invalid_request")
    assert cause in reply.json()["detail"]
    assert tea.get(path("a")).status_code == 404


def test_a_forgotten_content_type_is_named(tea):
    reply = tea.post("/api/cups", content=b'{"tea": "sencha"}')
    assert problem(reply) == (422, "invalid_request")
    assert "Content-Type" in reply.json()["detail"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_body_saved_on_windows_is_read(tea, encoding):
    reply = tea.post("/api/cups", content='{"tea": "sencha"}\r\n'.encode(encoding), headers=JSON)
    assert reply.json()["tea"] == "sencha"


@pytest.mark.parametrize(
    ("address", "answer"),
    [
        ("/api/teas/%00", (422, "invalid_request")),
        ("/api/teas/%2E%2E", (422, "invalid_request")),
        ("/api/teas/%ED%A0%80", (400, "ambiguous_path")),
        ("/api%2Fteas", (400, "ambiguous_path")),
        ("/api/teas/", (404, "not_found")),
        ("/api/cups", (405, "method_not_allowed")),
        ("/api/teas?limit=0", (422, "invalid_request")),
        ("/api/teas?limit=" + "9" * 5000, (422, "invalid_request")),
        ("/api/teas?cursor=sencha", (422, "invalid_cursor")),
        ("/api/teas?cursor=v1.%FF%00", (422, "invalid_cursor")),
        ("/api/teas?cursor=" + to_cursor("sencha")[:-4], (422, "invalid_cursor")),
        ("/metrics", (404, "not_found")),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_address(tea, address, answer):
    assert problem(tea.get(address)) == answer


def test_a_wrong_method_is_told_all_the_right_ones(tea):
    assert tea.post("/api/teas/sencha").headers["allow"] == "DELETE, GET, PUT"


@pytest.mark.parametrize("chunked", [False, True])
def test_a_body_may_have_one_mebibyte(tea, chunked):
    def post(size):
        body = b'{"tea": "sencha"}'.ljust(size)
        return tea.post("/api/cups", content=iter([body]) if chunked else body, headers=JSON)

    assert post(MAX_BODY_BYTES).status_code == 201
    assert problem(post(MAX_BODY_BYTES + 1)) == (413, "body_too_large")


def test_metrics_hold_no_text_of_a_caller(system, tea):
    tea.get("/hellotea/unique-caller-text")
    tea.request("PURGE", "/unique-caller-text")
    metrics = tea.get(system.metrics_url("none/tea")).text
    assert 'teapot_request_seconds_count{method="GET",route="/hellotea/{name}",status="200"}' in metrics
    assert 'method="other",route="unmatched"' in metrics
    assert "unique-caller-text" not in metrics


def test_the_openapi_document_says_which_routes_need_a_token(system, tea):
    document = tea.get(system.url("resource-server", "tea") + "/openapi.json").json()
    assert "security" not in document["paths"]["/hellotea/noauth"]["get"]
    assert document["paths"]["/api/cups"]["post"]["security"] == [{"AccessToken": []}]
    assert "AccessToken" in document["components"]["securitySchemes"]
    assert not any(address.startswith("/api/books") for address in document["paths"])
