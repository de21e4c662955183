"""The accounts of the crowd, in a realm that is thrown away after the run."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from teapot_loadtest.keycloak import KeycloakAdmin
from teapot_loadtest.signin import DEMO_PASSWORD

REQUESTS_PER_TOKEN = 4
_BATCH = 25  # Keycloak's import slows down with the size of a transaction


def account_name(number: int) -> str:
    return f"crowd-{number}"


@contextmanager
def cheap_passwords(admin: KeycloakAdmin) -> Iterator[None]:
    """Hashing 1,000 passwords properly takes minutes. Only the crowd may sign in meanwhile: a sign-in hashes anew."""
    before = admin.get("").get("passwordPolicy", "")
    admin.request("PUT", "", {"passwordPolicy": "hashAlgorithm(pbkdf2-sha256) and hashIterations(1)"})
    try:
        yield
    finally:
        admin.request("PUT", "", {"passwordPolicy": before})


def create_accounts(admin: KeycloakAdmin, people: int, roles: Sequence[str] | None = None) -> None:
    """Within `cheap_passwords`. Accounts that are there already stay as they are."""
    accounts = [_account(account_name(number), ["tea_user"] if roles is None else roles) for number in range(people)]
    for start in range(0, people, _BATCH):
        admin.request("POST", "/partialImport", {"ifResourceExists": "SKIP", "users": accounts[start : start + _BATCH]})


def _account(name: str, roles: Sequence[str]) -> dict[str, object]:
    return {
        "username": name,
        "enabled": True,
        "email": f"{name}@teapot.example",
        "emailVerified": True,
        "firstName": "Temporary",
        "lastName": "Account",
        "credentials": [{"type": "password", "value": DEMO_PASSWORD}],
        "realmRoles": list(roles),
    }
