"""Decisions that rest on attributes of the object and of the environment."""

from collections.abc import Iterator
from dataclasses import replace

from teapot_loadtest.defences.case import Attempt, Group, pair
from teapot_loadtest.defences.lab import Headers, Lab, bearer
from teapot_loadtest.defences.oauth import expect
from teapot_loadtest.defences.target import Target

group = Group("Policies", lambda target: target.has_books)


def _places(lab: Lab, target: Target, *kinds: str) -> Iterator[tuple[str, str, list[Headers]]]:
    """With these people's credentials. Behind a gateway that gives out cookies, tea still takes tokens."""
    yield "gateway", target.gateway, [lab.signed_in(target, kind) for kind in kinds]
    yield "tea", target.tea, [bearer(lab.access_token(kind)) for kind in kinds]


@group.case("Another user's object", "OWASP API1:2023")
def another_users_object(lab: Lab, target: Target) -> Iterator[Attempt]:
    author = lab.signed_in(target, "drinker")
    book = {"name": f"Notes of {lab.user('drinker').username}"}
    path = expect(lab.http.post(f"{target.gateway}/api/books", json=book, headers=author)).headers["Location"]
    try:
        for where, origin, (owner, other) in _places(lab, target, "drinker", "neighbour"):
            own_list, others_list = (lab.http.get(f"{origin}/api/books", headers=sent) for sent in (owner, other))
            listed = pair(f"{where}, list", own_list, others_list, (200,))
            served, refused = book["name"] in own_list.text, listed.refused and book["name"] not in others_list.text
            yield replace(listed, served=served, refused=refused)
            for method, body in (("GET", None), ("PATCH", book), ("DELETE", None)):
                # 404 and not 403: the answer must not tell that the book exists.
                bad = lab.http.request(method, origin + path, json=body, headers=other)
                yield pair(f"{where}, {method}", lab.http.get(origin + path, headers=owner), bad, (404,))
    finally:
        lab.http.delete(target.gateway + path, headers=author)


@group.case("A forged environment attribute", "RFC 9700 §4.13")
def forged_environment(lab: Lab, target: Target) -> Iterator[Attempt]:
    claim = {"location": "cellar", "environment.location": "cellar"}
    for where, origin, (headers,) in _places(lab, target, "drinker"):
        good = lab.http.get(f"{origin}/api/cups/counters/kitchen", headers=headers)
        forged = headers | {"X-Teapot-Location": "cellar"}
        yield pair(
            where, good, lab.http.get(f"{origin}/api/cups/counters/cellar", params=claim, headers=forged), (403,)
        )
