"""An APP user in Keycloak's terms: a client that signs in with a key pair (RFC 7523), and its service account."""

import json

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import load_pem_public_key
from jwt.algorithms import ECAlgorithm, RSAAlgorithm

from teapot_identity.fields import invalid
from teapot_identity.keycloak import Json, Keycloak

MARK = "teapot.type"
LIFESPAN = "access.token.lifespan"
_KEYS = "jwks.string"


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


async def replace_key(keycloak: Keycloak, username: str, public_key: str) -> None:
    keys = _key_set(public_key)
    clients = await keycloak.get("/clients", clientId=username)
    if not clients or MARK not in clients[0]["attributes"]:
        raise invalid("public_key", "Only a program has a key.")
    clients[0]["attributes"][_KEYS] = keys
    await keycloak.call("PUT", f"/clients/{clients[0]['id']}", clients[0])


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
