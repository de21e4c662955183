"""Six throw-away people for the tests of the recipe books."""

import time
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from tests.support.books import Person
from tests.support.kitchen import every_item

NAMES = ("owner", "admin", "member", "guest", "stranger", "other")


@pytest.fixture(scope="session")
def accounts(system, admin):
    """`accounts()` gives each user with headers. Only `owner` has the paid plan, and nobody has a kitchen role."""
    with ExitStack() as stack:
        plans = {"owner": {"plan": ["paid"]}, "admin": {"plan": ["free"]}}
        users = {name: stack.enter_context(admin.temporary_user(attributes=plans.get(name, {}))) for name in NAMES}
        kept = SimpleNamespace(accounts=None, until=0)

        def signed_in():
            if time.monotonic() > kept.until:
                kept.until = time.monotonic() + 120
                kept.accounts = {name: (user, system.sign_in(user.username).headers) for name, user in users.items()}
            return kept.accounts

        yield signed_in


@pytest.fixture(scope="module", params=["policy", "opa"])
def stack(request):
    return request.param


@pytest.fixture(scope="module")
def people(system, accounts, stack):
    with system.http(base_url=system.url(stack)) as http:
        people = {name: Person(http, user.username, user.id, headers) for name, (user, headers) in accounts().items()}
        yield SimpleNamespace(**people)
        for person in people.values():
            for kind in ("books", "teams", "organisations"):
                for group in every_item(person, f"/api/{kind}"):
                    if group["role"] == "owner":
                        person.do("DELETE", f"/api/{kind}/{group['id']}")
