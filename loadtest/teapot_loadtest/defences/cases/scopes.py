"""A client that asks for more than its scopes allow, for a subject whose roles would allow it."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import httpx

from teapot_loadtest.defences import leftovers
from teapot_loadtest.defences.case import Attempt, Group, pair
from teapot_loadtest.defences.decoys import audience_mappers
from teapot_loadtest.defences.doors import Door, audience_of, exchanged
from teapot_loadtest.defences.lab import Lab
from teapot_loadtest.defences.oauth import SetupError, expect
from teapot_loadtest.defences.target import Client, Target

READ, WRITE = "tea_read", "tea_write"

group = Group("Access")


@contextmanager
def machine_client(lab: Lab, *scopes: str) -> Iterator[Client]:
    """Its service account is an administrator, so that only a scope can be what it lacks."""
    page, name, secret = lab.admin.find_client(lab.page.id), leftovers.new_name(), secrets.token_hex(16)
    mappers = [each for each in page["protocolMappers"] if each["name"] != "client_id"]
    if lab.service_audiences:  # These services read roles from the claim that an exchange gives.
        of_tea = lab.admin.find_client(audience_of("tea"))["protocolMappers"]
        mappers += [each for each in of_tea if each["name"] == "kitchen_roles"]
    client = {
        "clientId": name,
        "secret": secret,
        "serviceAccountsEnabled": True,
        "standardFlowEnabled": False,
        "attributes": {"access.token.header.type.rfc9068": "true"},
        "protocolMappers": [each | {"id": None} for each in (*mappers, *audience_mappers(*lab.service_audiences))],
        "defaultClientScopes": ["basic", "profile", "roles", "service_account", *scopes],
    }
    # Only an import can name the account, and the identity service ignores those with Keycloak's own names.
    account = {
        "username": name,
        "serviceAccountClientId": name,
        "enabled": True,
        "realmRoles": ["tea_admin"],
        "attributes": {"teapot_role": ["administrator"], "teapot_type": ["APP"]},
    }
    lab.admin.request("POST", "/partialImport", {"ifResourceExists": "FAIL", "clients": [client], "users": [account]})
    try:
        yield Client(name, "", secret=secret)
    finally:
        lab.admin.request("DELETE", f"/clients/{lab.admin.find_client(name)['id']}")


def machine_token(lab: Lab, target: Target, *scopes: str) -> str:
    """It asks for no scope, as a client would that hopes to be rid of its limit."""
    client = lab.once(("machine", scopes), lambda: lab.keep(machine_client(lab, *scopes)))
    form, key = {"grant_type": "client_credentials"}, lab.key if target.trade else None
    issued = expect(lab.provider.post("token", client, form, key)).json()
    if not set(scopes) <= set(issued["scope"].split()):
        raise SetupError(f"Keycloak's realm lacks the scope {' or '.join(scopes)}")
    return str(issued["access_token"])


def doors_for(lab: Lab, target: Target, token: str, tea: str) -> list[Door]:
    def door(service: str, url: str) -> Door:
        return Door(service, url, exchanged(lab, target, service, token) if target.trade else token, "", lab.http)

    at_services = [door("tea", f"{target.tea}/api/teas/{tea}"), door("milk", f"{target.milk}/api/milk")]
    if target.has_cookie and not target.trade:  # its gateway takes no token
        return at_services
    key = lab.key if target.trade else None
    return [Door("gateway", f"{target.gateway}/api/teas/{tea}", token, "", lab.http, key), *at_services]


def write(door: Door, body: object) -> httpx.Response:
    return door.http.put(door.url, json=body, headers=door.headers(door.token, "PUT"))


@group.case("A write with only the scope to read", "RFC 6750 §3.1")
def missing_scope(lab: Lab, target: Target) -> Iterator[Attempt]:
    tea = leftovers.new_name()
    readers = doors_for(lab, target, machine_token(lab, target, READ), tea)
    writers = doors_for(lab, target, machine_token(lab, target, READ, WRITE), tea)
    try:
        for reader, writer in zip(readers, writers, strict=True):
            # The jug is set to what it holds.
            body = expect(reader.show(reader.token)).json() if reader.where == "milk" else {}
            good, bad = write(writer, body), write(reader, body)
            expect(reader.show(reader.token))
            attempt = pair(reader.where, good, bad, (403,))
            names_the_scope = f'scope="{WRITE}"' in bad.headers.get("WWW-Authenticate", "")
            yield replace(attempt, refused=attempt.refused and names_the_scope)
    finally:
        lab.http.delete(writers[0].url, headers=writers[0].headers(writers[0].token, "DELETE"))
