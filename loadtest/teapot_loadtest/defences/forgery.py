"""Tokens that the provider did not issue, and DPoP proofs (RFC 9449)."""

import hashlib
import hmac
import json
import secrets
import time
from functools import cache
from typing import Any

import jwt
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from jwt.utils import base64url_encode

Json = dict[str, Any]


def _encode(value: Json | bytes) -> str:
    return base64url_encode(value if isinstance(value, bytes) else json.dumps(value).encode()).decode()


def claims_of(token: str) -> Json:
    return dict(jwt.decode(token, options={"verify_signature": False}))


def altered(token: str) -> str:
    header, _, signature = token.split(".")
    return f"{header}.{_encode(claims_of(token) | {'preferred_username': 'tea-admin'})}.{signature}"


def _with_algorithm(token: str, algorithm: str) -> str:
    return f"{_encode(jwt.get_unverified_header(token) | {'alg': algorithm})}.{token.split('.')[1]}"


def unsigned(token: str) -> str:
    return f"{_with_algorithm(token, 'none')}."


def keyed_with_public_key(token: str, key_set: Json) -> str:
    """By hand, since PyJWT refuses to use a public key as a secret."""
    key = jwt.PyJWKSet.from_dict(key_set)[jwt.get_unverified_header(token)["kid"]].key
    pem, signed = key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo), _with_algorithm(token, "HS256")
    return f"{signed}.{_encode(hmac.digest(pem, signed.encode(), 'sha256'))}"


@cache
def _own_key(algorithm: str) -> Any:
    if algorithm == "ES256":
        return ec.generate_private_key(ec.SECP256R1())
    return rsa.generate_private_key(65537, 2048)


def signed_by_stranger(token: str, *, claims: Json | None = None, embed_key: bool = False, **changes: str) -> str:
    """The token's own header and claims, so that nothing but the key gives it away."""
    header = jwt.get_unverified_header(token) | changes
    key = _own_key(header["alg"])
    if embed_key:
        header["jwk"] = jwt.get_algorithm_by_name(header["alg"]).to_jwk(key.public_key(), as_dict=True)
    return jwt.encode(claims or claims_of(token), key, header["alg"], header)


class ProofKey:
    def __init__(self) -> None:
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._jwk = jwt.algorithms.ECAlgorithm.to_jwk(self._key.public_key(), as_dict=True)
        canonical = json.dumps(self._jwk, sort_keys=True, separators=(",", ":"))  # RFC 7638
        self.thumbprint = _encode(hashlib.sha256(canonical.encode()).digest())

    def proof(self, method: str, url: str, token: str | None = None, *, age: float = 0) -> str:
        claims = {"jti": secrets.token_urlsafe(16), "htm": method, "htu": url, "iat": int(time.time() - age)}
        if token:
            claims["ath"] = _encode(hashlib.sha256(token.encode()).digest())
        return jwt.encode(claims, self._key, "ES256", {"typ": "dpop+jwt", "jwk": self._jwk})
