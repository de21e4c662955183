"""Sessions in the memory of one process, for a gateway without Valkey. No method waits, so each is atomic."""

import asyncio
import secrets
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from time import time
from typing import Generic, Literal, TypeVar

from teapot_gateway.session._endings import WORDS, Cause
from teapot_gateway.session._quotas import MemoryBackend
from teapot_gateway.session.sealing import Sealer
from teapot_gateway.session.storage import Session, Store, digest
from teapot_gateway.settings import LoginSettings

MAX_ENTRIES = 10_000  # of each kind but sessions, which have a setting
MAX_ATTEMPT_BYTES = 8 * 1024  # for each browser, beyond its newest attempt: anybody can start one
MAX_SESSIONS_PER_USER = 100  # so that one account cannot push out everybody else's

T = TypeVar("T")


class _Expiring(Generic[T]):
    """Values that expire. When it is full, the one that was put longest ago goes."""

    def __init__(self) -> None:
        self._entries: OrderedDict[str, tuple[T, float]] = OrderedDict()

    def get(self, key: str) -> T | None:
        value, until = self._entries.get(key, (None, 0.0))
        return value if time() < until else None

    def put(self, key: str, value: T, seconds: float) -> None:
        self._entries[key] = (value, time() + seconds)
        self._entries.move_to_end(key)
        while len(self._entries) > MAX_ENTRIES or (self._entries and self.get(next(iter(self._entries))) is None):
            self._entries.popitem(last=False)

    def remove(self, key: str) -> None:
        self._entries.pop(key, None)


@dataclass(slots=True)
class _Kept:
    sealed: bytes  # as in Valkey, so that a reload with a new key or issuer signs everybody out here too
    indexes: list[str]
    idle_at: float


class Memory:
    """The data, which outlives a reload. Each kind has its own limit, so a flood of sign-ins ends no session."""

    def __init__(self) -> None:
        self.sessions: OrderedDict[str, _Kept] = OrderedDict()  # the least recently used first
        self.indexes: dict[str, list[str]] = {}
        self.attempts = _Expiring[list[bytes]]()
        self.counters = _Expiring[int]()
        self.locks = _Expiring[str]()
        self.logout_tokens = _Expiring[bool]()
        self.endings = _Expiring[str]()
        self.quotas = MemoryBackend()
        self.listeners: list[Callable[[bytes], None]] = []  # several while a replaced gateway drains


class _Feed:
    def __init__(self, memory: Memory, on_message: Callable[[bytes], None], on_gap: Callable[[], None]) -> None:
        self._memory = memory
        self._on_message = on_message
        self._on_gap = on_gap
        self._listening = False

    def is_current(self) -> bool:
        return self._listening

    async def catch_up(self) -> bool:
        return self._listening

    async def follow(self) -> None:
        self._memory.listeners.append(self._on_message)
        self._on_gap()
        self._listening = True
        try:
            await asyncio.Event().wait()
        finally:
            self._listening = False
            self._memory.listeners.remove(self._on_message)


class MemoryStore(Store):
    def __init__(self, memory: Memory, sealer: Sealer, name: str, settings: LoginSettings) -> None:
        super().__init__(sealer, name, settings)
        self.memory = memory

    async def check(self) -> None:
        """Memory is always there."""

    def feed(self, on_message: Callable[[bytes], None], on_gap: Callable[[], None]) -> _Feed:
        return _Feed(self.memory, on_message, on_gap)

    async def create(self, login: Session) -> str:
        cookie = secrets.token_urlsafe(32)
        session_id = digest(cookie.encode())
        self._make_room(login.subject)
        sealed = self._seal(self.key("login", session_id), login)
        kept = self.memory.sessions[session_id] = _Kept(
            sealed, self.indexes(login), time() + self._settings.idle_seconds
        )
        for index in kept.indexes:
            self.memory.indexes.setdefault(index, []).append(session_id)
        return cookie

    async def load(self, login_id: str, *, as_use: bool = False) -> tuple[Session | None, float]:
        if (kept := self._living(login_id)) is None:
            return None, 0
        if as_use:
            kept.idle_at = time() + self._settings.idle_seconds
            self.memory.sessions.move_to_end(login_id)
        return self._open(self.key("login", login_id), kept.sealed), kept.idle_at - time()

    async def note_uses(self, used_at: Mapping[str, float]) -> list[str]:
        for login_id, moment in used_at.items():
            if kept := self._living(login_id):
                kept.idle_at = max(kept.idle_at, moment + self._settings.idle_seconds)
                self.memory.sessions.move_to_end(login_id)
        return [login_id for login_id in used_at if not self._living(login_id)]

    async def replace(self, login_id: str, login: Session) -> bool:
        if kept := self._living(login_id):
            kept.sealed = self._seal(self.key("login", login_id), login)
        return kept is not None

    async def delete(self, login_ids: Sequence[str], *, cause: Cause = "sign_out") -> None:
        for session_id in login_ids:
            self._delete(session_id, cause)

    async def delete_by(self, claim: Literal["sid", "sub"], value: str, cause: Cause = "sign_out") -> list[str]:
        found = list(self.memory.indexes.get(self.index(claim, value), ()))
        await self.delete(found, cause=cause)
        return found

    async def why_ended(self, login_id: str) -> str | None:
        return self.memory.endings.get(login_id)

    async def take_idle(self) -> list[str]:
        """`on_end` is told at once, since the sessions are still here to read."""
        while self.memory.sessions and not self._living(oldest := next(iter(self.memory.sessions))):
            self._delete(oldest, "idle")
        return []

    async def count_live(self) -> int:
        return len(self.memory.sessions)

    async def ids_of(self, subject: str) -> list[str]:
        return list(self.memory.indexes.get(self.index("sub", subject), ()))

    async def ids_with(self, sid: str) -> list[str]:
        return list(self.memory.indexes.get(self.index("sid", sid), ()))

    async def lock(self, login_id: str, seconds: float) -> str:
        if holder := self.memory.locks.get(login_id):
            return holder
        self.memory.locks.put(login_id, self.replica, seconds)
        return self.replica

    async def is_present(self, replica: str) -> bool:
        return True  # It is a gateway in this very process.

    async def unlock(self, login_id: str, holder: str) -> None:
        if self.memory.locks.get(login_id) == holder:
            self.memory.locks.remove(login_id)

    async def has_seen(self, logout_id: str) -> bool:
        return bool(self.memory.logout_tokens.get(self.index("logout", logout_id)))

    async def note_seen(self, logout_id: str, until: float) -> None:
        self.memory.logout_tokens.put(self.index("logout", logout_id), True, until - time() + 1)

    async def count(self, key: str, seconds: int) -> int:
        count = (self.memory.counters.get(key) or 0) + 1
        self.memory.counters.put(key, count, seconds)
        return count

    async def add_attempt(self, key: str, sealed: bytes, keep: int, seconds: int) -> None:
        older = (await self.attempts(key))[: keep - 1]
        while sum(map(len, older)) > MAX_ATTEMPT_BYTES:
            older.pop()
        self.memory.attempts.put(key, [sealed, *older], seconds)

    async def attempts(self, key: str) -> list[bytes]:
        return list(self.memory.attempts.get(key) or ())

    async def remove_attempt(self, key: str, sealed: bytes) -> tuple[bool, int]:
        attempts = self.memory.attempts.get(key) or []
        if found := sealed in attempts:
            attempts.remove(sealed)
        if not attempts:
            self.memory.attempts.remove(key)
        return found, len(attempts)

    def _living(self, session_id: str) -> _Kept | None:
        kept = self.memory.sessions.get(session_id)
        return kept if kept and time() < kept.idle_at else None

    def _make_room(self, subject: str) -> None:
        sessions = self.memory.sessions
        own = self.memory.indexes.get(self.index("sub", subject), ())
        while own and len(own) >= (self._settings.max_sessions_per_user or MAX_SESSIONS_PER_USER):
            self._delete(min(own, key=lambda session_id: sessions[session_id].idle_at), "too_many")
        while sessions and (len(sessions) >= self._settings.max_sessions or not self._living(next(iter(sessions)))):
            self._delete(next(iter(sessions)), "too_many")

    def _delete(self, session_id: str, cause: Cause) -> None:
        cause = cause if self._living(session_id) else "idle"
        if kept := self.memory.sessions.pop(session_id, None):
            self._report_end(session_id, kept.sealed, cause)
        if cause in WORDS:
            self.memory.endings.put(session_id, cause, self._settings.idle_seconds)
        for index in kept.indexes if kept else ():
            self.memory.indexes[index].remove(session_id)
            if not self.memory.indexes[index]:
                del self.memory.indexes[index]
        for listener in self.memory.listeners:
            listener(session_id.encode())
