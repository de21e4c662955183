"""The frame around every administrative change: one at a time, audited, and told to every replica."""

import asyncio
import logging
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from pymongo.errors import PyMongoError
from valkey.asyncio import Valkey

from teapot_identity import lock
from teapot_identity.audit import Audit, Outcome
from teapot_identity.keycloak import Json
from teapot_runtime import store
from teapot_runtime.problems import Problem, unavailable
from teapot_runtime.token_exchange import change_feed

WAIT_SECONDS = 8
CHANGE_SECONDS = 20
LOCK_SECONDS = 25  # above CHANGE_SECONDS, below change_feed.HOLD_SECONDS

log = logging.getLogger(__name__)


class Changes:
    def __init__(self, valkey: Valkey, namespace: str, audit: Audit) -> None:
        self._valkey = valkey
        self._namespace = namespace
        self._audit = audit

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """Across replicas. Without it, two administrators could each lock the other and leave none."""
        name = f"teapot:{self._namespace}:changing:v1"
        try:
            async with lock.held(self._valkey, name, seconds=LOCK_SECONDS, wait_seconds=WAIT_SECONDS):
                try:
                    async with asyncio.timeout(CHANGE_SECONDS):
                        yield
                except TimeoutError:
                    raise unavailable("too_slow", "The change took too long. Check whether it was made.") from None
        except lock.Busy:
            raise unavailable("busy", "Another change is being made.") from None
        except store.ERRORS as error:
            raise unavailable(
                "feed_unavailable", "The change feed cannot be reached, so nothing was changed."
            ) from error

    @asynccontextmanager
    async def recorded(
        self, actor: str, action: str, target: str | None, detail: str, affects: str | None, values: Json | None = None
    ) -> AsyncIterator[None]:
        """`affects` is whose internal tokens go out of date: a user's id, `change_feed.EVERYONE`, or None."""
        change = secrets.token_hex(8)
        entry = await self._audit.begin(actor, action, target, detail, values)
        if affects:
            await change_feed.publish(self._valkey, self._namespace, change, "begin", affects)
        outcome: Outcome = "unknown"
        reason = None
        try:
            yield
            outcome = "success"
        except Problem as problem:
            if problem.status < 500:
                outcome = "failure"
                reason = "; ".join(f"{field}: {sentence}" for field, sentence in problem.errors) or problem.detail
                detail = f"Tried {detail}. Refused: {reason}" if detail else f"Refused: {reason}"
            raise
        finally:
            # Without an outcome the write may still land, so the hold on the caches is left to run out.
            if outcome != "unknown":
                try:
                    if affects:
                        await change_feed.publish(self._valkey, self._namespace, change, "end", affects)
                    await self._audit.end(entry, outcome, detail, reason)
                except (*store.ERRORS, PyMongoError, Problem):
                    log.warning("A change's outcome could not be recorded", extra={"entry": entry, "outcome": outcome})
