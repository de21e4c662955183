"""Runs the scenarios for `bench.generator`: one line in, one line out. Locust is used as a library."""

import locust  # noqa: F401, I001 - first, so that it patches the standard library before anything uses it

import gc
import json
import os
import statistics
import sys
from collections import Counter
from typing import Any

import gevent
from gevent.pool import Group, Pool
from locust.env import Environment

from teapot_loadtest._project.workload import Workload
from teapot_loadtest.bench import intervals
from teapot_loadtest.bench.crowd import account_name
from teapot_loadtest.bench.results import Job, Load, Scenario
from teapot_loadtest.scenarios import _own, _proofs, locustfile, volley
from teapot_loadtest.scenarios.connection import WrongReply
from teapot_loadtest.scenarios.crowd import Crowd
from teapot_loadtest.scenarios.user import FAILURES, TeapotUser, shared_login
from teapot_loadtest.scenarios.window import Window
from teapot_loadtest.signin import SignInError

USERS: dict[Scenario, type[TeapotUser]] = {
    "sequential": locustfile.Saturation,
    "burst": volley.Volley,
    "crowd": Crowd,
    "steady": locustfile.Steady,
    "saturation": locustfile.Saturation,
    "visit": locustfile.Visit,
    "login": locustfile.Logins,
    "refresh": locustfile.Refreshes,
}
_SIGN_INS_AT_ONCE = 4


class Tally:
    """Keeps every latency. Locust's own statistics round to whole milliseconds."""

    def __init__(self) -> None:
        self.milliseconds: list[float] = []
        self.failures: Counter[str] = Counter()

    def add(self, response_time: float, exception: Exception | None, **_: Any) -> None:
        if exception is None:
            self.milliseconds.append(response_time)
        else:
            self.failures[_cause(exception)] += 1


class Team:
    """The users of one job at one gateway. They stand still between their turns."""

    def __init__(self, url: str, job: Job) -> None:
        environment, self._tally, self._users = Environment(), Tally(), Group()
        environment.events.request.add_listener(self._tally.add)  # type: ignore[no-untyped-call]
        environment.events.user_error.add_listener(_crashed)  # type: ignore[no-untyped-call]
        count = job.count and max(1, job.count // job.turns)
        self._window = window = Window(gated=True, seconds=job.seconds and job.seconds / job.turns, count=count)
        window.pace = job.rate / job.users if job.rate else None
        self._seconds = self._cpu_seconds = 0.0
        size = 1 if job.scenario == "burst" else job.users
        for _ in range(size):
            user = (_proofs.USERS if job.dpop else USERS)[job.scenario](environment)
            user.host, user.window, user.people = url, window, job.people
            if isinstance(user, volley.Volley):
                user.callers = job.users
            if isinstance(user, Crowd):
                user.first_person = job.first_person
            user.start(self._users)
        while window.joined < size:
            gevent.sleep(0.001)
        window.prepared.wait()
        failures = self._tally.failures
        self.state = failures.most_common(1)[0][0] if failures.total() == size else "ready"

    def take_turn(self) -> float:
        gc.disable()  # a collection would show as the system's latency
        window = self._window
        window.open()
        cpu = window.cpu_at_end
        window.emptied.wait()
        self._seconds += window.end - window.start
        self._cpu_seconds += window.cpu_at_end - cpu
        return window.end - window.start

    def finish(self) -> Load:
        gc.enable()
        self._window.close()
        self._users.join()
        return Load(
            seconds=self._seconds or 1e-9,
            succeeded=len(self._tally.milliseconds),
            failures=self._tally.failures,
            latency_ms=intervals.latency(self._tally.milliseconds),
            generator_cpu_seconds=self._cpu_seconds,
            generator_late_ms=1000 * statistics.fmean(self._window.late_seconds or [0]),
        )


def run(url: str, job: Job) -> Team:
    """Start the users. They are signed in and connected, and wait for their first turn."""
    if job.scenario != "burst" or job.turns == 1:  # thousands to each gateway would be too many open files
        volley.close_connections()
    return Team(url, job)


def _use(workload: Workload) -> str:
    try:
        USERS.update(_own.users(workload))
    except WrongReply as error:
        return _cause(error)
    return "ready"


def _sign_in(url: str, people: range, dpop: bool) -> str:
    def one(number: int) -> str | None:
        try:
            shared_login(url, account_name(number), _proofs.KEY.proof if dpop else None)
        except FAILURES as error:
            return _cause(error)
        return None

    return next(filter(None, list(Pool(_SIGN_INS_AT_ONCE).imap_unordered(one, people))), "ready")


def _cause(error: Exception) -> str:
    return " ".join(str(error).split()) if isinstance(error, WrongReply | SignInError) else type(error).__name__


def _crashed(exception: Exception, **_: Any) -> None:
    """Locust would go on without this user, and the figures would not show it."""
    print(f"A user crashed: {exception!r}", file=sys.stderr, flush=True)
    os._exit(1)


def _serve() -> None:
    teams: dict[int, Team] = {}
    answers, sys.stdout = sys.stdout, sys.stderr  # a user's locustfile may print
    while order := sys.stdin.readline():  # blocks every user too
        answer: object
        match json.loads(order):
            case ["use", workload]:
                answer = _use(Workload.model_validate(workload))
            case ["sign in", url, first, end, dpop]:
                answer = _sign_in(url, range(first, end), dpop)
            case ["prepare", number, url, job]:
                teams[number] = run(url, Job.model_validate(job))
                answer = teams[number].state
            case ["run", number]:
                answer = teams[number].take_turn()
            case ["collect", number]:
                answer = teams.pop(number).finish().model_dump_json()
        print(answer, file=answers, flush=True)


if __name__ == "__main__":
    gc.freeze()
    _serve()
