"""The Authorization header."""

from collections.abc import Iterable

from teapot_guard.errors import InvalidToken, MissingToken


def read_authorization(headers: Iterable[tuple[bytes, bytes]]) -> tuple[str, str | None]:
    """Return the token from ASGI headers, and the DPoP proof if the scheme is `DPoP` (else None)."""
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
