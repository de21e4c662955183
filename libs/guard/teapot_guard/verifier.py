"""What every verifier offers, and the one that checks a JWT locally."""

from collections.abc import Collection, Mapping
from typing import Any, Protocol, Unpack

from teapot_guard import jws, untyped
from teapot_guard._loops import run_sync
from teapot_guard.cache import CallerCache
from teapot_guard.caller import Caller, as_authorization
from teapot_guard.claims import ACCESS_TYPES, NOT_AN_ACCESS_TOKEN, ClaimOptions, ClaimRules, wrong_key
from teapot_guard.diagnosis import Diagnosis, shown
from teapot_guard.errors import InvalidToken
from teapot_guard.provider import Provider
from teapot_guard.roles import RoleMapping


class Verifier(Protocol):
    """Checks an access token. `JWTVerifier` and `IntrospectionVerifier` implement it."""

    #: The checks that an accepted token has passed, space-separated.
    checks: str

    async def verify(self, token: str, *, key_thumbprint: str | None = None) -> Caller:
        """Return the caller or raise `GuardError`. Pass `key_thumbprint` only from a checked DPoP proof."""


class JWTVerifier:
    """Validates a JWT access token by RFC 9068 section 4.

    Checks algorithm, signature, `typ`, `iss`, `aud`, `exp`, `nbf` and the key binding. Leaves to the caller what the
    roles allow. It cannot see a logout: a token works until it expires.

    `accept_stock_tokens` also admits Keycloak's default tokens, with header `JWT` and claim `typ: Bearer`.
    `access_token_types` replaces `token_type` with a list, such as `["JWT"]`, or `["none"]` for a header without `typ`.
    Options under which an ID token would pass raise ValueError.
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
        access_token_types: Collection[str] | None = None,
        **options: Unpack[ClaimOptions],
    ) -> None:
        if not 0 <= leeway <= 300:
            raise ValueError("leeway must be between 0 and 300 seconds")
        self.provider = provider
        self.rules = ClaimRules(provider.issuers, audience, leeway, **options)
        self.algorithms = jws.allowed_algorithms(algorithms)
        self._accept_stock_tokens = accept_stock_tokens
        self._roles = roles or RoleMapping()
        self.cache = CallerCache(cache_size)
        types = [token_type or untyped.NO_TYPE] if access_token_types is None else access_token_types
        self.types = untyped.accepted_types(types, self.rules)

    async def verify(self, token: str, *, key_thumbprint: str | None = None) -> Caller:
        caller = self.cache.get(as_authorization(token)) or await self._verify(token)
        if caller.key_thumbprint != key_thumbprint:
            raise wrong_key(caller, key_thumbprint, self.checks)
        return caller

    def verify_sync(self, token: str) -> Caller:
        """`verify` for code that is not async. Any thread may call it."""
        return self.recall(as_authorization(token)) or run_sync(self.verify(token))

    def recall(self, authorization: bytes) -> Caller | None:
        """Return the caller if this `Authorization` value holds a bearer token that is in the cache.

        None does not mean that the token is refused. Call `verify` next.
        """
        caller = self.cache.get(authorization)
        return caller if caller and caller.key_thumbprint is None else None

    async def _verify(self, token: str) -> Caller:
        header = jws.unverified_header(token, self.algorithms)
        claims, key = await self.provider.keys.signed_claims(token, header)
        self._check_type(jws.media_type(header) or untyped.NO_TYPE, claims)
        self.rules.check(claims, "signature")

        caller = self.rules.caller(claims, token, self._roles)
        self.cache.put(caller, caller.expires_at, key)
        return caller

    def _check_type(self, kind: str, claims: Mapping[str, Any]) -> None:
        """An ID token has the same signer and can have the same audience, so its type must give it away."""
        stock = kind == "jwt" and str(claims.get("typ")).lower() in ACCESS_TYPES
        if stock and self._accept_stock_tokens:
            return
        if kind not in self.types:
            types = " or ".join(sorted(self.types))
            finding = f"The token's header has typ {shown(kind)}; accepted: {types}."
            why = Diagnosis("token_type", finding, ("accept_stock_tokens" if stock else "access_token_types",))
            detail = f"{NOT_AN_ACCESS_TOKEN} Its type must be {types}."
            raise InvalidToken(detail, checked="signature type", diagnosis=why)
        if kind in untyped.UNTYPED:
            untyped.refuse_id_token(claims, self.rules, "signature type")
