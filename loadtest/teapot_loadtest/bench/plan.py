"""What is run, for how long, and in which order."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from teapot_loadtest.bench.crowd import REQUESTS_PER_TOKEN
from teapot_loadtest.bench.results import BASELINE, CONTROL, Job, Subject

THESIS_BURSTS = tuple(range(100, 501, 50))
"""The sizes of the published experiment that the burst repeats."""
THESIS_ORDER = (BASELINE, "client", "resource-server")
"""Its configurations, from the fastest to the slowest."""
CHECKS_EACH_TOKEN = Subject(configuration="resource-server", cache=False)
"""Its resource server had no cache."""
LARGE_BURST_ROUNDS = 1
"""Larger bursts take long, and only ask whether anything fails."""
MINOR_ROUNDS = 3
"""For the steady rate, visits, logins and refreshes, from which no headline figure comes."""
MIN_ROUNDS = 5
"""Later rounds go to the small differences: no bursts, and no cold subjects."""
REQUESTS_PER_TURN = 4
SATURATION_TURN_SECONDS = 0.04
PACED_TURN_SECONDS = 0.1
_SEQUENTIAL_TURNS_PER_SECOND = 300
_CROWD_CONNECTIONS = 8


@dataclass(frozen=True)
class Step:
    subject: Subject
    job: Job
    round: int
    """Round 0 warms up, and is not kept."""


@dataclass(frozen=True)
class Plan:
    rounds: int
    """Each has processes of its own: two starts of one program differ by a few percent."""
    seconds: float
    """One subject's time at saturation in a round. Other scenarios get a share of it."""
    rate: float = 100
    """Low enough for a configuration that asks Keycloak about each request to keep up, on two cores."""
    visit_rate: float = 25
    connections: int = 32
    bursts: tuple[int, ...] = (*THESIS_BURSTS, 1000, 2000, 5000)
    logins: int = 3
    warm_up_seconds: float = 0.25
    keycloak_warm_up_seconds: float = 10
    """For a configuration that calls Keycloak with each request: Java is slow until it has compiled that path."""
    seed: int = 1
    crowd: int = 1000
    """A multiple of the eight connections that share it out."""
    load_seconds: float | None = None
    """After `MIN_ROUNDS`, no round begins that would end later than this."""
    visits: bool = True
    """Only the kitchen has them."""
    no_bursts: tuple[str, ...] = ()
    """Configurations whose gateway asks Keycloak about each request, and so would refuse part of a burst."""

    @classmethod
    def full(cls, subjects: int, rounds: int | None = None) -> "Plan":
        """Without `rounds`, as many as let three configurations take five minutes in all, and seven take ten."""
        if subjects <= 6:
            return cls(rounds or 16, seconds=0.6, load_seconds=None if rounds else 155)
        return cls(rounds or 10, seconds=0.5, load_seconds=None if rounds else 280)

    @classmethod
    def quick(cls, rounds: int | None = None) -> "Plan":
        return cls(
            rounds or 2,
            seconds=0.1,
            bursts=(100, 500),
            logins=1,
            warm_up_seconds=0.05,
            keycloak_warm_up_seconds=1,
            crowd=16,
        )

    def load_steps(self, subjects: Sequence[Subject]) -> Iterator[Step]:
        turns, half = max(2, round(self.seconds / SATURATION_TURN_SECONDS)), self.seconds / 2
        paced_turns, short_turns = max(2, round(half / PACED_TURN_SECONDS)), self._sequential_turns
        jobs = [
            Job(scenario="saturation", users=self.connections, seconds=self.seconds, turns=turns),
            Job(scenario="sequential", users=1, count=REQUESTS_PER_TURN * short_turns, turns=short_turns),
            Job(scenario="steady", users=8, rate=self.rate, seconds=half, turns=paced_turns),
            Job(scenario="visit", users=8, rate=self.visit_rate, seconds=half, turns=paced_turns),
        ]
        for size in self.bursts:
            volleys = 2 if size <= THESIS_BURSTS[-1] else 1
            jobs.append(Job(scenario="burst", users=size, count=volleys, turns=volleys))
        warm_up = [
            Job(scenario="saturation", users=self.connections, seconds=self.warm_up_seconds),
            Job(scenario="visit", users=4, count=1),
        ]
        steps = filter(_is_wanted, self._interleave(jobs, warm_up, subjects, self.rounds))
        left_out = {(name, "burst") for name in self.no_bursts}
        steps = filter(lambda step: (step.subject.configuration, step.job.scenario) not in left_out, steps)
        return (step for step in steps if self.visits or step.job.scenario != "visit")

    def crowd_steps(self, subjects: Sequence[Subject]) -> list[Step]:
        """A person's token expires only once, so each round takes another part of the crowd."""
        each = self.crowd // _CROWD_CONNECTIONS
        rounds = max(number for number in range(1, MIN_ROUNDS + 1) if each % number == 0)
        count, people = REQUESTS_PER_TOKEN * each // rounds, self.crowd // rounds
        job = Job(
            scenario="crowd", users=_CROWD_CONNECTIONS, people=people, count=count, turns=2 if count % 100 else 10
        )
        return [
            Step(subject, job.model_copy(update={"first_person": people * done}), done + 1)
            for done in range(rounds)
            for subject in subjects
            if subject.cache and subject.configuration != CONTROL
        ]

    def login_steps(self, subjects: Sequence[Subject]) -> Iterator[Step]:
        """A refresh uses the sessions made just before it. Neither has claims to find in a cache."""
        jobs = [Job(scenario="login", users=1, count=self.logins), Job(scenario="refresh", users=1, count=self.logins)]
        secured = [each for each in subjects if each.cache and each.configuration not in (BASELINE, CONTROL)]
        secured = [each for each in secured if not each.dpop]
        return self._interleave(jobs, jobs if self.logins > 1 else [], secured, min(self.rounds, MINOR_ROUNDS))

    @property
    def _sequential_turns(self) -> int:
        return max(2, round(_SEQUENTIAL_TURNS_PER_SECOND * self.seconds))

    def _interleave(
        self, jobs: list[Job], warm_up: list[Job], subjects: Sequence[Subject], rounds: int
    ) -> Iterator[Step]:
        """A job's steps follow each other. If it has several turns, they are measured together."""
        shuffler = random.Random(self.seed)  # noqa: S311 - an order, not a secret
        for round_ in range(rounds + 1):
            for job in jobs if round_ else warm_up:
                for subject in shuffler.sample(subjects, len(subjects)):
                    yield Step(subject, job, round_)

    def describe(self) -> dict[str, str]:
        return {
            "rounds": str(self.rounds),
            "seed": str(self.seed),
            "sequential": f"{self._sequential_turns} turns of {REQUESTS_PER_TURN} requests a round",
            "saturation": f"{self.connections} connections for {self.seconds:g} s a round",
            "burst": f"{', '.join(map(str, self.bursts))} users",
            "steady rate": f"{self.rate:g} requests/s for {self.seconds / 2:g} s a round",
            **({"visits": f"{self.visit_rate:g} visits/s for {self.seconds / 2:g} s a round"} if self.visits else {}),
            "logins and refreshes": f"{self.logins} a round, one at a time",
        }


def _is_wanted(step: Step) -> bool:
    if step.subject.dpop and step.job.scenario in ("burst", "visit"):
        return False
    if step.round > MIN_ROUNDS and not step.subject.cache:
        return False
    if step.job.scenario != "burst":
        return step.job.scenario not in ("steady", "visit") or step.round <= MINOR_ROUNDS
    if step.job.users > THESIS_BURSTS[-1]:
        return step.round <= LARGE_BURST_ROUNDS and step.subject.cache and step.subject.configuration != CONTROL
    return step.round <= MIN_ROUNDS and (step.subject.cache or step.subject == CHECKS_EACH_TOKEN)
