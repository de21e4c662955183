"""Metrics, logs, and stopping."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor

import httpx
from prometheus_client.parser import text_string_to_metric_families

from gateway.tests.support.processes import Gateway, is_listening
from tests.support import wait_until


def counts(gateway):
    text = gateway.get(f"http://127.0.0.1:{gateway.metrics_port}/metrics").text
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    return {
        (s.labels["route"], s.labels["status"]): s.value for s in samples if s.name.endswith("request_seconds_count")
    }


def test_metrics_have_bounded_labels_and_a_port_of_their_own(proxy):
    for path in ("/public/0", "/auth/0"):
        proxy.get(path)
    before = counts(proxy)
    for number in range(1, 21):
        proxy.get(f"/public/{number}")
        proxy.get(f"/auth/{number}")
    after = counts(proxy)

    assert after.keys() == before.keys()
    assert after["/public", "200"] == before["/public", "200"] + 20
    assert proxy.get("/metrics").status_code == 401


def test_every_log_line_is_json_and_a_request_has_its_id_and_cause(proxy):
    proxy.get("/x/%22%7D%E2%80%A8?token=secret", headers={"X-Request-Id": "logged-1"})
    wait_until(lambda: "logged-1" in proxy.log.read_text())

    [entry] = [e for e in map(json.loads, proxy.log.read_text().splitlines()) if e.get("request_id") == "logged-1"]
    assert (entry["path"], entry["status"], entry["code"]) == ('/x/"}\u2028', 401, "missing_token")
    assert "token=secret" not in proxy.log.read_text()


def test_mode_none_warns_and_sigterm_lets_requests_finish(folder, upstream):
    settings = {"mode": "none", "routes": [{"prefix": "/", "upstream": upstream.url, "roles": ["realm:any"]}]}
    with Gateway(folder, settings) as gateway, ThreadPoolExecutor(1) as pool:
        assert "SECURITY IS OFF" in gateway.log.read_text()
        call = pool.submit(gateway.get, "/wait/drain")
        wait_until(lambda: gateway.get("/counts/drain").json())
        gateway.process.send_signal(signal.SIGTERM)
        wait_until(lambda: not is_listening(gateway.port))

        httpx.get(f"{upstream.url}/release/drain", trust_env=False)
        assert call.result().json() == "released"
        gateway.process.wait(20)
