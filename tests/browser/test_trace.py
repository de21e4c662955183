"""The trace marks where a call came to an end, and the switch shows any configuration."""

import os
import re
import signal
import socket

import pytest
from playwright.sync_api import expect

from tests.browser.tab import PHONE
from tests.support import wait_until


def test_only_the_check_that_refused_is_marked(visit):
    tab = visit("client").sign_in("guest")
    tab.provoke(403)
    assert tab.order("sencha") == 403
    checks = tab.field("Checked by tea")
    expect(checks.locator(".bad")).to_have_text(["role failed"])
    expect(checks.locator(".good").first).to_have_text("signature")
    assert tab.audit() == []


@pytest.mark.release
def test_a_frozen_service_and_a_frozen_valkey_are_marked(visit, own_gateway):
    with socket.create_server(("127.0.0.1", 0)) as frozen:
        upstream = f"http://127.0.0.1:{frozen.getsockname()[1]}"
        site, valkey = own_gateway({"prefix": "/api/teas/frozen", "upstream": upstream})
        tab = visit(site.url).sign_in("user")
        tab.provoke(503, 504)
        tab.go("/teas/frozen")  # The gateway waits 30 s, and the SPA must wait longer.
        expect(tab.alert).to_contain_text(re.compile("A service is unavailable.*504"), timeout=60_000)
        expect(tab.hops.last).to_have_text(re.compile("upstream.*no answer"))

    tab.link("Kitchen").first.click()
    os.killpg(valkey.process.pid, signal.SIGSTOP)
    try:
        wait_until(lambda: tab.order("sencha") == 503)
    finally:
        os.killpg(valkey.process.pid, signal.SIGCONT)
    expect(tab.hops.last).to_contain_text(re.compile("gateway.*failed here"))
    expect(tab.field("Checked by gateway").locator(".bad")).to_have_text(["login failed"])


def test_the_exchange_at_keycloak_shows_at_both_hops(visit):
    tab = visit("token-exchange").sign_in("user")
    assert tab.order("sencha", milk=True) == 201
    for hop in ("gateway", "tea"):
        expect(tab.field(f"Checked by {hop}").locator(".good").last).to_have_text("exchange")


def test_a_configuration_of_any_name_fits_in_the_switch(visit):
    tab = visit("none", path=None, viewport=PHONE)
    own = "w" * 40
    demo = {"configurations": {own: tab.url, "constructor": "http://localhost:1"}, "descriptions": {own: "Ours"}}
    tab.page.route("**/auth/config", lambda route: route.fulfill(json={"name": own, "mode": "none", "demo": demo}))
    tab.go("/").page.get_by_role("button", name="Configuration").click()
    links = tab.page.get_by_role("navigation", name="Configurations").get_by_role("link")
    expect(links).to_have_text([f"{own} Ours", "constructor A configuration of your own."])
    assert tab.audit() == []
