"""Traces at a real OTLP receiver: the upstreams' own, the gateway's, and the kitchen's from browser to milk."""

import json
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from uuid import uuid4

import httpx
import psutil
import pymongo
import pytest

from gateway.tests.support.processes import Gateway, Server, port
from gateway.tests.support.relay import Relay, claims_of
from gateway.tests.support.site import client_site
from gateway.tests.traces.receiver import Receiver, instrumented, outline
from teapot_cli.system import System
from tests.support import free_port, teapot, wait_until

TRACE, SPAN = "0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331"
SHOP = [
    "orders: GET /orders",
    "orders: GET /orders > orders: GET",
    "orders: GET /orders > orders: GET > stock: GET /stock",
]
CUP = {"tea": "sencha", "milk": True}


@pytest.fixture(scope="module")
def running_receiver(folder):
    with Receiver(folder) as receiver:
        yield receiver


@pytest.fixture
def receiver(running_receiver):
    running_receiver.clear()
    return running_receiver


@pytest.fixture(scope="module")
def orders(folder, running_receiver):
    with (
        instrumented(folder, running_receiver, "stock") as stock,
        instrumented(folder, running_receiver, "orders", STOCK_URL=stock.url) as orders,
    ):
        yield orders


@pytest.fixture
def variables(monkeypatch):
    """Sets them for the processes that the test starts afterwards."""

    def set_all(**values):
        for name, value in values.items():
            monkeypatch.setenv(name, value)

    return set_all


def open_gateway(upstream, **more):
    return {"mode": "none", "routes": [{"prefix": "/", "upstream": upstream.url}]} | more


@pytest.mark.slow
def test_with_no_setting_the_upstreams_traces_are_as_without_the_gateway(folder, receiver, orders):
    httpx.get(f"{orders.url}/orders", trust_env=False)
    assert outline(receiver.wait_for(3)) == SHOP

    with Gateway(folder, open_gateway(orders)) as gateway:
        for headers, root in (
            ({}, ""),
            ({"traceparent": "00-0-0-00"}, ""),
            ({"traceparent": f"00-{TRACE}-{SPAN}-01"}, SPAN),
        ):
            receiver.clear()
            assert gateway.get("/orders", headers=headers).text == "in stock"
            assert outline(receiver.wait_for(3), root) == SHOP


@pytest.mark.slow
def test_workers_export_over_a_reload_and_at_their_stop(folder, receiver, orders, variables):
    variables(**receiver.variables | {"OTEL_BSP_SCHEDULE_DELAY": "600000", "OTEL_SERVICE_NAME": "door"})
    with Gateway(folder, open_gateway(orders, workers=2)) as gateway:
        wait_until(lambda: gateway.log.read_text().count("Serving") == 2)
        for _ in range(4):
            assert gateway.raw_get("/orders", f"traceparent: 00-{TRACE}-{SPAN}-01")[0] == 200
        gateway.process.send_signal(signal.SIGHUP)
        wait_until(lambda: gateway.log.read_text().count("were reloaded") == 2)
        for _ in range(4):  # on one connection
            gateway.get("/orders")
        gateway.get("/healthz")
        gateway.get("/orders", headers={"traceparent": f"00-{TRACE}-{SPAN}-00"})
        gateway.process.terminate()
        gateway.process.wait(60)

    spans = receiver.wait_for(32)
    whole = sorted(4 * ["door: GET /", *(f"door: GET / > {line}" for line in SHOP)])
    assert (outline(spans, SPAN), outline(spans), len(spans)) == (whole, whole, 32)
    entries = map(json.loads, gateway.log.read_text().splitlines())
    assert {entry["trace_id"] for entry in entries if "trace_id" in entry} == {span.trace for span in spans}


@pytest.mark.slow
def test_one_trace_shows_browser_to_milk_and_holds_no_secret(system, admin, folder, valkey, receiver, variables):
    variables(**receiver.variables)
    tea, milk, database = port(), port(), f"traces-{uuid4().hex}"
    audience = "teapot-gateway"  # Keycloak keeps only the roles of the client that a token is exchanged for.
    shared = {
        "TEAPOT_ACCESS": "policy",
        "TEAPOT_PROVIDER__AUDIENCE": audience,
        "TEAPOT_PROVIDER__ISSUER": system.issuer,
        "TEAPOT_MONGODB__URL": system.site.mongodb_url,
        "TEAPOT_MONGODB__DATABASE": database,
    }
    of_tea = {"TEAPOT_MILK__URLS": f'["http://127.0.0.1:{milk}"]'}
    asking = {"client_id": "teapot-api", "client_secret_file": str(system.folder.secret("teapot-api"))}
    routes = [{"prefix": "/api", "upstream": f"http://127.0.0.1:{tea}", "exchange_for": audience}]
    with ExitStack() as stack:
        stack.callback(stack.enter_context(pymongo.MongoClient(system.site.mongodb_url)).drop_database, database)
        services = [
            Server(
                folder, number, [sys.executable, "-m", name], shared | own | {"TEAPOT_LISTEN": f"127.0.0.1:{number}"}
            )
            for name, number, own in (("teapot_tea", tea, of_tea), ("teapot_milk", milk, {}))
        ]
        for service in services:
            stack.push(service)
        relay = stack.enter_context(Relay(system.site.inner_issuer))  # It sees the tokens that must not be exported.
        provider = {"issuer": system.issuer, "inner_url": relay.inner_issuer, "audience": "teapot-api"}
        site = client_site(stack, system, admin, folder, valkey, routes, provider=provider | {"introspection": asking})
        site.set_attributes({"standard.token.exchange.enabled": "true"})
        with site.tokens_living(2):
            login = site.sign_in()
        for service in services:
            wait_until(lambda: site.first.get(f"{service.ready().url}/readyz").is_success)  # noqa: B023
        wait_until(lambda: time.time() > claims_of(relay.issued[0]["access_token"])["exp"])

        headers = login | {"traceparent": f"00-{TRACE}-{SPAN}-01", "X-Request-Id": "a-cup"}
        reply = site.first.post("/api/cups?private=in-the-query", json=CUP, headers=headers)
        assert reply.status_code == 201, reply.text
        spans = receiver.wait_for_trace("a-cup", "tea", "milk")

        refused = site.first.get("/api/in-the-path", headers={"X-Request-Id": "a-stranger"})
        [refusal] = receiver.wait_for_trace("a-stranger")

    at_tea = "gateway: POST /api > tea: POST /api/cups"
    lines = outline(spans, SPAN)
    assert len(lines) == len(spans)
    assert set(lines) >= {
        "gateway: POST /api > gateway: refresh",
        "gateway: POST /api > gateway: introspection",
        "gateway: POST /api > gateway: token exchange",
        f"{at_tea} > tea: policy decision",
        f"{at_tea} > tea: POST milk > milk: POST /api/milk/pourings > milk: policy decision",
    }
    assert not any(span.failed for span in [*spans, refusal])
    assert refusal.attributes["teapot.refusal"] == refused.json()["code"]
    assert "gateway: GET /auth/callback > gateway: code" in outline(receiver.spans())

    exported, issued = receiver.exports().text, relay.issued[0]
    cookie, subject = login["Cookie"].partition("=")[2], claims_of(issued["access_token"])["sub"]
    secrets = (cookie, subject, issued["access_token"][:20], "in-the-query", "in-the-path", "code=", "state=")
    assert [secret for secret in secrets if secret in exported] == []


@pytest.mark.slow
@pytest.mark.release
def test_the_variables_reach_each_process_of_the_demo(tmp_path, receiver):
    system = System(tmp_path)
    try:
        started = teapot("up", "internal-token", "-d", "--port", free_port(), data_dir=tmp_path, env=receiver.variables)
        assert started.returncode == 0, started.stderr
        headers = system.credentials("internal-token", "user") | {"X-Request-Id": "a-cup"}
        with system.http() as http:
            assert http.post(f"{system.url('internal-token')}/api/cups", json=CUP, headers=headers).status_code == 201
        spans = receiver.wait_for_trace("a-cup", "identity", "tea", "milk")
    finally:
        system.down()
    lines = outline(spans)
    assert "gateway: POST /api/cups > gateway: token exchange > identity: POST /token" in lines
    assert any(line.endswith("tea: POST milk > milk: POST /api/milk/pourings") for line in lines)


@pytest.mark.slow
def test_a_collector_that_never_answers_holds_up_no_request_and_no_stop(folder, upstream, variables):
    def ask(times):
        request = b"GET /auth/config HTTP/1.1\r\nHost: a\r\n\r\n"
        for _ in range(times // 10):
            _, replies = gateway.raw(9 * request + request.replace(b"Host", b"Connection: close\r\nHost"))
            assert replies.count(b"200 OK") == 10
        return psutil.Process(gateway.process.pid).memory_info().rss

    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"http://127.0.0.1:{silent.getsockname()[1]}"
        variables(OTEL_EXPORTER_OTLP_ENDPOINT=address, OTEL_EXPORTER_OTLP_TIMEOUT="3600")
        with Gateway(folder, open_gateway(upstream, log_requests=False)) as gateway:
            with_a_full_queue = ask(3000)
            assert "Queue full" in gateway.log.read_text()
            assert ask(3000) < with_a_full_queue + 2_000_000
            assert len(gateway.log.read_text().splitlines()) < 20
            gateway.process.terminate()
            gateway.process.wait(20)  # The SDK by itself waits for 30 seconds, and its flush for an hour.


def test_without_the_extra_the_gateway_says_what_to_install_and_serves(folder, upstream, variables):
    variables(OTEL_EXPORTER_OTLP_ENDPOINT=f"http://127.0.0.1:{port()}")
    with Gateway(
        folder, open_gateway(upstream), setup="import sys; sys.modules['opentelemetry.sdk'] = None"
    ) as gateway:
        assert "traceparent" not in dict(gateway.get("/x").json()["headers"])
    assert "OTEL_EXPORTER_OTLP_ENDPOINT is set" in gateway.log.read_text()
    assert "teapot-gateway[tracing]" in gateway.log.read_text()


def test_a_wrong_variable_stops_the_start_of_all_workers(tmp_path, upstream, variables):
    variables(OTEL_EXPORTER_OTLP_ENDPOINT="user:secret@127.0.0.1:1")
    gateway = Gateway(tmp_path, open_gateway(upstream, workers=2))
    try:
        assert gateway.process.wait(60) == 1
    except subprocess.TimeoutExpired:
        gateway.kill()
        raise
    assert gateway.log.read_text() == "OTEL_EXPORTER_OTLP_ENDPOINT: must be an address such as http://collector:4318\n"
