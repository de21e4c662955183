"""From a request's headers to its caller, for any server or framework."""

from collections.abc import Iterable, Sequence

from teapot_guard.caller import Caller
from teapot_guard.dpop import ProofChecker
from teapot_guard.errors import InvalidToken
from teapot_guard.header import NO_DPOP, DPoPMode, read_authorization
from teapot_guard.verifier import Verifier


class RequestAuthenticator:
    """Finds the caller of a request from its headers.

    Takes bearer tokens. With `proofs` it takes DPoP tokens too, and with `require_proofs` only those.

    It is the part of `Guard` for a server that builds the URL of a proof itself, such as a proxy with several hosts.
    """

    def __init__(self, verifier: Verifier, *, proofs: ProofChecker | None = None, require_proofs: bool = False) -> None:
        if require_proofs and not proofs:
            raise ValueError("require_proofs needs proofs")
        self.verifier = verifier
        self._proofs = proofs
        self.dpop: DPoPMode = "required" if require_proofs else "optional" if proofs else "off"

    def read(self, headers: Iterable[tuple[bytes, bytes]]) -> tuple[str, str | None]:
        """The token in ASGI headers, and its DPoP proof or None. Checks the scheme, and leaves the rest to `verify`."""
        return read_authorization(headers, dpop=self.dpop)

    async def verify(self, token: str, proof: str | None = None, requests: Sequence[tuple[str, str]] = ()) -> Caller:
        """Checks what `read` returned. A proof must name one of `requests`, each a method and a public URL."""
        if proof is None and self.dpop != "required":
            return await self.verifier.verify(token)
        if self._proofs is None:
            raise InvalidToken(NO_DPOP)
        if not requests:
            raise ValueError("checking a DPoP proof needs the request's method and URL")
        (method, url), *others = requests
        return await self._proofs.authenticate(
            self.verifier, proof or "", method=method, url=url, access_token=token, other_requests=others
        )
