"""Whether a sign-in was strong and recent enough (RFC 9470)."""

import time
from collections.abc import Collection, Mapping
from typing import Any

from teapot_guard.caller import numeric_date

_MAX_CLOCK_LEAD = 300  # A sign-in that is dated further ahead, as in local time, would count as recent for hours.


def fits_sign_in(claims: Mapping[str, Any], acr_values: Collection[str], max_age: int | None) -> bool:
    """`acr` must be one of `acr_values`, if any are given, and `auth_time` at most `max_age` seconds ago."""
    if acr_values and claims.get("acr") not in tuple(acr_values):  # A set would fail on an `acr` that is a list.
        return False
    if max_age is None:
        return True
    signed_in_at = numeric_date(claims.get("auth_time"))  # Never `iat`, which each refresh renews.
    return signed_in_at is not None and -_MAX_CLOCK_LEAD <= time.time() - signed_in_at <= max_age
