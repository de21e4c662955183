"""The report says what the figures say, and saved results can be drawn again."""

import csv
import json
import re

import pytest

from teapot_loadtest.bench import results as files
from teapot_loadtest.bench.errors import BenchError
from teapot_loadtest.bench.plan import Plan
from teapot_loadtest.report import contents, document, sizing, threats
from teapot_loadtest.report.findings import findings
from teapot_loadtest.report.table import TIMES
from tests.support import teapot
from tests.support.samples import results_of, sample

WOBBLE = (1.0, 1.02, 0.98, 1.01, 0.99)


def run_with(cost, scenarios=("burst", "sequential", "steady", "saturation"), **fields):
    """Five rounds in which each configuration costs `cost[name]` times as much, give or take 2%."""
    samples = []
    for place, (name, factor) in enumerate(cost.items()):
        for round_ in range(1, 6):
            value = factor * WOBBLE[(round_ + place) % 5]
            figures = {"cache": "cold " not in name, "ms": value, "cpu": value / 4}
            samples += [sample(name.removeprefix("cold "), each, round_, **figures) for each in scenarios]
    return results_of(samples, **fields)


def test_the_headline_leads_with_the_ratio_and_the_added_time_warm_and_cold():
    table = contents.headline(run_with({"none": 1, "none-again": 1, "client": 1.1, "cold client": 3}))
    cells = {row[0].text: dict(zip(table.headers, row, strict=True)) for row in table.rows}
    assert [cells[name]["Latency, warm"].text for name in cells] == [
        "1,000 µs",
        f"1.00{TIMES}, +0 µs",
        f"1.10{TIMES}, +100 µs",
    ]
    assert cells["client"]["Latency, warm"].detail == "1.07 to 1.13"
    assert cells["client"]["CPU, cold"].text == f"3.00{TIMES}, +2,000 µs"


@pytest.mark.parametrize(("control", "verdict"), [(1, "Each interval includes 1"), (1.2, "distrust differences")])
def test_the_control_is_shown_and_judged(control, verdict):
    [sentence] = [each for each in findings(run_with({"none": 1, "none-again": control})) if "control" in each]
    assert f"latency {control:.2f}{TIMES}" in sentence
    assert verdict in sentence


def test_the_crowds_load_on_keycloak_is_given_for_each_user():
    crowd = sample("client", "crowd", succeeded=4000, cpu=6, calls={"token": 1000})
    crowd.job.people = 1000
    [row] = contents.crowd(results_of([crowd])).rows
    assert [(cell.text, cell.detail) for cell in row[1:3]] == [("1,000", "token 1,000"), ("6.00 ms", "2.0% of a core")]


def test_the_headline_has_the_crowd_with_an_interval_over_its_parts():
    subjects = [files.Subject(configuration=name) for name in ("none", "client")]
    steps = Plan.full(2).crowd_steps(subjects)
    parts = [range(each.job.first_person, each.job.first_person + each.job.people) for each in steps[::2]]
    assert [person for part in parts for person in part] == list(range(1000)) and len(parts) == 5

    results = run_with({"none": 1, "client": 8}, ("saturation", "crowd"))
    for each in results.samples:
        each.job.people = 200
    table = contents.headline(results)
    cell = table.rows[1][table.headers.index("CPU, crowd")]
    assert cell.text.startswith(f"8.00{TIMES}") and re.fullmatch(r"7\.\d+ to 8\.\d+", cell.detail)
    assert [row[0].text for row in contents.crowd(results).rows] == ["none", "client"]
    assert contents.crowd(results).note.startswith("1,000 users")


@pytest.mark.parametrize(
    ("times", "label", "other"),
    [((2, 2.1, 1.9), "no measurable difference", "inconclusive"), ((2, 9, 34), "inconclusive", "no measurable")],
)
def test_only_a_narrow_interval_around_one_shows_no_difference(times, label, other):
    samples = [sample("none", "sequential", round_, ms=2) for round_ in (1, 2, 3)]
    results = results_of(samples + [sample("client", "sequential", n, ms=ms) for n, ms in enumerate(times, 1)])
    assert label in findings(results)[0] and other not in findings(results)[0]
    assert contents.timings(results, "sequential").rows[1][1].detail == label
    assert ("inconclusive" in contents.headline(results).rows[1][1].detail) == (label == "inconclusive")


def test_sizing_adds_up_requests_misses_refreshes_and_logins():
    samples = [sample("client", "saturation", cpu=0.1), sample("client", "saturation", cache=False, cpu=2.5)]
    samples += [sample("client", "refresh", cpu=2.4, calls={"token": 1000}), sample("client", "login", cpu=36)]
    table = sizing.table(results_of(samples))
    smaller, larger = (dict(zip(table.headers, row, strict=True)) for row in table.rows)
    # 10,000 requests a second at 0.1 ms, one in 24 of them at 2.4 ms more; and a core each for refreshes and logins
    assert (smaller["Cores: gateway"].text, smaller["Cores: gateway"].detail) == ("4.00", "27.0")
    assert (smaller["Calls to Keycloak a second"].text, larger["Cores: gateway"].text) == ("417", "40.0")


def test_the_gateways_cpu_is_compared_with_none_and_with_what_a_configuration_builds_on():
    table = contents.gateway_cpu(run_with({"none": 1, "client": 2, "internal-token": 3}))
    assert [(row[0].text, row[1].text, row[2].text[:4]) for row in table.rows] == [
        ("client", "none", "2.00"),
        ("internal-token", "none", "3.00"),
        ("internal-token", "client", "1.50"),
    ]


@pytest.mark.parametrize(
    ("client", "resource_server", "first", "second"),
    [
        (2, 3, "client is slower than none, as she found", "resource-server is slower than client, as she found"),
        (2, 2, "client is slower than none, as she found", "resource-server and client cannot be told apart"),
        (1, 1, "client and none cannot be told apart", "resource-server and client cannot be told apart"),
        (3, 2, "client is slower than none, as she found", "resource-server is faster than client, contrary to"),
    ],
)
def test_the_published_order_is_judged_with_and_without_the_cache(client, resource_server, first, second):
    costs = {"none": 1, "client": client, "resource-server": resource_server, "cold resource-server": 9}
    [text] = [each for each in findings(run_with(costs)) if "thesis" in each]
    uncached, cached = text.split("When verified tokens are cached: ")
    assert cached.startswith(first) and f"; {second}" in cached
    assert f"checks each token, as it did in the thesis: {first}" in uncached
    assert "; resource-server is slower than client, as she found" in uncached


def test_one_slow_round_does_not_hide_a_cost_that_the_table_shows():
    times = {"none": (2, 2, 2, 2, 2), "introspection": (10, 12, 14, 20, 90)}
    results = results_of([sample(name, "steady", n, ms=ms) for name in times for n, ms in enumerate(times[name], 1)])
    interval = contents.headline(results).rows[1][1].detail
    assert findings(results)[0].endswith(f"introspection adds 17,800 µs, 9.89{TIMES} ({interval}).")


def test_failures_come_first_and_replace_the_ratio():
    results = run_with({"none": 1, "client": 1})
    results.samples.append(sample("client", "sequential", 6, ms=0.1, failures={"status 401": 7}))
    assert findings(results)[0].startswith("7 operations failed, in client (sequential)")
    assert contents.headline(results).rows[1][1].detail == "7 failed"


def test_a_limiting_generator_is_marked_and_explained():
    table = contents.headline(results_of([sample("none", "saturation", generator_cpu=0.99)]))
    assert table.rows[0][2].text.endswith("†")
    assert "† The load generator" in table.note


def test_the_report_is_one_file_in_which_names_stay_text(tmp_path):
    name = "=<script>$x_$|*"
    results = run_with({"none": 1, name: 2}, ("burst", "steady", "saturation", "visit", "login", "refresh"))
    page = document.write(results, tmp_path).read_text()
    assert "<script" not in page
    assert "=&lt;script&gt;" in page
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^#][^"]*)"', page)} == {"data:"}
    assert page.count("<img") == 3
    assert "This run did not finish" in page
    assert r"| =\<script\>$x\_$\|\* |" in (tmp_path / "headline.md").read_text()
    assert (tmp_path / "cost.png").read_bytes().startswith(b"\x89PNG")
    files.save(results, tmp_path)
    with (tmp_path / "results.csv").open() as file:
        assert {row["configuration"] for row in csv.DictReader(file)} == {"none", f"'{name}"}


def test_a_run_in_which_nothing_succeeded_still_gives_a_report(tmp_path):
    samples = [sample("client", each, succeeded=0, failures={"TimeoutError": 3}) for each in ("steady", "burst")]
    assert "TimeoutError: 3" in document.write(results_of(samples), tmp_path).read_text()


def test_the_command_draws_saved_results_again(tmp_path):
    files.save(run_with({"none": 1, "client": 2}, complete=True), tmp_path)
    done = teapot("bench", "--redraw", tmp_path / "results.json", "--out", tmp_path / "again")
    assert done.returncode == 0, done.stderr
    assert "client adds 1,000 µs" in done.stdout
    assert "client adds 1,000 µs" in (tmp_path / "again" / "report.html").read_text()


def test_results_of_the_release_get_their_latency_from_the_steady_rate(tmp_path):
    old = run_with({"none": 1, "client": 2}, ("steady", "saturation")).model_dump(
        exclude={"comparison": True, "samples": {"__all__": {"job": {"turns", "people"}}}}
    )
    case = {"title": "alg: none", "reference": "", "results": {"client": {"outcome": "refused"}}}
    old["defences"] = {"passed": True, "configurations": ["client"], "cases": [case], "tradeoffs": []}
    (tmp_path / "results.json").write_text(json.dumps(old))
    results = files.load(tmp_path)
    assert "client adds 1,000 µs" in findings(results)[0]
    assert [cell.text for cell in threats.table(results.defences).rows[0]] == ["The security tests' requests", "stops"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_results_survive_an_editor(tmp_path, encoding):
    results = run_with({"none": 1})
    (tmp_path / "results.json").write_text(results.model_dump_json(indent=1), encoding=encoding, newline="\r\n")
    assert files.load(tmp_path) == results


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda good: "", "not JSON"),
        (lambda good: "[" * 100_000, "not JSON"),
        (lambda good: "[]", "version None"),
        (lambda good: json.dumps(good | {"version": 2}), "version 2"),
        (lambda good: json.dumps(good | {"samples": [{}]}), "samples.0.subject"),
        (lambda good: json.dumps(good | {"subjects": [{"configuration": "other"}]}), "not among the subjects"),
        (lambda good: json.dumps(good).replace('"p50": 1.0,', '"p50": NaN,'), "p50"),
    ],
)
def test_unusable_results_are_refused_with_the_cause(tmp_path, spoil, cause):
    (tmp_path / "results.json").write_text(spoil(run_with({"none": 1}).model_dump()))
    with pytest.raises(BenchError, match=cause):
        files.load(tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["bench", "clinet"], "no configuration 'clinet'"),
        (["bench", "--redraw", "no-such-file.json"], "no-such-file.json"),
        (["faults", "coffee"], "is not a configuration"),
        (["faults", "client", "--only", "envoy"], "No fault has 'envoy'"),
        (["faults", "--only", "meteor"], "No fault has 'meteor'"),
    ],
)
def test_a_mistake_is_named_before_anything_starts(arguments, message):
    done = teapot(*arguments)
    assert done.returncode == 1
    assert message in done.stderr
    assert "Traceback" not in done.stderr
