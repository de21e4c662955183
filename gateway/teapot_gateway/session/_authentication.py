"""How and when a session's user authenticated: the claims `acr` and `auth_time`, on which step-up rests."""

from collections.abc import Mapping
from typing import Any

from teapot_guard.caller import numeric_date

_CLAIMS = ("acr", "auth_time")


def as_signed_in(claims: Mapping[str, Any], identity: Mapping[str, Any], asked_at: float) -> dict[str, Any]:
    """A new session's claims. `identity` is the ID token's, which is the provider's word on the authentication."""
    acr, auth_time = _read({**claims, **identity})
    return _with(claims, acr, None if auth_time is None else min(auth_time, asked_at))


def as_refreshed(claims: Mapping[str, Any], earlier: Mapping[str, Any], identity: Mapping[str, Any]) -> dict[str, Any]:
    """Nobody authenticates at a refresh, so it can make a session neither fresher nor stronger.

    Some providers put the time of the refresh into `auth_time`. Levels have no order, so another `acr` counts as none.
    """
    (acr, auth_time), (new_acr, _) = _read(earlier), _read({**claims, **identity})
    return _with(claims, acr if new_acr in (None, acr) else None, auth_time)


def _read(claims: Mapping[str, Any]) -> tuple[str | None, float | None]:
    acr, auth_time = claims.get("acr"), claims.get("auth_time")
    if isinstance(auth_time, str) and auth_time.isascii() and auth_time.isdigit() and len(auth_time) <= 12:
        auth_time = int(auth_time)
    return acr if acr and isinstance(acr, str) else None, numeric_date(auth_time)


def _with(claims: Mapping[str, Any], acr: str | None, auth_time: float | None) -> dict[str, Any]:
    known = {name: value for name, value in zip(_CLAIMS, (acr, auth_time), strict=True) if value is not None}
    return {name: value for name, value in claims.items() if name not in _CLAIMS} | known
