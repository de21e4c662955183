"""The checks on an access token's claims, the same whether they came from the token or from introspection."""

import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, TypedDict

from teapot_guard.caller import Caller, numeric_date
from teapot_guard.diagnosis import Diagnosis, shown
from teapot_guard.errors import InvalidToken
from teapot_guard.roles import RoleMapping
from teapot_guard.scopes import SCOPE_CLAIMS, words

NOT_AN_ACCESS_TOKEN = "This is not an access token."
ACCESS_TYPES = ("bearer", "dpop")
ANY_VALUE = "*"


class ClaimOptions(TypedDict, total=False):
    """Options of both verifiers, for providers that depart from RFC 9068.

    `ProviderSettings` explains those that are also settings. `client_id_of_sign_in` is the client to which the
    provider issues ID tokens, so that they are not mistaken for access tokens.
    """

    other_audiences: Collection[str]
    audience_claim: str
    required_claims: Mapping[str, str | int | bool]
    subject_fallback: str | None
    client_id_of_sign_in: str | None
    trust_email: bool


@dataclass(frozen=True, slots=True)
class ClaimRules:
    issuers: Collection[str]
    audience: str
    leeway: float
    #: Further names of the same API.
    other_audiences: Collection[str] = ()
    audience_claim: str = "aud"
    #: Each claim must equal its value or, as a list, hold it. `*` stands for any value.
    required_claims: Mapping[str, str | int | bool] = field(default_factory=dict)
    #: The claim that names the subject of a token without `sub`.
    subject_fallback: str | None = None
    #: The client that signs users in, and so the audience of their ID tokens.
    client_id_of_sign_in: str | None = None
    #: Takes `email` as verified where the provider sends no `email_verified`.
    trust_email: bool = False

    def __post_init__(self) -> None:
        if not self.audience:
            raise ValueError("audience is required: without it, a token for any other service would be accepted")
        if isinstance(self.other_audiences, str) or not all(self.other_audiences):
            raise ValueError("other_audiences must be a list of names")
        if self.audience_claim in ("", "iss"):
            raise ValueError("audience_claim must name a claim that differs from one API to the next")

    @property
    def audiences(self) -> list[str]:
        return [self.audience, *self.other_audiences]

    def check(self, claims: Mapping[str, Any], checked: str) -> None:
        """Check kind, `iss`, audience, `exp`, `nbf` and `iat` (RFC 9068 section 4). `checked` names what ran before."""
        self._check_kind(claims, checked := f"{checked} type")
        self._check_issuer(claims, checked := f"{checked} issuer")
        self._check_audience(claims, checked := f"{checked} audience")
        self._check_time(claims, f"{checked} expiry")

    def caller(self, claims: dict[str, Any], token: str, roles: RoleMapping) -> Caller:
        if self.subject_fallback and claims.get("sub") is None:
            claims["sub"] = claims.get(self.subject_fallback)
        if not claims.get("sub"):
            why = Diagnosis("subject", f"The token has no sub. Its claims: {shown([*claims])}.", ("subject_fallback",))
            raise InvalidToken("The token names no subject.", diagnosis=why)
        return Caller.from_claims(claims, token, roles, trust_email=self.trust_email)

    def _check_kind(self, claims: Mapping[str, Any], checked: str) -> None:
        if "events" in claims:
            raise not_an_access_token(checked, "It has the claim events, as a logout token does.")
        # Keycloak names the kind in a claim too (ID, Refresh, Logout).
        if "typ" not in self.required_claims and str(claims.get("typ", "Bearer")).lower() not in ACCESS_TYPES:
            raise not_an_access_token(checked, f"Its claim typ is {shown(claims['typ'])}.")
        for name, wanted in self.required_claims.items():
            found = words(claims.get(name)) if name in SCOPE_CLAIMS else listed(claims.get(name))
            if not any(wanted == ANY_VALUE or (type(each), each) == (type(wanted), wanted) for each in found):
                finding = f"Its claim {name} is {shown(claims.get(name))}, and must be {wanted!r}."
                raise not_an_access_token(checked, finding, "required_claims")

    def _check_issuer(self, claims: Mapping[str, Any], checked: str) -> None:
        issuer = claims.get("iss")
        if not isinstance(issuer, str) or issuer not in self.issuers:
            finding = f"The token's iss is {shown(issuer)}; accepted: {shown([*self.issuers])}."
            why = Diagnosis("issuer", finding, ("issuer", "other_issuers"))
            raise InvalidToken("The token comes from another issuer.", checked=checked, diagnosis=why)

    def _check_audience(self, claims: Mapping[str, Any], checked: str) -> None:
        found, accepted = claims.get(self.audience_claim), self.audiences
        if not any(name in accepted for name in listed(found)):
            has = f" has no {self.audience_claim}" if found is None else f"'s {self.audience_claim} is {shown(found)}"
            setting = "audience_claim" if found is None else "audience"
            why = Diagnosis("audience", f"The token{has}; accepted: {shown(accepted)}.", (setting,))
            raise InvalidToken("The token is meant for another audience.", checked=checked, diagnosis=why)

    def _check_time(self, claims: Mapping[str, Any], checked: str) -> None:
        now, expiry = time.time(), numeric_date(claims.get("exp"))
        if expiry is None:
            why = Diagnosis("expiry", f"The token's exp is {shown(claims.get('exp'))}, not a number of seconds.")
            raise InvalidToken("The token has no expiry.", checked=checked, diagnosis=why)
        if now >= expiry + self.leeway:
            why = Diagnosis("expiry", f"The token expired {now - expiry:.0f} s ago, by this machine's clock.")
            raise InvalidToken("The token has expired.", checked=checked, diagnosis=why)
        for name in ("nbf", "iat"):
            start = numeric_date(claims.get(name, 0))
            if start is None:
                why = Diagnosis("expiry", f"The token's {name} is {shown(claims[name])}, not a number of seconds.")
            elif start > now + self.leeway:
                finding = f"The token's {name} is {start - now:.0f} s ahead of this machine's clock. Set the clocks."
                why = Diagnosis("clock", finding, ("leeway",))
            else:
                continue
            raise InvalidToken("The token is not valid yet.", checked=checked, diagnosis=why)


def check_claims(claims: Mapping[str, Any], *, issuer: str, audience: str, leeway: float, checked: str) -> None:
    """`ClaimRules.check`, strictly by RFC 9068."""
    ClaimRules([issuer], audience, leeway).check(claims, checked)


def listed(value: object) -> list[Any]:
    return value if isinstance(value, list) else [] if value in (None, "") else [value]


def not_an_access_token(checked: str, finding: str, *settings: str) -> InvalidToken:
    why = Diagnosis("token_type", f"The token does not count as an access token. {finding}", settings)
    return InvalidToken(NOT_AN_ACCESS_TOKEN, checked=checked, diagnosis=why)


def wrong_key(caller: Caller, key_thumbprint: str | None, checked: str) -> InvalidToken:
    """The refusal for a token and a proof that do not belong together (RFC 9449 sections 6 and 7.2)."""
    if key_thumbprint is None:
        detail = "The token is bound to a key and needs a DPoP proof."
    elif caller.key_thumbprint is None:
        detail = "The token is not bound to a key, so a DPoP proof cannot go with it."
    else:
        detail = "The DPoP proof is signed with another key than the token is bound to."
    return InvalidToken(detail, checked=f"{checked} key")
