"""How a client proves who it is to the provider: with a secret, or with a key (RFC 7523 section 2.2)."""

import secrets
import time
from collections.abc import Mapping
from typing import Any, Literal, TypedDict, Unpack
from urllib.parse import quote

import jwt
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from teapot_guard.claims import listed
from teapot_guard.provider import Provider

ASSERTION_TYPE = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
ASSERTION_SECONDS = 60

_BY_CURVE = {"secp256r1": "ES256", "secp384r1": "ES384", "secp521r1": "ES512"}
_SigningKey = rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey | ed25519.Ed25519PrivateKey

#: The fields to add to the form, and the name and password for HTTP Basic if that is the way.
Credentials = tuple[dict[str, str], tuple[str, str] | None]


class ClientOptions(TypedDict, total=False):
    client_secret: str | None
    auth_method: Literal["client_secret_basic", "client_secret_post"] | None
    private_key: str | bytes | None
    key_id: str | None
    assertion_audience: str | None


class ClientAuthentication:
    """Makes no request itself. `assertion_audience` is `issuer`, `token_endpoint`, or the value."""

    def __init__(
        self,
        issuer: str,
        client_id: str,
        *,
        client_secret: str | None = None,
        auth_method: str | None = None,
        private_key: str | bytes | None = None,
        key_id: str | None = None,
        assertion_audience: str | None = None,
        rsa_algorithm: str = "RS256",
    ) -> None:
        if not client_id or bool(client_secret) == bool(private_key):
            raise ValueError("give a client_id, and either a client_secret or a private_key")
        if auth_method not in (None, "client_secret_basic", "client_secret_post"):
            raise ValueError("auth_method must be client_secret_basic or client_secret_post")
        self.id = client_id
        self.key: _SigningKey | None
        self.key, self.algorithm = _signing_key(private_key, rsa_algorithm) if private_key else (None, "")
        self.needs_metadata = assertion_audience == "token_endpoint" if private_key else not auth_method
        self._secret = client_secret or ""
        self._auth_method = auth_method
        self._key_id = key_id
        # The issuer by default: a provider could name another's endpoint as its own, and replay the assertion there.
        self._audience = issuer if assertion_audience in (None, "", "issuer") else assertion_audience

    def for_request(self, endpoint: str, metadata: Mapping[str, Any]) -> Credentials:
        """An assertion is good once, so ask again for each request."""
        if self.key:
            assertion = self._assertion(self.key, metadata)
            return {"client_id": self.id, "client_assertion_type": ASSERTION_TYPE, "client_assertion": assertion}, None
        if self._posts_secret(endpoint, metadata):
            return {"client_id": self.id, "client_secret": self._secret}, None
        return {}, (quote(self.id, safe=""), quote(self._secret, safe=""))  # RFC 6749 section 2.3.1

    def _posts_secret(self, endpoint: str, metadata: Mapping[str, Any]) -> bool:
        if self._auth_method:
            return self._auth_method == "client_secret_post"
        offered = metadata.get(f"{endpoint}_auth_methods_supported")
        offered = listed(offered or metadata.get("token_endpoint_auth_methods_supported"))
        return "client_secret_post" in offered and "client_secret_basic" not in offered

    def _assertion(self, key: _SigningKey, metadata: Mapping[str, Any]) -> str:
        now = int(time.time())
        audience = metadata.get("token_endpoint") if self._audience == "token_endpoint" else self._audience
        claims = {"iss": self.id, "sub": self.id, "aud": str(audience), "jti": secrets.token_urlsafe(16)}
        header = {"kid": self._key_id} if self._key_id else None
        return jwt.encode(claims | {"iat": now, "exp": now + ASSERTION_SECONDS}, key, self.algorithm, header)


class Client(ClientAuthentication):
    def __init__(self, provider: Provider, client_id: str, **options: Unpack[ClientOptions]) -> None:
        super().__init__(provider.issuer, client_id, **options)
        self.provider = provider

    async def credentials(self, endpoint: str) -> Credentials:
        return self.for_request(endpoint, await self.provider.metadata() if self.needs_metadata else {})


def _signing_key(pem: str | bytes, rsa_algorithm: str) -> tuple[_SigningKey, str]:
    try:
        key = load_pem_private_key(pem.encode() if isinstance(pem, str) else pem, password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if isinstance(key, rsa.RSAPrivateKey):
        return key, rsa_algorithm
    if isinstance(key, ec.EllipticCurvePrivateKey) and key.curve.name in _BY_CURVE:
        return key, _BY_CURVE[key.curve.name]
    if isinstance(key, ed25519.Ed25519PrivateKey):
        return key, "EdDSA"
    raise ValueError("private_key must be the PEM text of an RSA, EC or Ed25519 private key, without a passphrase")
