"""What the role tables do not show: plans, invitations, races, shared books, lists, and what stays hidden."""

import re
from datetime import UTC, datetime

import pytest
from pymongo import MongoClient

from teapot_policy import find_gaps, read_sentences
from teapot_tea.books import POLICY_FILE
from teapot_tea.books.model import MAX_INVITATIONS, new_id
from tests.support.books import id_of
from tests.support.kitchen import at_once, every_item, links, problem

REFUSED = (403, "refused_by_policy")
NOT_FOUND = (404, "not_found")


@pytest.fixture
def book(people):
    return people.owner.create("/api/books")


@pytest.fixture
def database(system, stack):
    with MongoClient(system.site.mongodb_url) as client:
        yield client[system.process(f"{stack}/tea").environment["TEAPOT_MONGODB__DATABASE"]]


def ids(person, address):
    return [item["id"] for item in every_item(person, address)]


def roles(person, group):
    return {item["subject"]: item["role"] for item in every_item(person, f"{group}/members?limit=1")}


def test_each_requirement_has_one_policy():
    assert list(find_gaps(read_sentences(POLICY_FILE.read_bytes()))) == []


def test_only_the_paid_plan_creates_organisations(people):
    assert people.owner.do("POST", "/api/organisations", {"name": "Paid"})["role"] == "owner"
    assert "Post" in links(people.owner.get("/api/organisations"))["/api/organisations"]
    for free_or_without_plan in (people.admin, people.member):
        assert problem(free_or_without_plan.ask("POST", "/api/organisations", {"name": "Free"})) == REFUSED
        assert links(free_or_without_plan.get("/api/organisations")) == {"/api/organisations": {"Get"}}


def test_nobody_upgrades_their_own_plan(system, admin, new_user):
    user = new_user(attributes={"plan": ["free"]})
    admin.grant(user, "account:manage-account")
    headers = system.sign_in(user.username).headers | {"accept": "application/json"}
    with system.http(headers=headers) as http:
        profile = http.get(f"{system.issuer}/account").raise_for_status().json()
        assert http.post(f"{system.issuer}/account", json=profile).is_success
        profile["attributes"]["plan"] = ["paid"]
        assert http.post(f"{system.issuer}/account", json=profile).status_code == 400
    assert admin.get(f"/users/{user.id}")["attributes"]["plan"] == ["free"]


def test_a_change_of_role_holds_on_the_next_request(people, book):
    people.owner.bring_in(book, people.member, "member")
    member = f"{book}/members/{people.member.subject}"
    people.member.create(f"{book}/recipes")
    people.owner.do("PUT", member, {"role": "guest"})
    assert problem(people.member.ask("POST", f"{book}/recipes", {"name": "x"})) == REFUSED
    assert problem(people.member.ask("PUT", member, {"role": "member"})) == REFUSED
    people.owner.do("DELETE", member)
    assert problem(people.member.get(book)) == NOT_FOUND
    assert id_of(book) not in ids(people.member, "/api/books")


def test_the_last_owner_stays(people, book):
    people.owner.bring_in(book, people.admin, "admin")
    owner = f"{book}/members/{people.owner.subject}"
    assert problem(people.owner.ask("PUT", owner, {"role": "admin"})) == (409, "last_owner")
    assert problem(people.owner.ask("DELETE", owner)) == (409, "last_owner")
    assert problem(people.admin.ask("DELETE", owner)) == REFUSED


@pytest.mark.parametrize("race", ["demote each other", "both leave"])
def test_two_owners_at_once_leave_one(people, race):
    one, two = people.owner, people.other
    for _ in range(3):
        book = one.create("/api/books")
        one.bring_in(book, two, "owner")

        def move(actor, rival, book=book):
            if race == "both leave":
                return actor.ask("DELETE", f"{book}/members/{actor.subject}").status_code
            return actor.ask("PUT", f"{book}/members/{rival.subject}", {"role": "admin"}).status_code

        statuses = at_once([lambda: move(one, two), lambda: move(two, one)])

        assert sorted(statuses) == [204, 409 if race == "both leave" else 403]
        survivor = (one, two)[statuses.index(409 if race == "both leave" else 204)]
        assert [subject for subject, role in roles(survivor, book).items() if role == "owner"] == [survivor.subject]


def test_changes_made_at_once_are_all_kept(people, book):
    at_once([lambda n=n: people.owner.do("POST", f"{book}/invitations", {"username": f"u{n}"}) for n in range(6)])
    assert len(ids(people.owner, f"{book}/invitations")) == 6


def test_an_invitation_is_for_one_person_and_one_use(people, book):
    body = {"username": f" {people.guest.username.upper()} ", "role": "guest"}
    invitation = people.owner.do("POST", f"{book}/invitations", body)
    address = f"/api/invitations/{invitation['id']}"
    assert problem(people.guest.get(book)) == NOT_FOUND
    assert invitation in every_item(people.guest, "/api/invitations")
    assert ids(people.stranger, "/api/invitations") == []
    assert problem(people.stranger.ask("POST", f"{address}/acceptance")) == NOT_FOUND
    assert problem(people.stranger.ask("DELETE", address)) == NOT_FOUND

    assert people.guest.do("POST", f"{address}/acceptance")["role"] == "guest"
    assert problem(people.owner.ask("POST", f"{book}/invitations", body)) == (409, "already_member")
    people.guest.do("DELETE", f"{book}/members/{people.guest.subject}")
    assert problem(people.guest.ask("POST", f"{address}/acceptance")) == NOT_FOUND


@pytest.mark.parametrize("end", ["declined", "withdrawn", "replaced", "expired"])
def test_an_invitation_that_has_ended_gives_nothing(people, book, database, end):
    id = people.owner.do("POST", f"{book}/invitations", {"username": people.other.username, "role": "admin"})["id"]
    if end == "declined":
        people.other.do("DELETE", f"/api/invitations/{id}")
    elif end == "withdrawn":
        people.owner.do("DELETE", f"{book}/invitations/{id}")
    elif end == "replaced":
        people.owner.do("POST", f"{book}/invitations", {"username": people.other.username, "role": "guest"})
    else:
        database.groups.update_one({"_id": id_of(book)}, {"$set": {"invitations.0.expires_at": datetime.now(UTC)}})
    assert id not in ids(people.other, "/api/invitations")
    assert problem(people.other.ask("POST", f"/api/invitations/{id}/acceptance")) == NOT_FOUND


def test_what_cannot_be_offered_in_an_invitation(people, book, database):
    def invite(group, role):
        return problem(people.owner.ask("POST", f"{group}/invitations", {"username": "x", "role": role}))

    assert invite(book, "owner") == REFUSED
    assert invite(people.owner.create("/api/organisations"), "guest") == (422, "invalid_request")
    people.owner.do("POST", f"{book}/invitations", {"username": "y"})
    full = database.groups.find_one({"_id": id_of(book)})["invitations"] * MAX_INVITATIONS
    database.groups.update_one({"_id": id_of(book)}, {"$set": {"invitations": full}})
    assert invite(book, "guest") == (409, "limit_reached")


def test_a_team_gives_its_people_the_lesser_of_two_roles(people, book):
    team = people.owner.create("/api/teams")
    share = f"{book}/teams/{id_of(team)}"
    for role in ("admin", "member", "guest"):
        people.owner.bring_in(team, getattr(people, role), role)
    recipe = people.owner.create(f"{book}/recipes")

    def roles_through_the_team():
        return [getattr(people, name).do("GET", book)["role"] for name in ("admin", "member", "guest")]

    people.owner.do("PUT", share, {"role": "admin"})
    assert roles_through_the_team() == ["admin", "member", "guest"]
    people.owner.do("PUT", share, {"role": "member"})
    assert roles_through_the_team() == ["member", "member", "guest"]
    people.owner.do("PATCH", team, {"name": "Cellar"})
    assert every_item(people.guest, f"{book}/teams") == [{"team": id_of(team), "name": "Cellar", "role": "member"}]
    assert problem(people.admin.ask("PUT", share, {"role": "admin"})) == REFUSED
    assert id_of(book) in ids(people.guest, "/api/books")
    assert id_of(recipe) in ids(people.guest, "/api/recipes")

    people.owner.do("DELETE", f"{team}/members/{people.guest.subject}")
    assert problem(people.guest.get(book)) == NOT_FOUND
    assert id_of(recipe) not in ids(people.guest, "/api/recipes")
    people.owner.do("DELETE", share)
    assert problem(people.member.get(book)) == NOT_FOUND


def test_a_book_cannot_be_shared_with_a_hidden_team(people, book):
    for team in (id_of(people.other.create("/api/teams")), new_id()):
        assert problem(people.owner.ask("PUT", f"{book}/teams/{team}", {"role": "guest"})) == NOT_FOUND


def test_deleting_a_team_ends_its_roles_and_keeps_its_books(people, book):
    team = people.owner.create("/api/teams")
    people.owner.bring_in(team, people.member, "member")
    inside = people.owner.create(f"{team}/books")
    people.owner.do("PUT", f"{book}/teams/{id_of(team)}", {"role": "member"})
    people.owner.do("DELETE", team)
    assert people.owner.do("GET", inside)["parent"] is None
    assert people.owner.do("GET", f"{book}/teams")["items"] == []
    assert problem(people.member.get(inside)) == problem(people.member.get(book)) == NOT_FOUND


def test_deleting_a_book_deletes_its_recipes_and_brews(people, book, database):
    recipe = people.owner.create(f"{book}/recipes", name="Milk tea")
    brew = people.owner.do("POST", f"{recipe}/brews")
    assert (brew["name"], brew["by"]) == ("Milk tea", people.owner.username)
    assert people.owner.do("GET", f"{book}/brews")["items"] == [brew]
    people.owner.do("DELETE", book)
    assert database.recipes.find_one({"book": id_of(book)}) is database.brews.find_one({"_id": id_of(book)}) is None


def test_lists_hold_what_the_caller_may_see_on_full_pages(people):
    organisation = people.owner.create("/api/organisations")
    people.owner.bring_in(organisation, people.admin, "admin")
    people.owner.bring_in(organisation, people.member, "member")
    team = people.owner.create(f"{organisation}/teams")
    people.owner.bring_in(team, people.guest, "guest")
    books, recipes = [], []
    for count in (1, 0, 3):
        books.append(people.owner.create(f"{team}/books"))
        recipes += [id_of(people.owner.create(f"{books[-1]}/recipes")) for _ in range(count)]
        hidden = id_of(people.other.create(people.other.create("/api/books") + "/recipes"))

    teams = f"/api/teams?organisation={id_of(organisation)}"
    assert [ids(person, teams) for person in (people.admin, people.member)] == [[id_of(team)], []]
    assert ids(people.guest, f"/api/books?team={id_of(team)}&limit=2") == [id_of(book) for book in books]
    assert ids(people.admin, f"/api/books?team={id_of(team)}") == []
    assert ids(people.guest, f"{books[2]}/recipes?limit=2") == recipes[1:]
    across = ids(people.guest, "/api/recipes?limit=2")
    assert across[-4:] == recipes
    assert hidden not in across
    assert len(people.guest.do("GET", "/api/recipes?limit=3")["items"]) == 3
    for kind in ("organisations", "teams", "books", "recipes"):
        assert ids(people.stranger, f"/api/{kind}") == []


def test_a_role_in_one_book_reaches_no_recipe_of_another(people, book):
    recipe = id_of(people.owner.create(f"{book}/recipes"))
    borrowed = f"{people.other.create('/api/books')}/recipes/{recipe}"
    for request in [
        ("GET", borrowed),
        ("PUT", borrowed, {"name": "x"}),
        ("DELETE", borrowed),
        ("POST", f"{borrowed}/brews"),
    ]:
        assert problem(people.other.ask(*request)) == NOT_FOUND


def test_an_id_of_one_kind_is_nothing_under_another(people):
    team = people.owner.create("/api/teams")
    assert problem(people.owner.ask("POST", f"/api/organisations/{id_of(team)}/teams", {"name": "x"})) == NOT_FOUND


def test_a_hidden_book_answers_exactly_like_a_missing_one(system, stack, people, book):
    """On every route that the OpenAPI document has for a book, with a good body and with a bad one."""
    fill = {"recipe": id_of(people.owner.create(f"{book}/recipes")), "subject": people.owner.subject}
    fill |= {"team": new_id(), "invitation": people.owner.do("POST", f"{book}/invitations", {"username": "x"})["id"]}
    bodies = {"members": {"role": "guest"}, "teams": {"role": "guest"}, "invitations": {"username": "x"}}
    with system.http() as http:
        paths = http.get(system.url("policy", "tea") + "/openapi.json").json()["paths"]

    def answer(method, path, id, body):
        reply = people.stranger.ask(method.upper(), path.format(id=id, **fill), body)
        varying = ("date", "x-request-id", "traceparent", "x-envoy-upstream-service-time")
        headers = [(name, re.sub(r"dur=[\d.]+", "", value)) for name, value in reply.headers.multi_items()]
        return reply.status_code, reply.text, [header for header in headers if header[0] not in varying]

    routes = [(method, path) for path in paths if path.startswith("/api/books/{id}") for method in paths[path]]
    assert len(routes) > 15
    for method, path in routes:
        takes_body = "requestBody" in paths[path][method]
        good = bodies.get((path + "/").split("/")[4], {"name": "x"}) if takes_body else None
        hidden = answer(method, path, id_of(book), good)
        assert hidden == answer(method, path, new_id(), good), (method, path)
        assert hidden[0] == 404, (method, path)
        if takes_body:
            assert answer(method, path, id_of(book), [1]) == answer(method, path, new_id(), [1]), (method, path)


@pytest.mark.parametrize("name", [" ", "x" * 101, "a\0", {"$ne": None}], ids=["blank", "long", "NUL", "operator"])
def test_a_bad_name_is_refused(people, name):
    assert problem(people.owner.ask("POST", "/api/books", {"name": name})) == (422, "invalid_request")
