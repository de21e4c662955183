"""From a cookie to a caller: from memory as a rule, else from the store, with a refresh when one is due."""

import asyncio
from collections import Counter
from contextlib import suppress
from functools import partial
from time import time
from typing import Any, Literal

from teapot_gateway.session._cache import Cached, SessionCache
from teapot_gateway.session._caller import caller_of
from teapot_gateway.session._endings import Cause
from teapot_gateway.session._quotas import Backend, Limit, MemoryBackend, Notes
from teapot_gateway.session._uses import Uses
from teapot_gateway.session.refresh import Refresher
from teapot_gateway.session.storage import Session, Store, digest
from teapot_gateway.session.store import LOAD_SECONDS
from teapot_gateway.settings import LoginSettings
from teapot_guard import Caller, GuardError, ProviderUnavailable, RoleMapping
from teapot_guard._pacing import FairQueue
from teapot_runtime._shares import network_of
from teapot_runtime.problems import Problem, unavailable

RECHECK_SECONDS = 1  # between tries to refresh a token that is still good
MAX_UNFINISHED_LOGOUTS = 10_000
RETRY_SECONDS = 0.5

_LOADS_AT_ONCE, _LOADS_WAITING = 32, 20_000
_UNKNOWN_LOGOUTS_PER_ADDRESS = 100
_HINT_SECONDS = 24 * 60 * 60  # past a session's greatest age, since the provider's own session may last longer
# A browser that sends a logout twice, after a double click say, follows only the second reply.
_SIGNED_OUT = Limit("logout", "done", per_owner=16, total=5000, seconds=60)

_Kind = Literal["id", "sid", "sub", "browser"]  # "browser": this id, and all sessions that share its `sid`
_Hint = dict[str, Any]  # what a logout needs of a session that may have ended


class Sessions:
    """`earlier` are the sessions of the gateway that a reload replaces. This one takes over its unfinished logouts."""

    def __init__(
        self,
        store: Store,
        refresher: Refresher,
        roles: RoleMapping,
        settings: LoginSettings,
        trust_email: bool = False,
        backend: Backend | None = None,
        earlier: "Sessions | None" = None,
        *,
        with_id_token: bool = False,
        audience_claim: str = "aud",
    ) -> None:
        self._store = store
        self._refresher = refresher
        self._caller_of = partial(
            caller_of, roles=roles, trust_email=trust_email, with_id_token=with_id_token, audience_claim=audience_claim
        )
        self._settings = settings
        self.unfinished: set[tuple[_Kind, str]] = earlier.unfinished if earlier else set()  # logouts
        self._causes: dict[tuple[_Kind, str], Cause] = earlier._causes if earlier else {}  # of those
        self._unknown_logouts: Counter[str] = Counter()  # how many of them each address has asked for
        hints = Limit("logout", "hint", per_owner=100, total=100_000, seconds=settings.absolute_seconds + _HINT_SECONDS)
        backend = backend or MemoryBackend()
        self._hints, self._signed_out = Notes(store, backend, hints), Notes(store, backend, _SIGNED_OUT)
        busy = f"The session store is busy with {_LOADS_AT_ONCE} other lookups."
        self._loads = FairQueue(
            _LOADS_AT_ONCE, _LOADS_WAITING, LOAD_SECONDS, lambda: unavailable("store_unavailable", busy)
        )
        self._cache = SessionCache(settings.cache_size)
        self.uses = Uses(store, self._cache, settings.idle_seconds)
        self._loading: dict[tuple[str, bool], asyncio.Task[Caller | None]] = {}
        self._asking_why: dict[bytes, asyncio.Task[str | None]] = {}
        self.feed = store.feed(on_message=self._ended, on_gap=self._forget_all)

    def recall(self, cookie: bytes) -> Caller | None:
        """The caller from memory, while no logout can have been missed. None says nothing: ask `caller`."""
        known = self._cache.get(cookie)
        return known.caller if known and self.feed.is_current() and self._serve(known, as_use=True) else None

    def _serve(self, known: Cached, as_use: bool) -> bool:
        """Whether the cached session may be served. Then whatever is due for it happens behind the request."""
        now = time()
        if now >= known.until or not (self.uses.note(known, now) if as_use else now < known.idle_at):
            return False
        if now >= known.refresh_at:
            known.refresh_at = now + RECHECK_SECONDS
            if not self._refresher.under_way(known.id):
                self._refresher.start(known.id, known).add_done_callback(partial(self._refreshed, known))
        return True

    async def caller(self, cookie: bytes, *, as_use: bool = True, address: str = "") -> Caller | None:
        """None if there is no such session. A silent stream asks with `as_use=False`, which lets it go idle.

        Anybody can make up cookies, so each client `address` takes turns with the others at the store.
        """
        if self.feed.is_current() or await self.feed.catch_up():
            known = self._cache.get(cookie) if as_use else self._cache.get_for_stream(cookie)
            if known and self._serve(known, as_use):
                return known.caller
        key = (digest(cookie), as_use)
        if key not in self._loading:  # A session's requests share one load.
            self._loading[key] = task = asyncio.create_task(self._load(cookie, *key, network_of(address)))
            task.add_done_callback(lambda done: done.cancelled() or done.exception())  # All may have stopped waiting.
        return await asyncio.shield(self._loading[key])

    async def why_ended(self, cookie: bytes, address: str = "") -> str | None:
        """For a cookie that names no session: one of `_endings.WORDS`, if it has ended for such a cause."""
        if cookie not in self._asking_why:  # Requests that shared a load share this too.
            self._asking_why[cookie] = task = asyncio.create_task(self._why_ended(digest(cookie), network_of(address)))
            task.add_done_callback(lambda _: self._asking_why.pop(cookie))
        return await asyncio.shield(self._asking_why[cookie])

    async def _why_ended(self, login_id: str, owner: str) -> str | None:
        with suppress(Problem):
            async with self._loads.place(owner):
                return await self._store.why_ended(login_id)
        return None

    async def begin(self, login: Session) -> str:
        """Store a new session, and return the value of its cookie."""
        cookie = await self._store.create(login)
        # A logout needs these after the session has ended here: the provider's own session may still live.
        await self._hints.put(login.subject, digest(cookie.encode()), _hint_of(login))
        return cookie

    async def sign_out(self, login_id: str, address: str = "") -> tuple[str | None, list[Session]]:
        """End a browser's sessions, on all of the gateway's hosts. Returns its ID token, and those sessions."""
        cached = self._cache.with_id(login_id)
        try:
            async with self._loads.place(network_of(address)):
                repeated = await self._signed_out.get(login_id)
                hint, ended = await self._sign_out(login_id, repeated)
                if hint and not repeated:
                    with suppress(Problem):  # A store that is full still deletes, and the logout has taken effect.
                        await self._signed_out.put(hint["subject"], login_id, hint)
                        await self._hints.remove(hint["subject"], login_id)
                return hint["id_token"] if hint else None, ended
        except Problem:
            # Nothing can be looked up now, and made-up cookies must not take the room of real ones.
            if cached or self._has_room_for(network_of(address)):
                self.unfinished.add(("browser", login_id))
            for of_sid in cached.indexes[1:] if cached else ():
                self._forget_index(of_sid)
            raise
        finally:
            self._forget(login_id)

    def _has_room_for(self, owner: str) -> bool:
        if max(len(self.unfinished), len(self._unknown_logouts)) >= MAX_UNFINISHED_LOGOUTS:
            return False
        self._unknown_logouts[owner] += 1
        return self._unknown_logouts[owner] <= _UNKNOWN_LOGOUTS_PER_ADDRESS

    async def _sign_out(self, login_id: str, hint: _Hint | None = None) -> tuple[_Hint | None, list[Session]]:
        """The hint stays: a user whose logout met an unavailable store needs it when trying again."""
        login, _ = await self._store.load(login_id)
        hint = _hint_of(login) if login else hint or await self._hints.get(login_id)
        if hint is None:
            return None, []
        ended = [login] if login else []
        if sid := hint["sid"]:
            others = [each for each in await self._store.ids_with(sid) if each != login_id][-_LOADS_AT_ONCE:]
            ended += [session for each in others if (session := (await self._store.load(each))[0])]
            await self.end_by("sid", sid)
        await self._store.delete([login_id])
        return hint, ended

    async def end(self, login_id: str, cause: Cause = "sign_out") -> Session | None:
        try:
            login, _ = await self._store.load(login_id)
            if login:
                await self._store.delete([login_id], cause=cause)
        except Problem:
            self.end_later("id", login_id, cause)
            raise
        finally:
            self._forget(login_id)
        return login

    def end_later(self, kind: _Kind, value: str, cause: Cause = "sign_out") -> None:
        """For a logout that met an unavailable store: refuse its sessions here, and delete them once that can be."""
        if len(self.unfinished) < 2 * MAX_UNFINISHED_LOGOUTS:  # Unknown cookies can fill only the first half.
            self.unfinished.add((kind, value))
            self._causes[kind, value] = cause
        self._ended((value if kind == "id" else self._store.index(kind, value)).encode())

    async def finish_logouts(self) -> None:
        while True:
            await asyncio.sleep(RETRY_SECONDS)
            with suppress(Problem):
                for kind, value in list(self.unfinished):
                    cause = self._causes.get((kind, value), "sign_out")
                    if kind == "browser":
                        await self._sign_out(value)
                    elif kind == "id":
                        await self._store.delete([value], cause=cause)
                    else:
                        await self.end_by(kind, value, cause)
                    self.unfinished.discard((kind, value))
                    self._causes.pop((kind, value), None)
                self._unknown_logouts.clear()

    async def report_idle(self) -> None:
        """Valkey expires a session without a word, so somebody has to look."""
        self._cache.drop_closed_streams()
        while idle := await self._store.take_idle():
            for login_id in idle:
                hint = await self._hints.get(login_id)
                self._store.on_end(hint["subject"] if hint else None, "idle")

    async def end_by_front_channel(self, sid: str, address: str = "") -> bool:
        """Anybody can name a `sid`, so one that is unknown costs a single read, and no other replica hears of it."""
        try:
            async with self._loads.place(network_of(address)):
                return bool(await self._store.ids_with(sid)) and await self.end_by("sid", sid, "frontchannel_logout")
        except Problem:
            if self._has_room_for(network_of(address)):
                self.end_later("sid", sid, "frontchannel_logout")
            raise

    async def end_by(self, claim: Literal["sid", "sub"], value: str, cause: Cause = "sign_out") -> bool:
        """Whether the store knew of such a session."""
        for login_id in (found := await self._store.delete_by(claim, value, cause)):
            self._forget(login_id)
        self._ended(self._store.index(claim, value).encode())
        return bool(found)

    async def end_without_sid(self, subject: str) -> None:
        """For a provider that puts `sid` into its logout tokens, but not into its ID tokens."""
        for session_id in await self._store.ids_of(subject):
            session, _ = await self._store.load(session_id)
            if session and session.sid is None:
                await self.end(session_id, "backchannel_logout")
        await self._store.announce(self._store.index("sub", subject))

    async def _load(self, cookie: bytes, login_id: str, as_use: bool, owner: str) -> Caller | None:
        load = self._store.load_again if self._cache.with_id(login_id) and self.feed.is_current() else self._store.load
        self._cache.drop(login_id)
        try:
            # Where the provider refuses to refresh, only a request that is served is use: retries keep nothing alive.
            doubted = as_use and self._refresher.is_refused(login_id)
            async with self._loads.place(owner):
                login, idle_in = await load(login_id, as_use=as_use and not doubted)
            idle_at = time() + idle_in
            login = login and await self._usable(login_id, login)
            if login and doubted:
                login, idle_in = await self._store.load(login_id, as_use=True)
                idle_at = time() + idle_in
        finally:
            # `_forget` takes the entry away, so a logout that was announced meanwhile is not overwritten here.
            undisturbed = self._loading.get((login_id, as_use)) is asyncio.current_task()
            if undisturbed:
                del self._loading[login_id, as_use]
        if login is None:
            return None
        known = self._cached(cookie, login_id, login, idle_at)
        if undisturbed:
            self._cache.put(known)
            if refresh := self._refresher.under_way(login_id):
                refresh.add_done_callback(partial(self._refreshed, known))
        return known.caller

    def _refreshed(self, stale: Cached, refresh: asyncio.Task[Session | None]) -> None:
        """A logout or a gap in the feed has taken `stale` out of the cache, and then nothing takes its place."""
        if self._cache.with_id(stale.id) is stale and not refresh.cancelled() and not refresh.exception():
            self._cache.drop(stale.id)
            if login := refresh.result():
                with suppress(GuardError):  # The next request meets the same refusal, and is told.
                    self._cache.put(self._cached(stale.cookie, stale.id, login, stale.idle_at))

    async def _usable(self, login_id: str, login: Session) -> Session | None:
        now = time()
        if ("browser", login_id) in self.unfinished:
            return None  # `finish_logouts` still needs its `sid`.
        if cause := self._cause_to_end(login_id, login, now):
            await self._store.delete([login_id], cause=cause)
            return None
        if not self._refresher.can_renew(login):
            return login
        if login.refresh_token and now >= _spent_at(login):
            return await self._refresher.wait(login_id, login)
        if now >= self._recheck_at(login):
            return await self._rechecked(login_id, login)
        if now >= self._refresh_at(login):
            self._refresher.start(login_id, login)
        return login

    def _cause_to_end(self, login_id: str, login: Session, now: float) -> Cause | None:
        for logout in self.unfinished & {("id", login_id), ("sid", login.sid), ("sub", login.subject)}:
            return self._causes.get(logout, "sign_out")
        if now < self._ends_at(login):
            return None
        return (
            "too_old" if self._ends_at(login) == login.started_at + self._settings.absolute_seconds else "token_expired"
        )

    async def _rechecked(self, login_id: str, login: Session) -> Session | None:
        """The token is still good, but the user may have been blocked. An outage of the provider shuts nobody out."""
        try:
            return await self._refresher.wait(login_id, login, can_do_without=True)
        except ProviderUnavailable:
            if self._refresher.is_refused(login_id) or time() >= _spent_at(login):
                raise
        return (await self._store.load(login_id))[0]  # It may have ended during the wait.

    def _cached(self, cookie: bytes, login_id: str, login: Session, idle_at: float) -> Cached:
        soon = time() + RECHECK_SECONDS
        until = self._ends_at(login)
        if login.refresh_token:
            until = min(until, _spent_at(login))
        if self._refresher.can_renew(login):
            recheck_at = self._recheck_at(login)
            until = min(until, recheck_at if time() < recheck_at else soon)
        return Cached(
            cookie,
            login_id,
            tuple(map(hash, self._store.indexes(login))),
            self._caller_of(login),
            login.subject,
            login.obtained_at,
            refresh_at=max(self._refresh_at(login), soon),
            until=until,
            idle_at=idle_at,
        )

    def _refresh_at(self, login: Session) -> float:
        if not self._refresher.can_renew(login):
            return login.expires_at
        life: float = self._settings.recheck_seconds
        if login.refresh_token:
            life = min(life, login.expires_at - login.obtained_at)
        usual = login.obtained_at + life * (1 - self._settings.refresh_margin)
        return min(usual, (login.refresh_token and login.refresh_by) or usual)

    def _recheck_at(self, login: Session) -> float:
        return login.obtained_at + self._settings.recheck_seconds

    def _ends_at(self, login: Session) -> float:
        absolute = login.started_at + self._settings.absolute_seconds
        return absolute if login.refresh_token else min(absolute, login.expires_at)

    def _ended(self, message: bytes) -> None:
        """The message is a session's id, or the key of an index all of whose sessions have ended."""
        name = message.decode(errors="replace")
        if ":" in name:
            self._forget_index(hash(name))
        else:
            self._forget(name)

    def _forget(self, login_id: str) -> None:
        self._cache.drop(login_id)
        for as_use in (True, False):
            self._loading.pop((login_id, as_use), None)

    def _forget_index(self, index: int) -> None:
        self._cache.drop_index(index)
        self._loading.clear()

    def _forget_all(self) -> None:
        self._cache.clear()
        self._loading.clear()


def _hint_of(login: Session) -> _Hint:
    return {"id_token": login.id_token, "sid": login.sid, "subject": login.subject}


def _spent_at(login: Session) -> float:
    """From here on the token could expire on its way to a service, so requests wait for the next one."""
    return login.expires_at - min(2, (login.expires_at - login.obtained_at) / 10)
