"""Step-up and logouts in Chromium, at the real Keycloak, set up as docs/sessions.md says."""

import json
import secrets
import threading
import time
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from cryptography.hazmat.primitives.hashes import SHA1
from cryptography.hazmat.primitives.twofactor.totp import TOTP
from playwright.sync_api import expect

from gateway.tests.support.processes import Gateway, port, secret_file
from gateway.tests.support.relay import claims_of
from teapot_loadtest.signin import DEMO_PASSWORD
from tests.browser import conftest as browser_tests
from tests.browser.tab import Tab
from tests.support import wait_until

pytestmark = pytest.mark.slow

# For this file only: while Playwright runs, its event loop keeps later tests from starting theirs.
chromium = pytest.fixture(browser_tests.chromium.__wrapped__, name="chromium", scope="module")

PHONE_SECRET = "a phone's own secret"


def add_step(admin, parent, requirement, *, provider=None, flow=None, config=None):
    steps = f"/authentication/flows/{parent}/executions"
    if flow:
        admin.request("POST", f"{steps}/flow", {"alias": flow, "type": "basic-flow"})
    else:
        admin.request("POST", f"{steps}/execution", {"provider": provider})
    step = [each for each in admin.get(steps) if each["level"] == 0][-1]
    admin.request("PUT", steps, step | {"requirement": requirement})
    if config:
        admin.request("POST", f"/authentication/executions/{step['id']}/config", {"alias": parent, "config": config})


@pytest.fixture(scope="module")
def step_up_client(admin):
    """The fields of a client whose flow asks for a password at level 1, and for TOTP too at level 2."""
    name = f"step-up-{secrets.token_hex(4)}"
    made = admin.request("POST", "/authentication/flows", {"alias": name, "providerId": "basic-flow", "topLevel": True})
    flow_id = made.headers["Location"].rpartition("/")[2]
    try:
        add_step(admin, name, "ALTERNATIVE", provider="auth-cookie")
        add_step(admin, name, "ALTERNATIVE", flow=f"{name}-forms")
        for level, max_age, form in ((1, 36_000, "auth-username-password-form"), (2, 0, "auth-otp-form")):
            config = {"loa-condition-level": str(level), "loa-max-age": str(max_age)}
            add_step(admin, f"{name}-forms", "CONDITIONAL", flow=f"{name}-{level}")
            add_step(
                admin, f"{name}-{level}", "REQUIRED", provider="conditional-level-of-authentication", config=config
            )
            add_step(admin, f"{name}-{level}", "REQUIRED", provider=form)
        yield {
            "authenticationFlowBindingOverrides": {"browser": flow_id},
            "attributes": {"acr.loa.map": json.dumps({"password": 1, "totp": 2})},
        }
    finally:
        admin.request("DELETE", f"/authentication/flows/{flow_id}")


@pytest.fixture
def user(new_user):
    device = {"subType": "totp", "digits": 6, "period": 30, "algorithm": "HmacSHA1"}
    otp = {"type": "otp", "secretData": json.dumps({"value": PHONE_SECRET}), "credentialData": json.dumps(device)}
    return new_user("realm:tea_user", credentials=[{"type": "password", "value": DEMO_PASSWORD}, otp]).username


@pytest.fixture
def visit(system, admin, folder, chromium, step_up_client):
    """`visit(mode, routes)` starts a gateway with a client of its own, and gives a tab."""
    with ExitStack() as stack:

        def start(mode, routes, attributes=None, **settings):
            url = f"http://localhost:{(number := port())}"
            attributes = {name: value.format(url=url) for name, value in (attributes or {}).items()}
            attributes |= {"post.logout.redirect.uris": f"{url}/goodbye", "backchannel.logout.url": ""}
            fields = step_up_client | {"redirectUris": [f"{url}/*"], "frontchannelLogout": True}
            fields["attributes"] = fields["attributes"] | attributes
            like = "teapot-gateway" if mode == "client" else "teapot-page"
            client = {"id": stack.enter_context(admin.temporary_client(like, **fields))}
            if mode == "client":
                client |= {"private_key_file": str(system.folder.secret("teapot-gateway.pem")), "pushed_requests": True}
                settings["login"] = {"key_file": secret_file(folder, f"{number}.key"), "frontchannel_logout": True}
                settings["login"]["recheck_seconds"] = 1
            provider = {"issuer": system.issuer, "audience": "teapot-api"}
            settings |= {"mode": mode, "provider": provider, "client": client, "routes": routes}
            stack.enter_context(Gateway(folder, settings, number))
            return Tab(stack.enter_context(chromium.new_context()).new_page(), url)

        yield start


class Demanding(BaseHTTPRequestHandler):
    def do_GET(self):
        acr = claims_of(self.headers["authorization"].split()[1])["acr"]
        wanted = {"/totp": acr != "totp" and "totp", "/never-content": "password"}.get(self.path)
        self.send_response(401 if wanted else 200)
        if wanted:
            challenge = f'Bearer error="insufficient_user_authentication", acr_values="{wanted}"'
            self.send_header("www-authenticate", challenge)
        self.send_header("content-type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps({"target": self.path}).encode())


@contextmanager
def demanding_service():
    with ThreadingHTTPServer(("127.0.0.1", 0), Demanding) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


def give_code(tab):
    expect(tab.page.locator("#otp")).to_be_visible()
    expect(tab.page.locator("#password")).to_have_count(0)
    tab.page.locator("#otp").fill(TOTP(PHONE_SECRET.encode(), 6, SHA1(), 30).generate(time.time()).decode())
    tab.page.locator("#kc-login").click()


def expect_served(tab, target):
    tab.page.wait_for_url(tab.url + target)
    assert json.loads(tab.page.locator("pre").inner_text())["target"] == target


def sign_in_at(tab, target, user):
    tab.page.goto(tab.url + target)
    tab.give_password(user)
    expect_served(tab, target)


def test_a_password_opens_one_route_and_another_asks_for_totp(visit, upstream, user):
    demands = {"/": {}, "/pay": {"acr_values": ["totp"]}, "/vault": {"acr_values": ["hardware-key"]}}
    tab = visit("client", [{"prefix": prefix, "upstream": upstream.url} | rule for prefix, rule in demands.items()])
    sign_in_at(tab, "/shop", user)

    assert tab.page.goto(f"{tab.url}/vault").status == 403  # Keycloak does not know this level.
    expect(tab.title).to_have_text("That sign-in was not enough")
    tab.page.goto(f"{tab.url}/shop")
    expect_served(tab, "/shop")

    tab.page.goto(f"{tab.url}/pay?order=1")
    give_code(tab)
    expect_served(tab, "/pay?order=1")

    def expiry():
        return tab.page.request.get(f"{tab.url}/auth/me").json()["expires_at"]

    before = expiry()
    wait_until(lambda: expiry() > before)  # The level outlasts a refresh.
    assert tab.page.request.get(f"{tab.url}/pay").status == 200


@pytest.mark.release
def test_a_services_own_challenge_is_followed_but_not_for_ever(visit, user):
    with demanding_service() as service:
        tab = visit("client", [{"prefix": "/", "upstream": service}])
        sign_in_at(tab, "/shop", user)
        tab.page.goto(f"{tab.url}/totp")
        give_code(tab)
        expect_served(tab, "/totp")

        assert tab.page.goto(f"{tab.url}/never-content").status == 403
        expect(tab.title).to_have_text("That sign-in was not enough")


@pytest.mark.parametrize("mode", [pytest.param("client", marks=pytest.mark.release), "resource-server"])
def test_the_spa_shows_the_shelf_for_a_password_and_asks_for_totp_to_brew(visit, system, user, mode):
    kitchen = system.url("resource-server")  # It takes this client's tokens, and leads to the real services.
    routes = [{"prefix": prefix, "upstream": kitchen} for prefix in ("/api", "/hellotea", "/listteas")]
    tab = visit(mode, [*routes, {"prefix": "/api/cups", "upstream": kitchen, "acr_values": ["totp"]}], demo={})
    tab.go("/").sign_in(user)
    expect(tab.card("The shelf").get_by_role("link").first).to_be_visible()

    assert tab.order("sencha") == 401
    give_code(tab)
    tab.expect_signed_in(user)
    assert tab.order("sencha") in (200, 201)


@pytest.mark.release
def test_a_sign_in_that_is_too_old_asks_for_the_password_again(visit, upstream, user):
    tab = visit("client", [{"prefix": "/", "upstream": upstream.url, "max_age_seconds": 5}])
    sign_in_at(tab, "/shop", user)
    wait_until(lambda: tab.page.request.get(f"{tab.url}/shop").status == 401, timeout=30)  # in spite of refreshes
    tab.page.goto(f"{tab.url}/shop?again")
    tab.page.locator("#password").fill(DEMO_PASSWORD)
    tab.page.locator("#kc-login").click()
    expect_served(tab, "/shop?again")


@pytest.mark.release
def test_keycloaks_frame_ends_the_session(visit, upstream, system, user):
    front = {"frontchannel.logout.url": "{url}/auth/frontchannel-logout"}
    tab = visit("client", [{"prefix": "/", "upstream": upstream.url}], front)
    sign_in_at(tab, "/shop", user)
    tab.page.goto(f"{system.issuer}/protocol/openid-connect/logout")
    with tab.page.expect_response("**/auth/frontchannel-logout?*") as framed:
        tab.page.locator("#kc-logout").click()
    assert (framed.value.status, framed.value.frame.parent_frame) == (200, tab.page.main_frame)
    assert tab.page.request.get(f"{tab.url}/auth/me").json()["reason"] == "frontchannel_logout"
