"""Sign-ins that have been started and not finished, kept for the browser that started them."""

import hmac
import re
import secrets
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from teapot_gateway.call import Call
from teapot_gateway.session._quotas import Backend, Limit, MemoryBackend, Notes, Quota
from teapot_gateway.session.storage import Store, digest, stored_fields
from teapot_runtime._shares import network_of
from teapot_runtime.problems import Problem

LIFETIME_SECONDS = 30 * 60
MAX_PER_BROWSER = 16
# A browser has one such cookie, or a few if several tabs started before the first reply came.
MAX_COOKIES = 16

# Anybody can start a sign-in. Most take 400 bytes; one with a long `next` takes up to 9 kB, and has a smaller quota.
_LONG_BYTES = 1024
_USUAL = Limit("starts", "usual", per_owner=1000, total=20_000, seconds=LIFETIME_SECONDS)
_LONG = Limit("starts", "long", per_owner=50, total=1000, seconds=LIFETIME_SECONDS)
_TAKEN = Limit("starts", "taken", per_owner=50, total=1000, seconds=5 * 60)
_FINISHED = Limit("starts", "finished", per_owner=MAX_PER_BROWSER, total=5000, seconds=LIFETIME_SECONDS)

_is_ours = re.compile(rb"[\w-]{8}=[\w-]{43}").fullmatch


def _random() -> str:
    return secrets.token_urlsafe(32)


@dataclass(frozen=True, repr=False)
class Attempt:
    next: str
    state: str = field(default_factory=_random)
    nonce: str = field(default_factory=_random)
    code_verifier: str = field(default_factory=_random)
    started_at: float = field(default_factory=lambda: time.time())
    redirect_uri: str | None = None  # None: /auth/callback at `public_url`
    acr_values: list[str] | None = None  # this and `max_age`: what a step-up demands
    max_age: int | None = None
    prompt: str | None = None  # Only the authorization request needs it, so it is not stored.
    dpop_key: str | None = None  # only with `client.dpop`

    @property
    def is_step_up(self) -> bool:
        return bool(self.acr_values) or self.max_age is not None

    def parameters(self, configured: Mapping[str, str]) -> dict[str, str]:
        """`client.extra_parameters` with this attempt's own. Those come from a link, so they can only ask for more."""
        parameters = dict(configured)
        if self.acr_values:
            parameters.setdefault("acr_values", " ".join(self.acr_values))
        if self.max_age is not None:
            limit = configured.get("max_age", "")
            parameters["max_age"] = str(min(self.max_age, int(limit)) if limit.isdecimal() else self.max_age)
        if self.prompt:
            others = [word for word in configured.get("prompt", "").split() if word not in ("none", self.prompt)]
            parameters["prompt"] = " ".join([self.prompt, *others])
        return parameters


class PendingLogins:
    """An attempt is filed under a cookie of its browser, so a callback opened in another browser finds nothing."""

    def __init__(
        self,
        store: Store,
        starts_per_minute: int,
        usual_redirect_uri: str | None = None,
        backend: Backend | None = None,
    ) -> None:
        self._store = store
        self._starts_per_minute = starts_per_minute
        self._usual_redirect_uri = usual_redirect_uri
        backend = backend or MemoryBackend()
        self._usual, self._long = Quota(store, backend, _USUAL), Quota(store, backend, _LONG)
        self._taken, self._finished = Notes(store, backend, _TAKEN), Notes(store, backend, _FINISHED)

    async def count_start(self, call: Call) -> None:
        minute, second = divmod(int(time.time()), 60)
        key = self._store.key("starts", f"{minute}:{digest(network_of(call.client_address).encode())}")
        if await self._store.count(key, 60) > self._starts_per_minute:
            detail = (
                "Too many sign-ins were started from your address (login.starts_per_minute). Try again in a minute."
            )
            raise Problem(429, "too_many_logins", detail, {"Retry-After": str(60 - second)})

    async def add(self, call: Call, attempt: Attempt) -> tuple[str, str]:
        """File the attempt, and return the name and value of the cookie that the browser must hold."""
        fresh = (f"{call.site.cookie_name}.{secrets.token_urlsafe(6)}", _random())
        name, value = next(iter(_browser_cookies(call)), fresh)
        key = self._key(value)
        if attempt.redirect_uri == self._usual_redirect_uri:
            attempt = replace(attempt, redirect_uri=None)
        stored = stored_fields(
            replace(attempt, prompt=None), "redirect_uri", "acr_values", "max_age", "prompt", "dpop_key"
        )
        sealed = self._store.sealer.seal(key, stored)
        for evicted in await self._quota_of(sealed).add(network_of(call.client_address), _item(value, sealed)):
            await self._evict(evicted)
        await self._store.add_attempt(key, sealed, MAX_PER_BROWSER, LIFETIME_SECONDS)
        return name, value

    async def take(self, call: Call, state: str) -> tuple[Attempt | None, str | None]:
        """The attempt, once only; and the name of its cookie if no other tab still needs that."""
        for name, value in _browser_cookies(call):
            key = self._key(value)
            for sealed in await self._store.attempts(key):
                fields = self._store.sealer.open(key, sealed)
                if fields and hmac.compare_digest(fields["state"].encode(), state.encode(errors="replace")):
                    removed, left = await self._store.remove_attempt(key, sealed)
                    in_time = time.time() < fields["started_at"] + LIFETIME_SECONDS
                    if removed:
                        owner = network_of(call.client_address)
                        await self._quota_of(sealed).remove(owner, _item(value, sealed))
                        await self._taken.put(owner, f"{value} {state}", {"next": fields["next"]})
                    return (Attempt(**fields) if removed and in_time else None), (None if left else name)
        return None, None

    async def interrupted(self, call: Call, state: str) -> str | None:
        """The `next` of an attempt that this browser has brought back before, perhaps without seeing the reply."""
        for _, value in _browser_cookies(call):
            if note := await self._taken.get(f"{value} {state}"):
                return str(note["next"])
        return None

    async def note_finished(self, attempt: Attempt, subject: str) -> None:
        """The browser's history holds the callback's address, and Back leads there again."""
        if attempt.next != "/":
            with suppress(Problem):
                await self._finished.put(subject, f"{subject} {attempt.state}", {"next": attempt.next})

    async def finished(self, state: str, subject: str) -> str | None:
        """The `next` of an attempt that signed this user in."""
        note = await self._finished.get(f"{subject} {state}")
        return str(note["next"]) if note else None

    def _quota_of(self, sealed: bytes) -> Quota:
        return self._long if len(sealed) > _LONG_BYTES else self._usual

    async def _evict(self, item: str) -> None:
        browser, _, tag = item.partition(" ")
        key = self._store.key("pending", browser)
        for sealed in await self._store.attempts(key):
            if sealed.endswith(bytes.fromhex(tag)):
                await self._store.remove_attempt(key, sealed)

    def _key(self, cookie: str) -> str:
        return self._store.key("pending", digest(cookie.encode()))


def _browser_cookies(call: Call) -> list[tuple[str, str]]:
    prefix = f"{call.site.cookie_name}.".encode()
    return [
        (name.decode(), value.decode())
        for name, value in call.cookies
        if name.startswith(prefix) and _is_ours(name.removeprefix(prefix) + b"=" + value)
    ][:MAX_COOKIES]


def _item(cookie: str, sealed: bytes) -> str:
    """Names an attempt in a quota: its browser's list, and the end of its authentication tag."""
    return f"{digest(cookie.encode())} {sealed[-8:].hex()}"
