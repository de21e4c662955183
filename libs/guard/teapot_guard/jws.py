"""Signed JSON, by PyJWT. Every failure becomes `InvalidToken`."""

import base64
import binascii
import hashlib
import json
import math
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

import jwt
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey

from teapot_guard.diagnosis import Diagnosis, shown
from teapot_guard.errors import InvalidToken

MAX_TOKEN_LENGTH = 32_768
"""A token with more characters than this is refused."""
_MAX_CACHED_HEADER_LENGTH = 512

# Asymmetric only: with `none` or an HMAC, whoever can check a token can also make one.
_RSA = ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512")
_BY_CURVE = {"P-256": "ES256", "P-384": "ES384", "P-521": "ES512", "Ed25519": "EdDSA", "Ed448": "EdDSA"}
DEFAULT_ALGORITHMS = (*_RSA, "ES256", "ES384", "ES512", "EdDSA")
"""The signature algorithms that are accepted unless you list others. None uses a shared secret."""

_PUBLIC_MEMBERS = {"RSA": ("e", "kty", "n"), "EC": ("crv", "kty", "x", "y"), "OKP": ("crv", "kty", "x")}
_EDWARDS = ("Ed25519", "Ed448")  # RFC 9864 names EdDSA by its curve
_TO_BASE64 = bytes.maketrans(b"-_+/=", b"+/!!!")
# By the length modulo 4: the characters that can come last, since their unused bits are zero (RFC 4648 section 3.5).
_LAST_CHARACTERS = {1: b"", 2: b"AQgw", 3: b"AEIMQUYcgkosw048"}
_jws = jwt.PyJWS()
for _name in set(_EDWARDS) - set(_jws.get_algorithms()):
    _jws.register_algorithm(_name, _jws.get_algorithm_by_name("EdDSA"))


class PublicKey:
    """A JWK that can check signatures. Raises ValueError for any other."""

    __slots__ = ("algorithms", "key", "trusted_until")

    def __init__(self, jwk: Mapping[str, Any]) -> None:
        try:
            if "d" in jwk or jwk.get("use", "sig") != "sig" or "verify" not in jwk.get("key_ops", ["verify"]):
                raise ValueError("not a public signing key")
            fitting = _RSA if jwk["kty"] == "RSA" else (_BY_CURVE[jwk["crv"]],)
            self.algorithms = tuple(name for name in fitting if jwk.get("alg", name) == name)
            if fitting == ("EdDSA",) and jwk.get("alg", "EdDSA") in ("EdDSA", jwk["crv"]):
                self.algorithms = ("EdDSA", jwk["crv"])
            self.key = jwt.PyJWK(_public_members(jwk), self.algorithms[0]).key
        except (jwt.PyJWTError, UnsupportedAlgorithm, LookupError, TypeError, AttributeError) as error:
            raise ValueError("not a usable key") from error
        # The upper bounds keep a key that the caller chose (DPoP) from costing much to check.
        if isinstance(self.key, RSAPublicKey) and not (
            2048 <= self.key.key_size <= 8192 and self.key.public_numbers().e < 2**32
        ):
            raise ValueError("an RSA key needs 2048 to 8192 bits")
        # Cached tokens that the key signed count until this time, which each fetch of the keys moves on.
        self.trusted_until = math.inf

    @property
    def withdrawn(self) -> bool:
        """Set once the provider no longer lists the key."""
        return not self.trusted_until

    @withdrawn.setter
    def withdrawn(self, value: bool) -> None:
        self.trusted_until = 0.0 if value else self.trusted_until or math.inf


def allowed_algorithms(algorithms: Collection[str]) -> tuple[str, ...]:
    if not algorithms or not set(algorithms) <= set(DEFAULT_ALGORITHMS):
        raise ValueError(f"algorithms must be some of {', '.join(DEFAULT_ALGORITHMS)}")
    return tuple(algorithms)


def unverified_header(token: str, algorithms: Collection[str]) -> dict[str, Any]:
    if len(token) > MAX_TOKEN_LENGTH:
        raise InvalidToken(f"The token is longer than {MAX_TOKEN_LENGTH} characters.", checked="signature")
    try:
        # Padding is refused so that one token has one spelling, in caches and in replay stores.
        if token.count(".") != 2 or "=" in token:
            raise ValueError
        header = dict(_header(token.partition(".")[0]))
    except (jwt.PyJWTError, ValueError, TypeError):
        finding = "The token is not a signed JWT. An opaque or encrypted one can only be checked by the provider."
        why = Diagnosis("format", finding, ("introspection",))
        raise InvalidToken("The token is not a JWT.", checked="signature", diagnosis=why) from None
    algorithm = "EdDSA" if header.get("alg") in _EDWARDS else header.get("alg")
    if algorithm not in DEFAULT_ALGORITHMS or algorithm not in algorithms:
        # Until its signature is checked a token is a stranger's text, of which little may reach the log.
        finding = f"The token is signed with {shown(algorithm):.20}; accepted: {', '.join(algorithms)}."
        why = Diagnosis("algorithm", finding, ("algorithms" if algorithm in DEFAULT_ALGORITHMS else "introspection",))
        raise InvalidToken("The token's signature algorithm is not allowed.", checked="signature", diagnosis=why)
    return header


def signed_claims(token: str, key: PublicKey) -> dict[str, Any]:
    """Check the signature and nothing else.

    PyJWT reads the header and checks the signature. Its `decode` would test the token's characters one by one in
    Python, which takes longer than RSA does.
    """
    try:
        protected, payload, signature = token.split(".")
        header = _header(protected)
        # An unencoded payload (RFC 7797) has no place in a JWT.
        if header.get("alg") not in key.algorithms or header.get("b64", True) is False:
            raise ValueError
        algorithm = _jws.get_algorithm_by_name(header["alg"])
        if not algorithm.verify(f"{protected}.{payload}".encode(), key.key, _decoded(signature)):
            raise ValueError
        claims = json.loads(_decoded(payload))
    except (jwt.PyJWTError, ValueError, TypeError, RecursionError):
        raise InvalidToken("The token's signature is wrong, or the token is damaged.", checked="signature") from None
    if not isinstance(claims, dict):
        raise InvalidToken("The token holds no claims.", checked="signature")
    return claims


def _header(protected: str) -> Mapping[str, Any]:
    """All tokens of one key have the same header."""
    return (_parsed if len(protected) <= _MAX_CACHED_HEADER_LENGTH else _parsed.__wrapped__)(protected)


@lru_cache(maxsize=64)
def _parsed(protected: str) -> Mapping[str, Any]:
    return _jws.get_unverified_header(f"{protected}..")


def _decoded(segment: str) -> bytes:
    """Base64url without padding, in its one canonical spelling. Raises ValueError for any other."""
    data, rest = segment.encode().translate(_TO_BASE64), len(segment) % 4
    if rest and data[-1] not in _LAST_CHARACTERS[rest]:
        raise ValueError
    return binascii.a2b_base64(data + b"=" * (-rest % 4), strict_mode=True)


def media_type(header: Mapping[str, Any]) -> str:
    """The header's `typ`, in the short lower-case form of RFC 7515 section 4.1.9."""
    value = header.get("typ")
    return value.lower().removeprefix("application/") if isinstance(value, str) else ""


def thumbprint(jwk: Mapping[str, Any]) -> str:
    """A key's SHA-256 thumbprint (RFC 7638)."""
    return digest(json.dumps(_public_members(jwk), separators=(",", ":"), sort_keys=True))


def digest(text: str) -> str:
    hashed = hashlib.sha256(text.encode(errors="surrogatepass")).digest()
    return base64.urlsafe_b64encode(hashed).rstrip(b"=").decode()


def _public_members(jwk: Mapping[str, Any]) -> dict[str, Any]:
    return {name: jwk[name] for name in _PUBLIC_MEMBERS[jwk["kty"]]}
