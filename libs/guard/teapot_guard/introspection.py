"""The verifier that asks the provider about each token."""

import re
import time
from urllib.parse import quote_plus

from teapot_guard.cache import CallerCache
from teapot_guard.caller import Caller, as_authorization
from teapot_guard.claims import ACCESS_TYPES, NOT_AN_ACCESS_TOKEN, check_claims, wrong_key
from teapot_guard.errors import InvalidToken, ProviderUnavailable
from teapot_guard.jws import MAX_TOKEN_LENGTH
from teapot_guard.provider import Provider
from teapot_guard.roles import RoleMapping

_B64TOKEN = re.compile(r"[A-Za-z0-9._~+/-]+=*")  # RFC 6750 section 2.1


class IntrospectionVerifier:
    """Validates a token by RFC 7662, so that a logout holds on the next request.

    Checks `active`, `token_type`, `iss`, `aud`, `exp`, `nbf` and the key binding. Leaves to the caller what the roles
    allow. With `cache_seconds`, a logout takes up to that long to hold.
    """

    checks = "introspection type issuer audience expiry"

    def __init__(
        self,
        provider: Provider,
        *,
        audience: str,
        client_id: str,
        client_secret: str,
        leeway: float = 5,
        roles: RoleMapping | None = None,
        cache_seconds: float = 0,
        cache_size: int = 10_000,
    ) -> None:
        if not (audience and client_id and client_secret):
            raise ValueError("introspection needs an audience, a client_id and a client_secret")
        self.provider = provider
        self._audience = audience
        self._credentials = (quote_plus(client_id), quote_plus(client_secret))  # RFC 6749 section 2.3.1
        self._leeway = leeway
        self._roles = roles or RoleMapping()
        self._cache_seconds = cache_seconds
        self._cache = CallerCache(cache_size if cache_seconds > 0 else 0)

    async def verify(self, token: str, *, key_thumbprint: str | None = None) -> Caller:
        caller = self._cache.get(as_authorization(token)) or await self._introspect(token)
        if caller.key_thumbprint != key_thumbprint:
            raise wrong_key(caller, key_thumbprint, self.checks)
        return caller

    async def _introspect(self, token: str) -> Caller:
        if len(token) > MAX_TOKEN_LENGTH or not _B64TOKEN.fullmatch(token):
            raise InvalidToken("The token is too long, or holds characters that no token has.")
        asked_at = time.time()
        form = {"token": token, "token_type_hint": "access_token"}
        claims = await self.provider.post("introspection_endpoint", form, self._credentials)

        # For some malformed tokens Keycloak answers `invalid_request`. Any other error is not the caller's fault.
        if claims.get("error") not in (None, "invalid_request"):
            raise ProviderUnavailable(f"The identity provider refuses to introspect: {claims['error']!r:.100}.")
        if claims.get("active") is not True:
            raise InvalidToken("The identity provider says that the token is not active.", checked="introspection")
        # Keycloak calls an ID token active too.
        if str(claims.get("token_type")).lower() not in ACCESS_TYPES:
            raise InvalidToken(NOT_AN_ACCESS_TOKEN, checked="introspection type")
        claims.setdefault("iss", self.provider.issuer)  # optional in RFC 7662, since we chose whom to ask
        check_claims(
            claims, issuer=self.provider.issuer, audience=self._audience, leeway=self._leeway, checked="introspection"
        )

        caller = Caller.from_claims(claims, token, self._roles)
        self._cache.put(caller, asked_at + self._cache_seconds)
        return caller
