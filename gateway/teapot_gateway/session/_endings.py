"""Why a session ends: the cause in the audit event, and what its user is told."""

from typing import Literal

Cause = Literal[
    "sign_out",
    "replaced",
    "idle",
    "too_old",
    "token_expired",
    "too_many",
    "lost",
    "backchannel_logout",
    "frontchannel_logout",
    "refresh_refused",
    "operator",
    "user_not_active",
    "role_changed",
    "token_revoked",
    "totp_required",
    "exchange_refused",
]

_AT_THE_PROVIDER = "You were signed out at the identity provider, in another application or by an administrator."

# The causes that would surprise a user. The store keeps these for a while, and a 401 has them as its `reason`.
WORDS: dict[str, str] = {
    "backchannel_logout": _AT_THE_PROVIDER,
    "frontchannel_logout": _AT_THE_PROVIDER,
    "refresh_refused": "The identity provider no longer accepts your session. Sign in again.",
    "operator": "An administrator has ended your session. Sign in again.",
    "user_not_active": "Your account is locked or deleted. Ask an administrator.",
    "role_changed": "Your role has changed. Sign in again.",
    "token_revoked": "An administrator has revoked your session. Sign in again.",
    "totp_required": "Your account needs a one-time password. Sign in again to set it up.",
    "exchange_refused": "Your session is no longer accepted. Sign in again.",
}

_OF_THE_IDENTITY_SERVICE: tuple[Cause, ...] = ("user_not_active", "role_changed", "token_revoked", "totp_required")


def of_refusal(code: str) -> Cause:
    """For a refused token exchange. The code is another server's text, so only known ones are passed on."""
    return next((cause for cause in _OF_THE_IDENTITY_SERVICE if cause == code), "exchange_refused")
