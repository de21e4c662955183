"""The load generator, seen from outside. Importing Locust patches sockets and threads, so it gets its own process."""

import json
import select
import subprocess
import sys
from typing import Self

from teapot_loadtest._project.workload import Workload
from teapot_loadtest.bench.errors import BenchError
from teapot_loadtest.bench.results import Job, Load

ANSWER_TIMEOUT = 180
_SIGN_INS_PER_ORDER = 100


class Generator:
    """Call `prepare`, `run` for each turn, and `collect`. Between the calls it is still, for reading meters.

    Several teams of users can be prepared at once, each under a number of its own.
    """

    def __init__(self, workload: Workload | None = None) -> None:
        """Without a workload, the users visit the kitchen."""
        self._workload = workload
        self._process = subprocess.Popen(
            [sys.executable, "-m", "teapot_loadtest.scenarios.driver"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,  # Ctrl-C is the caller's to handle
        )

    def __enter__(self) -> Self:
        try:
            if self._workload and (answer := self._ask("use", self._workload.model_dump(mode="json"))) != "ready":
                raise BenchError(answer)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        with self._process:
            self._process.kill()

    def sign_in(self, url: str, people: int, *, dpop: bool = False) -> None:
        """The first `people` accounts of the crowd. They stay signed in for all later jobs."""
        for first in range(0, people, _SIGN_INS_PER_ORDER):
            end = min(first + _SIGN_INS_PER_ORDER, people)
            if (answer := self._ask("sign in", url, first, end, dpop)) != "ready":
                raise BenchError(f"the crowd could not sign in at {url}: {answer}")

    def prepare(self, url: str, job: Job, team: int = 0) -> None:
        """Start the users, sign them in and open their connections."""
        if (answer := self._ask("prepare", team, url, job.model_dump())) != "ready":
            raise BenchError(f"the users of {job.scenario} at {url} could not start: {answer}")

    def run(self, team: int = 0) -> float:
        """One turn. Returns its seconds."""
        return float(self._ask("run", team))

    def collect(self, team: int = 0) -> Load:
        return Load.model_validate_json(self._ask("collect", team))

    def _ask(self, *order: object) -> str:
        assert self._process.stdin and self._process.stdout  # noqa: S101 - both are pipes
        print(json.dumps(order), file=self._process.stdin, flush=True)
        if not select.select([self._process.stdout], [], [], ANSWER_TIMEOUT)[0]:
            raise BenchError(f"the load generator gave no answer in {ANSWER_TIMEOUT} s")
        if not (answer := self._process.stdout.readline()):
            raise BenchError("the load generator ended unexpectedly")
        return str(answer).strip()
