"""The verifier that asks the provider about each token."""

import re
import time
from contextlib import suppress
from typing import Any, Literal, Unpack

from teapot_guard import jws, untyped
from teapot_guard._client import Client
from teapot_guard._loops import run_sync
from teapot_guard._strangers import SeenTokens, Strangers
from teapot_guard.cache import CallerCache
from teapot_guard.caller import Caller, as_authorization, numeric_date
from teapot_guard.claims import ACCESS_TYPES, ClaimOptions, ClaimRules, not_an_access_token, wrong_key
from teapot_guard.diagnosis import Diagnosis, shown
from teapot_guard.errors import GuardError, InvalidToken, ProviderUnavailable
from teapot_guard.jws import MAX_TOKEN_LENGTH
from teapot_guard.provider import Provider
from teapot_guard.reaching import refused_client
from teapot_guard.roles import RoleMapping

ASSUMED_SECONDS = 300  # for an active token without `exp`: bounds a cache entry or an open connection

_ACCESS_TOKEN = (
    *ACCESS_TYPES,
    "access",
    "access_token",
    "access token",
    "urn:ietf:params:oauth:token-type:access_token",
)
_B64TOKEN = re.compile(r"[A-Za-z0-9._~+/-]+=*")  # RFC 6750 section 2.1
_MAX_INACTIVE = 1024


class IntrospectionVerifier:
    """Validates a token by RFC 7662, so that a logout takes effect on the next request.

    Checks `active`, `token_type`, `iss`, `aud`, `exp`, `nbf` and the key binding. Leaves to the caller what the roles
    allow. With `cache_seconds`, a logout takes up to that long to take effect.

    `url` is for a provider whose discovery document names no endpoint. `access_tokens_only` states that the provider
    calls no refresh token active, which matters only if its replies have neither `token_type` nor `aud`.

    Anybody can make tokens up. So of those that were never admitted here, only `max_waiting` wait for the provider, and
    only `max_refusals_per_second` may turn out bad. Further ones get 503. Tokens that were admitted go ahead.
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
        url: str | None = None,
        auth_method: Literal["client_secret_basic", "client_secret_post"] | None = None,
        access_tokens_only: bool = False,
        max_refusals_per_second: float = 20,
        max_waiting: int = 512,
        **options: Unpack[ClaimOptions],
    ) -> None:
        if not (audience and client_id and client_secret):
            raise ValueError("introspection needs an audience, a client_id and a client_secret")
        if not max_refusals_per_second > 0:
            raise ValueError("max_refusals_per_second must be above 0")
        self.provider = provider
        self.rules = ClaimRules(provider.issuers, audience, leeway, **options)
        # With a URL there may be no discovery document to name the way.
        auth_method = auth_method or ("client_secret_basic" if url else None)
        self._client = Client(provider, client_id, client_secret=client_secret, auth_method=auth_method)
        self._url = url
        self._access_tokens_only = access_tokens_only
        self._roles = roles or RoleMapping()
        self._cache_seconds = cache_seconds
        self.cache = CallerCache(cache_size if cache_seconds > 0 else 0)
        self._strangers = Strangers(max_refusals_per_second, max_waiting, provider.timeout)
        self._inactive = SeenTokens(_MAX_INACTIVE)

    async def verify(self, token: str, *, key_thumbprint: str | None = None) -> Caller:
        caller = self.cache.get(as_authorization(token)) or await self._introspect(token)
        if caller.key_thumbprint != key_thumbprint:
            raise wrong_key(caller, key_thumbprint, self.checks)
        return caller

    def verify_sync(self, token: str) -> Caller:
        """`verify` for code that is not async. Any thread may call it."""
        return self.recall(as_authorization(token)) or run_sync(self.verify(token))

    def recall(self, authorization: bytes) -> Caller | None:
        """As `JWTVerifier.recall`. Always None without `cache_seconds`."""
        caller = self.cache.get(authorization)
        return caller if caller and caller.key_thumbprint is None else None

    async def check_credentials(self) -> None:
        """Introspect a made-up token. Raises `ProviderUnavailable` unless the provider answers this client."""
        await self._ask("not-a-token")

    async def _introspect(self, token: str) -> Caller:
        if len(token) > MAX_TOKEN_LENGTH or not _B64TOKEN.fullmatch(token):
            raise InvalidToken("The token is too long, or holds characters that no token has.")
        subject = self.provider.admitted.get(token)
        if subject is None and self._strangers.are_many:
            if self._inactive.get(token):  # One client that repeats a dead token must not use up the budget.
                raise self._not_active()
            subject = await self._signed_subject(token)
        if subject is not None:
            return await self._judge(token, subject)
        async with self._strangers.turn():
            return await self._judge(token, None)

    async def _signed_subject(self, token: str) -> str | None:
        """A JWT that the provider signed is not made up. That earns it a place in the queue, and nothing more."""
        with suppress(GuardError):
            header = jws.unverified_header(token, jws.DEFAULT_ALGORITHMS)
            claims, _ = await self.provider.keys.signed_claims(token, header)
            if time.time() < (numeric_date(claims.get("exp")) or 0):
                return str(claims.get("sub"))
        return None

    async def _judge(self, token: str, subject: str | None) -> Caller:
        asked_at = time.time()
        reply = await self._ask(token, subject)
        if reply.get("active") is not True:
            self.provider.admitted.drop(token)
            self._inactive.put(token, "inactive")
            raise self._not_active()
        # Every member but `active` is optional (section 2.2). `iss` may be, since we chose whom to ask.
        claims: dict[str, Any] = {"iss": self.provider.issuer, "exp": int(asked_at) + ASSUMED_SECONDS}
        claims |= {name: value for name, value in reply.items() if value is not None or name == "token_type"}
        if "username" in claims:
            claims.setdefault("preferred_username", claims["username"])
        if "sub" not in claims and not self.rules.subject_fallback:
            claims["sub"] = claims.get("username") or claims.get("client_id")
        self._check_type(claims)
        self.rules.check(claims, "introspection")

        caller = self.rules.caller(claims, token, self._roles)
        self.cache.put(caller, asked_at + self._cache_seconds)
        self.provider.admitted.put(token, caller.subject)
        return caller

    def _not_active(self) -> InvalidToken:
        finding = f"The provider calls the token inactive: ended, unknown, or not for {self._client.id!r} to see."
        detail = "The identity provider says that the token is not active."
        return InvalidToken(detail, checked="introspection", diagnosis=Diagnosis("inactive", finding))

    def _check_type(self, claims: dict[str, Any]) -> None:
        """Providers call ID tokens and refresh tokens active too."""
        checked = "introspection type"
        kinds = {name: claims[name] for name in ("token_type", "token_use") if name in claims}
        for name, kind in kinds.items():
            if str(kind).lower() not in _ACCESS_TOKEN:
                raise not_an_access_token(checked, f"The provider gives its {name} as {shown(kind)}.")
        if kinds:
            return
        untyped.refuse_id_token(claims, self.rules, checked)
        # A refresh token is not addressed to an API, but it has the same client, subject and scope.
        if self.rules.audience_claim != "aud" and not self._access_tokens_only:
            finding = "The provider gives no token_type and aud is not checked, so it could be a refresh token."
            raise not_an_access_token(checked, finding, "introspection.access_tokens_only")

    async def _ask(self, token: str, subject: str | None = None) -> dict[str, Any]:
        form, auth = await self._client.credentials("introspection_endpoint")
        form = {"token": token, "token_type_hint": "access_token"} | form
        reply = await self.provider.post("introspection_endpoint", form, auth, url=self._url, subject=subject)
        # For some malformed tokens Keycloak answers `invalid_request`. Any other error is not the caller's fault.
        if reply.get("error") not in (None, "invalid_request"):
            why = refused_client(f"the error {shown(reply['error'])}")
            detail = f"The identity provider refuses to introspect: {reply['error']!r:.100}."
            raise ProviderUnavailable(detail, diagnosis=why)
        return reply
