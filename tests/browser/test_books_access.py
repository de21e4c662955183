"""The recipe books say what the service knows about access."""

import re

import pytest
from playwright.sync_api import expect

from tests.support.books import Person, id_of

STACK = "policy"


@pytest.fixture
def people(system, admin, credentials, new_user):
    """`privileged`, who owns everything, and a new user."""
    with system.http(base_url=system.url(STACK)) as http:
        users = admin.find_user("privileged"), new_user("realm:tea_user")
        yield [Person(http, user.username, user.id, credentials(STACK, user.username)) for user in users]


def page_of(address):
    return address.removeprefix("/api")


def test_access_through_a_team_is_named_and_followed(visit, people, group_name):
    owner, friend = people
    team = owner.create("/api/teams", name=f"{group_name} team")
    book = owner.create(f"{team}/books", name=group_name)
    owner.bring_in(team, friend, "member")
    owner.bring_in(book, friend, "guest")

    tab = visit(STACK, page_of(book)).sign_in(friend.username)
    tab.provoke(404)
    heading = tab.page.locator(".heading")
    expect(heading).to_contain_text(re.compile(f"your role: member.*member through the team {group_name} team"))
    expect(tab.card("Shared with teams")).to_contain_text(f"belongs to the team {group_name} team")
    assert tab.audit() == []
    tab.button(f"Leave {group_name}").click()
    expect(tab.dialog).to_contain_text("This access stays: member through the team")
    tab.confirm("Leave")
    expect(tab.outcome).to_contain_text("This access stays")
    expect(tab.card("People")).to_be_focused()
    heading.get_by_role("link", name=f"{group_name} team").click()
    expect(tab.title).to_have_text(f"{group_name} team")

    # Two teams of one name, and an admin who lowers the share that makes them one.
    twins = [owner.create("/api/teams", name=f"{group_name} twin") for _ in range(2)]
    shared = owner.create("/api/books", name=f"{group_name} shared")
    for twin in twins:
        owner.bring_in(twin, friend, "admin")
    owner.do("PUT", f"{shared}/teams/{id_of(twins[0])}", {"role": "admin"})
    tab.go(page_of(shared))
    expect(tab.field("Team").get_by_text("twin")).to_have_text([f"{group_name} twin (#{twin[-5:]})" for twin in twins])
    tab.field("User name").fill("ada@example.com")
    tab.button("Invite").click()
    expect(tab.outcome).to_contain_text("whoever signs in with the user name ada@example.com. Nobody is notified")
    tab.field(f"Role of {group_name} twin").select_option("guest")
    tab.button("Change the role").click()
    expect(heading).to_contain_text("your role: guest")
    tab.expect_loaded()
    expect(tab.page.get_by_role("main").get_by_role("button")).to_have_count(0)


@pytest.mark.release
def test_hidden_contents_are_not_called_empty_and_deleting_says_what_becomes_of_them(visit, people, group_name):
    owner, friend = people
    organisation = owner.create("/api/organisations", name=group_name)
    owner.bring_in(organisation, friend, "admin")
    team = owner.create(f"{organisation}/teams", name=f"{group_name} team")
    owner.create(f"{team}/books", name=f"{group_name} book")

    tab = visit(STACK, page_of(team)).sign_in(friend.username)
    expect(tab.card("Recipe books")).to_contain_text("None that you may see")
    tab.button("Delete this team").click()
    expect(tab.dialog).to_contain_text("Its 1 recipe book will stay")
    tab.confirm("Cancel")
    owner.create(f"{team}/books", name=f"{group_name} later")
    tab.button("Delete this team").click()
    expect(tab.dialog).to_contain_text("Its 2 recipe books will stay")


def test_a_first_recipe_needs_no_tea_is_shown_and_survives_a_colleague(visit, people, group_name):
    owner, friend = people
    book = owner.create("/api/books", name=group_name)
    owner.bring_in(book, friend, "member")
    for _ in range(9):
        owner.create(f"{book}/recipes")

    tab = visit(STACK, page_of(book)).sign_in(friend.username)
    tab.provoke(412)
    tab.button("Add a recipe").click()
    tab.form("Save the recipe").get_by_label("Name").fill("Tenth")
    tab.button("Save the recipe").click()
    expect(tab.card("Recipes")).to_contain_text(re.compile("Tenth.*Page 1"))
    expect(tab.card("Recipes")).to_be_focused()

    tab.button("Edit Tenth").click()
    tab.field("Notes").fill("Mine")
    recipe = f"{book}/recipes/{owner.do('GET', f'{book}/recipes')['items'][-1]['id']}"
    owner.do("PUT", recipe, {"name": "Tenth", "milk": True})
    tab.button("Save the recipe").click()
    expect(tab.alert).to_contain_text("Somebody else has changed this")
    tab.button("Save the recipe").click()
    expect(tab.outcome).to_contain_text("Saved Tenth")
    assert owner.do("GET", recipe).items() >= {"tea": None, "notes": "Mine", "milk": True}.items()

    tab.field("Description").fill("Mine")
    owner.do("PATCH", book, {"description": "Theirs"})
    tab.button("Save").click()
    expect(tab.field("Description")).to_have_accessible_description(re.compile("Theirs"))
