"""The gateway as a DPoP client (RFC 9449): keys, proofs, and the nonces that servers want in them.

Each sign-in draws a key, which is stored with its tokens. So every replica has it for as long as it has the session.
"""

import re
import secrets
import time
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import jwt
from cryptography.hazmat.primitives.asymmetric import ec

from teapot_guard import jws

ALGORITHM = "ES256"
NONCE_ERROR = "use_dpop_nonce"
MAX_ATTEMPTS = 3  # for one request. A nonce may change once more between the refusal and the second attempt.
MAX_PARSED_KEYS = 1024
MAX_SERVERS = 256  # whose nonce is remembered, for one upstream

_is_nonce = re.compile(r"[!#-\[\]-~]{1,1024}").fullmatch  # section 8.1
_names_nonce_error = re.compile(rf'\berror\s*=\s*"?{NONCE_ERROR}\b', re.IGNORECASE).search


def new_key() -> str:
    """A P-256 private key, in the form in which it is stored."""
    return f"{ec.generate_private_key(ec.SECP256R1()).private_numbers().private_value:064x}"


def thumbprint(key: str) -> str:
    return jws.thumbprint(_parsed(key)[1])


def proof(key: str, method: str, url: str, access_token: str | None = None, nonce: str | None = None) -> str:
    """Good for one request, so each attempt needs a new one."""
    private, public = _parsed(key)
    claims = {
        "jti": secrets.token_urlsafe(16),
        "htm": method,
        "htu": url.partition("?")[0].partition("#")[0],
        "iat": int(time.time()),
        **({"ath": jws.digest(access_token)} if access_token else {}),
        **({"nonce": nonce} if nonce else {}),
    }
    return jwt.encode(claims, private, ALGORITHM, {"typ": "dpop+jwt", "jwk": public})


def demands_nonce(status: int, challenges: Iterable[str]) -> bool:
    """Whether a resource server has refused a request for its nonce (section 9), and so has not acted on it."""
    return status in (400, 401) and any(map(_names_nonce_error, challenges))


class Nonces:
    """The latest nonce of each server. It only spares a round trip, so replicas need not share it."""

    def __init__(self) -> None:
        self._latest: dict[str, str] = {}

    def of(self, server: str) -> str | None:
        return self._latest.get(server)

    def note(self, server: str, nonce: str | None) -> str | None:
        """Takes a reply's `DPoP-Nonce`, and returns it if it can be used."""
        if not (nonce and _is_nonce(nonce)):
            return None
        self._latest.pop(server, None)
        self._latest[server] = nonce
        if len(self._latest) > MAX_SERVERS:
            del self._latest[next(iter(self._latest))]
        return nonce


@lru_cache(maxsize=MAX_PARSED_KEYS)
def _parsed(key: str) -> tuple[ec.EllipticCurvePrivateKey, dict[str, Any]]:
    private = ec.derive_private_key(int(key, 16), ec.SECP256R1())
    return private, jwt.algorithms.ECAlgorithm.to_jwk(private.public_key(), as_dict=True)
