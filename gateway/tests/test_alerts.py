"""The metrics of real gateways, and the rules and the dashboard at a real Prometheus."""

import json
import re
import shutil
import signal
from contextlib import ExitStack

import httpx
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from gateway.tests.providers.driving import client_settings, sign_in, try_sign_in
from gateway.tests.providers.mock import MockProvider
from gateway.tests.support.processes import Gateway, Server, Valkey, port
from teapot_gateway.metrics import Metrics
from tests.support import ROOT, run, wait_until
from tests.support.programs import needed

RULES = ROOT / "deploy/teapot/files/alerts.yaml"
DASHBOARD = ROOT / "deploy/teapot/files/dashboard.json"
ALERTS = {rule["alert"]: rule for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]}


def series(name, **labels):
    return f"teapot_{name}{{{', '.join(f'{key}={json.dumps(value)}' for key, value in labels.items())}}}"


def requests(status):
    return series("gateway_request_seconds_count", route="/api", status=status)


def refusals(code):
    return series("gateway_refusals_total", route="/api", code=code)


def provider_calls(outcome):
    return series("provider_calls_total", operation="refresh", outcome=outcome)


def events(event):
    return series("gateway_login_events_total", event=event)


def provider_seconds(quick, slow):
    return {
        series("provider_call_seconds_bucket", le=le): n
        for le, n in (("2.5", quick), ("10.0", quick + slow), ("+Inf", quick + slow))
    }


STORE_OK, STORE_FAILED = (series("store_calls_total", outcome=outcome) for outcome in ("ok", "failed"))

# An alert, what each counter gains in a minute to raise it, and nearly the same that must not raise it.
CASES = [
    ("ManyServerErrors", {requests("200"): 900, requests("502"): 100}, {requests("200"): 990, requests("502"): 10}),
    ("ManyServerErrors", {requests("503"): 6}, {requests("503"): 1}),
    (
        "ProviderFailing",
        {provider_calls("ok"): 6, provider_calls("failed"): 4},
        {provider_calls("refused"): 9, provider_calls("failed"): 1},
    ),
    ("ProviderSlow", provider_seconds(80, 20), provider_seconds(95, 5)),
    ("StoreFailing", {STORE_OK: 6, STORE_FAILED: 4}, {STORE_OK: 9, STORE_FAILED: 1}),
    ("StoreFailing", {STORE_OK: 9, refusals("store_unavailable"): 6}, {STORE_OK: 9, refusals("missing_role"): 6}),
    (
        "ManyInvalidTokens",
        {requests("200"): 100, requests("401"): 100, refusals("invalid_token"): 100},
        {requests("200"): 900, requests("401"): 100, refusals("invalid_token"): 100},
    ),
    ("SignInsFailing", {events("sign_in_failed"): 2}, {events("sign_in_failed"): 2, events("signed_in"): 3}),
    ("Overloaded", {refusals("overloaded"): 1}, {refusals("overloaded"): 0, refusals("rate_limited"): 9}),
    ("WorkersRestarting", {series("gateway_worker_restarts_total"): 1}, {series("gateway_worker_restarts_total"): 0.1}),
    ("LogLinesDropped", {series("log_lines_dropped_total"): 1}, {series("log_lines_dropped_total"): 0}),
]


def program(name):
    return needed(shutil.which(name), name)


def test_each_alert_is_raised_by_its_fault_alone(tmp_path):
    def case(gains, raised):
        return {
            "interval": "1m",
            "input_series": [{"series": name, "values": f"0+{gain}x20"} for name, gain in gains.items()],
            "promql_expr_test": [
                {
                    "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
                    "eval_time": "20m",
                    "exp_samples": [{"labels": f'{{alertname="Teapot{name}"}}', "value": 1} for name in raised],
                }
            ],
        }

    tests = [each for name, fault, healthy in CASES for each in (case(fault, [name]), case(healthy, []))]
    (tmp_path / "cases.yaml").write_text(yaml.safe_dump({"rule_files": [str(RULES)], "tests": tests}))
    run(program("promtool"), "check", "rules", RULES)
    run(program("promtool"), "test", "rules", tmp_path / "cases.yaml")
    assert {f"Teapot{name}" for name, _, _ in CASES} == ALERTS.keys()


def test_the_manual_explains_each_alert():
    assert set(re.findall(r"`(Teapot\w+)`", (ROOT / "docs/observability.md").read_text())) == ALERTS.keys()


def test_the_codes_in_labels_are_bounded():
    metrics = Metrics()
    for number in range(1000):
        metrics.refused("/", f"code_{number}")
    assert metrics.registry.get_sample_value("teapot_gateway_refusals_total", {"route": "/", "code": "other"}) == 800


def scraped(gateway, name, **labels):
    text = gateway.get(f"http://127.0.0.1:{gateway.metrics_port}/metrics").text
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    found = [s.value for s in samples if s.name == f"teapot_{name}" and s.labels.items() >= labels.items()]
    return sum(found) if found else None


def test_sessions_in_memory_are_counted_over_a_reload_and_so_is_an_unavailable_provider(folder, upstream):
    with MockProvider() as provider, Gateway(folder, client_settings(folder, provider, upstream)) as gateway:
        first, _ = sign_in(gateway), sign_in(gateway)
        gateway.process.send_signal(signal.SIGHUP)
        wait_until(lambda: "were reloaded" in gateway.log.read_text())
        assert scraped(gateway, "gateway_sessions") == 2
        gateway.post("/auth/logout", headers=first)
        assert scraped(gateway, "gateway_sessions") == 1

        for answer in ((503, {}), (400, {"error": "invalid_grant"})):
            provider.replies["token"] = answer
            try_sign_in(gateway)
        outcomes = ("ok", "refused", "failed")
        assert [scraped(gateway, "provider_calls_total", operation="code", outcome=o) for o in outcomes] == [2, 1, 1]


@pytest.fixture(scope="module")
def fleet(tmp_path_factory, upstream, routes):
    """Two replicas on one Valkey, of which the second has two workers. Three users have signed in."""
    folder = tmp_path_factory.mktemp("fleet")
    with ExitStack() as stack:
        provider, store = stack.enter_context(MockProvider()), stack.enter_context(Valkey(folder))
        settings = client_settings(folder, provider, upstream, routes=routes, valkey={"url": store.url})
        gateways = [Gateway(folder, settings), Gateway(folder, settings | {"workers": 2})]
        for gateway in gateways:
            stack.enter_context(gateway)
        wait_until(lambda: gateways[1].log.read_text().count("Serving") == 2)
        for gateway in (*gateways, gateways[1]):
            sign_in(gateway)
        yield store, gateways


@pytest.mark.slow
def test_workers_and_replicas_agree_on_the_sessions_and_add_up_the_rest(fleet):
    store, (single, with_workers) = fleet
    for _ in range(20):
        with_workers.raw_get("/admin/x")
    assert scraped(single, "gateway_sessions") == scraped(with_workers, "gateway_sessions") == 3
    assert scraped(with_workers, "gateway_refusals_total", route="/admin", code="login_required") == 20
    assert scraped(with_workers, "provider_calls_total", operation="code", outcome="ok") == 2
    assert scraped(single, "store_calls_total", outcome="failed") == 0

    store.process.send_signal(signal.SIGSTOP)
    try:
        assert scraped(single, "gateway_sessions") is None
        wait_until(lambda: scraped(single, "store_calls_total", outcome="failed"))
    finally:
        store.process.send_signal(signal.SIGCONT)
    wait_until(lambda: scraped(single, "gateway_sessions") == 3)


@pytest.mark.slow
def test_each_query_of_the_dashboard_and_the_rules_finds_its_metrics_at_prometheus(fleet, tmp_path):
    _, gateways = fleet
    targets = [f"127.0.0.1:{gateway.metrics_port}" for gateway in gateways]
    job = {"job_name": "gateway", "scrape_interval": "1s", "static_configs": [{"targets": targets}]}
    (tmp_path / "prometheus.yaml").write_text(yaml.safe_dump({"scrape_configs": [job], "rule_files": [str(RULES)]}))
    number, dashboard = port(), json.loads(DASHBOARD.read_text())
    options = ["--config.file=prometheus.yaml", "--storage.tsdb.path=data", f"--web.listen-address=127.0.0.1:{number}"]

    def values(query):
        for variable, value in (("$job", "gateway"), ("$instance", "|".join(targets)), ("$__rate_interval", "1m")):
            query = query.replace(variable, value)
        reply = httpx.get(f"{prometheus.url}/api/v1/query", params={"query": query}, trust_env=False)
        assert reply.status_code in (200, 503), reply.text  # It is still starting.
        results = reply.json()["data"]["result"] if reply.is_success else []
        return [float(result["value"][1]) for result in results if result["value"][1] != "NaN"]

    def is_busy(query):
        gateways[0].post("/auth/logout", headers=sign_in(gateways[0]))
        gateways[0].get("/admin")
        return any(values(query))

    with Server(tmp_path, number, [program("prometheus"), *options], cwd=tmp_path) as prometheus:
        queries = {panel["title"]: target["expr"] for panel in dashboard["panels"] for target in panel["targets"]}
        for query in queries.values():
            wait_until(lambda: is_busy(query), interval=0.25)  # noqa: B023
        wait_until(lambda: values(queries["Live sessions"]) == [3])

        for variable in dashboard["templating"]["list"][1:]:
            selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            assert wait_until(lambda: values(f"count by ({label}) ({selector})"))  # noqa: B023
        for name in {name for rule in ALERTS.values() for name in re.findall(r"teapot_\w+", rule["expr"])}:
            wait_until(lambda: values(name))  # noqa: B023
