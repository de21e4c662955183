"""Measures several subjects at once, in short shuffled turns, so that all meet the same noise."""

import random
import statistics
import time
from collections import Counter
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from teapot_loadtest.bench.generator import Generator
from teapot_loadtest.bench.meters import KeycloakCalls, Meter, read_all, used_between
from teapot_loadtest.bench.plan import Step
from teapot_loadtest.bench.results import Job, Part, Sample, Subject, Usage

OVERTIME = 2
"""How many times the fastest subject's time another may take, where it is timed at its own speed."""
SLOW_METERS_SECONDS = 0.02
"""Meters that take longer to read, as a container engine's do, get `FEW_TURNS`."""
FEW_TURNS = 2


@dataclass(frozen=True)
class Target:
    gateway: str
    meters: Mapping[Part, Meter] = field(default_factory=dict)


def order(job: Job, durations: Sequence[Sequence[float]], shuffler: random.Random) -> Iterator[int]:
    """Whose turn it is. `durations` has the turns so far of each subject; the caller adds to it.

    A much slower subject sits some turns out, evenly. That goes by its median turn: after one stall it must not miss
    the noise that the others meet.
    """
    for done in range(job.turns):
        due = list(range(len(durations)))
        if done >= 2 and job.scenario in ("sequential", "saturation"):
            usual = [statistics.median_low(past) for past in durations]
            due = [each for each in due if len(durations[each]) * usual[each] <= OVERTIME * done * min(usual)]
        yield from shuffler.sample(due, len(due))


class _Account:
    """What one subject has used in its own turns."""

    def __init__(self, meters: Mapping[Part, Meter], keycloak: KeycloakCalls | None) -> None:
        self._meters, self._keycloak = meters, keycloak
        self.usage: dict[Part, Usage] = {}
        self.calls: Counter[str] | None = Counter() if keycloak else None

    def take_turn(self, generator: Generator, team: int) -> float:
        # Counting costs Keycloak CPU time, so it stays outside the meters' readings.
        calls_before = self._keycloak.read() if self._keycloak else Counter()
        before = read_all(self._meters)
        seconds = generator.run(team)
        for part, used in used_between(before, read_all(self._meters)).items():
            used.cpu_seconds += self.usage[part].cpu_seconds if part in self.usage else 0
            self.usage[part] = used
        if self._keycloak and self.calls is not None:
            self.calls += self._keycloak.read() - calls_before
        return seconds


def take_turns(
    generator: Generator,
    steps: Sequence[Step],
    targets: Mapping[Subject, Target],
    keycloak: KeycloakCalls | None,
    counted: Container[Subject],
    shuffler: random.Random,
) -> list[Sample]:
    """A sample for each step. Their jobs have the same scenario, length and turns.

    Reading Keycloak's count takes longer than most turns. So only the `counted` subjects are charged with its calls
    and CPU time, turn by turn; for the others, one reading shows that they made no call.
    """
    job = steps[0].job
    # Turns of four requests are shorter than the reading of any meter.
    metered = job.scenario != "sequential"
    if metered and job.turns > FEW_TURNS and not job.count and _are_slow(targets[steps[0].subject].meters):
        job = job.model_copy(update={"turns": FEW_TURNS})
    jobs = [step.job.model_copy(update={"turns": job.turns, "dpop": step.subject.dpop}) for step in steps]
    keycloak = keycloak if metered else None
    accounts = []
    for team, step in enumerate(steps):
        target, is_counted = targets[step.subject], step.subject in counted
        generator.prepare(target.gateway, jobs[team], team)
        meters = {part: meter for part, meter in target.meters.items() if is_counted or part != "keycloak"}
        accounts.append(_Account(meters if metered else {}, keycloak if is_counted else None))

    uncounted = [account for account in accounts if account.calls is None]
    before = keycloak.read() if keycloak and uncounted else Counter()
    durations: list[list[float]] = [[] for _ in steps]
    for team in order(job, durations, shuffler):
        durations[team].append(accounts[team].take_turn(generator, team))
    if keycloak and uncounted:
        charged = sum(account.calls.total() for account in accounts if account.calls)
        if (keycloak.read() - before).total() <= charged:
            for account in uncounted:
                account.calls = Counter()

    return [
        Sample(
            subject=step.subject,
            round=step.round,
            job=jobs[team],
            load=generator.collect(team),
            usage=account.usage,
            keycloak_calls=account.calls,
        )
        for team, (step, account) in enumerate(zip(steps, accounts, strict=True))
    ]


def _are_slow(meters: Mapping[Part, Meter]) -> bool:
    """By the best of three readings: one may have met a stall."""
    for _ in range(3):
        began = time.perf_counter()
        read_all(meters)
        if time.perf_counter() - began < SLOW_METERS_SECONDS:
            return False
    return True
