"""All tabs agree on who is signed in, and say why a session has ended."""

from urllib.parse import parse_qs, urlsplit

import pytest
from playwright.sync_api import expect

from teapot_gateway.session._step_up import AT_ONCE_SECONDS
from teapot_loadtest.signin import DEMO_PASSWORD

SECURED = ["client", "resource-server"]
RELEASE = {"marks": pytest.mark.release}


@pytest.mark.parametrize("stack", SECURED)
def test_signing_out_clears_every_tab_and_the_next_user_shows_in_each(visit, stack):
    first = visit(stack).sign_in("user")
    second, away = visit(stack, beside=first), visit(stack, "/new-tea", beside=first)
    assert second.order("sencha") == 201
    second.link("Add a tea").click()
    for tab in (second, away):
        tab.field("Description").fill("Private")
    second.link("Demo accounts").click()
    away.page.goto("about:blank")

    first.sign_out()
    expect(first.page.get_by_role("main")).to_contain_text("here and at the identity provider")
    expect(second.alert).to_contain_text("You are signed out")
    for tab in (second, away):
        tab.page.go_back()
        expect(tab.title).to_have_text("Sign in to see this page")
        expect(tab.hops).to_have_count(0)
        assert "Private" not in tab.storage()

    first.sign_in("privileged")
    expect(second.alert).to_contain_text("You are now signed in as privileged")
    second.expect_signed_in("privileged")
    expect(second.field("Description")).to_have_value("")


def test_nothing_is_sent_in_the_name_of_somebody_who_signed_in_unannounced(visit, system):
    tab = visit("client", "/new-tea").sign_in("user")
    tab.field("Name").fill("Never stored")
    writes = []
    tab.page.on("request", lambda request: request.method == "PUT" and writes.append(request.url))
    # As after a sign-in that ends on a page of another application behind this gateway.
    cookies = [pair.partition("=") for pair in system.credentials("client", "tea-admin")["Cookie"].split("; ")]
    tab.page.context.add_cookies([{"name": name, "value": value, "url": tab.url} for name, _, value in cookies])

    tab.button("Add to the shelf").click()
    expect(tab.alert).to_contain_text("You are now signed in as tea-admin")
    expect(tab.outcome).to_contain_text("Nothing was sent")
    expect(tab.field("Name")).to_have_value("")
    assert writes == []


@pytest.mark.parametrize("stack", [pytest.param("client", **RELEASE), "resource-server"])
def test_a_sign_out_that_misses_the_provider_says_so_and_lets_nobody_in(visit, system, own_gateway, stack):
    site = own_gateway()[0] if stack == "client" else None
    tab = visit(site.url if site else stack).sign_in("user")
    tab.provoke("ERR_CONNECTION_REFUSED")

    def provider_is_down(down):
        if site:
            site.relay.away = down
        if down:
            tab.page.route(f"{system.issuer}/**", lambda route: route.abort("connectionrefused"))
        else:
            tab.page.unroute_all()

    provider_is_down(True)
    tab.sign_out()
    expect(tab.alert).to_contain_text("Signing out did not finish")
    expect(tab.page.get_by_role("main")).not_to_contain_text("here and at")
    assert tab.audit() == []

    provider_is_down(False)
    following = visit(tab.url, beside=tab)
    following.button("Sign in").click()
    expect(following.page.locator("#password")).to_be_visible()

    tab.button("Finish signing out").click()
    tab.page.locator("#kc-logout").click()
    expect(tab.page.get_by_role("main")).to_contain_text("here and at the identity provider")
    expect(tab.alert).to_have_count(0)


LOCK, UNLOCK = (("PATCH", "", {"state": state}) for state in ("LOCKED", "ACTIVE"))


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        pytest.param([("PATCH", "", {"role": "guest"})], "role", id="role"),
        pytest.param([LOCK], "locked", id="lock", **RELEASE),
        pytest.param([LOCK, UNLOCK], "administrator", id="unlock", **RELEASE),
        pytest.param([("POST", "/revocation", None)], "administrator", id="revocation", **RELEASE),
        pytest.param([("PUT", "/password", {"password": "other-leaf-77!"})], "administrator", id="password", **RELEASE),
        pytest.param([("DELETE", "/totp", None)], "administrator", id="phone", **RELEASE),
    ],
)
def test_an_administrator_ends_access_and_the_user_reads_why(visit, identity, account, account_name, changes, reason):
    address = account()
    tab = visit("internal-token").sign_in(account_name)
    tab.provoke(401)
    for method, below, body in changes:
        identity(method, address + below, json=body).raise_for_status()
    tab.order_until_refused()
    for _ in ("at once", "after a reload"):
        expect(tab.alert.first).to_contain_text("Your sign-in has ended")
        expect(tab.alert.first).to_contain_text(reason)
        expect(tab.page.get_by_role("main")).not_to_contain_text("/auth/login")
        tab.page.reload()


@pytest.mark.release
def test_a_locked_user_reads_why_where_the_spa_holds_the_tokens(visit, admin, new_user):
    user = new_user("realm:tea_user")
    tab = visit("introspection").sign_in(user.username)
    tab.provoke(400, 401)
    admin.request("PUT", f"/users/{user.id}", {"enabled": False})
    tab.order_until_refused()
    expect(tab.alert.first).to_contain_text("has locked your account")


@pytest.mark.release
@pytest.mark.parametrize("stack", ["client", "introspection"])
def test_a_page_whose_session_has_ended_can_be_cleared(visit, admin, new_user, stack):
    user = new_user("realm:tea_user")
    tab = visit(stack).sign_in(user.username)
    tab.provoke(400, 401)
    admin.sign_out(user)
    tab.order_until_refused()
    assert "sencha" in tab.storage()
    tab.button("Discard and sign out").click()
    expect(tab.title).to_have_text("Goodbye")
    assert "sencha" not in tab.storage()


@pytest.mark.parametrize("stack", [pytest.param("client", **RELEASE), "resource-server"])
def test_a_step_up_challenge_is_followed_once_and_keeps_the_draft(visit, stack):
    tab = visit(stack).sign_in("user")
    tab.provoke(401)
    # A service that no sign-in can satisfy.
    challenge = (
        'DPoP algs="ES256", Bearer error="insufficient_user_authentication", '
        'error_description="Stronger, please", acr_values="1 0", max_age=3600'
    )
    refusal = {"status": 401, "headers": {"WWW-Authenticate": challenge}, "json": {}}
    tab.page.route("**/api/cups", lambda route: route.fulfill(**refusal))
    asked = []
    tab.page.on("request", lambda request: "acr_values=" in request.url and asked.append(urlsplit(request.url)))

    def confirm():
        tab.page.locator("#password").fill(DEMO_PASSWORD)
        tab.page.locator("#kc-login").click()

    tab.order("sencha")
    confirm()
    expect(tab.outcome).to_contain_text("Please repeat it")
    expect(tab.field("Tea")).to_have_value("sencha")
    assert parse_qs(asked[0].query).items() >= {"acr_values": ["1 0"], "max_age": ["3600"]}.items()

    asked.clear()
    tab.expect_signed_in("user")
    tab.page.route("**/api/milk", lambda route: route.fulfill(**refusal))
    tab.order("sencha")
    expect(tab.alert).to_contain_text("a stronger or a newer sign-in")
    assert asked == []
    tab.page.wait_for_timeout(AT_ONCE_SECONDS * 1000)  # The gateway takes a quicker repeat for a loop.
    tab.button("Confirm who you are").click()
    confirm()
    expect(tab.card("The milk jug")).to_contain_text("a stronger or a newer sign-in")
    tab.expect_signed_in("user")
    assert len(asked) == 1
