"""The load generator, seen from outside. Importing Locust patches sockets and threads, so it gets its own process."""

import select
import subprocess
import sys
from typing import Self

from teapot_loadtest.bench.errors import BenchError
from teapot_loadtest.bench.results import Job, Load

ANSWER_TIMEOUT = 180


class Generator:
    """Call `prepare`, `run` and `collect` in turn. Between the calls the generator is still, for reading meters."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-m", "teapot_loadtest.scenarios.driver"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,  # Ctrl-C is the caller's to handle
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._process:
            self._process.kill()

    def prepare(self, url: str, job: Job) -> None:
        """Start the users, sign them in and open their connections."""
        if (answer := self._ask(f"{url} {job.model_dump_json()}")) != "ready":
            raise BenchError(f"the users of {job.scenario} at {url} could not start: {answer}")

    def run(self) -> None:
        self._ask("run")

    def collect(self) -> Load:
        return Load.model_validate_json(self._ask("collect"))

    def _ask(self, line: str) -> str:
        assert self._process.stdin and self._process.stdout  # noqa: S101 - both are pipes
        print(line, file=self._process.stdin, flush=True)
        if not select.select([self._process.stdout], [], [], ANSWER_TIMEOUT)[0]:
            raise BenchError(f"the load generator gave no answer in {ANSWER_TIMEOUT} s")
        if not (answer := self._process.stdout.readline()):
            raise BenchError("the load generator ended unexpectedly")
        return str(answer).strip()
