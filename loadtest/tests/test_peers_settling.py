"""No ratio to a JVM that is still getting faster. The costs are simulated, as a function of the seconds of load."""

import math
import random

import pytest

from teapot_loadtest.peers import PEERS, Plan, Results, markdown, targets
from teapot_loadtest.peers._settling import SAMPLE_SECONDS, settle
from teapot_loadtest.peers.results import Entry, Sample, Series

LIMIT = Plan(PEERS).jvm_warm_up_seconds


def sample(cpu_us, served=1000, failed=0):
    return Sample(1.0, served, failed, 1.0, 5.0, served * cpu_us / 1e6, 60.0, 0.5)


def warm_up(*costs, noise=0.0, seed=0, limit=LIMIT, **figures):
    """Whether it settled, and after how many seconds. One cost for each of five workloads; the rest are flat."""
    loads = [Series(Entry("spring", "bearer"), 1, workload=str(number)) for number in range(5)]
    cost_of = {str(number): cost for number, cost in enumerate(costs)}
    chance, seconds = random.Random(seed), 0

    def measure(series):
        nonlocal seconds
        seconds += SAMPLE_SECONDS
        return sample(cost_of.get(series.workload, lambda _: 200)(seconds) * chance.gauss(1, noise), **figures)

    return settle(loads, measure, limit), seconds


@pytest.mark.parametrize("seed", range(20))
def test_a_jvm_settles_near_its_last_cost_in_spite_of_noise(seed):
    def compiling(seconds):
        return 200 + 40_000 * math.exp(-seconds / 40)

    settled, seconds = warm_up(*[compiling] * 5, noise=0.03, seed=seed)
    assert settled
    assert compiling(seconds) < 200 * 1.02


@pytest.mark.parametrize(
    "cost",
    [
        pytest.param(lambda seconds: 40_000 * 0.998**seconds, id="falls slowly"),
        pytest.param(lambda seconds: 200 * 1.002**seconds, id="rises slowly"),
        pytest.param(lambda seconds: 40_000 * 0.7 ** (seconds // 80), id="falls in steps"),
    ],
)
def test_one_workload_that_keeps_changing_uses_up_the_limit(cost):
    assert warm_up(cost) == (False, LIMIT)


def test_one_slow_sample_does_not_put_it_off():
    assert warm_up(lambda seconds: 900 if seconds == 102 else 200) == warm_up() == (True, 120)


@pytest.mark.parametrize("fault", [{"limit": 0}, {"limit": 119}, {"failed": 1}, {"served": 0}])
def test_too_little_load_or_failing_requests_settle_nothing(fault):
    assert not warm_up(**fault)[0]


@pytest.mark.parametrize("not_settled", [[], ["spring"]])
def test_only_a_settled_gateway_gets_ratios_and_verdicts(not_settled):
    figures = {"teapot": (50, 7000), "spring": (150, 1000), "oauth2-proxy": (100, 500), "mod_auth_openidc": (100, 500)}
    field = [Series(Entry(name, "bearer"), 1, [sample(*figures[name])]) for name in figures]
    measured = dict.fromkeys(("rounds", "beside_peers", "workloads"), field)
    results = Results(Plan(PEERS, users=1), "today", "a machine", {}, not_settled=not_settled, **measured)

    table = markdown(results)
    by_rate, by_cpu = ["not settled"] * 2 if not_settled else ["7.00 (7.00 to 7.00)", "3.00 (3.00 to 3.00)"]
    assert f"rate divided by that of | bare GET |\n| --- | --- |\n| spring | {by_rate} |" in table
    assert f"per CPU second divided by those of | bare GET |\n| --- | --- |\n| spring | {by_cpu} |" in table
    assert f"| spring |  | {by_rate} |" in table
    assert "| oauth2-proxy | 2.00 (2.00 to 2.00) |" in table
    assert any("times spring" in target.figure for target in targets(results)) == (not not_settled)
