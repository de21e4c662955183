"""Runs a plan against running configurations, and keeps a sample of each step."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from teapot_loadtest.bench import machine, results
from teapot_loadtest.bench.analysis import keycloak_calls
from teapot_loadtest.bench.generator import Generator
from teapot_loadtest.bench.meters import KeycloakCalls, Meter, read_all, used_between
from teapot_loadtest.bench.plan import Plan, Step
from teapot_loadtest.bench.results import Part, Results, Sample, Subject


@dataclass(frozen=True)
class Target:
    gateway: str
    meters: Mapping[Part, Meter] = field(default_factory=dict)


def measure(
    steps: Iterable[Step], targets: Mapping[Subject, Target], keycloak: KeycloakCalls | None = None
) -> Iterator[Sample]:
    """Yield a sample for every step, those of the warm-up (round 0) too."""
    with Generator() as generator:
        for step in steps:
            target = targets[step.subject]
            generator.prepare(target.gateway, step.job)
            # Counting costs Keycloak CPU time, so it stays outside the meters' readings.
            calls_before = keycloak.read() if keycloak else None
            before = read_all(target.meters)
            generator.run()
            usage = used_between(before, read_all(target.meters))
            calls = dict(keycloak.read() - calls_before) if keycloak and calls_before is not None else None
            load = generator.collect()
            yield Sample(
                subject=step.subject, round=step.round, job=step.job, load=load, usage=usage, keycloak_calls=calls
            )


class Run:
    """One benchmark. As a context manager it shows a progress bar, and saves what it has however it ends."""

    def __init__(self, plan: Plan, subjects: Sequence[Subject], out: Path) -> None:
        machine.allow_connections(max(plan.bursts))
        self.results = Results(
            started=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
            machine=machine.describe(),
            settings=plan.describe(),
            subjects=list(subjects),
        )
        self._cold_seconds = plan.keycloak_warm_up_seconds
        self._out, self._began = out, time.monotonic()
        self._load_steps, self._login_steps = list(plan.load_steps(subjects)), list(plan.login_steps(subjects))
        # Drawn between steps only: a thread that animates it would take CPU time from what is measured.
        self._progress = Progress(
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
            console=Console(stderr=True),
            auto_refresh=False,
            transient=True,
        )
        self._task = self._progress.add_task("", total=len(self._load_steps) + len(self._login_steps))

    def __enter__(self) -> Self:
        self._progress.start()
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self._progress.stop()
        self.results.complete = error is None
        self._save()

    def say(self, message: str) -> None:
        self._progress.update(self._task, description=message, refresh=True)
        if not self._progress.console.is_terminal:
            self._progress.console.out(f"{time.monotonic() - self._began:4.0f} s  {message}", highlight=False)

    def load(self, targets: Mapping[Subject, Target], keycloak: KeycloakCalls | None) -> None:
        self._take("Load", self._load_steps, targets, keycloak)

    def logins(
        self, targets: Mapping[Subject, Target], keycloak: KeycloakCalls | None, *, refresh: bool = True
    ) -> None:
        """Refreshes wait for access tokens to run out, so those must be short-lived."""
        steps = [step for step in self._login_steps if refresh or step.job.scenario != "refresh"]
        self._take("Logins", steps, targets, keycloak)

    def _take(
        self, phase: str, steps: list[Step], targets: Mapping[Subject, Target], keycloak: KeycloakCalls | None
    ) -> None:
        extra: list[Step] = []

        def announced() -> Iterator[Step]:
            round_ = None
            for step in steps:
                stage = f"{phase}: round {step.round} of {steps[-1].round}" if step.round else f"{phase}: warming up"
                if step.round != round_:
                    round_ = step.round
                    self.say(stage)
                    self._save()
                description = f"{stage}, {step.job.scenario}, {step.subject}"
                self._progress.update(self._task, description=description, advance=1, refresh=True)
                yield step
                while extra:
                    yield extra.pop()

        for sample in measure(announced(), targets, keycloak):
            if sample.round:
                self.results.samples.append(sample)
            elif sample.job.scenario == "saturation" and (keycloak_calls(sample) or 0) > 0.5 and self._cold_seconds:
                extra.append(Step(sample.subject, sample.job.model_copy(update={"seconds": self._cold_seconds}), 0))
                self._cold_seconds = 0

    def _save(self) -> None:
        self.results.seconds = time.monotonic() - self._began
        if self.results.samples:  # a run that measured nothing leaves the last one's results alone
            results.save(self.results, self._out)
