"""Refreshes a session exactly once, however many requests and replicas need it.

A refresh token is good for one use, and a second use ends the session at the provider. So a session has one task
in each process and one lock in the store, and a new refresh token is never dropped once it has come.
"""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from typing import TypeVar

from teapot_gateway.session._backoff import Backoff, NotSent
from teapot_gateway.session._cache import Cached
from teapot_gateway.session.client import Client, GrantRefused, RequestRefused, cause_of, refresh_seconds
from teapot_gateway.session.storage import Session, Store
from teapot_gateway.session.validation import Validator, text
from teapot_guard import InvalidToken, ProviderUnavailable
from teapot_guard._pacing import FairQueue
from teapot_runtime.problems import Problem

log = logging.getLogger(__name__)

POLL_SECONDS = 0.05
ABSENT_POLLS = 60  # 3 s, which is longer than a living replica takes to connect to Valkey again
INSIST_SECONDS = 60  # how long a gateway that is stopping still holds new tokens for a Valkey that is unavailable

_AT_ONCE, _WAITING = 100, 20_000
_BRIEF_SECONDS = 2
_OUTAGE_USERS = 10  # When refreshes fail for this many users in a row, the fault is the provider's and all pause.
_EVERYBODY = ""
# Tokens refused for these causes say nothing against the user: a clock is wrong, or a new key is not published yet.
_PASSING_CAUSES = ("clock", "expiry", "keys")

T = TypeVar("T")


class Refresher:
    """New tokens are held for up to `hold_seconds` while the store is unavailable."""

    def __init__(
        self,
        store: Store,
        client: Client,
        validator: Validator,
        timeout: float,
        events: Counter[str],
        hold_seconds: float = INSIST_SECONDS,
    ) -> None:
        self._store = store
        self._client = client
        self._validator = validator
        self._events = events
        # Never renewed and longer than any refresh: a lock that expired under a slow holder would allow a second use.
        self._lock_seconds = refresh_seconds(timeout) + 20
        self._wait_seconds = timeout + 2
        self._hold_seconds = max(hold_seconds, INSIST_SECONDS)
        self._running: dict[str, asyncio.Task[Session | None]] = {}
        self._started_at: dict[str, float] = {}
        self._turns = FairQueue(
            _AT_ONCE, _WAITING, timeout, lambda: NotSent(f"{_AT_ONCE} sessions are being refreshed already.")
        )
        self._backoff, self._outage = Backoff(free=1), Backoff(free=0)
        self._failing_users: set[str] = set()
        self._stopping = False

    def can_renew(self, login: Session) -> bool:
        """Without a refresh token, introspection or UserInfo can still tell whether the provider honours the user."""
        return bool(login.refresh_token) or self._validator.asks_provider

    def is_refused(self, login_id: str) -> bool:
        """Whether the provider is up, and has answered the last refresh with an error that has no known meaning."""
        return bool((last := self._backoff.last(login_id)) and type(last.error) is RequestRefused)

    def under_way(self, login_id: str) -> asyncio.Task[Session | None] | None:
        return self._running.get(login_id)

    def start(self, login_id: str, stale: Session | Cached) -> asyncio.Task[Session | None]:
        """The task is the refresher's own, so it goes on when the caller who started it hangs up."""
        if login_id not in self._running:
            self._running[login_id] = task = asyncio.create_task(self._refresh_in_turn(login_id, stale))
            self._started_at[login_id] = time.monotonic()
            task.add_done_callback(lambda _: self._finished(login_id))
        return self._running[login_id]

    async def wait(self, login_id: str, stale: Session, *, can_do_without: bool = False) -> Session | None:
        """The refreshed session, or None if it has ended.

        Callers who `can_do_without` share one wait for each refresh, and it is brief if the last refresh has failed.
        """
        task, seconds = self.start(login_id, stale), self._wait_seconds
        if can_do_without:
            seconds = _BRIEF_SECONDS if self._backoff.last(login_id) else seconds
            seconds -= time.monotonic() - self._started_at[login_id]
        await asyncio.wait([task], timeout=max(seconds, 0))  # It does not cancel the task, whatever ends the wait.
        if not task.done() or task.cancelled():
            raise ProviderUnavailable("The session is still being refreshed.")
        return task.result()

    @asynccontextmanager
    async def finishing(self) -> AsyncIterator[None]:
        """On the way out, wait for the refreshes under way: one that is cut short loses its session."""
        try:
            yield
        finally:
            self._stopping = True
            if self._running:
                await asyncio.wait(self._running.values(), timeout=self._lock_seconds + INSIST_SECONDS)
            for task in self._running.values():
                task.cancel()

    def _finished(self, login_id: str) -> None:
        task = self._running.pop(login_id)
        del self._started_at[login_id]
        if not task.cancelled() and (error := task.exception()) and not isinstance(error, NotSent):
            self._events["refresh_failed"] += 1
            log.warning("A refresh failed; the session is kept", extra={"cause": cause_of(error)})

    def _check_may_ask(self, login_id: str) -> None:
        if self._stopping:
            raise NotSent("This gateway is stopping.")
        self._backoff.check(login_id)
        self._outage.check(_EVERYBODY)

    async def _refresh_in_turn(self, login_id: str, stale: Session | Cached) -> Session | None:
        """All waiting is over before the refresh token is sent."""
        self._check_may_ask(login_id)
        async with self._turns.place(stale.subject):
            self._check_may_ask(login_id)
            try:
                login = await self._lock_and_load(login_id)
                if login is None or not self.can_renew(login) or login.obtained_at != stale.obtained_at:
                    self._backoff.succeeded(login_id)
                    return login  # Another replica was first.
                return await self._refresh_or_back_off(login_id, login)
            finally:
                with suppress(Problem):  # The lock expires by itself, and this replica can take it again before.
                    await insist(lambda: self._store.unlock(login_id, self._store.replica), _BRIEF_SECONDS)

    async def _refresh_or_back_off(self, login_id: str, login: Session) -> Session | None:
        try:
            renewed = await self._refresh(login_id, login)
        except ProviderUnavailable as error:
            self._backoff.failed(login_id, error)
            if type(error) is not RequestRefused:
                if len(self._failing_users) < _OUTAGE_USERS:
                    self._failing_users.add(login.subject)
                else:
                    self._outage.failed(_EVERYBODY, error)
            raise
        self._backoff.succeeded(login_id)
        self._outage.succeeded(_EVERYBODY)
        self._failing_users.clear()
        return renewed

    async def _lock_and_load(self, login_id: str) -> Session | None:
        """Wait for a holder that is slow or frozen, but not for one that has died."""
        give_up = time.monotonic() + self._lock_seconds
        absences: Counter[str] = Counter()
        holder, login = await self._store.lock_and_load(login_id, self._lock_seconds)
        while holder != self._store.replica:
            if time.monotonic() > give_up or self._stopping:
                raise ProviderUnavailable("Another replica is still refreshing the session.")
            absences[holder] = 0 if await self._store.is_present(holder) else absences[holder] + 1
            if absences[holder] >= ABSENT_POLLS:
                log.warning("A replica has gone in mid-refresh; its lock is freed")
                await self._store.unlock(login_id, holder)
            await asyncio.sleep(POLL_SECONDS)
            if (holder := await self._store.lock(login_id, self._lock_seconds)) == self._store.replica:
                login, _ = await self._store.load_again(login_id)
        return login

    async def _refresh(self, login_id: str, login: Session) -> Session | None:
        asked_at = time.time()
        try:
            if login.refresh_token:
                # A session from before `client.dpop` is bound now: its refresh token belongs to no key.
                dpop_key = login.dpop_key or self._client.new_dpop_key()
                response = await self._client.refresh(login.refresh_token, dpop_key)
                login = replace(login, refresh_token=text(response, "refresh_token") or login.refresh_token)
                checking = self._validator.refreshed(replace(login, dpop_key=dpop_key), response, asked_at)
                renewed = await self._keeping_refresh_token(login_id, login, asyncio.create_task(checking))
            else:
                held = {"access_token": login.access_token, "token_type": "DPoP" if login.dpop_key else "Bearer"}
                checked = await self._validator.refreshed(login, held, asked_at)
                renewed = replace(checked, expires_at=login.expires_at)
        except (GrantRefused, InvalidToken) as error:
            if isinstance(error, InvalidToken) and error.diagnosis and error.diagnosis.cause in _PASSING_CAUSES:
                detail = "The identity provider's new tokens cannot be used yet."
                raise ProviderUnavailable(detail, diagnosis=error.diagnosis) from None
            self._events["refresh_refused"] += 1
            log.info("A refresh was refused; the session has ended", extra={"cause": cause_of(error)})
            await self._store.delete([login_id], cause="refresh_refused")
            return None
        self._events["refreshed"] += 1
        return renewed if await self._keep(login_id, renewed) else None

    async def _keeping_refresh_token(self, login_id: str, login: Session, checking: asyncio.Task[Session]) -> Session:
        """If checking the other tokens fails or has to wait, for the provider's keys say, `login` is stored first."""
        try:
            await asyncio.sleep(0)
            if not checking.done() or checking.exception():
                await self._keep(login_id, login)
            return await checking
        finally:
            checking.cancel()

    async def _keep(self, login_id: str, login: Session) -> bool:
        return await insist(lambda: self._store.replace(login_id, login), self._hold_seconds)


async def insist(command: Callable[[], Awaitable[T]], seconds: float) -> T:
    """Repeat a command for up to `seconds`, while the store is unavailable."""
    give_up = time.monotonic() + seconds
    while True:
        try:
            return await command()
        except Problem:
            if time.monotonic() > give_up:
                raise
            await asyncio.sleep(4 * POLL_SECONDS)
