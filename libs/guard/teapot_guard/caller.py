"""Who is calling, once a token has been verified."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from teapot_guard.errors import InvalidToken
from teapot_guard.roles import RoleMapping
from teapot_guard.scopes import scopes_of

_LAST_DATE = 253_402_300_800  # the year 10000


class VerifiedClaims(Mapping[str, Any]):
    """Claims that passed verification: a type of its own, so that unverified ones cannot be passed by mistake.

    Requests with the same token share one instance. Treat nested lists and objects as read-only too.
    """

    __slots__ = ("_claims",)

    def __init__(self, claims: Mapping[str, Any]) -> None:
        self._claims = dict(claims)

    def __getitem__(self, name: str) -> Any:
        return self._claims[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._claims)

    def __len__(self) -> int:
        return len(self._claims)

    def __repr__(self) -> str:
        return f"VerifiedClaims({', '.join(self._claims)})"


@dataclass(frozen=True, slots=True)
class Caller:
    """Who made a request, according to a verified access token."""

    subject: str
    name: str
    roles: frozenset[str]
    expires_at: float
    claims: VerifiedClaims = field(hash=False)
    token: str = field(repr=False)
    #: Set when the token is bound to a key (RFC 9449). A verifier returns such a caller only after a proof.
    key_thumbprint: str | None = None
    #: What the client may do for the subject (RFC 6749 section 3.3), from the claim `scope` or `scp`.
    scopes: frozenset[str] = frozenset()
    #: Only an address that the provider vouches for, since services look accounts up by it.
    email: str | None = field(default=None, repr=False)
    #: The value of the Authorization header that passes `token` on.
    authorization: bytes = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "authorization", as_authorization(self.token))

    @classmethod
    def from_claims(
        cls, claims: Mapping[str, Any], token: str, roles: RoleMapping, *, trust_email: bool = False
    ) -> Self:
        """Build a caller from claims that you have verified already. This verifies nothing."""
        subject, name, confirmation = claims.get("sub"), claims.get("preferred_username"), claims.get("cnf")
        if not isinstance(subject, str) or not subject:
            raise InvalidToken("The token names no subject.")
        expires_at = numeric_date(claims.get("exp"))
        if expires_at is None:
            raise InvalidToken("The token has no expiry.")
        key = confirmation.get("jkt") if isinstance(confirmation, Mapping) else None
        if confirmation is not None and not (key and isinstance(key, str)):
            raise InvalidToken("The token is bound to its holder in a way that cannot be checked here.")
        name = name if name and isinstance(name, str) else subject
        scopes, email = scopes_of(claims), _verified_email(claims, trust_email)
        return cls(subject, name, roles.roles(claims), expires_at, VerifiedClaims(claims), token, key, scopes, email)


def _verified_email(claims: Mapping[str, Any], trust_email: bool) -> str | None:
    """`trust_email` stands in for a missing `email_verified`, and never overrules one."""
    email, verified = claims.get("email"), claims.get("email_verified")
    vouched = trust_email if verified is None else verified is True or verified in ("true", "True")
    return email if vouched and email and isinstance(email, str) else None


def as_authorization(token: str) -> bytes:
    return b"Bearer " + token.encode(errors="surrogatepass")


def numeric_date(value: object) -> float | None:
    """Seconds since 1970, or None. NaN and infinity would slip through every comparison with the clock."""
    if isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value < _LAST_DATE:
        return value
    return None
