"""A provider on another site than the SPA, as 127.0.0.1 and localhost are. Its hidden frame gets no cookies."""

from playwright.sync_api import expect

from gateway.tests.support.processes import Gateway, port
from tests.browser.tab import kitchen_routes


def test_a_reload_stays_signed_in_and_a_sign_out_stays_signed_out(visit, system, new_client, tmp_path):
    url = f"http://127.0.0.1:{(number := port())}"
    client = new_client(
        redirectUris=[f"{url}/signed-in", f"{url}/silent.html"],
        webOrigins=[url],
        attributes={"post.logout.redirect.uris": f"{url}/goodbye"},
    )
    settings = {
        "mode": "resource-server",
        "public_url": url,
        "provider": {"issuer": system.issuer, "audience": "teapot-api"},
        "client": {"id": client},
        "routes": kitchen_routes(system, "resource-server"),
        "demo": {},
    }
    with Gateway(tmp_path, settings, number):
        tab = visit(url, path=None)
        blocked = {"enableThirdPartyCookieRestriction": True}
        blocked |= {"disableThirdPartyCookieMetadata": True, "disableThirdPartyCookieHeuristics": True}
        devtools = tab.page.context.new_cdp_session(tab.page)
        devtools.send("Network.enable")
        devtools.send("Network.setCookieControls", blocked)
        tab.go("/teas/sencha").sign_in("user")

        with tab.page.expect_request("**/silent.html?error=login_required*"), tab.page.expect_request("**/signed-in?*"):
            tab.page.reload()
        tab.expect_signed_in("user").button("Brew sencha").click()
        expect(tab.outcome).to_contain_text("sencha")

        tab.sign_out()
        expect(tab.page.get_by_role("main")).to_contain_text("here and at the identity provider")
        tab.go("/").button("Sign in").click()
        expect(tab.page.locator("#password")).to_be_visible()
