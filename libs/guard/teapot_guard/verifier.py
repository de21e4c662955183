"""What every verifier offers, and the one that checks a JWT locally."""

from collections.abc import Collection
from typing import Protocol

from teapot_guard import jws
from teapot_guard.cache import CallerCache
from teapot_guard.caller import Caller, as_authorization
from teapot_guard.claims import ACCESS_TYPES, NOT_AN_ACCESS_TOKEN, check_claims, wrong_key
from teapot_guard.errors import InvalidToken
from teapot_guard.provider import Provider
from teapot_guard.roles import RoleMapping


class Verifier(Protocol):
    #: The checks that an accepted token has passed, space-separated.
    checks: str

    async def verify(self, token: str, *, key_thumbprint: str | None = None) -> Caller:
        """Return the caller or raise `GuardError`. Pass `key_thumbprint` only from a checked DPoP proof."""


class JWTVerifier:
    """Validates a JWT access token by RFC 9068 section 4.

    Checks algorithm, signature, `typ`, `iss`, `aud`, `exp`, `nbf` and the key binding. Leaves to the caller what the
    roles allow. It cannot see a logout: a token works until it expires.

    `accept_stock_tokens` also admits Keycloak's default tokens, with header `JWT` and claim `typ: Bearer`.
    """

    checks = "signature type issuer audience expiry"

    def __init__(
        self,
        provider: Provider,
        *,
        audience: str,
        algorithms: Collection[str] = jws.DEFAULT_ALGORITHMS,
        leeway: float = 5,
        accept_stock_tokens: bool = False,
        roles: RoleMapping | None = None,
        cache_size: int = 10_000,
        token_type: str = "at+jwt",  # noqa: S107
    ) -> None:
        if not audience:
            raise ValueError("audience is required: without it, a token for any other service would be accepted")
        if not 0 <= leeway <= 300:
            raise ValueError("leeway must be between 0 and 300 seconds")
        self.provider = provider
        self._audience = audience
        self._algorithms = jws.allowed_algorithms(algorithms)
        self._leeway = leeway
        self._accept_stock_tokens = accept_stock_tokens
        self._roles = roles or RoleMapping()
        self._cache = CallerCache(cache_size)
        self._token_type = token_type.lower()

    async def verify(self, token: str, *, key_thumbprint: str | None = None) -> Caller:
        caller = self._cache.get(as_authorization(token)) or await self._verify(token)
        if caller.key_thumbprint != key_thumbprint:
            raise wrong_key(caller, key_thumbprint, self.checks)
        return caller

    def recall(self, authorization: bytes) -> Caller | None:
        """The caller, if this header value is `Bearer` and a cached token. None is no refusal: go on to `verify`."""
        caller = self._cache.get(authorization)
        return caller if caller and caller.key_thumbprint is None else None

    async def _verify(self, token: str) -> Caller:
        header = jws.unverified_header(token, self._algorithms)
        key = await self.provider.keys.find(header.get("kid"), header["alg"])
        claims = jws.signed_claims(token, key)

        # An ID token has the same signer and can have the same audience, so only its type gives it away.
        kind = jws.media_type(header)
        stock = self._accept_stock_tokens and kind == "jwt" and str(claims.get("typ")).lower() in ACCESS_TYPES
        if kind != self._token_type and not stock:
            raise InvalidToken(f"{NOT_AN_ACCESS_TOKEN} Its type must be {self._token_type}.", checked="signature type")
        check_claims(
            claims, issuer=self.provider.issuer, audience=self._audience, leeway=self._leeway, checked="signature"
        )

        caller = Caller.from_claims(claims, token, self._roles)
        self._cache.put(caller, caller.expires_at, key)
        return caller
