"""Brewing, being refused, and keeping the shelf."""

import re
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from tests.browser.tab import PHONE

# What each hop is handed in a cup with milk: browser, gateway, tea, milk.
CREDENTIALS = {
    "client": ["session cookie", "session cookie", "access token", "access token"],
    "resource-server": ["key-bound token"] * 4,
    "none": ["no credential"] * 4,
    "internal-token": ["session cookie", "session cookie", "internal token", "internal token"],
}


@pytest.fixture
def jug(api):
    """`jug(stack, millilitres)` sets the stock until the test ends."""
    before = {}

    def fill(stack, millilitres):
        before.setdefault(stack, api(stack, "GET", "/api/milk").json())
        api(stack, "PUT", "/api/milk", json={"millilitres": millilitres}).raise_for_status()

    yield fill
    for stack, stock in before.items():
        api(stack, "PUT", "/api/milk", json=stock)


@pytest.mark.parametrize("stack", CREDENTIALS)
def test_brew_administer_and_see_each_hop(visit, api, jug, tea_name, stack):
    jug(stack, 500)
    tab = visit(stack)
    if stack != "none":
        tab.sign_in("tea-admin")

    tab.turn_to("sencha").button("Brew sencha with milk").click()
    expect(tab.outcome).to_contain_text("sencha")
    expect(tab.card("The milk jug")).to_contain_text("480 ml")
    expect(tab.hops.get_by_role("heading")).to_have_text(["browser", "gateway", "tea", "milk"])
    expect(tab.hops).to_contain_text(CREDENTIALS[stack])
    expect(tab.hops.last).to_contain_text("checked nothing" if stack == "none" else "signature")
    expect(tab.hops.last).to_contain_text(re.compile(r"\d\.\d ms"))
    cups = api(stack, "GET", "/api/admin").json()["cups"]
    expect(tab.card("Counts")).to_contain_text(f"cups brewed{cups:,}")

    tab.field("Fill to (ml)").fill("1250")
    tab.button("Refill").click()
    expect(tab.card("The milk jug")).to_contain_text("1,250 ml")

    name = tea_name(stack, " Grüner 茶 50%?#.js")
    tab.link("Add a tea").click()
    tab.field("Name").fill(name)
    tab.button("Add to the shelf").click()
    expect(tab.card("In the tin")).to_be_visible()
    expect(tab.page.locator(".last-call")).to_contain_text(re.compile("PUT.*201"))
    tab.page.reload()
    expect(tab.title).to_have_text(name)
    tab.field("Description").fill("Grassy")
    tab.field("Steep for (seconds)").fill("90")
    tab.button("Save").click()
    expect(tab.card("In the tin")).to_contain_text("1 min 30 s")
    address = f"/api/teas/{quote(name, safe='')}"
    assert api(stack, "GET", address).json()["description"] == "Grassy"

    tab.button("Delete").click()
    tab.confirm("Delete")
    expect(tab.title).to_have_text("The kitchen")
    assert api(stack, "GET", address).status_code == 404


@pytest.mark.parametrize("stack", ["client", "resource-server"])
def test_a_control_names_its_role_and_can_be_tried_anyway(visit, stack):
    tab = visit(stack)
    tab.provoke(401, 403)
    tab.page.get_by_role("button", name="/helloauth").click()
    expect(tab.outcome).to_contain_text("You are not signed in")
    expect(tab.hops.last).to_contain_text(re.compile("gateway.*refused here.*no credential"))

    tab.sign_in("user")
    expect(tab.turn_to("sencha").button("Brew sencha")).to_have_accessible_description("")
    special = tab.turn_to("silver-needle").button("Brew silver-needle")
    expect(special).to_have_accessible_description("Needs the role privileged_user or admin")
    special.click()
    expect(tab.outcome).to_contain_text(re.compile("You may not do that.*403"))
    expect(tab.hops.last).to_contain_text(re.compile("tea.*refused here"))

    expect(tab.card("Counts")).to_contain_text("Needs the role tea_admin")
    tab.button("Try anyway").click()
    expect(tab.card("Counts").get_by_role("alert")).to_contain_text("403")


@pytest.mark.slow
@pytest.mark.parametrize("stack", ["resource-server", "policy"])
def test_the_hints_agree_with_the_services(visit, api, stack):
    for user in ("guest", "client-admin") if stack == "resource-server" else ("privileged",):
        tab = visit(stack).sign_in(user)
        for card, method, path, body in [
            ("Counts", "GET", "/api/admin", None),
            ("Order by name", "POST", "/api/cups", {"tea": "sencha", "milk": False}),
            ("The milk jug", "PUT", "/api/milk", api(stack, "GET", "/api/milk").json()),
        ]:
            refused = api(stack, method, path, user=user, json=body).status_code == 403
            expect(tab.card(card).get_by_text("Needs the role")).to_have_count(int(refused))


def test_a_tea_named_like_html_shows_as_text(visit, api, tea_name):
    name = tea_name("none", '<img src=x onerror="alert(1)">')
    api("none", "PUT", f"/api/teas/{quote(name, safe='')}", json={"description": "<b>bold</b>"}).raise_for_status()
    tab = visit("none").turn_to(name)
    expect(tab.card("The shelf")).to_contain_text("<b>bold</b>")
    tab.link(name).click()
    expect(tab.title).to_have_text(name)
    tab.button(f"Brew {name}").click()
    expect(tab.outcome).to_contain_text(name)
    expect(tab.page.locator("img[src=x]")).to_have_count(0)


def test_paging_shows_every_tea_once_and_leads_back(visit, api, tea_name):
    for _ in range(7):
        api("none", "PUT", f"/api/teas/{quote(tea_name('none'))}", json={}).raise_for_status()
    names = [tea["name"] for tea in api("none", "GET", "/api/teas?limit=12").json()["items"]]
    tab = visit("none")
    shown = tab.card("The shelf").get_by_role("heading", level=3)
    expect(shown).to_have_text(names[:6])
    tab.button("Next").click()
    expect(shown).to_have_text(names[6:])
    tab.button("Previous").click()
    expect(shown).to_have_text(names[:6])
    expect(tab.button("Previous")).to_be_disabled()


def test_bad_input_is_explained_and_loses_nothing(visit, api, jug, tea_name):
    jug("none", 0)
    taken = tea_name("none", " first")
    first = api("none", "PUT", f"/api/teas/{quote(taken)}", json={}).json()
    tab = visit("none")
    tab.provoke(409, 412, 422)
    expect(tab.card("The milk jug")).to_contain_text("The jug is empty")
    assert tab.order("sencha", milk=True) == 409
    expect(tab.alert).to_contain_text("jug")
    assert tab.order("no such tea") == 201
    expect(tab.outcome).to_contain_text(re.compile("hot water", re.I))

    tab.link("Add a tea").click()
    tab.field("Description").fill("Kept")
    for name, reason in [(taken.upper(), "already"), ("..", "cannot be"), ("x" * 101, "100"), ("a/b", "cannot be")]:
        tab.field("Name").fill(name)
        tab.button("Add to the shelf").click()
        expect(tab.alert).to_contain_text(reason)
    expect(tab.field("Description")).to_have_value("Kept")
    assert api("none", "GET", f"/api/teas/{quote(taken)}").json() == first


@pytest.mark.slow
def test_a_service_that_is_away_gives_a_plain_message_and_keeps_what_was_typed(visit, system):
    tab = visit("none")
    tab.provoke(502, 503, "ERR_INTERNET_DISCONNECTED")
    expect(tab.card("The milk jug")).to_contain_text(re.compile(r"\d ml"))
    system.stop("none/milk")
    try:
        assert tab.order("sencha", milk=True) == 503
        expect(tab.alert).to_contain_text("A service is unavailable")
        expect(tab.hops.last).to_have_text(re.compile("milk.*no answer"))
        tab.page.reload()
        expect(tab.card("The milk jug").get_by_role("alert")).to_contain_text("A service is unavailable")
        expect(tab.field("Tea")).to_have_value("sencha")
    finally:
        system.start("none/milk")
    tab.button("Try again").click()
    expect(tab.card("The milk jug")).to_contain_text(re.compile(r"\d ml"))

    tab.page.context.set_offline(True)
    tab.button("Brew a cup").click()
    expect(tab.alert).to_contain_text("The gateway cannot be reached")


def test_loading_and_empty_states_and_hops_that_are_not_reported(visit):
    tab = visit("none", path=None)
    held = []
    tab.page.route("**/api/teas?*", lambda route: held.append(route))
    tab.go("/")
    expect(tab.card("The shelf").get_by_role("progressbar")).to_be_visible()
    expect(tab.card("The milk jug")).to_contain_text(re.compile(r"\d ml"))
    held[0].fulfill(json={"items": [], "next": None})
    expect(tab.card("The shelf")).to_contain_text("The shelf is empty")
    expect(tab.hops).to_have_count(1)
    expect(tab.card("What just happened")).to_contain_text("No hop reported")


def test_the_keyboard_is_enough(visit, api, tea_name):
    name = tea_name("none")
    tab = visit("none")
    keyboard = tab.page.keyboard

    def press(control):
        expect(control).to_be_visible()
        for _ in range(40):
            keyboard.press("Tab")
            if control.evaluate("element => element === document.activeElement"):
                return keyboard.press("Enter")
        pytest.fail(f"Tab never reaches {control}")

    press(tab.link("Skip to the content"))
    press(tab.link("Add a tea"))
    expect(tab.page.get_by_role("main")).to_be_focused()
    keyboard.press("Tab")
    keyboard.press("Tab")
    keyboard.type(name + "\n")
    press(tab.button("Delete"))
    expect(tab.page.get_by_role("dialog").get_by_role("button", name="Cancel")).to_be_focused()
    keyboard.press("Escape")
    expect(tab.button("Delete")).to_be_focused()
    assert api("none", "GET", f"/api/teas/{quote(name)}").status_code == 200


@pytest.mark.parametrize(
    "options", [{"color_scheme": "light"}, {"color_scheme": "dark", "viewport": PHONE}], ids=["desktop", "dark-phone"]
)
def test_axe_finds_nothing_and_nothing_overflows(visit, api, tea_name, options):
    name = tea_name("client", "W" * 90)
    api("client", "PUT", f"/api/teas/{quote(name)}", json={"special": True}).raise_for_status()
    tab = visit("client", **options)
    tab.provoke(403)
    tab.page.get_by_role("button", name="Configuration").click()
    assert tab.audit() == []
    tab.page.keyboard.press("Escape")
    assert tab.audit() == []

    tab.sign_in("user").turn_to(name)
    tab.button(f"Brew {name}").click()
    expect(tab.outcome).to_contain_text("403")
    assert tab.audit() == []
    tab.link(name).click()
    tab.button("Delete").click()
    assert tab.audit() == []
