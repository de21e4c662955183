"""Brings Keycloak in line with the realm files, through the admin API.

Keycloak's own import skips a realm that exists, so it could follow neither a new port nor a new client. Here settings,
clients, scopes and roles are set to what the files say. People are only ever added: an existing account keeps its
password, state and roles. Every step can be repeated, so an interrupted run is finished by the next one.

A project's realm is different: its attribute `teapot.accounts` names the accounts that the project file owns. Those get
exactly the file's realm roles and attributes, and one that the file no longer has is deleted.
"""

import hashlib
import json
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import httpx

from teapot_identity.realm.document import Json, RealmError, merge
from teapot_identity.realm.settings import AdminSettings, Settings
from teapot_runtime.files import read_secret

_FINGERPRINT = "teapot.fingerprint"
_OWNED_ACCOUNTS = "teapot.accounts"
_APPLIED_APART = {"clients", "clientScopes", "roles", "users", "userProfile", "identityProviders"}


class _Admin:
    def __init__(self, http: httpx.Client, settings: AdminSettings, realm: str) -> None:
        self._http, self._settings, self._realm = http, settings, realm

    def sign_in(self) -> None:
        credentials = (self._settings.admin_client_id, read_secret(self._settings.admin_secret_file))
        deadline = time.monotonic() + self._settings.wait_seconds
        while True:
            try:
                reply = self._http.post(
                    "/realms/master/protocol/openid-connect/token",
                    data={"grant_type": "client_credentials"},
                    auth=credentials,
                )
                if reply.status_code != 503:
                    break
            except httpx.ConnectError:
                if time.monotonic() > deadline:
                    raise
            if time.monotonic() > deadline:
                raise RealmError(f"Keycloak was not ready within {self._settings.wait_seconds:.0f} s")
            time.sleep(0.2)
        if not reply.is_success:
            raise RealmError(self._why_refused(reply))
        self._http.headers["Authorization"] = f"Bearer {reply.json()['access_token']}"

    def _why_refused(self, reply: httpx.Response) -> str:
        if reply.status_code == 403 and "HTTPS required" in reply.text:
            return (
                "Keycloak's master realm demands HTTPS from this address. Give TEAPOT_KEYCLOAK_URL (keycloak.url in "
                "the chart) as https://, or change that realm's setting 'Require SSL'."
            )
        if reply.status_code in (400, 401):
            return f"Keycloak refused {self._settings.admin_secret_file} with status {reply.status_code}"
        return f"{reply.url.path} answered {reply.status_code}. Is TEAPOT_KEYCLOAK_URL the address of Keycloak?"

    def call(self, method: str, path: str, body: Any = None, *, allow: int = 0, **params: str) -> Any:
        """The reply's JSON; None if it is empty or has the status `allow`."""
        url = path if path.startswith("/admin") else f"/admin/realms/{self._realm}{path}"
        reply = self._http.request(method, url, json=body, params=params)
        if reply.status_code == 401:  # the master realm's tokens last one minute
            self.sign_in()
            reply = self._http.request(method, url, json=body, params=params)
        if reply.status_code == allow:
            return None
        if not reply.is_success:
            raise RealmError(f"Keycloak answered {method} {url} with {reply.status_code}: {reply.text[:300]}")
        return reply.json() if reply.content else None


@contextmanager
def signed_in(settings: AdminSettings, realm: str) -> Iterator[_Admin]:
    trust = ssl.create_default_context(cafile=settings.ca_file)
    with httpx.Client(base_url=settings.keycloak_url, verify=trust, timeout=120, trust_env=False) as http:
        admin = _Admin(http, settings, realm)
        admin.sign_in()
        yield admin


def apply(realm: Json, settings: Settings) -> bool:
    """Whether anything had to be done."""
    fingerprint = hashlib.sha256(json.dumps(realm, sort_keys=True, default=str).encode()).hexdigest()
    own_settings = {key: value for key, value in realm.items() if key not in _APPLIED_APART}
    with signed_in(settings, realm["realm"]) as admin:
        present = admin.call("GET", "", allow=404)
        if present is None:
            admin.call("POST", "/admin/realms", own_settings)
            admin.sign_in()  # the earlier token has no rights in the new realm
        elif present.get("attributes", {}).get(_FINGERPRINT) == fingerprint:
            return False

        if profile := realm.get("userProfile"):
            admin.call("PUT", "/users/profile", merge(admin.call("GET", "/users/profile"), profile))
        client_ids = _apply_clients(admin, realm["clients"])
        # Before any role: a new client has no rights while it lacks the scope that is to limit them.
        _apply_scopes(admin, realm.get("clientScopes", []), realm["clients"], client_ids)
        _apply_roles(admin, realm.get("roles", {}), client_ids)
        for user in realm["users"]:
            _apply_user(admin, user, client_ids)
        if _OWNED_ACCOUNTS in realm.get("attributes", {}):
            earlier = (present or {}).get("attributes", {}).get(_OWNED_ACCOUNTS, "")
            _align_accounts(admin, realm["users"], earlier.split())
        for provider in realm.get("identityProviders", []):
            admin.call("POST", "/identity-provider/instances", provider, allow=409)
            admin.call("PUT", f"/identity-provider/instances/{provider['alias']}", provider)

        # Keycloak drops the attributes that an update leaves out.
        attributes = admin.call("GET", "")["attributes"] | realm.get("attributes", {}) | {_FINGERPRINT: fingerprint}
        admin.call("PUT", "", own_settings | {"attributes": attributes})
    return True


def _apply_clients(admin: _Admin, clients: list[Json]) -> dict[str, str]:
    def ids() -> dict[str, str]:
        return {client["clientId"]: client["id"] for client in admin.call("GET", "/clients")}

    present = ids()
    for client in clients:
        fields = {key: value for key, value in client.items() if key != "scopes"}
        if client["clientId"] in present:
            admin.call("PUT", f"/clients/{present[client['clientId']]}", fields)
        else:
            admin.call("POST", "/clients", fields)
    return ids()


def _apply_scopes(admin: _Admin, scopes: list[Json], clients: list[Json], client_ids: dict[str, str]) -> None:
    """One by one: a realm that is created with `clientScopes` loses the built-in ones, and with them `sub`."""

    def ids(path: str) -> dict[str, str]:
        return {scope["name"]: scope["id"] for scope in admin.call("GET", path)}

    present = ids("/client-scopes")
    for scope in scopes:
        fields = merge({"protocol": "openid-connect", "attributes": {"include.in.token.scope": "true"}}, scope)
        if scope["name"] in present:
            admin.call("PUT", f"/client-scopes/{present[scope['name']]}", fields)
        else:
            admin.call("POST", "/client-scopes", fields)
    present = ids("/client-scopes")
    for client in (client for client in clients if "scopes" in client):
        if unknown := [name for name in client["scopes"] if str(name) not in present]:
            raise RealmError(f"the client {client['clientId']} has the scope {unknown[0]!r}, which the realm does not")
        owner = _client_path(client["clientId"], client_ids)
        held, optional = ids(f"{owner}/default-client-scopes"), ids(f"{owner}/optional-client-scopes")
        for name in set(client["scopes"]) - held.keys():
            if name in optional:
                admin.call("DELETE", f"{owner}/optional-client-scopes/{present[name]}")
            admin.call("PUT", f"{owner}/default-client-scopes/{present[name]}")
        for name in ({scope["name"] for scope in scopes} & held.keys()) - set(client["scopes"]):
            admin.call("DELETE", f"{owner}/default-client-scopes/{present[name]}")


def _client_path(client: str, client_ids: dict[str, str]) -> str:
    if client not in client_ids:
        raise RealmError(f"roles are named for the client {client!r}, which the realm does not have")
    return f"/clients/{client_ids[client]}"


def _apply_roles(admin: _Admin, roles: Json, client_ids: dict[str, str]) -> None:
    owned = [("", role) for role in roles.get("realm", [])]
    owned += [(_client_path(name, client_ids), role) for name, own in roles.get("client", {}).items() for role in own]
    for owner, role in owned:
        if admin.call("GET", f"{owner}/roles/{role['name']}", allow=404) is None:
            admin.call("POST", f"{owner}/roles", {key: value for key, value in role.items() if key != "composites"})
    for owner, role in owned:
        composites = role.get("composites", {})
        for _, members in _find_roles(admin, composites.get("realm", []), composites.get("client", {}), client_ids):
            admin.call("POST", f"{owner}/roles/{role['name']}/composites", members)


def _find_roles(
    admin: _Admin, of_realm: list[str], of_clients: dict[str, list[str]], client_ids: dict[str, str]
) -> list[tuple[str, list[Json]]]:
    """The named roles, grouped by their owner's path."""
    names = {"": of_realm} | {_client_path(client, client_ids): own for client, own in of_clients.items()}
    return [
        (owner, [admin.call("GET", f"{owner}/roles/{name}") for name in own]) for owner, own in names.items() if own
    ]


def _align_accounts(admin: _Admin, users: list[Json], earlier: list[str]) -> None:
    """`earlier` are the accounts that the project file had last time."""
    wanted = {user["username"]: user for user in users if "username" in user}
    for username in {*earlier, *wanted}:
        for present in admin.call("GET", "/users", username=username, exact="true"):
            if username not in wanted:
                admin.call("DELETE", f"/users/{present['id']}")
                continue
            roles, attributes = set(wanted[username]["realmRoles"]), wanted[username].get("attributes", {})
            if any(present.get("attributes", {}).get(name, []) != value for name, value in attributes.items()):
                changed = present.get("attributes", {}) | attributes
                admin.call("PUT", f"/users/{present['id']}", present | {"attributes": changed})
            mappings = f"/users/{present['id']}/role-mappings/realm"
            held = {role["name"]: role for role in admin.call("GET", mappings)}
            if lost := held.keys() - roles:
                admin.call("DELETE", mappings, [held[name] for name in lost])
            for _, gained in _find_roles(admin, sorted(roles - held.keys()), {}, {}):
                admin.call("POST", mappings, gained)


def _apply_user(admin: _Admin, user: Json, client_ids: dict[str, str]) -> None:
    if client := user.get("serviceAccountClientId"):
        present = admin.call("GET", f"{_client_path(client, client_ids)}/service-account-user")
        for owner, roles in _find_roles(admin, user.get("realmRoles", []), user.get("clientRoles", {}), client_ids):
            admin.call("POST", f"/users/{present['id']}/role-mappings{owner or '/realm'}", roles)
    elif found := admin.call("GET", "/users", username=user["username"], exact="true"):
        present = found[0]
    else:
        # An import sets the roles in the same step, and adds none of the realm's default ones.
        admin.call("POST", "/partialImport", {"ifResourceExists": "SKIP", "users": [user]})
        return
    attributes = present.get("attributes", {})
    if user.get("attributes", {}).keys() - attributes.keys():
        admin.call("PUT", f"/users/{present['id']}", present | {"attributes": user["attributes"] | attributes})
