"""The arithmetic: intervals, percentiles, the order of a run, and the flag for a limiting generator."""

import random
from collections import Counter

import pytest

from teapot_loadtest.bench import analysis, intervals
from teapot_loadtest.bench.analysis import Series
from teapot_loadtest.bench.plan import Plan
from teapot_loadtest.bench.results import Subject
from tests.support.samples import sample

SUBJECTS = [Subject(configuration=name) for name in ("none", "client", "resource-server")]


def test_the_interval_of_a_mean_is_students():
    estimate = intervals.mean([2, 4, 4, 4, 5, 5, 7, 9])
    assert estimate.value == 5
    assert estimate.interval == pytest.approx((3.2125, 6.7875), abs=0.001)


def test_one_round_gives_no_interval_and_shows_no_difference():
    assert intervals.mean([]) is None
    assert not intervals.ratio({1: 5.0}, {1: 1.0}).excludes(1)


@pytest.mark.parametrize("rounds", [2, 5, 7])
def test_equal_systems_are_called_different_one_time_in_twenty(rounds):
    noise = random.Random(rounds)

    def measured():
        return {round_: noise.lognormvariate(0, 0.1) for round_ in range(rounds)}

    false_alarms = sum(intervals.ratio(measured(), measured()).excludes(1) for _ in range(1000))
    assert 30 <= false_alarms <= 70


def test_what_slows_a_whole_round_cancels_out():
    baseline = {1: 1.0, 2: 9.0, 3: 3.0}
    ratio = intervals.ratio({round_: 1.1 * value for round_, value in baseline.items()}, baseline)
    assert ratio.interval == pytest.approx((1.1, 1.1))


def test_an_interrupted_round_compares_only_the_bursts_that_both_had():
    ahead = Series([sample("client", "burst", users=100, ms=10), sample("client", "burst", users=500, ms=50)])
    behind = Series([sample("none", "burst", users=100, ms=10)])
    assert ahead.ratio(behind, analysis.latency("mean")).value == pytest.approx(1)


def test_percentiles_are_latencies_that_occurred():
    found = intervals.latency(list(range(200, 0, -1)))
    assert (found.mean, found.p50, found.p95, found.p99, found.max) == (100.5, 100, 190, 198, 200)


def test_each_round_measures_all_subjects_together_in_short_turns():
    steps = list(Plan.full(3).load_steps(SUBJECTS))
    assert [step.round for step in steps] == sorted(step.round for step in steps)
    assert {step.subject for step in steps if step.round == 0} == set(SUBJECTS)
    groups = [steps[start : start + 3] for start in range(0, len(steps), 3)]
    assert all({step.subject for step in group} == set(SUBJECTS) and group[0].job == group[2].job for group in groups)
    assert len(Counter(tuple(step.subject for step in group) for group in groups)) == 6
    last = {step.job.scenario: step.job for step in steps if step.round == steps[-1].round}
    assert last["sequential"].count / last["sequential"].turns == 4
    assert last["saturation"].seconds / last["saturation"].turns == pytest.approx(0.04)
    bursts = [step.job.users for step in steps if step.round == 1 and step.job.scenario == "burst"]
    assert sorted(set(bursts)) == [100, 150, 200, 250, 300, 350, 400, 450, 500, 1000, 2000, 5000]


def test_the_crowd_is_a_thousand_users_with_four_requests_each():
    steps = Plan.full(3).crowd_steps(SUBJECTS)
    jobs = [step.job for step in steps if step.subject == steps[0].subject]
    requests = sum(job.users * job.turns * (job.count // job.turns) for job in jobs)
    assert (sum(job.people for job in jobs), requests) == (1000, 4000)


@pytest.mark.parametrize(
    ("scenario", "changes", "limited"),
    [
        ("saturation", {}, False),
        ("saturation", {"generator_cpu": 0.95, "cpu": 2}, True),
        ("saturation", {"generator_cpu": 0.5, "cpu": 0.1}, True),
        ("steady", {"late_ms": 0.02, "ms": 1}, False),
        ("steady", {"late_ms": 0.5, "ms": 1}, True),
    ],
)
def test_a_limiting_generator_is_flagged(scenario, changes, limited):
    assert Series([sample("none", scenario, **changes)]).limited_by_generator == limited


def test_keycloaks_time_counts_only_where_it_was_called():
    figure = analysis.cpu_ms("keycloak")
    assert figure(sample("none", "steady", calls={})) == 0
    assert figure(sample("introspection", "steady", calls={"introspect": 1000})) > 0
