"""A client's side of DPoP, with a way to get each part of a proof wrong."""

import base64
import hashlib
import secrets
import time

import jwt
from cryptography.hazmat.primitives.asymmetric import ec
from jwt.algorithms import ECAlgorithm

from teapot_guard import thumbprint


class ProofKey:
    def __init__(self):
        self.private = ec.generate_private_key(ec.SECP256R1())
        self.jwk = ECAlgorithm.to_jwk(self.private.public_key(), as_dict=True)
        self.thumbprint = thumbprint(self.jwk)

    def proof(self, method, url, token=None, header=None, **changes):
        """A claim set to None is left out."""
        claims = {"jti": secrets.token_hex(8), "htm": method, "htu": url, "iat": int(time.time())}
        if token:
            claims["ath"] = base64.urlsafe_b64encode(hashlib.sha256(token.encode()).digest()).rstrip(b"=").decode()
        claims = {name: value for name, value in (claims | changes).items() if value is not None}
        return jwt.encode(claims, self.private, "ES256", {"typ": "dpop+jwt", "jwk": self.jwk} | (header or {}))

    def for_sign_in(self, issuer):
        """`token_headers` that bind the token to this key."""
        return {"DPoP": self.proof("POST", f"{issuer}/protocol/openid-connect/token")}

    def headers(self, method, url, token):
        return {"Authorization": f"DPoP {token}", "DPoP": self.proof(method, url, token)}
