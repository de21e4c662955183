"""No edit is lost or applied unasked. All screens share one form, and the shelf shows it."""

from urllib.parse import quote

import pymongo
import pytest
from playwright.sync_api import expect

from tests.browser.tab import PHONE


@pytest.fixture
def tea(api, tea_name):
    """A new tea's page, and a colleague's way to call its address."""
    page = f"/teas/{quote(tea_name('none'))}"

    def colleague(method, body=None):
        return api("none", method, f"/api{page}", json=body)

    colleague("PUT", {"description": "Stored"}).raise_for_status()
    return page, colleague


def test_a_colleagues_change_or_deletion_is_told_and_not_undone(visit, tea):
    page, colleague = tea
    tab = visit("none", page, viewport=PHONE)
    tab.provoke(404, 412)
    tab.field("Description").fill("Mine")
    tab.field("Special").check()
    tab.field("Special").uncheck()  # What is put back is no edit.
    colleague("PUT", {"description": "Theirs", "special": True})
    tab.button("Save").click()
    expect(tab.alert).to_contain_text("Somebody else has changed this")
    assert colleague("GET").json()["description"] == "Theirs"
    expect(tab.field("Description")).to_have_value("Mine")
    expect(tab.field("Description")).to_have_accessible_description("Somebody else has set this to “Theirs”.")
    assert tab.audit() == []

    tab.button("Save").click()
    expect(tab.outcome).to_contain_text("Saved")
    expect(tab.alert).to_have_count(0)
    expect(tab.button("Save")).to_be_focused()
    assert colleague("GET").json().items() >= {"description": "Mine", "special": True}.items()

    colleague("PUT", {"description": "Worth keeping"})
    tab.button("Delete").click()
    tab.confirm("Delete")
    expect(tab.outcome).to_contain_text("Somebody else has changed this")
    expect(tab.card("In the tin")).to_contain_text("Worth keeping")

    tab.field("Description").fill("Too late")
    colleague("DELETE").raise_for_status()
    tab.button("Save").click()
    expect(tab.alert).to_contain_text("deleted meanwhile")
    expect(tab.field("Description")).to_have_value("Too late")
    assert colleague("GET").status_code == 404


def test_a_restored_draft_is_marked_with_what_has_changed_since_and_can_be_discarded(visit, tea):
    page, colleague = tea
    tab = visit("none", page)
    tab.field("Description").fill("Abandoned")
    expect(tab.form("Save").get_by_role("note")).to_have_count(0)
    colleague("PUT", {"description": "Newer"})
    tab.page.reload()
    expect(tab.form("Save").get_by_role("note")).to_contain_text("a draft that you have not saved")
    expect(tab.alert).to_contain_text("Somebody else has changed this")

    tab.cancel("Save")
    expect(tab.field("Description")).to_have_value("Newer")
    expect(tab.form("Save").locator(".notice")).to_have_count(0)
    assert "Abandoned" not in tab.storage()


def test_what_is_typed_during_a_slow_save_stays(visit, api, tea_name):
    name = tea_name("none")
    tab = visit("none", "/new-tea")
    tab.field("Name").fill(name)
    for verb, sent, later in [("Add to the shelf", "One", "One, two"), ("Save", "Three", "Three, four")]:
        release = tab.hold("PUT", "**/api/teas/*")
        tab.field("Description").fill(sent)
        tab.button(verb).click()
        tab.field("Description").fill(later)
        release()
        expect(tab.card("In the tin").get_by_text(sent, exact=True)).to_be_visible()
        expect(tab.button("Save")).to_be_enabled()
        expect(tab.field("Description")).to_have_value(later)
        expect(tab.alert).to_have_count(0)
    tab.button("Save").click()
    expect(tab.card("In the tin")).to_contain_text("Three, four")


def test_a_double_click_brews_one_cup_though_the_first_is_done_by_the_second_click(visit):
    tab = visit("none", "/teas/sencha")
    cups = []
    tab.page.on("request", lambda request: request.method == "POST" and cups.append(request.post_data_json))
    tab.button("Brew sencha with milk").click()
    expect(tab.outcome).to_contain_text("sencha")
    tab.page.mouse.down(click_count=2)
    tab.page.mouse.up(click_count=2)
    with tab.page.expect_response(lambda reply: reply.request.post_data_json == {"tea": "sencha", "milk": False}):
        tab.button("Brew sencha").click()
    assert [cup["milk"] for cup in cups] == [True, False]


def test_a_refusal_is_at_its_field(visit, tea):
    tab = visit("none", tea[0])
    tab.provoke(422)
    steep = tab.field("Steep for (seconds)")
    steep.fill("999999")
    tab.button("Save").click()
    expect(steep).to_be_focused()
    expect(steep).to_have_attribute("aria-invalid", "true")
    expect(tab.alert).to_contain_text("86")
    expect(steep).to_have_accessible_description(tab.alert.inner_text())
    expect(tab.form("Save")).not_to_contain_text("body.")
    assert tab.audit() == []


def test_back_returns_to_the_same_page_of_a_list_and_an_invisible_name_can_be_opened(visit, system, api, tea_name):
    for _ in range(6):
        api("none", "PUT", f"/api/teas/{quote(tea_name('none'))}", json={}).raise_for_status()
    # The service no longer takes such a name, but an earlier release did.
    unseen = {"_id": "\u200b", "name": "\u200b", "version": 1, "description": "", "steep_seconds": 1, "special": False}
    with pymongo.MongoClient(system.site.mongodb_url) as mongodb:
        mongodb["none-tea"].teas.replace_one({"_id": "\u200b"}, unseen, upsert=True)

    tab = visit("none").turn_to("U+200B")
    number = tab.page.get_by_role("navigation", name="Pages of teas").locator("span").inner_text()
    assert number != "Page 1"
    for go_back in (tab.page.go_back, tab.page.get_by_role("main").get_by_role("link", name="Kitchen").click):
        tab.link("U+200B").click()
        expect(tab.title).to_have_text("U+200B")
        go_back()
        expect(tab.card("The shelf")).to_contain_text(number)
    tab.link("U+200B").click()
    tab.button("Delete").click()
    tab.confirm("Delete")
    expect(tab.outcome).to_contain_text("Deleted U+200B")
