"""Runs a plan against running configurations, and keeps a sample of each step."""

import random
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import groupby
from pathlib import Path
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from teapot_loadtest._project.workload import Workload
from teapot_loadtest.bench import comparison, crowd, machine, results
from teapot_loadtest.bench.analysis import keycloak_calls
from teapot_loadtest.bench.generator import Generator
from teapot_loadtest.bench.meters import KeycloakCalls
from teapot_loadtest.bench.plan import MIN_ROUNDS, THESIS_BURSTS, Plan, Step
from teapot_loadtest.bench.results import BASELINE, CONTROL, Results, Sample, Subject
from teapot_loadtest.bench.turns import Target, take_turns
from teapot_loadtest.keycloak import KeycloakAdmin
from teapot_loadtest.login import token_lifetime

__all__ = ["Run", "Target", "measure"]

_EXPIRED_SECONDS = 2
"""The life of the crowd's first tokens, which must have expired when it is measured."""


def measure(
    steps: Iterable[Step], targets: Mapping[Subject, Target], keycloak: KeycloakCalls | None = None
) -> Iterator[Sample]:
    """Yield a sample for every step, those of the warm-up (round 0) too."""
    shuffler = random.Random(1)  # noqa: S311 - an order, not a secret
    with Generator() as generator:
        for together in _grouped(steps):
            yield from take_turns(generator, together, targets, keycloak, targets, shuffler)


def _grouped(steps: Iterable[Step]) -> Iterator[list[Step]]:
    for (_, job), same in groupby(steps, lambda step: (step.round, step.job)):
        together = list(same)
        yield from [together] if job.turns > 1 else ([step] for step in together)


class Run:
    """One benchmark. As a context manager it shows a progress bar, and saves what it has however it ends."""

    def __init__(self, plan: Plan, subjects: Sequence[Subject], out: Path) -> None:
        together = min(max(plan.bursts), THESIS_BURSTS[-1]) * (len(subjects) + 1)
        machine.allow_connections(max(*plan.bursts, together))
        self.results = Results(
            started=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
            machine=machine.describe(),
            settings=plan.describe(),
            subjects=list(subjects),
        )
        self.workload: Workload | None = None
        """A project's, in place of the kitchen's requests."""
        self._plan = plan
        self._shuffler = random.Random(plan.seed)  # noqa: S311 - an order, not a secret
        self._calling_keycloak: set[Subject] = set()
        self._out, self._began = out, time.monotonic()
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
        self._task = self._progress.add_task("", total=None)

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

    def load(
        self,
        targets: Mapping[Subject, Target],
        keycloak: KeycloakCalls | None,
        *,
        restart: Callable[[Collection[Subject]], None] | None = None,
        admin: KeycloakAdmin | None = None,
    ) -> None:
        """The control joins by itself: without a target of its own, it shares the baseline's.

        `restart` gives a later round's subjects new processes, and puts their meters into `targets`.
        With `admin`, each user of a cold subject gets an
        account of its own: requests that arrive together with one credential would share their look-ups.
        """
        subjects, none, control = self.results.subjects, Subject(configuration=BASELINE), Subject(configuration=CONTROL)
        if none in subjects and control not in subjects:
            subjects.insert(subjects.index(none) + 1, control)
            targets = targets if control in targets else {**targets, control: targets[none]}
        steps = list(self._plan.load_steps(subjects))
        warm_up = [step for step in steps if step.round == 0]
        self._progress.update(self._task, total=len(steps) + (self._plan.rounds - 1) * len(warm_up), completed=0)
        people = self._plan.connections if admin else 0
        with Generator(self.workload) as generator:
            if admin and (cold := {each: targets[each] for each in subjects if not each.cache}):
                self._sign_in(generator, admin, cold, people)
            for round_ in self._rounds():
                self._save()
                own = [step for step in steps if step.round == round_]
                wanted = {(step.subject, step.job.scenario) for step in own}
                if restart and round_ > 1:
                    restart({subject for subject, _ in wanted})
                warming = [step for step in warm_up if (step.subject, step.job.scenario) in wanted]
                self._progress.advance(self._task, len(warm_up) - len(warming))
                for together in _grouped([*warming, *own]):
                    self._take(generator, [_with_people(step, people) for step in together], targets, keycloak)

    def crowd(self, targets: Mapping[Subject, Target], keycloak: KeycloakCalls | None, admin: KeycloakAdmin) -> None:
        """It leaves its accounts in the realm."""
        steps = self._plan.crowd_steps(self.results.subjects)
        self.results.settings["crowd"] = f"{self._plan.crowd:,} users, {crowd.REQUESTS_PER_TOKEN} requests each"
        self._progress.update(self._task, total=len(steps), completed=0)
        with Generator(self.workload) as generator:
            self.say(f"Crowd: signing in {self._plan.crowd:,} users")
            with token_lifetime(admin, _EXPIRED_SECONDS):
                self._sign_in(
                    generator, admin, {step.subject: targets[step.subject] for step in steps}, self._plan.crowd
                )
            time.sleep(_EXPIRED_SECONDS)
            self.say("Crowd: measuring")
            for together in _grouped(steps):
                self._take(generator, together, targets, keycloak)

    def logins(
        self, targets: Mapping[Subject, Target], keycloak: KeycloakCalls | None, *, refresh: bool = True
    ) -> None:
        """Refreshes wait for access tokens to expire, so those must be short-lived."""
        steps = [
            each for each in self._plan.login_steps(self.results.subjects) if refresh or each.job.scenario != "refresh"
        ]
        self._progress.update(self._task, total=len(steps), completed=0)
        self.say("Logins and refreshes" if refresh else "Logins")
        self._save()
        with Generator(self.workload) as generator:
            for together in _grouped(steps):
                self._take(generator, together, targets, keycloak)

    def _rounds(self) -> Iterator[int]:
        """The clock ends them, never the figures: stopping when a ratio looks good would bias it."""
        plan, began, last = self._plan, time.monotonic(), 0.0
        for round_ in range(1, plan.rounds + 1):
            now = time.monotonic()
            if plan.load_seconds and round_ > MIN_ROUNDS and now + last - began > plan.load_seconds:
                return
            self.say(f"Load: round {round_} of {'at most ' * bool(plan.load_seconds)}{plan.rounds}")
            self.results.settings["rounds"] = str(round_)
            yield round_
            last = time.monotonic() - now

    def _sign_in(
        self, generator: Generator, admin: KeycloakAdmin, targets: Mapping[Subject, Target], people: int
    ) -> None:
        with crowd.cheap_passwords(admin):
            crowd.create_accounts(admin, people, self.workload.roles if self.workload else None)
            for subject, target in targets.items():
                generator.sign_in(target.gateway, people, dpop=subject.dpop)

    def _take(
        self, generator: Generator, steps: list[Step], targets: Mapping[Subject, Target], keycloak: KeycloakCalls | None
    ) -> None:
        first = steps[0]
        description = f"round {first.round}, {first.job.scenario}" if first.round else "warming up"
        self._progress.update(self._task, description=description, advance=len(steps), refresh=True)
        if first.round == 0 and first.subject in self._calling_keycloak:
            keycloak = None  # there is nothing more to learn
        counted = targets if len(steps) == 1 or first.job.scenario == "crowd" else self._calling_keycloak
        for sample in take_turns(generator, steps, targets, keycloak, counted, self._shuffler):
            if sample.round:
                self.results.samples.append(sample)
            elif sample.job.scenario == "saturation" and (keycloak_calls(sample) or 0) > 0.5:
                self._calling_keycloak.add(sample.subject)
                job = sample.job.model_copy(update={"seconds": self._plan.keycloak_warm_up_seconds})
                take_turns(generator, [replace(first, job=job)], targets, None, (), self._shuffler)

    def _save(self) -> None:
        self.results.seconds = time.monotonic() - self._began
        if self.results.samples:  # a run that measured nothing leaves the last one's results alone
            self.results.comparison = comparison.summary(self.results)
            results.save(self.results, self._out)


def _with_people(step: Step, people: int) -> Step:
    if step.subject.cache or step.job.scenario not in ("saturation", "sequential", "steady"):
        return step
    return replace(step, job=step.job.model_copy(update={"people": people}))
