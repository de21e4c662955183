"""DPoP (RFC 9449): the caller proves with each request that it holds the key that its token is bound to."""

import threading
import time
from collections import Counter, OrderedDict
from collections.abc import Collection, Iterable
from typing import Protocol
from urllib.parse import unquote_to_bytes, urlsplit

from teapot_guard import jws
from teapot_guard.caller import Caller, numeric_date
from teapot_guard.errors import GuardError, InvalidProof, InvalidToken, ProviderUnavailable
from teapot_guard.verifier import Verifier

MAX_PROOF_LENGTH = 8192


class ReplayStore(Protocol):
    """Remembers which DPoP proofs have been used. Implement it on a store that all replicas share."""

    async def first_use(self, key: str, seconds: float) -> bool:
        """Remember `key` for `seconds` and say, atomically, whether it was new. Raise `GuardError` if unsure."""


class _ProofId(str):
    """A replay store's key, which also tells a store that can run full whose proof it is."""

    subject: str | None = None


class MemoryReplayStore:
    """Remembers used DPoP proofs in the memory of one process.

    Replicas need a shared store, or each of them would accept the same proof once. One subject can fill at most
    half of the store, because it may hold no more entries than are still free.
    """

    def __init__(self, size: int = 100_000) -> None:
        self._size = size
        self._seen: OrderedDict[str, tuple[float, str | None]] = OrderedDict()
        self._held: Counter[str | None] = Counter()
        self._lock = threading.Lock()

    async def first_use(self, key: str, seconds: float) -> bool:
        subject = key.subject if isinstance(key, _ProofId) else None
        with self._lock:
            now = time.monotonic()
            self._expire(now)
            if key in self._seen:
                return False
            # Forgetting a live entry would allow its replay.
            if self._size - len(self._seen) <= (self._held[subject] if subject else 0):
                raise ProviderUnavailable("Too many DPoP proofs are in use. Try again shortly.")
            self._seen[str(key)] = now + seconds, subject
            self._held[subject] += 1
            return True

    def _expire(self, now: float) -> None:
        while self._seen and next(iter(self._seen.values()))[0] <= now:
            _, (_, subject) = self._seen.popitem(last=False)
            self._held[subject] -= 1
            if not self._held[subject]:
                del self._held[subject]


class ProofChecker:
    """Checks a proof by section 4.3: type, algorithm, signature, method, URL, time, `ath`, and first use.

    `url` is the public URL that the client called. Build it from a setting, since the Host header is the caller's word.
    """

    def __init__(
        self,
        replay_store: ReplayStore,
        *,
        algorithms: Collection[str] = jws.DEFAULT_ALGORITHMS,
        max_age: float = 30,
        leeway: float = 5,
    ) -> None:
        self._replay_store = replay_store
        self._algorithms = jws.allowed_algorithms(algorithms)
        self._max_age = max_age
        self._leeway = leeway

    async def check(self, proof: str, *, method: str, url: str, access_token: str) -> str:
        """Return the key's thumbprint. Leaves to the caller `verifier.verify(token, key_thumbprint=...)`."""
        key_thumbprint, proof_id = self._validate(proof, [(method, url)], access_token)
        await self._spend(proof_id)
        return key_thumbprint

    async def authenticate(
        self,
        verifier: Verifier,
        proof: str,
        *,
        method: str,
        url: str,
        access_token: str,
        other_requests: Iterable[tuple[str, str]] = (),
    ) -> Caller:
        """Check proof and token together. The proof is stored last, so that strangers cannot fill the store.

        `other_requests` are the methods and URLs of requests that lead to this one: a proxy cannot make a new proof.
        """
        key_thumbprint, proof_id = self._validate(proof, [(method, url), *other_requests], access_token)
        try:
            caller = await verifier.verify(access_token, key_thumbprint=key_thumbprint)
        except GuardError as error:
            error.scheme = "DPoP"
            raise
        proof_id.subject = caller.subject
        await self._spend(proof_id)
        return caller

    def _validate(self, proof: str, requests: list[tuple[str, str]], access_token: str) -> tuple[str, _ProofId]:
        if not 0 < len(proof) <= MAX_PROOF_LENGTH:
            raise InvalidProof(f"Send one DPoP header of at most {MAX_PROOF_LENGTH} characters.")
        try:
            header = jws.unverified_header(proof, self._algorithms)
            claims = jws.signed_claims(proof, jws.PublicKey(header.get("jwk", {})))
        except (InvalidToken, ValueError):
            raise InvalidProof("The DPoP proof is not a JWT signed by the public key in its header.") from None

        if jws.media_type(header) != "dpop+jwt":
            raise InvalidProof("The DPoP proof's type is not dpop+jwt.")
        urls = [url for method, url in requests if method == claims.get("htm")]
        if not urls:
            raise InvalidProof("The DPoP proof is for another method.")
        target = _normalized(claims.get("htu"))
        if target is None or target not in map(_normalized, urls):
            raise InvalidProof("The DPoP proof is for another URL.")
        issued_at = numeric_date(claims.get("iat"))
        if issued_at is None or not -self._leeway <= time.time() - issued_at <= self._max_age:
            raise InvalidProof("The DPoP proof is too old, or dated in the future. Is the caller's clock right?")
        if claims.get("ath") != jws.digest(access_token):
            raise InvalidProof("The DPoP proof is for another access token.")
        if not isinstance(claims.get("jti"), str) or not claims["jti"]:
            raise InvalidProof("The DPoP proof has no jti.")

        key_thumbprint = jws.thumbprint(header["jwk"])
        return key_thumbprint, _ProofId(jws.digest(f"{key_thumbprint} {claims['jti']}"))

    async def _spend(self, proof_id: str) -> None:
        # One leeway for a proof dated ahead, one for a replica whose clock is behind.
        if not await self._replay_store.first_use(proof_id, self._max_age + 2 * self._leeway):
            raise InvalidProof("The DPoP proof has been used before.")


def _normalized(url: object) -> tuple[object, ...] | None:
    """A URL without query and fragment, in a form that ignores spelling (RFC 3986 sections 6.2.2 and 6.2.3)."""
    if not isinstance(url, str):
        return None
    try:
        parts = urlsplit(url)
        port = parts.port or {"http": 80, "https": 443}.get(parts.scheme)
        return parts.scheme, parts.hostname, port, [unquote_to_bytes(step) for step in (parts.path or "/").split("/")]
    except ValueError:
        return None
