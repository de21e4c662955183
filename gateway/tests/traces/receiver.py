"""A real OTLP receiver, which is Datadog's test agent, and services under OpenTelemetry's own instrumentation."""

from base64 import b64decode
from pathlib import Path
from typing import NamedTuple

import httpx

from gateway.tests.support.processes import Server, port
from tests.support import wait_until
from tests.support.environments import environment

HERE = Path(__file__).parent


class Span(NamedTuple):
    service: str
    name: str
    trace: str
    id: str
    parent: str
    attributes: dict
    failed: bool


def _values(attributes):
    return {each["key"]: next(iter(each["value"].values())) for each in attributes}


def _span(service, span):
    ids = (b64decode(span.get(key, "")).hex() for key in ("trace_id", "span_id", "parent_span_id"))
    failed = span.get("status", {}).get("code") == "STATUS_CODE_ERROR"
    return Span(service, span["name"], *ids, _values(span.get("attributes", ())), failed)


class Receiver(Server):
    def __init__(self, folder):
        number = port()
        options = ["--host", "127.0.0.1", "--port", port(), "--otlp-http-port", number, "--otlp-grpc-port", port()]
        command = environment(HERE / "receiver.txt") / "ddapm-test-agent"
        super().__init__(folder, number, [command, *options, "--disable-llmobs-data-forwarding"], cwd=folder)
        self.variables = {"OTEL_EXPORTER_OTLP_ENDPOINT": self.url, "OTEL_BSP_SCHEDULE_DELAY": "50"}

    def exports(self):
        return httpx.get(f"{self.url}/test/session/traces", trust_env=False).raise_for_status()

    def clear(self):
        httpx.get(f"{self.url}/test/session/clear", trust_env=False).raise_for_status()

    def spans(self):
        return [
            _span(_values(resource["resource"]["attributes"])["service.name"], span)
            for export in self.exports().json()
            for resource in export["resource_spans"]
            for scope in resource["scope_spans"]
            for span in scope["spans"]
        ]

    def wait_for(self, count):
        return wait_until(lambda: len(spans := self.spans()) >= count and spans)

    def wait_for_trace(self, request_id, *services):
        """The trace of one of the gateway's requests. A service exports the span of its request last."""

        def whole():
            spans = self.spans()
            traces = [span.trace for span in spans if span.attributes.get("teapot.request_id") == request_id]
            spans = [span for span in spans if span.trace in traces]
            served = {span.service for span in spans if "http.request.method" in span.attributes}
            return served >= {"gateway", *services} and spans

        return wait_until(whole)


def instrumented(folder, receiver, name, **variables):
    number, programs = port(), environment(HERE / "shop.txt")
    variables |= receiver.variables | {"OTEL_SERVICE_NAME": name, "OTEL_EXPORTER_OTLP_PROTOCOL": "http/protobuf"}
    variables |= {"OTEL_METRICS_EXPORTER": "none", "OTEL_LOGS_EXPORTER": "none"}
    flask = [programs / "flask", "--app", HERE / "shop.py", "run", "--host", "127.0.0.1", "--port", number]
    return Server(folder, number, [programs / "opentelemetry-instrument", *flask], variables, cwd=folder)


def outline(spans, root=""):
    """Each span as the names on the way to it. A span whose parent was not exported is missing here."""
    lines = []
    for span in (span for span in spans if span.parent == root):
        own = f"{span.service}: {span.name}"
        lines += [own, *(f"{own} > {line}" for line in outline(spans, span.id))]
    return sorted(lines)
