"""The two ways to be signed in: the gateway's cookie, and the page's own tokens."""

import re
import time
from contextlib import contextmanager
from urllib.parse import parse_qs, urlsplit

import pytest
from playwright.sync_api import expect

from teapot_cli.configuration import configurations
from tests.browser.tab import JWT

SECURED = ["client", "resource-server"]
SHORT_LIFE = 3


@pytest.mark.parametrize("stack", SECURED)
def test_sign_in_by_a_deep_link_reload_and_sign_out(visit, system, stack):
    tab = visit(stack, path=None)
    requests = []
    tab.page.on("request", lambda request: requests.append(request.url))
    tab.go("/teas/sencha?from=mail")
    expect(tab.title).to_have_text("Sign in to see this page")

    tab.button("Sign in as privileged").click()
    expect(tab.page.locator("#username")).to_have_value("privileged")
    tab.give_password("privileged")
    tab.expect_signed_in("privileged")
    expect(tab.page).to_have_url(f"{tab.url}/teas/sencha?from=mail")
    expect(tab.field("Roles from the realm")).to_contain_text("tea_user")
    expect(tab.field("Roles from the client teapot-gateway")).to_contain_text("privileged_user")
    expect(tab.page.get_by_role("timer")).to_have_text(re.compile(r"expires in [45]:\d\d"))

    tab.page.reload()
    tab.button("Brew sencha").click()
    expect(tab.outcome).to_contain_text("sencha")
    assert not JWT.search(tab.storage())

    tab.sign_out()
    expect(tab.page).to_have_url(re.compile(re.escape(f"{tab.url}/goodbye")))
    tab.button("Sign in").click()
    expect(tab.page.locator("#password")).to_be_visible()
    assert {urlsplit(url).netloc for url in requests} == {urlsplit(tab.url).netloc, urlsplit(system.issuer).netloc}


def test_in_client_mode_no_token_reaches_a_script(visit):
    tab = visit("client", path=None)
    readable = []

    def read(route):
        reply = route.fetch()
        headers = {name: value for name, value in reply.headers.items() if name != "set-cookie"}
        readable.append(f"{route.request.url} {headers} {reply.text()}")
        route.fulfill(response=reply)

    tab.page.route(re.compile(r"/(api/|auth/(me|config|logout$))"), read)
    tab.go("/").sign_in("user")
    with tab.page.expect_response("**/api/milk"):  # The page reads the jug again, which must not meet the sign-out.
        assert tab.order("sencha", milk=True) == 201
    readable.append(tab.storage())
    assert [cookie["httpOnly"] for cookie in tab.page.context.cookies(tab.url) if "teapot" in cookie["name"]]
    assert "teapot" not in tab.page.evaluate("document.cookie")
    tab.sign_out()

    for path in ("/auth/config", "/auth/me", "/api/cups", "/auth/logout"):
        assert any(text.startswith(tab.url + path) for text in readable)
    assert [text for text in readable if JWT.search(text)] == []


def test_the_page_uses_pkce_and_keeps_its_tokens_in_memory(visit):
    tab = visit("resource-server")
    with tab.page.expect_request("**/openid-connect/auth?*") as authorization:
        tab.sign_in("user")
    query = parse_qs(urlsplit(authorization.value.url).query)
    assert (query["response_type"], query["code_challenge_method"]) == (["code"], ["S256"])
    with tab.page.expect_request("**/api/cups") as cup:
        assert tab.order("sencha") == 201
    assert JWT.search(cup.value.headers["authorization"])
    assert not JWT.search(tab.storage())
    assert "code=" not in tab.storage()


def test_the_spas_token_is_useless_without_a_key_that_no_script_can_copy(visit, system):
    tab = visit("resource-server", path=None)
    tab.page.add_init_script("""
        const sign = crypto.subtle.sign.bind(crypto.subtle);
        crypto.subtle.sign = (algorithm, key, data) => sign(algorithm, window.proofKey = key, data);
    """)
    tab.go("/").sign_in("user")
    with tab.page.expect_request("**/api/cups") as cup:
        assert tab.order("sencha", milk=True) == 201
    assert tab.page.evaluate("window.proofKey.extractable") is False
    assert tab.page.evaluate("indexedDB.databases()") == []

    sent = {name: cup.value.headers[name] for name in ("authorization", "dpop")}
    with system.http() as http:
        for headers in (sent, {"authorization": sent["authorization"].replace("DPoP", "Bearer")}):
            assert http.post(cup.value.url, json={"tea": "sencha"}, headers=headers).status_code == 401


@contextmanager
def short_lived_gateway_tokens(admin):
    client = admin.find_client("teapot-gateway")

    def set_life(seconds):
        admin.request("PUT", f"/clients/{client['id']}", {"attributes": {"access.token.lifespan": seconds}})

    set_life(str(SHORT_LIFE))
    try:
        yield
    finally:
        set_life(client["attributes"].get("access.token.lifespan", ""))


def give_short_lived_tokens(new_client, *tabs):
    """The page is told of a copy of its client whose tokens live for seconds. All else stays real."""
    client_id = new_client(attributes={"access.token.lifespan": str(SHORT_LIFE)})
    for tab in tabs:
        tab.page.route(
            "**/auth/config", lambda route: route.fulfill(json=route.fetch().json() | {"client_id": client_id})
        )


@pytest.mark.slow
def test_a_cookie_login_outlives_its_token(visit, admin):
    tab = visit("client")
    with short_lived_gateway_tokens(admin):
        tab.sign_in("user")
        first = tab.page.evaluate("fetch('/auth/me').then(reply => reply.json())")["expires_at"]
    assert first < time.time() + SHORT_LIFE + 1
    expect(tab.page.get_by_role("timer")).to_have_text(re.compile(r"expires in [45]:"))
    tab.page.wait_for_timeout(max(0, first + 1 - time.time()) * 1000)
    assert tab.order("sencha") == 201


@pytest.mark.slow
def test_two_tabs_renew_their_tokens_before_they_expire(visit, new_client):
    first = visit("resource-server", path=None)
    second = visit("resource-server", path=None, beside=first)
    give_short_lived_tokens(new_client, first, second)
    first.go("/").sign_in("user")
    second.go("/").expect_signed_in("user")

    # Twice each, with nobody at the keyboard: a refresh token is good for one use, so the second shows it was replaced.
    for tab in (first, second, first, second):
        with tab.page.expect_response(
            lambda reply: "grant_type=refresh_token" in (reply.request.post_data or "")
        ) as renewal:
            pass
        assert renewal.value.status == 200
    assert [first.order("sencha"), second.order("sencha")] == [201, 201]


@pytest.mark.parametrize("stack", [*SECURED, pytest.param("introspection", marks=pytest.mark.slow)])
def test_a_login_that_ends_in_mid_use_keeps_what_was_typed(visit, admin, new_user, new_client, tea_name, stack):
    user, name = new_user("realm:tea_admin"), tea_name(stack)
    tab = visit(stack, path=None)
    if stack == "resource-server":
        give_short_lived_tokens(new_client, tab)
    tab.go("/new-tea").sign_in(user.username)
    tab.field("Name").fill(name)
    tab.field("Description").fill("Half a thought")

    tab.provoke(400, 401)
    admin.sign_out(user)
    if stack == "resource-server":  # a token is good until it expires; the page learns when its renewal is refused
        expect(tab.button("Sign in again")).to_be_visible()
    tab.button("Add to the shelf").click()
    expect(tab.page.get_by_role("form").get_by_role("alert")).to_contain_text("Your sign-in has ended")

    tab.button("Sign in again").click()
    tab.give_password(user.username)
    expect(tab.field("Description")).to_have_value("Half a thought")
    tab.button("Add to the shelf").click()
    expect(tab.title).to_have_text(name)


def test_one_sign_in_and_the_page_go_through_every_configuration(visit, system):
    tab = visit("internal-token", "/identity").sign_in("tea-admin")

    def switch_to(stack):
        tab.page.get_by_role("button", name="Configuration").click()
        expect(tab.page.get_by_role("navigation", name="Configurations")).to_contain_text("its own shelf")
        tab.page.get_by_role("link", name=re.compile(f"^{stack} ")).click()

    switch_to("none")
    expect(tab.page).to_have_url(system.url("none") + "/")  # It has no /identity.
    expect(tab.page.get_by_role("note")).to_contain_text("Security is off")
    expect(tab.button("Sign in")).to_have_count(0)
    tab.turn_to("sencha").link("sencha").click()
    for stack in [name for name in configurations() if name != "none"]:
        switch_to(stack)
        expect(tab.page).to_have_url(system.url(stack) + "/teas/sencha")
        tab.expect_signed_in("tea-admin")
        expect(tab.card("In the tin")).to_be_visible()


def test_a_reload_stays_signed_in_where_frames_get_no_cookies(visit):
    tab = visit("resource-server", "/teas/sencha").sign_in("user")

    def answer_as_without_cookies(route):
        state = parse_qs(urlsplit(route.request.url).query)["state"][0]
        route.fulfill(status=302, headers={"Location": f"{tab.url}/silent.html?error=login_required&state={state}"})

    # Keycloak on localhost is the same site as the page, so this stands in for a provider on another one.
    tab.page.route(re.compile(r"openid-connect/auth\?.*silent\.html"), answer_as_without_cookies)
    with tab.page.expect_request("**/signed-in?*"):
        tab.page.reload()
    tab.expect_signed_in("user")
    expect(tab.title).to_have_text("sencha")


def test_the_page_moves_from_127_0_0_1_to_the_address_that_keycloak_knows(visit):
    tab = visit("resource-server", path=None)
    tab.page.goto(tab.url.replace("localhost", "127.0.0.1") + "/accounts", wait_until="commit")
    expect(tab.title).to_have_text("Who may do what")
    expect(tab.page).to_have_url(tab.url + "/accounts")


def test_a_callback_that_this_tab_never_asked_for_signs_nobody_in(visit):
    tab = visit("resource-server", "/signed-in?code=made-up&state=made-up")
    expect(tab.alert).to_contain_text("not started in this tab")
    expect(tab.page).to_have_url(tab.url + "/")
    expect(tab.button("Sign in")).to_be_visible()


def test_a_provider_that_is_away_is_named(visit, system):
    tab = visit("resource-server", path=None)
    tab.provoke("ERR_CONNECTION_REFUSED")
    tab.page.route(f"{system.issuer}/**", lambda route: route.abort("connectionrefused"))
    tab.go("/")
    expect(tab.alert).to_contain_text("The identity provider cannot be reached")
