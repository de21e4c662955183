"""Real Chromium against the running system."""

import asyncio
import secrets
import shutil
import subprocess
import sys
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.parse import quote

import pytest
from playwright.sync_api import Error, expect, sync_playwright

from gateway.tests.support.processes import Valkey
from gateway.tests.support.site import client_site
from teapot_loadtest.signin import DEMO_PASSWORD

pytest.register_assert_rewrite("tests.browser.tab")

from tests.browser.tab import WAIT_MS, Tab, kitchen_routes  # noqa: E402


def fetch_chromium():
    if subprocess.run([sys.executable, "-m", "playwright", "install", "chromium"], check=False).returncode:
        pytest.fail("No Chromium is on PATH, and Playwright could not download one. Install Chromium.", pytrace=False)


# Playwright's sync API keeps an event loop running in this thread. Ending it with this package lets async tests run.
@pytest.fixture(scope="package")
def chromium():
    expect.set_options(timeout=WAIT_MS)
    with sync_playwright() as playwright:
        on_path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
        if not on_path and not Path(playwright.chromium.executable_path).exists():
            fetch_chromium()
        browser = playwright.chromium.launch(executable_path=on_path)
        yield browser
        browser.close()


def close(context):
    """Chromium sometimes never confirms it, and `context.close()` has no time limit. The browser goes on working."""
    try:
        context._sync(asyncio.wait_for(context._impl_obj.close(reason=None), WAIT_MS / 1000))
    except TimeoutError:
        warnings.warn("Chromium did not close a browser context.", stacklevel=1)


@pytest.fixture
def visit(chromium, system):
    """`visit(stack, path)` opens the page in a browser of its own. An unexpected console error fails the test.

    `stack` can also be the address of a test's own gateway.
    """
    tabs = []

    def open_tab(stack, path="/", *, beside=None, **options):
        context = beside.page.context if beside else chromium.new_context(reduced_motion="reduce", **options)
        context.set_default_timeout(WAIT_MS)
        tabs.append(Tab(context.new_page(), stack if "://" in stack else system.url(stack)))
        if path is not None:
            tabs[-1].go(path)
        return tabs[-1]

    yield open_tab
    complaints = [complaint for tab in tabs for complaint in tab.complaints()]
    for tab in tabs:
        tab.page.unroute_all(behavior="ignoreErrors")  # a route still in flight would fail the next test
        with suppress(Error):  # Keycloak's sign-in form can reload itself, and would do so while it is being closed.
            tab.page.goto("about:blank")
    for context in {tab.page.context for tab in tabs}:
        close(context)
    assert complaints == []


@pytest.fixture
def api(system, credentials):
    """`api(stack, method, path, json=...)` calls a gateway beside the browser, as the administrator by default."""
    with system.http() as http:

        def call(stack, method, path, *, user="tea-admin", **options):
            return http.request(method, system.url(stack) + path, headers=credentials(stack, user), **options)

        yield call


@pytest.fixture
def tea_name(api):
    """`tea_name(stack, ending)` gives an unused name near the front of the shelf, and deletes that tea afterwards."""
    names = []

    def choose(stack, ending=""):
        names.append((stack, f"0 {secrets.token_hex(3)}{ending}"))
        return names[-1][1]

    yield choose
    for stack, name in names:
        api(stack, "DELETE", f"/api/teas/{quote(name, safe='')}")


@pytest.fixture
def group_name(api):
    """An unused name. What `privileged` made under it is deleted afterwards."""
    name = f"page {secrets.token_hex(4)}"
    yield name
    for stack in ("policy", "opa"):
        for kind in ("books", "teams", "organisations"):
            for group in api(stack, "GET", f"/api/{kind}?limit=100", user="privileged").json()["items"]:
                if group["name"].startswith(name):
                    api(stack, "DELETE", f"/api/{kind}/{group['id']}", user="privileged")


@pytest.fixture
def identity(api):
    return lambda method, path, **options: api("internal-token", method, f"/api/identity{path}", **options)


@pytest.fixture
def account_name(identity):
    """An unused name for a user and a role. Whatever took it is deleted afterwards."""
    name = f"page-{secrets.token_hex(4)}"
    yield name
    for user in identity("GET", f"/users?search={name}").json()["items"]:
        identity("DELETE", f"/users/{user['id']}")
    for identifier in (name, f"{name}-twin"):
        identity("DELETE", f"/roles/{identifier}")


@pytest.fixture
def account(identity, account_name):
    """`account(**fields)` makes a user at the identity service, with the demo password, and gives their address."""

    def make(**fields):
        user = {"username": account_name, "name": "Test Account", "role": "drinker", "password": DEMO_PASSWORD}
        return f"/users/{identity('POST', '/users', json=user | fields).raise_for_status().json()['id']}"

    return make


@pytest.fixture
def restored(identity):
    """`restored(path)` reads a setting, and puts it back after the test."""
    with ExitStack() as stack:

        def read(path):
            before = identity("GET", path).json()
            stack.callback(lambda: identity("PUT", path, json=before).raise_for_status())
            return before

        yield read


@pytest.fixture
def own_gateway(system, admin, tmp_path):
    """`own_gateway(*routes)` is a gateway in mode `client` whose Valkey and way to Keycloak a test may break."""
    with ExitStack() as stack:

        def start(*routes):
            valkey = stack.enter_context(Valkey(tmp_path))
            routes = [*routes, *kitchen_routes(system, "client")]
            return client_site(stack, system, admin, tmp_path, valkey, routes, demo={}, report_hops=True), valkey

        yield start
