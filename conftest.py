"""Fixtures for every test that needs the running system."""

import os
import signal
import time
from contextlib import ExitStack

import pytest

QUICK_WITH_SYSTEM = (
    "gateway/",
    "libs/",
    "milk-service/",
    "examples/own-service/",
    "tests/browser/test_cross_origin.py",
    "tests/test_docs.py",
    "tests/test_plain_uvicorn.py",
)
"""These need only the default configurations. Any other test that needs the system is slow, and gets them all."""


def pytest_configure():
    # A shell's background job ignores SIGINT and hands that on, so the tests of Ctrl-C could not send it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # The tests start many short-lived servers: Python's should share compiled code, and Java's compile less.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    os.environ.setdefault("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1")


def needs_system(item):
    return "system" in getattr(item, "fixturenames", ())


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(items):
    """Each worker that needs a system starts one, so those tests go in one group. Other files stay whole.

    In one process, the files that need no system go first.
    """
    sharing = {item.path for item in items if needs_system(item)}
    for item in items:
        if needs_system(item) and not item.nodeid.startswith(QUICK_WITH_SYSTEM):
            item.add_marker(pytest.mark.slow)
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group("system" if needs_system(item) else item.path.stem))
    yield
    items.sort(key=lambda item: item.path in sharing)


def pytest_collection_finish(session):
    """Fetch and build the servers now, or the first test's time limit would have to cover that."""
    if any(map(needs_system, session.items)) and not session.config.option.collectonly:
        from tests.support import servers

        servers.fetch()


@pytest.fixture(scope="session")
def system(request, tmp_path_factory):
    """A system on ports and data of its own. TEAPOT_TEST_DATA_DIR names a running one to use instead."""
    from teapot_cli.configuration import configurations
    from teapot_cli.system import System
    from tests.support import free_port

    if attached := os.environ.get("TEAPOT_TEST_DATA_DIR"):
        system = System(attached)
        assert system.running, f"nothing runs from {attached}"
        yield system
        return
    system = System(tmp_path_factory.mktemp("system"))
    every = any(needs_system(item) and item.get_closest_marker("slow") for item in request.session.items)
    system.up(list(configurations()) if every else None, port=free_port(), brief=True)
    yield system
    system.down()


@pytest.fixture(scope="session")
def admin(system):
    """Keycloak's admin API."""
    with system.admin() as admin:
        yield admin


@pytest.fixture
def new_user(admin):
    """`new_user("realm:tea_user", ...)` makes a user with the demo password, who is deleted after the test."""
    with ExitStack() as stack:
        yield lambda *roles, **fields: stack.enter_context(admin.temporary_user(*roles, **fields))


@pytest.fixture
def new_client(admin):
    """`new_client(like="teapot-page", **changes)` makes a client, deleted after the test, and gives its id."""
    with ExitStack() as stack:
        yield lambda like="teapot-page", **fields: stack.enter_context(admin.temporary_client(like, **fields))


@pytest.fixture(scope="session")
def credentials(system):
    """`credentials(stack, username)` gives the headers for that stack's gateway; `stack=None` a bearer token's.

    A sign-in is slow, so these are shared between tests: do not sign them out.
    """
    kept = {}

    def headers(stack, username):
        if stack and system.mode(stack) == "resource-server":
            stack = None
        found, renew_at = kept.get((stack, username), (None, 0))
        if time.monotonic() > renew_at:
            found = system.credentials(stack, username) if stack else system.sign_in(username).headers
            kept[stack, username] = found, time.monotonic() + 120
        return dict(found)

    return headers
