"""The browser's half of step-up authentication (RFC 9470): the demand, the check of the answer, and no loop."""

import re
import time
from dataclasses import dataclass, replace
from math import ceil
from typing import Self

from starlette.responses import Response

from teapot_gateway.call import Call
from teapot_gateway.session._cookies import SideCookie
from teapot_gateway.session.pending import LIFETIME_SECONDS, Attempt
from teapot_gateway.session.storage import Session, digest
from teapot_guard import Caller
from teapot_guard._step_up import fits_sign_in
from teapot_guard.scopes import is_scope
from teapot_runtime.problems import Problem

MAX_ACR_VALUES, MAX_ACR_LENGTH = 16, 200
MAX_ROUNDS = 4  # step-ups in a row, each within ROUND_SECONDS of the last
ROUND_SECONDS = 60
AT_ONCE_SECONDS = 2  # No person asks for the same step-up again so soon after it.

_COOKIE = SideCookie("step-up")
_as_written = re.compile(r"([0-9])\.([0-9a-f]{16})\.([0-9]{1,15})\.([01])").fullmatch


class StepUpFailed(Problem):
    def __init__(self, detail: str, subject: str | None = None) -> None:
        super().__init__(403, "step_up_failed", detail)
        self.subject = subject


def unmet(subject: str | None = None) -> StepUpFailed:
    detail = "This page needs a stronger kind of sign-in, and the identity provider did not give one (acr_values)."
    return StepUpFailed(detail, subject)


def demanding(attempt: Attempt, acr_values: str, max_age: str) -> Attempt:
    """The attempt with the demand in the query of /auth/login."""
    values = acr_values.split()
    if len(values) > MAX_ACR_VALUES or not all(is_scope(acr) and len(acr) <= MAX_ACR_LENGTH for acr in values):
        detail = f"acr_values: Give up to {MAX_ACR_VALUES} values, each of up to {MAX_ACR_LENGTH} ASCII characters."
        raise Problem(422, "invalid_request", detail)
    if not re.fullmatch(r"[0-9]{0,10}", max_age):
        raise Problem(422, "invalid_request", "max_age: Give a whole number of seconds.")
    return replace(attempt, acr_values=values or None, max_age=int(max_age) if max_age else None)


def needs_prompt(max_age: int, caller: Caller | None) -> bool:
    """Providers count whole seconds on their own clocks, so one could still take a sign-in that is too old here."""
    return max_age == 0 or (caller is not None and not fits_sign_in(caller.claims, (), max_age))


def check_answer(attempt: Attempt, session: Session, leeway: float) -> None:
    """A provider may ignore both parameters, and without PAR the user can take them out of the address."""
    if not fits_sign_in(session.claims, attempt.acr_values or (), None):
        raise unmet(session.subject)
    if attempt.max_age is not None:
        since_asked = ceil(time.time() - attempt.started_at + leeway) + 1  # `auth_time` is rounded down.
        if not fits_sign_in(session.claims, (), attempt.max_age + since_asked):
            detail = "This page needs a recent sign-in, and the identity provider did not confirm one (max_age)."
            raise StepUpFailed(detail, session.subject)


@dataclass(frozen=True)
class Rounds:
    """A browser's latest step-ups. A good answer can still lead to the same challenge, from a service for example."""

    count: int
    demand: str  # a digest of the last one, with its page
    at: float  # when that one began or, if it `has_returned`, ended
    has_returned: bool = False

    @classmethod
    def of(cls, call: Call) -> Self | None:
        match = _as_written(_COOKIE.read(call))
        return cls(int(match[1]), match[2], int(match[3]) / 1000, match[4] == "1") if match else None

    @classmethod
    def with_another(cls, call: Call, attempt: Attempt) -> Self:
        """Raises if the browser is in a loop."""
        demand = digest(ascii((attempt.next, attempt.acr_values, attempt.max_age, attempt.prompt)).encode())[:16]
        last, now = cls.of(call), time.time()
        if last is None or now - last.at > ROUND_SECONDS:
            return cls(1, demand, now)
        if last.count >= MAX_ROUNDS or (
            last.has_returned and last.demand == demand and now - last.at < AT_ONCE_SECONDS
        ):
            raise StepUpFailed("You have just signed in, and this page still asks for a stronger or newer sign-in.")
        return cls(last.count + 1, demand, now)

    def keep(self, response: Response, call: Call) -> None:
        value = f"{self.count}.{self.demand}.{int(self.at * 1000)}.{self.has_returned:d}"
        _COOKIE.write(response, call, value, ROUND_SECONDS if self.has_returned else LIFETIME_SECONDS)


def note_return(response: Response, call: Call) -> None:
    if (last := Rounds.of(call)) and not last.has_returned:
        replace(last, at=time.time(), has_returned=True).keep(response, call)


def forget_rounds(response: Response, call: Call) -> None:
    """For a page that waits for a person, where every loop ends."""
    _COOKIE.clear(response, call)
