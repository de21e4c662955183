"""Reads the realm files into one representation for Keycloak's admin API.

Files are merged in the order of their names, after `teapot.yaml`. Tables merge by key, lists of clients, users, roles,
mappers and the like by their name, other lists by appending. Placeholders in a string:

    ${gateway:NAME}        a configuration's gateway, as browsers reach it; in a list, one item for each it has
    ${inner-gateway:NAME}  the same, as Keycloak reaches it
    ${secret:FILE}         a generated secret
    ${jwks:FILE.pem}       the public half of a generated key, as a key set
    ${each:page}           in a list: one item for every gateway whose SPA is the client
    ${each:service}        in a list: one item for every service with an OpenAPI page

Beyond Keycloak's own keys there are `clientDefaults`, `userDefaults`, `userProfile`, and a client's
`accessTokenAudience`, which stands for the mappers that give `aud` and `client_id` (RFC 9068, section 2.2).
A client's `scopes` are default client scopes, which are added to the built-in ones. `exchangingClientDefaults` is for
each client that may exchange tokens. A client is left out if it has no roles, and none of its gateways is deployed.
"""

import json
import re
from functools import reduce
from pathlib import Path
from typing import Any

import yaml
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from jwt.algorithms import RSAAlgorithm

from teapot_identity.realm.settings import Settings
from teapot_runtime.files import read_secret, read_text
from teapot_runtime.secret_files import ensure_secret

Json = dict[str, Any]

FOLDER = Path(__file__).parent
FILE_LIMIT = 1024 * 1024
_NAMED_BY = {"clients": ("clientId",), "clientScopes": ("name",), "users": ("username", "serviceAccountClientId")}
_PLACEHOLDER = re.compile(r"\$\{([a-z-]+):([\w.-]+)\}")
_EACH = re.compile(r"\$\{each:(page|service)\}|\$\{gateway:([\w-]+)\}")


class RealmError(Exception):
    """The realm cannot be read or applied."""


def load(settings: Settings, folder: Path = FOLDER) -> Json:
    files = sorted(folder.glob("*.yaml"), key=lambda path: (path.name != "teapot.yaml", path.name))
    first = [_for_identity()] if settings.with_identity else []
    realm: Json = reduce(merge, [*first, *map(_read, files), settings.additions])
    with_roles = realm.get("roles", {}).get("client", {})
    realm["clients"] = [
        client
        for client in realm.get("clients", [])
        if client["clientId"] in with_roles or not _is_for_absent_gateways(client, settings)
    ]
    realm = dict(_fill(realm, settings))
    if exchanging := realm.pop("exchangingClientDefaults", None):
        realm["clients"] = [merge(exchanging, client) if _exchanges(client) else client for client in realm["clients"]]
    client_defaults, user_defaults = realm.pop("clientDefaults", {}), realm.pop("userDefaults", {})
    realm["clients"] = [_client(merge(client_defaults, client)) for client in realm.get("clients", [])]
    realm["users"] = [
        user if "serviceAccountClientId" in user else user_defaults | user for user in realm.get("users", [])
    ]
    return realm | ({"sslRequired": "none"} if settings.allow_http else {})


def _for_identity() -> Json:
    """identity.yaml, without the demo's people and scopes."""
    content = _read(FOLDER / "identity.yaml")
    return content | {
        "clients": [{key: client[key] for key in client if key != "scopes"} for client in content["clients"]],
        "users": [user for user in content["users"] if "serviceAccountClientId" in user],
    }


def _is_for_absent_gateways(client: Json, settings: Settings) -> bool:
    named = [re.match(r"\$\{gateway:([\w-]+)\}", str(uri)) for uri in client.get("redirectUris", [])]
    return bool(named) and all(match and match[1] not in settings.gateways for match in named)


def _exchanges(client: Json) -> bool:
    return bool(client.get("attributes", {}).get("standard.token.exchange.enabled") == "true")


def merge(base: Any, extra: Any) -> Any:
    if isinstance(base, dict) and isinstance(extra, dict):
        return base | {key: merge(base.get(key), value) for key, value in extra.items()}
    if isinstance(base, list) and isinstance(extra, list):
        items = {_identity(item): item for item in base}
        for item in extra:
            items[_identity(item)] = merge(items.get(_identity(item)), item)
        return list(items.values())
    return extra


def _identity(item: Any) -> str:
    if isinstance(item, dict):
        for key in ("clientId", "serviceAccountClientId", "username", "alias", "name"):
            if key in item:
                return f"{key}={item[key]}"
    return json.dumps(item, sort_keys=True)


def _read(path: Path) -> Json:
    try:
        content = yaml.safe_load(read_text(path, FILE_LIMIT))
    except yaml.YAMLError as error:
        raise RealmError(f"{path.name} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict):
        raise RealmError(f"{path.name} must hold keys and values, such as `clients:`")
    for key, names in _NAMED_BY.items():
        if not isinstance(content.get(key, []), list):
            raise RealmError(f"{path.name}: {key}: must be a list")
        if not all(isinstance(item, dict) and item.keys() & names for item in content.get(key, [])):
            raise RealmError(f"{path.name}: {key}: each needs {' or '.join(names)}")
    return content


def _fill(value: Any, settings: Settings) -> Any:
    if isinstance(value, dict):
        return {key: _fill(item, settings) for key, item in value.items()}
    if isinstance(value, list):
        return [_fill(copy, settings) for item in value for copy in _copies(item, settings)]
    if isinstance(value, str):
        return _PLACEHOLDER.sub(lambda match: _look_up(match[1], match[2], settings), value)
    return value


def _copies(item: Any, settings: Settings) -> list[Any]:
    if not (isinstance(item, str) and (match := _EACH.search(item))):
        return [item]
    if match[1] == "service":
        urls = settings.services
    elif match[1] == "page":
        urls = settings.pages
    else:
        urls = settings.gateways.get(match[2], [match[0]])  # an unknown name stays, to be reported
    return [item.replace(match[0], url) for url in urls]


def _look_up(kind: str, name: str, settings: Settings) -> str:
    match kind:
        case "gateway" if settings.gateways.get(name):
            return settings.gateways[name][0]
        case "inner-gateway" if name in settings.inner_gateways:
            return settings.inner_gateways[name]
        case "secret":
            return read_secret(ensure_secret(settings.secrets_dir / name))
        case "jwks" if name.endswith(".pem"):
            return _key_set(ensure_secret(settings.secrets_dir / name))
    raise RealmError(f"the placeholder ${{{kind}:{name}}} has no value")


def _key_set(key_file: Path) -> str:
    key = load_pem_private_key(key_file.read_bytes(), password=None)
    if not isinstance(key, RSAPrivateKey):
        raise RealmError(f"{key_file} is not an RSA private key")
    jwk = RSAAlgorithm.to_jwk(key.public_key(), as_dict=True)
    return json.dumps({"keys": [{"kty": "RSA", "use": "sig", "alg": "RS256", "n": jwk["n"], "e": jwk["e"]}]})


def _client(client: Json) -> Json:
    # Keycloak keeps a list in an attribute as one string.
    client["attributes"] = {
        name: "##".join(value) if isinstance(value, list) else value
        for name, value in client.get("attributes", {}).items()
    }
    if not isinstance(client.get("scopes", []), list):
        raise RealmError(f"the client {client['clientId']}: scopes: must be a list, such as [tea_read]")
    mappers = client.get("protocolMappers", [])
    if audience := client.pop("accessTokenAudience", None):
        mappers = [
            _mapper("audience", "oidc-audience-mapper", {"included.client.audience": audience}),
            _mapper(
                "client_id",
                "oidc-hardcoded-claim-mapper",
                {"claim.name": "client_id", "claim.value": client["clientId"]},
            ),
            *mappers,
        ]
    return client | {"protocolMappers": [{"protocol": "openid-connect"} | mapper for mapper in mappers]}


def _mapper(name: str, kind: str, config: Json) -> Json:
    shown_in = {"access.token.claim": "true", "introspection.token.claim": "true", "id.token.claim": "false"}
    return {"name": name, "protocolMapper": kind, "config": config | shown_in}
