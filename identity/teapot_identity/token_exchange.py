"""The token exchange: an external token, or a service's internal token, for an internal token made for one service."""

import asyncio
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from teapot_guard import Caller, Verifier
from teapot_identity.fields import State
from teapot_identity.keys import Keys
from teapot_identity.lifetimes import Lifetimes
from teapot_identity.permissions import of_service
from teapot_identity.revocation import Revocation
from teapot_identity.roles import Roles
from teapot_identity.user_bodies import User
from teapot_identity.users import Users
from teapot_runtime.problems import Problem
from teapot_runtime.token_exchange.client import ExchangeRefused

ROLE_CLAIM = "teapot_role"


@dataclass(frozen=True)
class Party:
    """Who may ask for a token exchange: the gateway, or a service that calls another."""

    name: str
    secret: str
    verifier: Verifier  # the gateway's takes external tokens; a service's takes only its own internal tokens
    audiences: frozenset[str] | None = None  # None: any
    login_client: str | None = None  # only the gateway has one: its own client at Keycloak


@dataclass(frozen=True)
class TokenExchange:
    issuer: str
    users: Users
    roles: Roles
    revocation: Revocation
    lifetimes: Lifetimes
    keys: Keys

    async def make(self, party: Party, token: str, audience: str, key_thumbprint: str | None) -> tuple[str, int]:
        """The internal token and its seconds to live. Raises `InvalidToken` unless all nine conditions hold."""
        # 1. A token is there.
        if not token:
            raise ExchangeRefused("missing_token", "There is no subject_token.")

        # 2 to 5. Its signature is good, it is unaltered, its issuer is ours, and it has not expired.
        # 6. Its own holder presents it. A bound token needs the key whose DPoP proof the gateway has checked...
        caller = await party.verifier.verify(token, key_thumbprint=key_thumbprint)
        # ...and any other must be the gateway's own, which never leaves it and is only found by the session cookie.
        if party.login_client and not key_thumbprint and caller.claims.get("azp") != party.login_client:
            raise ExchangeRefused("wrong_presenter", "The token came with neither the session cookie nor a DPoP proof.")

        user, everything_revoked_at, lifetimes = await asyncio.gather(
            self.users.find(caller.subject), self.revocation.last(), self.lifetimes.read()
        )

        # 7. It was issued after the last "revoke everything", and after the user's last revocation.
        if _signed_in_at(caller) <= everything_revoked_at:
            with suppress(Problem):  # or single sign-on would hand out the next token without asking for a password
                await self.users.end_login(str(caller.claims.get("sid", "")))
            raise ExchangeRefused("token_revoked", "All tokens have been revoked. Sign in again.")
        if user and caller.claims.get("iat", 0) <= user.revoked_at:
            raise ExchangeRefused("token_revoked", "This user's tokens have been revoked. Sign in again.")

        # 8. The user is ACTIVE.
        if user is None or user.state is not State.ACTIVE:
            raise ExchangeRefused("user_not_active", "This user is locked or deleted.")

        # 9. The user's role is the one that they had when the token was issued.
        if caller.claims.get(ROLE_CLAIM) != user.role:
            raise ExchangeRefused("role_changed", "This user's role has changed. Sign in again.")

        # Keycloak lets people remove their own second factor, and leaves logins from before the requirement alone.
        if user.totp_required and not user.totp_configured:
            await self.users.ask_for_totp(user)
            raise ExchangeRefused("totp_required", "This account must set up a one-time password. Sign in again.")

        return await self._issue(party, caller, user, audience, lifetimes.of(user.type).inside_seconds)

    async def _issue(self, party: Party, caller: Caller, user: User, audience: str, seconds: int) -> tuple[str, int]:
        now = time.time()
        expires_at = int(min(now + seconds, caller.expires_at))  # a token exchange never lengthens a token's life
        claims: dict[str, Any] = {
            "iss": self.issuer,
            "iat": int(now),
            "exp": expires_at,
            "sub": user.id,
            "jti": secrets.token_urlsafe(16),
            "aud": audience,
            "preferred_username": user.username,
            "permissions": of_service(audience, await self.roles.granted(user.role)),
        }
        if user.role:
            claims[ROLE_CLAIM] = user.role  # for condition 9 of the next exchange
        if caller.scopes:
            claims["scope"] = " ".join(sorted(caller.scopes))  # an exchange must not widen a token
        if not party.login_client:
            earlier = {"act": caller.claims["act"]} if "act" in caller.claims else {}
            claims["act"] = {"sub": party.name} | earlier  # RFC 8693 section 4.1
        return await self.keys.sign(claims), max(0, expires_at - int(now))


def _signed_in_at(caller: Caller) -> float:
    """A refreshed token has a new `iat`, but it stands for the old sign-in."""
    issued_at = caller.claims.get("iat", 0)
    return float(min(issued_at, caller.claims.get("auth_time") or issued_at))
