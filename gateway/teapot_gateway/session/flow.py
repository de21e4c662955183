"""The steps of signing in and out. `endpoints` puts them on the web."""

import asyncio
import base64
import logging
import time
from collections import Counter
from collections.abc import Coroutine
from dataclasses import dataclass, field
from typing import Any, TypeVar

from teapot_gateway._audit import audit
from teapot_gateway.call import Call
from teapot_gateway.session import _step_up
from teapot_gateway.session._backoff import Backoff, NotSent
from teapot_gateway.session.client import MAX_CONNECTIONS, Client, GrantRefused, cause_of, log_refusal
from teapot_gateway.session.pending import Attempt, PendingLogins
from teapot_gateway.session.refresh import Refresher, insist
from teapot_gateway.session.sessions import Sessions
from teapot_gateway.session.storage import Store
from teapot_gateway.session.validation import Logout, Validator
from teapot_guard import InvalidToken, ProviderUnavailable
from teapot_guard._pacing import FairQueue
from teapot_runtime._shares import network_of
from teapot_runtime.problems import Problem, unavailable

log = logging.getLogger(__name__)

TICKET_SECONDS = 60
MAX_HINT_LENGTH = 7000  # Servers commonly refuse an address over 8 kB, and the logout works without the ID token.
_TURN_SECONDS = 20
_STORE_SECONDS = 5  # The code is spent by then, so the store gets more than one chance.

_T = TypeVar("_T")


async def _to_the_end(work: Coroutine[Any, Any, _T]) -> _T:
    """Finish the work even if its caller hangs up: a logout must take effect, and the provider is at work anyway.

    The caller's task stays until then, and so keeps its place in the queue.
    """
    task = asyncio.create_task(work)
    task.add_done_callback(lambda done: done.cancelled() or done.exception())
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:
        await asyncio.wait([task])
        raise


def stale() -> Problem:
    detail = "This sign-in was finished already, is too old, or was started in another browser."
    return Problem(400, "login_stale", detail)


def _sign_in_turns() -> FairQueue:
    detail = f"The identity provider is busy with {MAX_CONNECTIONS} other sign-ins."
    return FairQueue(MAX_CONNECTIONS, 2000, _TURN_SECONDS, lambda: NotSent(detail))


def _logout_token_turns() -> FairQueue:
    detail = f"The gateway is busy with {MAX_CONNECTIONS} other logout tokens."
    return FairQueue(MAX_CONNECTIONS, 500, _TURN_SECONDS, lambda: unavailable("overloaded", detail))


@dataclass(frozen=True)
class Flow:
    """Strangers can cause most of these steps, so each client `address` takes turns with the others."""

    client: Client
    validator: Validator
    store: Store
    pending: PendingLogins
    logins: Sessions
    refresher: Refresher
    events: Counter[str]
    leeway: float = 0  # seconds by which the provider's clock may differ
    frontchannel_logout: bool = False
    _asking: set[asyncio.Task[bool]] = field(default_factory=set, init=False)  # whether the provider answers
    _sign_ins: FairQueue = field(default_factory=_sign_in_turns, init=False)
    _logout_tokens: FairQueue = field(default_factory=_logout_token_turns, init=False)
    _backoff: Backoff = field(default_factory=lambda: Backoff(free=4), init=False)

    async def start(self, attempt: Attempt, login_hint: str | None, address: str = "") -> str:
        """Where the browser signs in. With pushed requests, this asks the provider."""
        if not self.client.pushes_requests:
            return await self.client.authorization_url(attempt, login_hint)
        self._backoff.check(owner := network_of(address))
        async with self._sign_ins.place(owner):
            try:
                url = await _to_the_end(self.client.authorization_url(attempt, login_hint))
            except ProviderUnavailable as failure:
                self._backoff.failed(owner, failure)
                raise
        self._backoff.succeeded(owner)
        return url

    async def finish(
        self,
        attempt: Attempt,
        code: str | None,
        error: str | None,
        iss: str | None,
        address: str = "",
        call: Call | None = None,
    ) -> str:
        """Turn the provider's answer into a session, and return the value of its cookie."""
        if error:
            log_refusal("authorization_endpoint", error)
        try:
            await self.validator.check_issuer(iss)
            if error == "access_denied":
                raise Problem(400, "login_cancelled", "The sign-in was cancelled.")
            if error == "unmet_authentication_requirements":
                raise _step_up.unmet()
            if error or not code:
                # The provider's own words are not shown: anyone can put text into this address.
                raise Problem(400, "login_failed", "The identity provider did not sign you in.")
            async with self._sign_ins.place(network_of(address)):
                asked_at = time.time()
                response = await _to_the_end(self.client.redeem(code, attempt))
                login = await _to_the_end(self.validator.new_login(response, attempt.nonce, asked_at, attempt.dpop_key))
        except GrantRefused as refusal:
            log_refusal("token_endpoint", str(refusal))
            raise stale() from None
        except ProviderUnavailable as failure:
            log.warning("The provider's answer could not be had", extra={"cause": cause_of(failure)})
            raise
        except InvalidToken as refusal:
            log.warning("The provider's answer is refused", extra={"cause": cause_of(refusal)})
            raise Problem(400, "login_failed", refusal.detail) from None
        _step_up.check_answer(attempt, login, self.leeway)
        cookie = await insist(lambda: self.logins.begin(login), _STORE_SECONDS)
        await self.pending.note_finished(attempt, login.subject)
        self.events["signed_in"] += 1
        audit("sign_in", login.subject, call)
        return cookie

    async def sign_out(self, login_id: str | None, address: str = "", call: Call | None = None) -> str | None:
        """End the browser's sessions and revoke their refresh tokens. Returns the ID token, for the provider."""
        return None if login_id is None else await _to_the_end(self._sign_out(login_id, address, call))

    async def _sign_out(self, login_id: str, address: str, call: Call | None) -> str | None:
        id_token, ended = await self.logins.sign_out(login_id, address)
        if ended:
            self.events["signed_out"] += 1
            audit("sign_out", ended[0].subject, call)
        await asyncio.gather(
            *(self.client.revoke(login.refresh_token, login.dpop_key) for login in ended if login.refresh_token)
        )
        return id_token if id_token and len(id_token) <= MAX_HINT_LENGTH else None

    async def provider_answers(self) -> bool:
        """A browser that is sent to a provider that is down shows its own error page. Callers share one question."""
        if not self._asking:
            self._asking.add(task := asyncio.create_task(self.client.is_reachable()))
            task.add_done_callback(self._asking.discard)
        return await asyncio.shield(next(iter(self._asking)))

    async def take_frontchannel_logout(self, sid: str, iss: str | None, address: str = "") -> None:
        """OpenID Connect Front-Channel Logout section 2. It wants `iss` beside `sid`, but Entra ID sends none."""
        if iss is not None:
            try:
                await self.validator.check_issuer(iss)
            except InvalidToken as refusal:
                raise Problem(400, "invalid_request", f"iss: {refusal.detail}") from None
        if await _to_the_end(self.logins.end_by_front_channel(sid, address)):
            self.events["frontchannel_logout"] += 1

    async def take_logout_token(self, token: str, address: str = "") -> None:
        async with self._logout_tokens.place(network_of(address)):
            await _to_the_end(self._take_logout_token(token))

    async def _take_logout_token(self, token: str) -> None:
        try:
            logout = await self.validator.logout(token)
        except InvalidToken as refusal:
            log.info("A logout token is refused", extra={"cause": cause_of(refusal)})
            raise Problem(400, "invalid_logout_token", refusal.detail) from None
        try:
            # Replayed, a token that names only `sub` would end the user's later sessions too.
            if not (seen := await self.store.has_seen(logout.token_id)):
                await self._end(logout)
        except Problem:
            self.logins.end_later(
                logout.claim, logout.value, "backchannel_logout"
            )  # Few providers send the token again.
            raise
        if seen:
            raise Problem(400, "invalid_logout_token", "The logout token was used before.")
        await self.store.note_seen(logout.token_id, logout.valid_until)
        self.events["backchannel_logout"] += 1

    async def _end(self, logout: Logout) -> None:
        found = await self.logins.end_by(logout.claim, logout.value, "backchannel_logout")
        if not found and logout.claim == "sid" and logout.subject:
            await self.logins.end_without_sid(logout.subject)

    def ticket_for(self, id_token: str | None) -> str:
        """The provider's logout address holds the ID token, so a script gets this sealed stand-in for it."""
        sealed = self.store.sealer.seal("logout", {"id_token": id_token, "until": time.time() + TICKET_SECONDS})
        return base64.urlsafe_b64encode(sealed).decode().rstrip("=")

    def id_token_in(self, ticket: str) -> str | None:
        try:
            opened = self.store.sealer.open("logout", base64.urlsafe_b64decode(ticket + "=="))
        except ValueError:
            return None
        return opened["id_token"] if opened and time.time() < opened["until"] else None
