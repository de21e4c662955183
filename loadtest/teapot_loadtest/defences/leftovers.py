"""Names for throw-away users and clients, by which a later check finds those that a killed one left behind."""

import copy
import re
import secrets
import time

from teapot_loadtest.keycloak import KeycloakAdmin

_PREFIX = "teapot-check-"
_NAME = re.compile(rf"{_PREFIX}(\d{{10}})-[0-9a-f]{{8}}")
_ABANDONED_SECONDS = 15 * 60  # anything younger may belong to a check that still runs


def new_name() -> str:
    return f"{_PREFIX}{int(time.time())}-{secrets.token_hex(4)}"


def master(admin: KeycloakAdmin) -> KeycloakAdmin:
    """The same administrator and connection, at work on Keycloak's own realm."""
    twin = copy.copy(admin)
    twin.realm = "master"
    return twin


def remove(admin: KeycloakAdmin) -> None:
    clients = ("/clients", "clientId", {"clientId": _PREFIX, "search": "true"})
    users = ("/users", "username", {"username": _PREFIX})
    for realm, (path, field, query) in ((admin, users), (admin, clients), (master(admin), clients)):
        for found in realm.get(path, **query):
            if (name := _NAME.fullmatch(found[field])) and int(name[1]) < time.time() - _ABANDONED_SECONDS:
                realm.request("DELETE", f"{path}/{found['id']}")
