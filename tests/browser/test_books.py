"""Recipe books, teams and organisations. The controls on show come from each reply's links."""

import re

import pytest
from playwright.sync_api import expect

from tests.browser.tab import PHONE

pytestmark = pytest.mark.slow


@pytest.fixture
def name(group_name):
    return group_name


def create(tab, kind, name):
    tab.field(f"Name of a new {kind}").fill(name)
    tab.button(f"Create the {kind}").click()
    expect(tab.title).to_have_text(name)


def invite(tab, username, role):
    form = tab.page.get_by_role("form", name="Invite")
    form.get_by_label("User name").fill(username)
    form.get_by_label("Role").select_option(role)
    tab.button("Invite").click()
    expect(tab.card("Invitations")).to_contain_text(username)


def give_role(tab, holder, role):
    tab.field(f"Role of {holder}").select_option(role)
    tab.button("Change the role").click()


@pytest.mark.parametrize("stack", ["policy", "opa"])
def test_a_book_is_shared_and_its_controls_follow_the_role(visit, new_user, name, stack):
    friend = new_user("realm:tea_user").username
    owner = visit(stack, "/books").sign_in("privileged")
    create(owner, "recipe book", name)
    owner.button("Add a recipe").click()
    owner.card("A new recipe").get_by_label("Name").fill("<i>Morning</i>")
    owner.field("Tea").fill("sencha")
    owner.button("Save the recipe").click()
    expect(owner.card("Recipes")).to_contain_text("<i>Morning</i>")

    theirs = visit(stack, owner.page.url.removeprefix(owner.url)).sign_in(friend)
    theirs.provoke(403, 404)
    expect(theirs.alert).to_contain_text("Not found")
    invite(owner, friend, "guest")
    theirs.page.get_by_role("banner").get_by_role("link", name="Recipe books").click()
    expect(theirs.card("Organisations")).to_contain_text("needs the paid plan")
    theirs.button(f"Accept {name}").click()
    expect(theirs.card("People")).to_contain_text("privileged")
    theirs.expect_loaded()
    expect(theirs.page.get_by_role("main").get_by_role("button")).to_have_text(["Leave"])

    owner.page.reload()
    give_role(owner, friend, "member")
    expect(owner.outcome).to_contain_text("is now member")
    theirs.page.reload()
    theirs.button("Brew <i>Morning</i>").click()
    expect(theirs.field("Latest brews")).to_contain_text(f"{friend} brewed <i>Morning</i>")
    expect(theirs.card("Invitations")).to_have_count(0)
    expect(theirs.button("Delete this book")).to_have_count(0)

    # A control left over from the old role is refused on the next request, with the same token.
    give_role(owner, friend, "guest")
    expect(owner.outcome).to_contain_text("is now guest")
    theirs.button("Brew <i>Morning</i>").click()
    expect(theirs.outcome).to_contain_text("You may not do that")
    expect(theirs.button("Brew <i>Morning</i>")).to_have_count(0)

    theirs.button(f"Leave {name}").click()
    theirs.confirm("Leave")
    expect(theirs.card("Recipe books")).to_contain_text("No recipe books yet")
    invite(owner, friend, "admin")
    theirs.page.reload()
    theirs.button(f"Decline {name}").click()
    expect(theirs.outcome).to_contain_text("You declined")

    owner.button("Edit <i>Morning</i>").click()
    owner.field("Notes").fill("Warm the pot")
    owner.button("Save the recipe").click()
    expect(owner.card("Recipes")).to_contain_text("Warm the pot")
    owner.button("Edit <i>Morning</i>").click()
    owner.button("Delete the recipe").click()
    owner.confirm("Delete")
    expect(owner.card("Recipes")).to_contain_text("No recipes yet")

    # The last owner stays, so there is no link to step down or to leave.
    expect(owner.field("Role of privileged")).to_have_count(0)
    expect(owner.button(f"Leave {name}")).to_have_count(0)
    owner.button("Delete this book").click()
    owner.confirm("Delete")
    expect(owner.outcome).to_contain_text(f"Deleted {name}")


def test_an_organisation_with_a_team_and_its_books_on_a_phone(visit, name):
    tab = visit("policy", "/books", viewport=PHONE).sign_in("privileged")
    create(tab, "organisation", name)
    create(tab, "team", f"{name} team")
    create(tab, "recipe book", f"{name} of the team")
    invite(tab, "guest", "admin")
    assert tab.audit() == []
    tab.button("Withdraw the invitation for guest").click()
    expect(tab.card("Invitations")).to_contain_text("No invitation is open")

    for above in (f"{name} team", name, "Recipe books"):
        tab.page.locator(".heading").get_by_role("link", name=above, exact=True).click()
    expect(tab.card("Teams")).to_contain_text(f"{name} team")
    assert tab.audit() == []
    create(tab, "recipe book", f"{name} of my own")
    tab.field("Team").select_option(label=f"{name} team")
    tab.button("Share").click()
    give_role(tab, f"{name} team", "guest")
    expect(tab.outcome).to_contain_text("is now guest")

    tab.button(f"Remove {name} team").click()
    expect(tab.card("Shared with teams")).to_contain_text("Not shared")

    tab.field("Description").fill("For rainy days")
    tab.button("Save").click()
    expect(tab.page.locator(".heading")).to_contain_text(re.compile("your role: owner.*For rainy days"))
