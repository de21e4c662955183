"""What a session is, and what a place that keeps sessions must do. `store` is Valkey's form, `memory` the process's."""

import hashlib
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from teapot_gateway.session._endings import Cause
from teapot_gateway.session.sealing import Sealer
from teapot_gateway.settings import LoginSettings
from teapot_runtime.problems import unavailable

COOKIE_LENGTH = 43  # 32 random bytes in base64


@dataclass(frozen=True, repr=False)
class Session:
    access_token: str
    refresh_token: str | None
    id_token: str
    claims: dict[str, Any]  # verified when the tokens came
    subject: str  # `sub` and `sid` of the ID token, which is what a logout token names
    sid: str | None
    started_at: float
    obtained_at: float
    expires_at: float  # of the access token, by this machine's clock
    refresh_by: float | None = None  # only where the refresh token would expire before the usual refresh
    dpop_key: str | None = None  # only with `client.dpop`: the private key to which the tokens are bound


def digest(secret: bytes) -> str:
    """A session's id is the digest of its cookie, so the store's keys cannot be used as cookies."""
    return hashlib.sha256(secret).hexdigest()


def stored_fields(record: object, optional: str, *more: str) -> dict[str, Any]:
    """An unused optional field is left out, so that a replica of release 0.1 can read the record during an upgrade."""
    return {name: value for name, value in vars(record).items() if name not in (optional, *more) or value is not None}


class LogoutFeed(Protocol):
    """Tells a cache of sessions which have ended. The cache may be used only while the feed is current."""

    def is_current(self) -> bool: ...

    async def catch_up(self) -> bool: ...

    async def follow(self) -> None: ...


class Store(ABC):
    """A method that cannot reach the store raises the `Problem` `store_unavailable`."""

    def __init__(self, sealer: Sealer, name: str, settings: LoginSettings) -> None:
        self.sealer = sealer
        self.replica = secrets.token_hex(16)
        #: Told the subject and the cause of each session that ends, on the one replica that ends it.
        self.on_end: Callable[[str | None, Cause], None] = lambda subject, cause: None
        self._name = name
        self._settings = settings

    def key(self, kind: str, identifier: str) -> str:
        return f"teapot:{self._name}:{kind}:v1:{identifier}"

    def index(self, kind: str, value: str) -> str:
        return self.key(kind, digest(value.encode(errors="backslashreplace")))

    def indexes(self, login: Session) -> list[str]:
        """The keys under which a back-channel logout finds the session."""
        return [self.index(claim, value) for claim, value in (("sub", login.subject), ("sid", login.sid)) if value]

    def _seal(self, key: str, session: Session) -> bytes:
        return self.sealer.seal(key, stored_fields(session, "refresh_by", "dpop_key"))

    def _open(self, key: str, sealed: bytes | None) -> Session | None:
        fields = self.sealer.open(key, sealed) if sealed else None
        return Session(**fields) if fields else None

    def _report_end(self, login_id: str, sealed: bytes, cause: Cause) -> None:
        session = self._open(self.key("login", login_id), sealed)
        self.on_end(session.subject if session else None, cause)

    @abstractmethod
    async def check(self) -> None:
        """Raise unless the store can do all that sessions need."""

    @abstractmethod
    def feed(self, on_message: Callable[[bytes], None], on_gap: Callable[[], None]) -> LogoutFeed:
        """`on_message` gets the id of each session that ends. `on_gap` is called when one may have been missed."""

    @abstractmethod
    async def create(self, login: Session) -> str:
        """Store a session under a new id, and return the cookie's value."""

    @abstractmethod
    async def load(self, login_id: str, *, as_use: bool = False) -> tuple[Session | None, float]:
        """The session, and the seconds until it has been idle for too long. `as_use` starts that time anew."""

    async def load_again(self, login_id: str, *, as_use: bool = False) -> tuple[Session | None, float]:
        """`load`, for a caller who has loaded the session before and would have heard of its logout since."""
        return await self.load(login_id, as_use=as_use)

    async def note_uses(self, used_at: Mapping[str, float]) -> list[str]:
        """Start the idle time of these sessions anew, each from its moment. Returns those found to have ended."""
        return [login_id for login_id in used_at if not (await self.load(login_id, as_use=True))[0]]

    @abstractmethod
    async def replace(self, login_id: str, login: Session) -> bool:
        """False if the session ended meanwhile: a refresh must not bring it back."""

    @abstractmethod
    async def delete(self, login_ids: Sequence[str], *, cause: Cause = "sign_out") -> None:
        """Delete, and tell every feed and `on_end`."""

    @abstractmethod
    async def delete_by(self, claim: Literal["sid", "sub"], value: str, cause: Cause = "sign_out") -> list[str]:
        """Delete the sessions that a logout token names, and return their ids."""

    async def announce(self, index: str) -> None:
        """Have each replica load the sessions of this index again. If the store has evicted it, that ends them."""
        return

    async def why_ended(self, login_id: str) -> str | None:
        """One of `_endings.WORDS`, for as long as the session could otherwise have lain idle."""
        return None

    async def take_idle(self) -> list[str]:
        """The ids of some sessions that have expired as idle. Each is given once, to one replica."""
        return []

    async def count_live(self) -> int:
        """Of all replicas, with the idle ones that `take_idle` has not given yet."""
        raise unavailable("store_unavailable", "This store does not count its sessions.")

    @abstractmethod
    async def ids_of(self, subject: str) -> list[str]:
        """The ids of a user's newest sessions, of which some may have ended."""

    async def ids_with(self, sid: str) -> list[str]:
        """The ids of the newest sessions that share a session at the provider, as far as the store can list them."""
        return []

    @abstractmethod
    async def lock(self, login_id: str, seconds: float) -> str:
        """Take the session's refresh lock if it is free. Gives the replica that holds it now."""

    async def lock_and_load(self, login_id: str, seconds: float) -> tuple[str, Session | None]:
        """What `lock` gives, and the session as it is after that."""
        return await self.lock(login_id, seconds), (await self.load_again(login_id))[0]

    @abstractmethod
    async def is_present(self, replica: str) -> bool:
        """False only if the replica is known to be disconnected."""

    @abstractmethod
    async def unlock(self, login_id: str, holder: str) -> None:
        """Free the lock if `holder` still has it."""

    @abstractmethod
    async def has_seen(self, logout_id: str) -> bool: ...

    @abstractmethod
    async def note_seen(self, logout_id: str, until: float) -> None: ...

    @abstractmethod
    async def count(self, key: str, seconds: int) -> int:
        """Add one to a counter that expires, and return it."""

    @abstractmethod
    async def add_attempt(self, key: str, sealed: bytes, keep: int, seconds: int) -> None:
        """Add a pending sign-in to a browser's list, of which the newest `keep` stay."""

    @abstractmethod
    async def attempts(self, key: str) -> list[bytes]: ...

    @abstractmethod
    async def remove_attempt(self, key: str, sealed: bytes) -> tuple[bool, int]:
        """Whether this call removed it, and how many are left."""
