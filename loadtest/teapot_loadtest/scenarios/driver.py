"""Runs the scenarios for `bench.generator`: one line in, one line out. Locust is used as a library."""

import locust  # noqa: F401, I001 - first, so that it patches the standard library before anything uses it

import gc
import os
import statistics
import sys
import time
from collections import Counter
from typing import Any

import gevent
from gevent.pool import Group
from locust.env import Environment

from teapot_loadtest.bench import intervals
from teapot_loadtest.bench.results import Job, Load, Scenario
from teapot_loadtest.scenarios import locustfile
from teapot_loadtest.scenarios.connection import WrongReply
from teapot_loadtest.scenarios.user import TeapotUser
from teapot_loadtest.scenarios.window import Window
from teapot_loadtest.signin import SignInError

USERS: dict[Scenario, type[TeapotUser]] = {
    "burst": locustfile.Burst,
    "steady": locustfile.Steady,
    "saturation": locustfile.Saturation,
    "visit": locustfile.Visit,
    "login": locustfile.Logins,
    "refresh": locustfile.Refreshes,
}


class Tally:
    """Keeps every latency. Locust's own statistics round to whole milliseconds."""

    def __init__(self) -> None:
        self.milliseconds: list[float] = []
        self.failures: Counter[str] = Counter()

    def add(self, response_time: float, exception: Exception | None, **_: Any) -> None:
        if exception is None:
            self.milliseconds.append(response_time)
        else:
            told = isinstance(exception, WrongReply | SignInError)
            self.failures[str(exception) if told else type(exception).__name__] += 1


def run(url: str, job: Job) -> None:
    environment, tally, users = Environment(), Tally(), Group()
    environment.events.request.add_listener(tally.add)  # type: ignore[no-untyped-call]
    environment.events.user_error.add_listener(_crashed)  # type: ignore[no-untyped-call]
    TeapotUser.host = url
    TeapotUser.window = window = Window(gated=True, seconds=job.seconds, count=job.count)
    window.pace = job.rate / job.users if job.rate else None
    for _ in range(job.users):
        USERS[job.scenario](environment).start(users)
    while window.joined < job.users:
        gevent.sleep(0.001)
    window.prepared.wait()
    if tally.failures.total() == job.users:
        _say(" ".join(tally.failures.most_common(1)[0][0].split()))
        return
    _say("ready")

    sys.stdin.readline()  # blocks every user too
    gc.disable()  # a collection among 5,000 users would show as the system's latency
    cpu = time.process_time()
    window.open()
    window.emptied.wait()
    seconds, cpu = time.perf_counter() - window.start, time.process_time() - cpu
    gc.enable()
    _say("done")

    sys.stdin.readline()
    users.join()
    load = Load(
        seconds=seconds,
        succeeded=len(tally.milliseconds),
        failures=tally.failures,
        latency_ms=intervals.latency(tally.milliseconds),
        generator_cpu_seconds=cpu,
        generator_late_ms=1000 * statistics.fmean(window.late_seconds or [0]),
    )
    _say(load.model_dump_json())


def _crashed(exception: Exception, **_: Any) -> None:
    """Locust would go on without this user, and the figures would not show it."""
    print(f"A user crashed: {exception!r}", file=sys.stderr, flush=True)
    os._exit(1)


def _say(line: str) -> None:
    print(line, flush=True)


if __name__ == "__main__":
    gc.freeze()
    while order := sys.stdin.readline():
        address, _, document = order.partition(" ")
        run(address, Job.model_validate_json(document))
