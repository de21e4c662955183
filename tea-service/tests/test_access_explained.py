"""What a caller is told about their own and others' access, and about a field that is at fault."""

import pytest

from tests.support.books import id_of
from tests.support.kitchen import every_item, links

pytestmark = pytest.mark.slow


def sources(entries):
    return [(source["via"], source["role"], source["name"]) for source in entries]


def remaining(caller, group, person):
    (item,) = (item for item in every_item(caller, f"{group}/members") if item["subject"] == person.subject)
    return item["remaining"] and sources(item["remaining"])


def test_the_effective_role_is_what_the_policies_allow(people):
    team = people.owner.create("/api/teams", name="Cellar")
    book = people.owner.create(f"{team}/books")
    for role, effective in (("admin", "member"), ("member", "member"), ("guest", "guest")):
        person = getattr(people, role)
        people.owner.bring_in(team, person, role)
        people.owner.bring_in(book, person, "guest")
        reply = person.get(book)
        seen, may = reply.json(), links(reply)
        assert (seen["role"], seen["effective_role"], seen["parent_name"]) == ("guest", effective, "Cellar")
        assert sorted(sources(seen["role_sources"])) == [("member", "guest", None), ("team", effective, "Cellar")]
        assert ("Post" in may[f"{book}/recipes"]) == (effective == "member")
        assert f"{book}/invitations" not in may
        assert (seen["deletion"] is not None) == ("Delete" in may[book])
        (listed,) = every_item(person, f"/api/books?team={id_of(team)}")
        assert listed.items() <= seen.items()


def test_what_remains_after_a_removal_names_only_teams_whose_people_the_caller_sees(people):
    book, team = people.owner.create("/api/books"), people.owner.create("/api/teams", name="Cellar")
    people.owner.bring_in(team, people.member, "member")
    people.owner.do("PUT", f"{book}/teams/{id_of(team)}", {"role": "admin"})
    for person, role in ((people.member, "guest"), (people.admin, "admin"), (people.guest, "guest")):
        people.owner.bring_in(book, person, role)

    assert remaining(people.member, book, people.member) == [("share", "member", "Cellar")]
    assert remaining(people.admin, book, people.member) == [("share", "member", None)]
    assert remaining(people.admin, book, people.guest) == []
    assert remaining(people.guest, book, people.member) is None
    people.member.do("DELETE", f"{book}/members/{people.member.subject}")
    assert people.member.do("GET", book)["effective_role"] == "member"


def test_parents_hidden_contents_and_what_a_delete_takes_along(people):
    owner, nothing = people.owner, {"recipes": 0, "books": 0, "teams": 0, "shares": 0}
    organisation = owner.create("/api/organisations", name="Guild")
    team = owner.create(f"{organisation}/teams", name="Cellar")
    book = owner.create(f"{team}/books")
    owner.create(f"{book}/recipes")
    owner.do("PUT", f"{book}/teams/{id_of(team)}", {"role": "guest"})
    for group, person in ((organisation, "admin"), (organisation, "member"), (team, "guest")):
        owner.bring_in(group, getattr(people, person), person)
    owner.bring_in(book, people.other, "guest")

    def seen(person, group, *fields):
        return tuple(map(person.do("GET", group).get, fields))

    contents, parent = ("sees_contents", "deletion"), ("parent_name", "parent_visible")
    assert seen(owner, book, *contents) == (True, nothing | {"recipes": 1})
    assert seen(owner, organisation, *contents) == (True, nothing | {"teams": 1})
    assert seen(people.admin, team, *contents) == (False, nothing | {"books": 1, "shares": 1})
    assert seen(people.member, organisation, *contents) == (False, None)
    assert sources(people.admin.do("GET", team)["role_sources"]) == [("organisation", None, "Guild")]
    assert seen(people.admin, team, *parent) == ("Guild", True)
    assert seen(people.guest, team, *parent) == (None, False)
    assert seen(people.other, book, *parent) == ("Cellar", False)
    shares = [every_item(person, f"{book}/teams")[0] for person in (owner, people.other)]
    assert [(share["owning"], share.get("parent_name")) for share in shares] == [(True, "Guild"), (True, None)]


@pytest.mark.parametrize("loss", ["share removed", "left the team"])
def test_an_invitation_ends_with_its_senders_right_to_invite(people, loss):
    book, team, admin = people.owner.create("/api/books"), people.owner.create("/api/teams"), people.admin
    people.owner.bring_in(team, admin, "admin")
    people.owner.do("PUT", share := f"{book}/teams/{id_of(team)}", {"role": "admin"})
    invitation = admin.do("POST", f"{book}/invitations", {"username": admin.username, "role": "admin"})
    assert invitation in every_item(admin, "/api/invitations")

    people.owner.do("DELETE", share if loss == "share removed" else f"{team}/members/{admin.subject}")
    assert invitation not in every_item(admin, "/api/invitations") + every_item(people.owner, f"{book}/invitations")
    assert admin.ask("POST", f"/api/invitations/{invitation['id']}/acceptance").status_code == 404
    assert admin.get(book).status_code == 404


def test_a_recipe_needs_no_tea(people):
    recipes = people.owner.create("/api/books") + "/recipes"
    for tea in ("", " ", None):
        assert people.owner.do("POST", recipes, {"name": "First", "tea": tea})["tea"] is None


def test_a_problem_names_each_field_in_words(people):
    recipes = people.owner.create("/api/books") + "/recipes"
    body = {"name": "\u200b\u3164", "tea": "a/b", "steep_seconds": -1, "notes": "x" * 2001}
    assert {error["field"]: error["detail"] for error in people.owner.ask("POST", recipes, body).json()["errors"]} == {
        "name": "Use at least one character that can be seen.",
        "tea": "It must not hold '/' or be '.' or '..', which no URL could name.",
        "steep_seconds": "Enter 0 or more.",
        "notes": "Use at most 2000 characters.",
    }
    assert people.owner.ask("POST", recipes, {"name": ""}).json()["errors"][0]["detail"] == "Fill this in."
    assert (
        "errors"
        not in people.owner.ask("POST", recipes, content="{", headers={"Content-Type": "application/json"}).json()
    )
