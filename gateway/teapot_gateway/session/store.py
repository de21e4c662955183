"""Sessions in Valkey, or in Redis from 6.0 on.

Every command here is safe to repeat, since the client repeats one that meets a closed socket. Each names one key, and
pipelines are no transactions: a refused command (a PUBLISH, say) must not take the DEL beside it along.
"""

import asyncio
import logging
import secrets
import time
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Literal

from valkey.asyncio import Valkey
from valkey.exceptions import ResponseError, WatchError

from teapot_gateway.session._endings import WORDS, Cause
from teapot_gateway.session.feed import Feed
from teapot_gateway.session.sealing import Sealer
from teapot_gateway.session.storage import COOKIE_LENGTH, Session, Store, digest
from teapot_gateway.settings import LoginSettings
from teapot_runtime import problems, store
from teapot_runtime.store_diagnosis import Finding, Needs, diagnose, explain

__all__ = ["COOKIE_LENGTH", "Session", "SessionStore", "digest", "needs", "valkey_or_503"]

log = logging.getLogger(__name__)

LOAD_SECONDS = 10  # with the wait for a turn: a replica that has just started may meet thousands of sessions at once
CHECK_SECONDS = 1  # anybody can ask /readyz

_BATCH = 500
_SESSIONS_PER_USER = 1000
_LATE_SECONDS = 2  # A use that is written later than this may have been overtaken on another replica.
_LIVE_SECONDS = 3600  # how long the index of live sessions outlasts the last of them
_UNLOCK = "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) end"

_COMMANDS = {
    "login": ("SET {key} 1 EX 9", "SET {key} 1 XX KEEPTTL", "GET {key}", "PTTL {key}", "EXPIRE {key} 9", "DEL {key}"),
    "refreshing": ("SET {key} 1 PX 9000 NX", "DEL {key}"),
    "logout": ("EXISTS {key}",),
    "starts": ("INCRBY {key} 1", "EXPIRE {key} 9", "DEL {key}"),
    "pending": ("LPUSH {key} 1", "LTRIM {key} 0 1", "LRANGE {key} 0 -1", "LREM {key} 0 1", "LLEN {key}", "DEL {key}"),
    "sub": ("ZADD {key} 1 a", "ZSCORE {key} a", "ZRANGE {key} 0 1", "ZREM {key} a", "ZREMRANGEBYSCORE {key} 0 1"),
    "sid": ("ZSCORE {key} a",),
}


def needs(name: str) -> Needs:
    """One example of each command that sessions need."""
    nonce = secrets.token_hex(8)
    return [
        command.format(key=f"teapot:{name}:{kind}:v1:check-{nonce}").split()
        for kind, commands in _COMMANDS.items()
        for command in commands
    ]


def _unavailable(more: str = "") -> problems.Problem:
    return problems.unavailable("store_unavailable", f"The session store is unavailable.{more}")


@contextmanager
def valkey_or_503() -> Iterator[None]:
    try:
        yield
    except store.ERRORS as error:
        log.warning("The session store is unavailable", extra={"cause": str(explain(error))})
        raise _unavailable() from None


class SessionStore(Store):
    def __init__(
        self, valkey: Valkey, sealer: Sealer, name: str, settings: LoginSettings, other_needs: Needs | None = None
    ) -> None:
        """`other_needs` are the commands of the gateway's other parts, without which it is not ready either."""
        super().__init__(sealer, name, settings)
        self.valkey: Any = valkey  # The client's annotations do not tell its async form from its plain one.
        self.channel = f"teapot:{name}:logouts:v1"
        self.presence = self.key("replica", self.replica)  # a channel that this replica listens to while it lives
        self._unannounced = self.key("logout", "unannounced")
        self._live = self.key("sub", "live")  # all sessions, by when each may have gone idle. No admission rests on it.
        self._loads = asyncio.Semaphore(store.MAX_CONNECTIONS // 2)  # so that writes always find a connection
        self._checking: asyncio.Task[list[Finding]] | None = None
        self._other_needs = other_needs or []
        self._check_after = 0.0
        self._findings: list[Finding] = []

    async def check(self) -> None:
        if self._checking is None or (self._checking.done() and time.monotonic() > self._check_after):
            self._checking = asyncio.create_task(self._diagnose())
        if blocking := [finding for finding in await asyncio.shield(self._checking) if finding.blocking]:
            raise _unavailable(f" Cause: {blocking[0].kind}.")

    async def _diagnose(self) -> list[Finding]:
        findings = await self.diagnose()
        for finding in findings:
            if finding not in self._findings:
                log.warning("The session store needs attention", extra={"cause": str(finding)})
        self._findings, self._check_after = findings, time.monotonic() + CHECK_SECONDS
        return findings

    async def diagnose(self) -> list[Finding]:
        findings = await diagnose(self.valkey, needs(self._name) + self._other_needs, self._name)
        if any(finding.blocking for finding in findings):
            return findings
        try:
            await self._unlock(self.key("refreshing", "check"), "")
        except store.ERRORS as error:
            found = explain(error)
            findings.append(Finding(f"EVAL, or else WATCH, is needed. {found.cause}", found.setting, kind=found.kind))
        return findings

    def feed(self, on_message: Callable[[bytes], None], on_gap: Callable[[], None]) -> Feed:
        return Feed(self.valkey, (self.channel, self.presence), on_message, on_gap, self._unannounced)

    async def create(self, login: Session) -> str:
        cookie = secrets.token_urlsafe(32)
        session_id = digest(cookie.encode())
        key = self.key("login", session_id)
        batch = self._batch().set(key, self._seal(key, login), ex=self._settings.idle_seconds)
        for index in self.indexes(login):
            batch.zremrangebyscore(index, 0, time.time())
            batch.zadd(index, {session_id: login.started_at + self._settings.absolute_seconds})
            batch.expire(index, self._settings.absolute_seconds)
        self._list_as_live(batch, {session_id: self._settings.idle_seconds})
        of_user, limit = self.index("sub", login.subject), self._settings.max_sessions_per_user or _SESSIONS_PER_USER
        if surplus := (await _run(batch.zrange(of_user, 0, -limit - 1)))[-1]:
            await self._make_room(of_user, len(surplus), session_id)
        return cookie

    async def _make_room(self, index: str, surplus: int, new_id: str) -> None:
        """Of a user's oldest sessions, drop those that have ended, and then the least recently used."""
        [members] = await _run(self._batch().zrange(index, 0, _BATCH))
        oldest = [member.decode() for member in members if member != new_id.encode()]
        by_use = sorted(zip(await self._milliseconds_left(oldest), oldest, strict=True))
        going = [each for place, (left, each) in enumerate(by_use) if left < 0 or place < surplus]
        await self.delete(going, [index], cause="too_many")

    def _list_as_live(self, batch: Any, idle_in: Mapping[str, float], *, only_if_listed: bool = False) -> Any:
        batch.zadd(self._live, {each: time.time() + seconds for each, seconds in idle_in.items()}, xx=only_if_listed)
        return batch.expire(self._live, self._settings.idle_seconds + _LIVE_SECONDS)

    async def load(self, login_id: str, *, as_use: bool = False) -> tuple[Session | None, float]:
        session, idle_in = await self.load_again(login_id, as_use=as_use)
        if session is None:
            return None, idle_in
        batch = self._batch()
        for index in (self._live, *self.indexes(session)):
            batch.zscore(index, login_id)
        as_live, *in_indexes = await self._read(batch)
        if None in in_indexes:  # A server that evicts keys has lost one, so no back-channel logout could end this.
            is_old = time.time() >= session.started_at + self._settings.absolute_seconds - 1  # Indexes expire by then.
            await self.delete([login_id], cause="too_old" if is_old else "lost")
            return None, idle_in
        if as_live is None:  # An earlier release has stored it.
            with valkey_or_503(), suppress(ResponseError):  # A store that is full still serves its sessions.
                self._list_as_live(batch, {login_id: idle_in}).exists(self.key("login", login_id))
                if not (await batch.execute())[-1]:
                    await self.valkey.zrem(self._live, login_id)  # It has ended meanwhile.
        return session, idle_in

    async def load_again(self, login_id: str, *, as_use: bool = False) -> tuple[Session | None, float]:
        """The indexes need no check: a back-channel logout is announced even if it finds none."""
        key, idle = self.key("login", login_id), self._settings.idle_seconds
        if as_use:
            _, sealed = await self._read(self._batch().expire(key, idle).get(key))
            return self._open(key, sealed), idle
        sealed, milliseconds = await self._read(self._batch().get(key).pttl(key))
        return self._open(key, sealed), milliseconds / 1000

    async def _read(self, batch: Any) -> list[Any]:
        with valkey_or_503():
            async with asyncio.timeout(LOAD_SECONDS), self._loads:
                return list(await batch.execute())

    async def note_uses(self, used_at: Mapping[str, float]) -> list[str]:
        now, idle, batch = time.time(), self._settings.idle_seconds, self._batch()
        late = [login_id for login_id, moment in used_at.items() if now - moment > _LATE_SECONDS]
        left = dict(zip(late, await self._milliseconds_left(late), strict=True))  # Redis 6 has no EXPIRE GT.
        noted = []
        for login_id, moment in used_at.items():
            if (seconds := round(moment + idle - now)) > max(left.get(login_id, 0) / 1000, 0):
                batch.expire(self.key("login", login_id), seconds)
                noted.append(login_id)
        return [login_id for login_id, found in zip(noted, await _run(batch), strict=True) if not found]

    async def _milliseconds_left(self, login_ids: Sequence[str]) -> list[int]:
        """Until each has been idle for too long. It is negative for a session that has ended."""
        batch = self._batch()
        for login_id in login_ids:
            batch.pttl(self.key("login", login_id))
        return await _run(batch)

    async def replace(self, login_id: str, login: Session) -> bool:
        key = self.key("login", login_id)
        with valkey_or_503():
            return bool(await self.valkey.set(key, self._seal(key, login), xx=True, keepttl=True))

    async def delete(self, login_ids: Sequence[str], indexes: Sequence[str] = (), *, cause: Cause = "sign_out") -> None:
        batch = self._batch()
        if cause in WORDS:  # First, so that no request finds the session gone and the cause missing.
            for session_id in login_ids:
                batch.set(self._why_key(session_id), cause, ex=self._settings.idle_seconds, nx=True)
            with valkey_or_503():
                await batch.execute(raise_on_error=False)  # A store that is full still deletes.
        for session_id in login_ids:
            batch.get(key := self.key("login", session_id)).delete(key)
        for index in (*indexes, self._live) if login_ids else ():
            batch.zrem(index, *login_ids)
        replies = await self._run_and_announce(batch, login_ids)
        for session_id, sealed, deleted in zip(login_ids, replies[::2], replies[1::2], strict=False):
            if deleted:
                self._report_end(session_id, sealed, cause)

    async def why_ended(self, login_id: str) -> str | None:
        with valkey_or_503():
            cause = (await self.valkey.get(self._why_key(login_id)) or b"").decode(errors="replace")
        return cause if cause in WORDS else None

    def _why_key(self, login_id: str) -> str:
        return self.key("logout", f"why-{login_id}")

    async def take_idle(self) -> list[str]:
        """A use moves only the session's own expiry, so most of those that seem idle are given a later time here."""
        while True:
            [oldest] = await _run(self._batch().zrange(self._live, 0, _BATCH, withscores=True))
            due, batch = [member.decode() for member, idle_at in oldest if idle_at <= time.time()], self._batch()
            left = dict(zip(due, await self._milliseconds_left(due), strict=True))
            expired = [session_id for session_id in due if left[session_id] < 0]
            for session_id in expired:
                batch.zrem(self._live, session_id)
            if in_use := {session_id: left[session_id] / 1000 for session_id in due if left[session_id] >= 0}:
                self._list_as_live(batch, in_use, only_if_listed=True)
            taken = [session_id for session_id, removed in zip(expired, await _run(batch), strict=False) if removed]
            if taken or len(due) <= _BATCH:
                return taken

    async def count_live(self) -> int:
        with valkey_or_503(), suppress(ResponseError):  # Only this needs ZCARD, so a store's user may lack it.
            return int(await self.valkey.zcard(self._live))
        return await super().count_live()

    async def sessions(self, subject: str | None = None) -> AsyncIterator[tuple[str, Session | None, float]]:
        """Each stored session's id, and what `load` gives. The session is None if it does not open."""
        [members] = await _run(
            self._batch().zrange(self._live if subject is None else self.index("sub", subject), 0, -1)
        )
        for start in range(0, len(members), _BATCH):
            ids, batch = [member.decode() for member in members[start : start + _BATCH]], self._batch()
            for session_id in ids:
                batch.get(key := self.key("login", session_id)).pttl(key)
            replies = await _run(batch)
            for session_id, sealed, milliseconds in zip(ids, replies[::2], replies[1::2], strict=True):
                if sealed:
                    yield session_id, self._open(self.key("login", session_id), sealed), milliseconds / 1000

    async def delete_by(self, claim: Literal["sid", "sub"], value: str, cause: Cause = "sign_out") -> list[str]:
        index = self.index(claim, value)
        deleted: list[str] = []
        with valkey_or_503():
            while found := [member.decode() for member in await self.valkey.zrange(index, 0, _BATCH)]:
                await self.delete(found, [index], cause=cause)
                deleted += found
        await self.announce(index)
        return deleted

    async def announce(self, index: str) -> None:
        await self._run_and_announce(self._batch(), [index])

    async def ids_of(self, subject: str) -> list[str]:
        with valkey_or_503():
            return [member.decode() for member in await self.valkey.zrange(self.index("sub", subject), -_BATCH, -1)]

    async def ids_with(self, sid: str) -> list[str]:
        with valkey_or_503():
            return [member.decode() for member in await self.valkey.zrange(self.index("sid", sid), -_BATCH, -1)]

    async def _run_and_announce(self, batch: Any, messages: Sequence[str]) -> list[Any]:
        needed = len(batch)
        for message in messages:
            batch.publish(self.channel, message)
        with valkey_or_503():
            replies = await batch.execute(raise_on_error=False)
            refusals = [(place, reply) for place, reply in enumerate(replies) if isinstance(reply, ResponseError)]
            if refusals and refusals[0][0] < needed:
                raise refusals[0][1]
            if refusals:
                # This user may not publish. If another replica's may listen, its feed sees this and drops its cache.
                with suppress(ResponseError):
                    await batch.zadd(self._unannounced, {"at": time.time()}).expire(self._unannounced, 60).execute()
        return list(replies)

    async def lock(self, login_id: str, seconds: float) -> str:
        key = self.key("refreshing", login_id)
        _, holder = await _run(self._batch().set(key, self.replica, px=int(seconds * 1000), nx=True).get(key))
        return str((holder or b"").decode(errors="replace"))

    async def lock_and_load(self, login_id: str, seconds: float) -> tuple[str, Session | None]:
        if self._settings.frontchannel_logout:  # It is not announced if it finds no index, so that is checked here.
            return await self.lock(login_id, seconds), (await self.load(login_id))[0]
        lock, key = self.key("refreshing", login_id), self.key("login", login_id)
        taken, sealed = await _run(self._batch().set(lock, self.replica, px=int(seconds * 1000), nx=True).get(key))
        return (self.replica, self._open(key, sealed)) if taken else await super().lock_and_load(login_id, seconds)

    async def is_present(self, replica: str) -> bool:
        """A frozen replica keeps its subscription, and a killed one loses it at once."""
        with valkey_or_503(), suppress(ResponseError):
            (_, theirs), (_, ours) = await self.valkey.pubsub_numsub(self.key("replica", replica), self.presence)
            return bool(theirs or not ours)  # Where nobody can subscribe, silence proves nothing.
        return True

    async def unlock(self, login_id: str, holder: str) -> None:
        with valkey_or_503():
            await self._unlock(self.key("refreshing", login_id), holder)

    async def _unlock(self, key: str, holder: str) -> None:
        with suppress(ResponseError):  # Scripting may be turned off.
            await self.valkey.eval(_UNLOCK, 1, key, holder)
            return
        with suppress(WatchError):
            async with self.valkey.pipeline() as transaction:
                await transaction.watch(key)
                held = await transaction.get(key) == holder.encode()
                transaction.multi()
                await (transaction.delete(key) if held else transaction).execute()

    async def has_seen(self, logout_id: str) -> bool:
        with valkey_or_503():
            return bool(await self.valkey.exists(self.index("logout", logout_id)))

    async def note_seen(self, logout_id: str, until: float) -> None:
        with valkey_or_503():
            await self.valkey.set(self.index("logout", logout_id), 1, ex=max(int(until - time.time()), 0) + 2)

    async def count(self, key: str, seconds: int) -> int:
        return int((await _run(self._batch().incr(key).expire(key, seconds)))[0])

    async def add_attempt(self, key: str, sealed: bytes, keep: int, seconds: int) -> None:
        await _run(self._batch().lpush(key, sealed).ltrim(key, 0, keep - 1).expire(key, seconds))

    async def attempts(self, key: str) -> list[bytes]:
        with valkey_or_503():
            return list(await self.valkey.lrange(key, 0, -1))

    async def remove_attempt(self, key: str, sealed: bytes) -> tuple[bool, int]:
        removed, left = await _run(self._batch().lrem(key, 0, sealed).llen(key))
        return bool(removed), left

    def _batch(self) -> Any:
        return self.valkey.pipeline(transaction=False)


async def _run(batch: Any) -> list[Any]:
    with valkey_or_503():
        return list(await batch.execute())
