"""The checks on an access token's claims, the same whether they came from the token or from introspection."""

import time
from collections.abc import Mapping
from typing import Any

from teapot_guard.caller import Caller, numeric_date
from teapot_guard.errors import InvalidToken

NOT_AN_ACCESS_TOKEN = "This is not an access token."
ACCESS_TYPES = ("bearer", "dpop")


def check_claims(claims: Mapping[str, Any], *, issuer: str, audience: str, leeway: float, checked: str) -> None:
    """Check kind, `iss`, `aud`, `exp`, `nbf` and `iat` (RFC 9068 section 4). `checked` names what ran before."""
    checked += " type"
    # Keycloak names the kind in a claim too (ID, Refresh, Logout); `events` marks any provider's logout token.
    if str(claims.get("typ", "Bearer")).lower() not in ACCESS_TYPES or "events" in claims:
        raise InvalidToken(NOT_AN_ACCESS_TOKEN, checked=checked)

    checked += " issuer"
    if claims.get("iss") != issuer:
        raise InvalidToken("The token comes from another issuer.", checked=checked)

    checked += " audience"
    audiences = claims.get("aud")
    if audience not in (audiences if isinstance(audiences, list) else [audiences]):
        raise InvalidToken("The token is meant for another audience.", checked=checked)

    checked += " expiry"
    now, expiry = time.time(), numeric_date(claims.get("exp"))
    if expiry is None:
        raise InvalidToken("The token has no expiry.", checked=checked)
    if now >= expiry + leeway:
        raise InvalidToken("The token has expired.", checked=checked)
    for name in ("nbf", "iat"):
        start = numeric_date(claims.get(name, 0))
        if start is None or start > now + leeway:
            raise InvalidToken("The token is not valid yet.", checked=checked)


def wrong_key(caller: Caller, key_thumbprint: str | None, checked: str) -> InvalidToken:
    """The refusal for a token and a proof that do not belong together (RFC 9449 sections 6 and 7.2)."""
    if key_thumbprint is None:
        detail = "The token is bound to a key and needs a DPoP proof."
    elif caller.key_thumbprint is None:
        detail = "The token is not bound to a key, so a DPoP proof cannot go with it."
    else:
        detail = "The DPoP proof is signed with another key than the token is bound to."
    return InvalidToken(detail, checked=f"{checked} key")
