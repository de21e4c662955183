"""Every cell of the three role tables, in both configurations. A stranger gets 404 in every row."""

import secrets
from types import SimpleNamespace

import pytest

from tests.support.kitchen import links

ROLES = ("owner", "admin", "member", "guest")


def delete_it(scene, actor):
    group = scene.new_group(with_person=actor)
    yield "DELETE", group, None


def change_roles(scene, actor):
    member = f"{scene.group}/members/{scene.people.other.subject}"
    yield "PUT", member, {"role": "admin"}
    yield "PUT", member, {"role": "member"}


def make_and_unmake_an_owner(scene, actor):
    member = f"{scene.group}/members/{scene.people.other.subject}"
    yield "PUT", member, {"role": "owner"}
    scene.people.owner.do("PUT", member, {"role": "owner"})
    yield "PUT", member, {"role": "member"}
    scene.people.owner.do("PUT", member, {"role": "member"})


def invite(scene, actor):
    for role in scene.roles[1:]:
        yield "POST", f"{scene.group}/invitations", {"username": secrets.token_hex(4), "role": role}
    yield "GET", f"{scene.group}/invitations", None


def see_its_people(scene, actor):
    yield "GET", f"{scene.group}/members", None


def create_and_delete_teams(scene, actor):
    yield "POST", f"{scene.group}/teams", {"name": "new"}
    yield "DELETE", scene.people.owner.create(f"{scene.group}/teams"), None


def create_and_delete_books(scene, actor):
    yield "POST", f"{scene.group}/books", {"name": "new"}
    yield "DELETE", scene.people.owner.create(f"{scene.group}/books"), None


def edit_recipes_and_description(scene, actor):
    yield "PATCH", scene.book, {"description": "changed"}
    yield "POST", f"{scene.book}/recipes", {"name": "new"}
    yield "PUT", scene.recipe, {"name": "changed"}
    yield "DELETE", scene.people.owner.create(f"{scene.book}/recipes"), None


def see_the_book(scene, actor):
    yield "GET", scene.book, None
    yield "GET", f"{scene.book}/recipes", None
    yield "GET", scene.recipe, None


def brew_and_read_brews(scene, actor):
    yield "POST", f"{scene.recipe}/brews", None
    yield "GET", f"{scene.book}/brews", None


# Each row names the least role that may.
TABLES = {
    "organisations": {
        delete_it: "owner",
        make_and_unmake_an_owner: "owner",
        change_roles: "admin",
        invite: "admin",
        create_and_delete_teams: "admin",
        see_its_people: "member",
    },
    "teams": {
        delete_it: "owner",
        make_and_unmake_an_owner: "owner",
        change_roles: "admin",
        invite: "admin",
        create_and_delete_books: "admin",
        edit_recipes_and_description: "member",
        see_the_book: "guest",
        see_its_people: "guest",
    },
    "books": {
        delete_it: "owner",
        make_and_unmake_an_owner: "owner",
        change_roles: "admin",
        invite: "admin",
        edit_recipes_and_description: "member",
        brew_and_read_brews: "member",
        see_the_book: "guest",
        see_its_people: "guest",
    },
}


def roles_in(kind):
    return ROLES[:3] if kind == "organisations" else ROLES


def build_scene(people, kind):
    def new_group(with_person):
        group = people.owner.create(f"/api/{kind}")
        if with_person not in ("owner", "stranger"):
            people.owner.bring_in(group, getattr(people, with_person), with_person)
        return group

    scene = SimpleNamespace(people=people, roles=roles_in(kind), new_group=new_group, group=new_group("owner"))
    for role in scene.roles[1:]:
        people.owner.bring_in(scene.group, getattr(people, role), role)
    people.owner.bring_in(scene.group, people.other, "member")
    if kind == "books":
        scene.book = scene.group
        scene.recipe = people.owner.create(f"{scene.book}/recipes")
    if kind == "teams":
        # The book is someone else's, so that even the team's owner has only the team's role to go by.
        scene.book = people.owner.create(f"{scene.group}/books")
        scene.recipe = people.owner.create(f"{scene.book}/recipes")
        people.owner.bring_in(scene.book, people.other, "owner")
        people.owner.do("DELETE", f"{scene.book}/members/{people.owner.subject}")
    return scene


@pytest.fixture(scope="module")
def scenes(people):
    return {kind: build_scene(people, kind) for kind in TABLES}


@pytest.mark.parametrize(
    ("kind", "row", "actor"),
    [(kind, row, actor) for kind, rows in TABLES.items() for row in rows for actor in (*roles_in(kind), "stranger")],
)
def test_cell(people, scenes, kind, row, actor):
    if actor == "stranger":
        expected = {404}
    elif ROLES.index(actor) <= ROLES.index(TABLES[kind][row]):
        expected = {200, 201, 204}
    elif row is create_and_delete_teams:
        expected = {403, 404}  # A member of the organisation does not see a team that they are not in.
    else:
        expected = {403}
    statuses = [getattr(people, actor).ask(*request).status_code for request in row(scenes[kind], actor)]
    assert statuses
    assert set(statuses) <= expected


@pytest.mark.parametrize(("kind", "child"), [("organisations", "teams"), ("teams", "books")])
def test_an_owner_deletes_what_others_own_inside(people, scenes, kind, child):
    inside = people.admin.create(f"{scenes[kind].group}/{child}")
    assert people.owner.ask("DELETE", inside).status_code == 204


def test_a_books_links_follow_the_table(people, scenes):
    book = scenes["books"].group
    guest = {book: {"Get"}, f"{book}/members": {"Get"}, f"{book}/recipes": {"Get"}, f"{book}/teams": {"Get"}}
    member = guest | {book: {"Get", "Patch"}, f"{book}/recipes": {"Get", "Post"}, f"{book}/brews": {"Get"}}
    admin = member | {f"{book}/invitations": {"Get", "Post"}}
    owner = admin | {book: {"Get", "Patch", "Delete"}}
    assert [links(getattr(people, role).get(book)) for role in ROLES] == [owner, admin, member, guest]


def test_the_list_of_people_says_whom_the_caller_may_change(people, scenes):
    members = scenes["books"].group + "/members"
    as_admin, as_guest = people.admin.get(members), people.guest.get(members)
    assignable = {item["subject"]: item["assignable"] for item in as_admin.json()["items"]}
    assert assignable[people.owner.subject] == []
    assert assignable[people.member.subject] == ["admin", "member", "guest"]
    assert links(as_admin)[f"{members}/{people.member.subject}"] == {"Put", "Delete"}
    assert f"{members}/{people.owner.subject}" not in links(as_admin)
    assert links(as_guest) == {f"{members}/{people.guest.subject}": {"Delete"}, scenes["books"].group: {"Get"}}
