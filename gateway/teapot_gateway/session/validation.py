"""Judges what the provider sends: authorization responses, token responses, UserInfo and logout tokens."""

import base64
import json
import re
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from authlib.oidc.core.util import create_half_hash
from joserfc.errors import ClaimError, JoseError
from joserfc.jwt import JWTClaimsRegistry

from teapot_gateway import _dpop
from teapot_gateway.session import _authentication, lifetimes
from teapot_gateway.session.storage import Session
from teapot_gateway.settings import ProviderSettings, _fapi2
from teapot_guard import MAX_TOKEN_LENGTH, Diagnosis, InvalidToken, Provider, ProviderUnavailable, Verifier
from teapot_guard.claims import listed

LOGOUT_EVENT = "http://schemas.openid.net/event/backchannel-logout"
MAX_LOGOUT_TOKEN_SECONDS = 600
ASSUMED_TOKEN_SECONDS = lifetimes.ASSUMED_TOKEN_SECONDS
_LOGOUT_AHEAD_SECONDS = 300  # A logout token is sent once, and must not be lost to a clock that is ahead.

_UNTYPED = ("jwt", "jose")
_ID_TOKEN_TYPES = (*_UNTYPED, "id_token", "id_token+jwt", "id+jwt")
# What a client may do, and with which key, only the access token and the token response can say.
_NOT_ABOUT_THE_USER = frozenset({"scope", "scp", "cnf", "nonce", "at_hash", "c_hash", "s_hash"})
_CLOCK = ("leeway_seconds",)
_MENDED_BY = {"iss": ("other_issuers",), "aud": ("client.id",), "exp": _CLOCK, "iat": _CLOCK, "nbf": _CLOCK}

_is_token = re.compile(r"[!-~]+").fullmatch  # It goes into a header as it is.

UserInfo = Callable[..., Awaitable[dict[str, Any] | str]]  # takes the access token, and its DPoP key if it has one


@dataclass(frozen=True)
class Logout:
    claim: Literal["sid", "sub"]
    value: str
    token_id: str
    valid_until: float
    subject: str | None = None


class Validator:
    """`verifier` checks access tokens; without one they are opaque here. `scope` is what a sign-in asks for.

    A session's claims are the ID token's, then those from `userinfo`, then the access token's: the later wins.
    """

    def __init__(
        self,
        provider: Provider,
        settings: ProviderSettings,
        client_id: str,
        verifier: Verifier | None,
        scope: str = "",
        userinfo: UserInfo | None = None,
        profile: Literal["fapi2"] | None = None,
    ) -> None:
        self._provider = provider
        self._settings = settings
        self._client_id = client_id
        self._verifier = verifier
        self._scope = scope
        self._userinfo = userinfo
        self._profile = profile
        #: Whether checking an access token again asks the provider about it.
        self.asks_provider = bool(userinfo or settings.introspection)

    async def check_issuer(self, iss: str | None) -> None:
        """RFC 9207 section 2.4, against mix-up attacks: `iss` must be right, and there if the provider sends it."""
        promised = (await self._provider.metadata()).get("authorization_response_iss_parameter_supported")
        if iss not in self._provider.issuers and (iss is not None or promised or self._profile):
            why = Diagnosis("issuer", f"The callback's iss is {iss!a:.200}.", _MENDED_BY["iss"])
            raise InvalidToken("The answer does not come from this gateway's identity provider.", diagnosis=why)

    async def new_login(
        self, response: Mapping[str, Any], nonce: str, asked_at: float, dpop_key: str | None = None
    ) -> Session:
        """OpenID Connect Core sections 3.1.3.5 and 3.1.3.7. `state` and PKCE are checked before the code is spent."""
        access_token = _access_token(response, dpop_key)
        identity = await self._id_token(response.get("id_token"), access_token, nonce)
        found = await self._claims_and_times(response, identity, self._scope, asked_at, dpop_key)
        found["claims"] = _authentication.as_signed_in(found["claims"], identity, asked_at)
        return Session(
            access_token=access_token,
            refresh_token=text(response, "refresh_token"),
            id_token=response["id_token"],
            subject=identity["sub"],
            sid=text(identity, "sid"),
            started_at=asked_at,
            dpop_key=dpop_key,
            **found,
        )

    async def refreshed(self, login: Session, response: Mapping[str, Any], asked_at: float) -> Session:
        """OpenID Connect Core section 12.2: a new ID token is optional, and must name the same subject."""
        access_token = _access_token(response, login.dpop_key)
        id_token = response.get("id_token") or login.id_token
        if id_token == login.id_token:  # checked when it came, and it may have expired since
            identity = _tidy(json.loads(base64.urlsafe_b64decode(id_token.split(".")[1] + "==")))
        else:
            identity = await self._id_token(id_token, access_token, nonce=None)
        if identity["sub"] != login.subject:
            raise InvalidToken("The refreshed ID token names another subject.")
        scope = text(login.claims, "scope") or ""
        renewed = await self._claims_and_times(response, identity, scope, asked_at, login.dpop_key)
        renewed["claims"] = _authentication.as_refreshed(renewed["claims"], login.claims, identity)
        return replace(login, access_token=access_token, id_token=id_token, **renewed)

    async def logout(self, token: str) -> Logout:
        """OpenID Connect Back-Channel Logout section 2.6, steps 2 to 7. Refusing a replay is left to the caller.

        `exp` became required only with an erratum, and some providers leave it out. `iat` bounds the token's life.
        """
        header, claims = await self._signed(
            token, "logout token", "iss", "aud", "iat", "jti", ahead=_LOGOUT_AHEAD_SECONDS
        )
        events = claims.get("events")
        if _kind(header) not in (*_UNTYPED, "logout+jwt") or "nonce" in claims:
            raise InvalidToken("This is not a logout token.")
        event = events.get(LOGOUT_EVENT) if isinstance(events, dict) else None
        if not isinstance(event, dict) and event != []:  # PHP and Lua write an empty object as an empty list
            raise InvalidToken("The token holds no logout event.")
        valid_until = claims["iat"] + MAX_LOGOUT_TOKEN_SECONDS
        if not time.time() < valid_until:
            raise InvalidToken("The logout token is too old.")
        claim: Literal["sid", "sub"] = "sid" if "sid" in claims else "sub"
        if not (value := text(claims, claim)):
            raise InvalidToken("The logout token names neither sid nor sub.")
        return Logout(claim, value, str(claims["jti"]), valid_until, text(claims, "sub"))

    async def _id_token(self, token: object, access_token: str, nonce: str | None) -> dict[str, Any]:
        """Several audiences need no `azp` since the second errata."""
        if not isinstance(token, str):
            raise InvalidToken("The provider sent no ID token.")
        header, claims = await self._signed(token, "ID token", "iss", "aud", "iat", "exp")
        if _kind(header) not in _ID_TOKEN_TYPES or not text(claims, "sub"):
            raise InvalidToken("The provider's ID token is of another kind, or names no subject.")
        if nonce and claims.get("nonce") != nonce:
            raise InvalidToken("The provider's ID token lacks this sign-in's nonce.")
        if claims.get("azp", self._client_id) != self._client_id:
            raise InvalidToken("The provider's ID token was issued to another client (azp).")
        trusted = (self._client_id, self._settings.audience, *self._settings.other_audiences)
        if self._profile and not all(name and name in trusted for name in listed(claims["aud"])):
            why = Diagnosis("audience", f"The ID token's aud is {claims['aud']!a:.200}.", ("other_audiences",))
            raise InvalidToken("The provider's ID token is also for an audience that is not trusted.", diagnosis=why)
        half_hash = create_half_hash(access_token, header["alg"].replace("Ed25519", "EdDSA"))
        if "at_hash" in claims and half_hash and str(claims["at_hash"]).rstrip("=") != half_hash.decode():
            raise InvalidToken("The provider's ID token belongs to another access token (at_hash).")
        return claims

    async def _signed(
        self, token: str, name: str, *essential: str, ahead: float = 0
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Checks the signature; and issuer, audience and times where they are there or `essential`."""
        if self._profile:
            await self._require_tls_for_keys()
        header, claims = await self._provider.verify_signature(token, self._settings.algorithms)
        claims = _tidy(claims)
        rules: dict[str, Any] = {"iss": {"values": [*self._provider.issuers]}, "aud": {"value": self._client_id}}
        rules |= {claim: rules.get(claim, {}) | {"essential": True} for claim in essential}
        starts = {start: claims[start] - ahead for start in ("iat", "nbf") if type(claims.get(start)) in (int, float)}
        try:
            registry = JWTClaimsRegistry(int(time.time()), int(self._settings.leeway_seconds), **rules)
            registry.validate(claims | starts)
        except (JoseError, TypeError) as error:
            claim = error.claim if isinstance(error, ClaimError) else ""
            finding = f"The {name} is refused ({error}). Its {claim} is {claims.get(claim)!a:.200}."
            cause = "clock" if _MENDED_BY.get(claim) == _CLOCK else "claims"
            why = Diagnosis(cause, finding, _MENDED_BY[claim]) if claim in _MENDED_BY else None
            raise InvalidToken(f"The provider's {name} is not valid: {error}.", diagnosis=why) from None
        return header, claims

    async def _require_tls_for_keys(self) -> None:
        if not _fapi2.is_protected(self._settings.jwks_url or await self._provider.endpoint("jwks_uri")):
            why = Diagnosis("discovery", "The provider's jwks_uri does not use TLS.", ("client.profile", "jwks_url"))
            raise ProviderUnavailable("The identity provider's keys cannot be fetched with TLS.", diagnosis=why)

    async def _claims_and_times(
        self, response: Mapping[str, Any], identity: dict[str, Any], scope: str, asked_at: float, dpop_key: str | None
    ) -> dict[str, Any]:
        access_token = response["access_token"]
        claims = _about_the_user(identity)
        bound = {"key_thumbprint": _dpop.thumbprint(dpop_key)} if dpop_key else {}
        verified = dict((await self._verifier.verify(access_token, **bound)).claims) if self._verifier else {}
        if self._userinfo:
            reply = await (self._userinfo(access_token, dpop_key) if dpop_key else self._userinfo(access_token))
            claims = _overlaid(claims, await self._user(reply, identity["sub"]))
        if not self._verifier:
            claims["scope"] = response.get("scope", scope)  # RFC 6749 section 5.1: left out if it is as asked for
        expires_at = lifetimes.access_expiry(response, verified, asked_at, self._settings.leeway_seconds)
        return {
            "claims": _overlaid(claims, verified),
            "obtained_at": asked_at,
            "expires_at": expires_at,
            "refresh_by": lifetimes.refresh_by(response, asked_at, expires_at),
        }

    async def _user(self, reply: dict[str, Any] | str, subject: str) -> dict[str, Any]:
        """OpenID Connect Core section 5.3.4."""
        claims = (await self._signed(reply, "UserInfo"))[1] if isinstance(reply, str) else _tidy(reply)
        if claims.get("sub") != subject:
            raise InvalidToken("The provider's UserInfo is not about the user who signed in.")
        return _about_the_user(claims)


def text(document: Mapping[str, Any], name: str) -> str | None:
    value = document.get(name)
    return value if value and isinstance(value, str) else None


def _tidy(claims: Mapping[str, Any]) -> dict[str, Any]:
    """Null and the empty string stand for a claim that is not there (Core section 5.3.2). A number may be an id."""
    return {
        name: str(value) if name in ("sub", "sid") and type(value) is int else value
        for name, value in claims.items()
        if value not in (None, "")
    }


def _about_the_user(claims: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in claims.items() if name not in _NOT_ABOUT_THE_USER}


def _overlaid(claims: dict[str, Any], later: Mapping[str, Any]) -> dict[str, Any]:
    """`email_verified` vouches only for the address beside it."""
    merged = claims | {name: value for name, value in later.items() if value is not None}
    if merged.get("email") != claims.get("email") and later.get("email_verified") is None:
        merged.pop("email_verified", None)
    return merged


def _access_token(response: Mapping[str, Any], dpop_key: str | None) -> str:
    token, kind = text(response, "access_token"), str(response.get("token_type") or "bearer").lower()
    if dpop_key and kind != "dpop":  # A provider that knows no DPoP ignores the proof (RFC 9449 section 5).
        why = Diagnosis("token_type", f"The provider's token_type is {kind!a:.40}, not DPoP.", ("client.dpop",))
        raise InvalidToken("The provider did not bind the access token to the gateway's key.", diagnosis=why)
    if not token or not _is_token(token) or not (dpop_key or kind == "bearer"):
        raise InvalidToken("The provider sent no bearer access token.")
    if len(token) > MAX_TOKEN_LENGTH:
        raise InvalidToken(f"The provider's access token is longer than {MAX_TOKEN_LENGTH} characters.")
    return token


def _kind(header: Mapping[str, Any]) -> str:
    return str(header.get("typ") or "JWT").lower().removeprefix("application/")
