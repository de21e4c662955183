"""The method, on a simulated host whose true costs are known. `test_bench_load` tries it on the real one."""

import json
import random
import statistics
from collections import Counter
from contextlib import nullcontext
from dataclasses import replace
from itertools import pairwise

import pytest

from teapot_loadtest.bench import comparison, intervals, runner, turns
from teapot_loadtest.bench.plan import MIN_ROUNDS, Plan, Step
from teapot_loadtest.bench.results import Job, Load, Subject, Usage
from teapot_loadtest.bench.turns import Target, take_turns
from tests.support.samples import results_of


class Host:
    """Plays the generator, the system and Keycloak. Its speed jumps by up to half, about once a second."""

    def __init__(self, costs, seed=0, start_spread=0.01):
        self.costs, self.noise, self.start_spread = costs, random.Random(seed), start_spread
        self.now, self.slowness, self.jumps_at = 0.0, 1.0, 0.0
        self.cpu, self.calls, self.teams, self.starts = Counter(), Counter(), {}, 0
        self.targets = {Subject(configuration=name): Target(name, {"gateway": Meter(self, name)}) for name in costs}
        self.restart()

    def restart(self):
        self.starts += 1
        self.luck = {name: self.noise.lognormvariate(0, self.start_spread) for name in self.costs}

    def prepare(self, url, job, team):
        self.teams[team] = (url, job, [])

    def run(self, team):
        name, job, latencies = self.teams[team]
        if self.now >= self.jumps_at:
            self.slowness, self.jumps_at = self.noise.uniform(1, 1.5), self.now + self.noise.expovariate(1)
        each = 0.0004 * self.costs[name] * self.luck[name] * self.slowness
        count = job.count // job.turns if job.count else max(job.users, round(job.seconds / job.turns / each))
        latencies.append((count, each))
        self.now += count * each
        self.cpu[name] += count * each
        self.calls["introspect"] += count * (name == "introspection")
        return count * each

    def collect(self, team):
        taken = self.teams.pop(team)[2]
        return Load(
            seconds=sum(count * each for count, each in taken),
            succeeded=sum(count for count, _ in taken),
            failures={},
            latency_ms=intervals.latency([1000 * each for _, each in taken]),
            generator_cpu_seconds=0,
            generator_late_ms=0,
        )

    def read(self):
        return +self.calls


class Meter:
    def __init__(self, host, name):
        self.host, self.name = host, name

    def read(self):
        return Usage(cpu_seconds=self.host.cpu[self.name], memory_bytes=0)


def compare(host, job, rounds):
    samples = []
    for round_ in range(1, rounds + 1):
        host.restart()
        steps = [Step(subject, job, round_) for subject in host.targets]
        samples += take_turns(host, steps, host.targets, None, (), host.noise)
    return comparison.summary(results_of(samples))


SATURATION = Job(scenario="saturation", users=32, seconds=0.6, turns=15)


def test_short_turns_find_five_percent_where_long_windows_do_not():
    def finds(job):
        runs = (compare(Host({"none": 1, "planted": 1.05}, seed), job, 8) for seed in range(20))
        return sum(run["planted"]["cpu"][0] > 1 for run in runs)

    assert finds(SATURATION) == 20
    assert finds(SATURATION.model_copy(update={"turns": 1})) <= 10


def test_the_interval_covers_the_difference_between_starts():
    # Within a start the turns agree closely. An interval over turns would call nearly every control different.
    hosts = (Host({"none": 1, "none-again": 1}, seed, start_spread=0.05) for seed in range(100))
    controls = [compare(host, SATURATION, 5)["none-again"]["throughput"] for host in hosts]
    assert 90 <= sum(low <= 1 <= high for low, _, high in controls) < 100


def test_a_slow_subject_sits_turns_out_evenly_and_a_stalled_one_does_not():
    durations, taken = [[], [], []], []
    for team in turns.order(Job(scenario="sequential", users=1, count=400, turns=100), durations, random.Random(1)):
        stall = 500 * (team == 1 and not durations[1])
        durations[team].append((1, 1.2, 20)[team] + stall)
        taken.append(team)
    assert [len(each) for each in durations] == [100, 100, 10]
    assert statistics.fmean(at for at, team in enumerate(taken) if team == 2) == pytest.approx(len(taken) / 2, rel=0.2)
    assert (0, 0) in pairwise(taken)  # shuffled, and not in rotation


@pytest.mark.parametrize(("counted", "of_none"), [("introspection", {}), ("nobody", None)])
def test_keycloaks_calls_are_charged_to_their_maker_or_to_nobody(counted, of_none):
    host = Host({"none": 1, "introspection": 10})
    steps = [Step(subject, SATURATION, 1) for subject in host.targets]
    none, caller = take_turns(host, steps, host.targets, host, [Subject(configuration=counted)], host.noise)
    assert none.keycloak_calls == of_none
    assert caller.keycloak_calls == (None if of_none is None else {"introspect": caller.load.succeeded})


def test_meters_as_slow_as_a_container_engines_get_few_turns(monkeypatch):
    monkeypatch.setattr(turns, "SLOW_METERS_SECONDS", 0)
    host = Host({"none": 1})
    [sample] = take_turns(host, [Step(comparison.NONE, SATURATION, 1)], host.targets, None, (), host.noise)
    assert (sample.job.turns, sample.load.seconds) == (2, pytest.approx(0.6, rel=0.01))


@pytest.mark.parametrize(("load_seconds", "rounds"), [(None, 8), (1e-9, MIN_ROUNDS)])
def test_a_run_restarts_for_each_round_adds_the_control_and_saves_the_comparison(
    monkeypatch, tmp_path, load_seconds, rounds
):
    host = Host({"none": 1, "client": 1.2})
    monkeypatch.setattr(runner, "Generator", lambda workload: nullcontext(host))
    plan = replace(Plan.full(2, 8), bursts=(100,), load_seconds=load_seconds)
    with runner.Run(plan, list(host.targets), tmp_path) as run:
        run.load(host.targets, None, restart=lambda _: host.restart())
    assert host.starts == rounds
    saved = json.loads((tmp_path / "results.json").read_text())["comparison"]
    expected = {"none-again": (1, 1, 1), "client": (1.2, 1 / 1.2, 1.2)}
    assert saved.keys() == expected.keys()
    for name, ratios in expected.items():
        assert list(saved[name]) == ["latency", "throughput", "cpu"]
        for (low, ratio, high), true in zip(saved[name].values(), ratios, strict=True):
            assert low <= ratio <= high
            assert ratio == pytest.approx(true, rel=0.03)
