"""Real Chromium against the running system."""

import secrets
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import quote

import pytest
from playwright.sync_api import expect, sync_playwright

pytest.register_assert_rewrite("tests.browser.tab")

from tests.browser.tab import WAIT_MS, Tab  # noqa: E402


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


@pytest.fixture
def visit(chromium, system):
    """`visit(stack, path)` opens the page in a browser of its own. An unexpected console error fails the test."""
    tabs = []

    def open_tab(stack, path="/", *, beside=None, **options):
        context = beside.page.context if beside else chromium.new_context(reduced_motion="reduce", **options)
        context.set_default_timeout(WAIT_MS)
        tabs.append(Tab(context.new_page(), system.url(stack)))
        if path is not None:
            tabs[-1].go(path)
        return tabs[-1]

    yield open_tab
    complaints = [complaint for tab in tabs for complaint in tab.complaints()]
    for tab in tabs:  # a route still in flight would fail the next test
        tab.page.unroute_all(behavior="ignoreErrors")
    for context in {tab.page.context for tab in tabs}:
        context.close()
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
