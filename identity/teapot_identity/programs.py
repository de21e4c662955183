"""An APP user in Keycloak's terms: a client that signs in with a key pair (RFC 7523), and its service account."""

import json

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat, load_pem_public_key
from jwt import PyJWK, PyJWTError
from jwt.algorithms import ECAlgorithm, RSAAlgorithm
from pydantic import BaseModel, Field

from teapot_guard import thumbprint
from teapot_identity.fields import invalid
from teapot_identity.keycloak import Json, Keycloak
from teapot_runtime.problems import Problem
from teapot_service._conditional import UNCONDITIONAL, Conditions, new_stamp, tag_of

MARK = "teapot.type"
LIFESPAN = "access.token.lifespan"
_KEYS = "jwks.string"
_STAMP = "teapot.stamp"


class ClientKey(BaseModel):
    """Both are null if the key was replaced, in Keycloak's console, with something else than a key set."""

    public_key: str | None = Field(description="PEM.")
    thumbprint: str | None = Field(description="RFC 7638.")


def client_for(username: str, public_key: str, *, audience: str, token_seconds: int) -> Json:
    mappers = {
        "audience": ("oidc-audience-mapper", {"included.custom.audience": audience}),
        "teapot_role": (
            "oidc-usermodel-attribute-mapper",
            {"user.attribute": "teapot_role", "claim.name": "teapot_role"},
        ),
    }
    return {
        "clientId": username,
        "description": "An APP user of the identity service",
        "protocol": "openid-connect",
        "enabled": True,
        "publicClient": False,
        "serviceAccountsEnabled": True,
        "standardFlowEnabled": False,
        "implicitFlowEnabled": False,
        "directAccessGrantsEnabled": False,
        "fullScopeAllowed": False,
        "clientAuthenticatorType": "client-jwt",
        "attributes": {
            MARK: "APP",
            LIFESPAN: str(token_seconds),
            "use.jwks.string": "true",
            _KEYS: _key_set(public_key),
            "access.token.header.type.rfc9068": "true",
            "dpop.bound.access.tokens": "true",  # it never gets a token that would work without its key
        },
        "protocolMappers": [
            {
                "name": name,
                "protocol": "openid-connect",
                "protocolMapper": kind,
                "config": config | {"access.token.claim": "true"},
            }
            for name, (kind, config) in mappers.items()
        ],
    }


async def read_key(keycloak: Keycloak, username: str, conditions: Conditions) -> ClientKey:
    client = await _client(keycloak, username)
    if client is None:
        raise Problem(404, "not_found", "Only a machine client has a key.")
    conditions.show(_tag(client))
    try:
        jwk = json.loads(client["attributes"][_KEYS])["keys"][0]
        pem = PyJWK(jwk).key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
        return ClientKey(public_key=pem.decode(), thumbprint=thumbprint(jwk))
    except (ValueError, LookupError, TypeError, AttributeError, PyJWTError):
        return ClientKey(public_key=None, thumbprint=None)


async def replace_key(
    keycloak: Keycloak, username: str, public_key: str, conditions: Conditions = UNCONDITIONAL
) -> None:
    keys = _key_set(public_key)
    client = await _client(keycloak, username)
    if client is None:
        raise invalid("public_key", "Only a machine client has a key.")
    conditions.check(_tag(client))
    client["attributes"] |= {_KEYS: keys, _STAMP: new_stamp()}
    await keycloak.call("PUT", f"/clients/{client['id']}", client)
    conditions.answer(_tag(client))


async def _client(keycloak: Keycloak, username: str) -> Json | None:
    clients = await keycloak.get("/clients", clientId=username)
    return clients[0] if clients and MARK in clients[0]["attributes"] else None


def _tag(client: Json) -> str:
    return tag_of(client["id"], client["attributes"].get(_KEYS), client["attributes"].get(_STAMP))


def _key_set(pem: str) -> str:
    return json.dumps({"keys": [_as_jwk(pem) | {"use": "sig"}]})


def _as_jwk(pem: str) -> Json:
    if "PRIVATE KEY" in pem:
        raise invalid("public_key", "This is a private key. Keep it, and send only its public half.")
    try:
        key = load_pem_public_key(pem.lstrip("\ufeff").strip().encode())
    except (ValueError, UnsupportedAlgorithm):
        raise invalid("public_key", "This is not a PEM public key, which begins -----BEGIN PUBLIC KEY-----.") from None
    if isinstance(key, rsa.RSAPublicKey) and 2048 <= key.key_size <= 4096:
        jwk = RSAAlgorithm.to_jwk(key, as_dict=True)
        return {"kty": "RSA", "alg": "RS256", "n": jwk["n"], "e": jwk["e"]}
    if isinstance(key, ec.EllipticCurvePublicKey) and isinstance(key.curve, ec.SECP256R1):
        return ECAlgorithm.to_jwk(key, as_dict=True) | {"alg": "ES256"}
    raise invalid("public_key", "The key must be EC P-256, or RSA of 2048 to 4096 bits.")
