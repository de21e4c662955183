"""The caller that a session stands for."""

from dataclasses import dataclass, field, fields
from functools import lru_cache

from teapot_gateway import _dpop
from teapot_gateway.headers import IDENTITY_CLAIMS
from teapot_gateway.session.storage import Session
from teapot_guard import Caller, RoleMapping, VerifiedClaims


@dataclass(frozen=True, slots=True)
class SessionCaller(Caller):
    id_token: str | None = field(default=None, repr=False)  # only where a route passes it on
    dpop_key: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        scheme = b"DPoP " if self.dpop_key else b"Bearer "
        object.__setattr__(self, "authorization", scheme + self.token.encode(errors="surrogatepass"))


def caller_of(
    session: Session, roles: RoleMapping, *, trust_email: bool, with_id_token: bool, audience_claim: str
) -> SessionCaller:
    claims = session.claims | {"exp": session.expires_at}
    caller = Caller.from_claims(claims, session.access_token, roles, trust_email=trust_email)
    values = {each.name: getattr(caller, each.name) for each in fields(caller) if each.init}
    kept = (*IDENTITY_CLAIMS, "acr", "auth_time", audience_claim)  # Thousands of callers are cached.
    values["claims"] = VerifiedClaims({name: claims[name] for name in kept if name in claims})
    values["roles"], values["scopes"] = _shared(caller.roles), _shared(caller.scopes)
    values["key_thumbprint"] = _dpop.thumbprint(session.dpop_key) if session.dpop_key else None
    return SessionCaller(**values, dpop_key=session.dpop_key, id_token=session.id_token if with_id_token else None)


@lru_cache(maxsize=256)
def _shared(names: frozenset[str]) -> frozenset[str]:
    """Most users have the same roles and scopes as many others, and one copy serves them all."""
    return names


def id_token_of(caller: Caller) -> str | None:
    """None for a caller who brought an access token of their own."""
    return caller.id_token if isinstance(caller, SessionCaller) else None
