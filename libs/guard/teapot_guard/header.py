"""The Authorization header."""

from collections.abc import Iterable
from typing import Literal

from teapot_guard.diagnosis import Diagnosis
from teapot_guard.errors import GuardError, InvalidToken, MissingToken

DPoPMode = Literal["off", "optional", "required"]
NO_DPOP = "DPoP tokens are not accepted here."


def read_authorization(
    headers: Iterable[tuple[bytes, bytes]], *, dpop: DPoPMode = "optional"
) -> tuple[str, str | None]:
    """Return the token from ASGI headers, and the DPoP proof if the scheme is `DPoP` (else None).

    `dpop` says whether that scheme is taken. Where it is required, a refusal's challenge names it.
    """
    try:
        token, proof = _read(headers)
        if proof is None and dpop == "required":
            raise InvalidToken("Only tokens of the scheme DPoP are accepted here.")
    except GuardError as error:
        if dpop == "required":
            error.scheme = "DPoP"
        raise
    if proof is not None and dpop == "off":
        raise InvalidToken(NO_DPOP, diagnosis=Diagnosis("dpop", "A caller sent a DPoP token.", ("dpop",)))
    return token, proof


def read_bearer_token(headers: Iterable[tuple[bytes, bytes]]) -> str:
    """Return the bearer token from ASGI headers. A DPoP token is refused."""
    return read_authorization(headers, dpop="off")[0]


def read_bound_authorization(headers: Iterable[tuple[bytes, bytes]]) -> tuple[str, str]:
    """Return the DPoP token and its proof from ASGI headers. A bearer token is refused."""
    token, proof = read_authorization(headers, dpop="required")
    return token, proof or ""


def _read(headers: Iterable[tuple[bytes, bytes]]) -> tuple[str, str | None]:
    authorization = None
    proofs = []
    for name, value in headers:
        if name == b"authorization":
            if authorization is not None:  # two hops could each believe a different one
                raise InvalidToken("Send one Authorization header, not several.")
            authorization = value
        elif name == b"dpop":
            proofs.append(value)
    if authorization is None:
        raise MissingToken
    scheme, _, token = authorization.decode("latin-1").partition(" ")
    match scheme.lower():
        case "bearer":
            return token.strip(" "), None
        case "dpop":
            return token.strip(" "), proofs[0].decode("latin-1") if len(proofs) == 1 else ""
    raise MissingToken("The Authorization header must start with 'Bearer'.")
