"""What OpenTelemetry's variables mean here, and what a step's span records."""

import pytest
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from teapot_guard import InvalidToken, ProviderUnavailable
from teapot_runtime import _spans
from teapot_runtime._exporting import TracingError, tracer_provider

ON = {"OTEL_EXPORTER_OTLP_ENDPOINT": "http://127.0.0.1:1"}
IDS = f"{'a1' * 16}-{'b2' * 8}"


@pytest.fixture
def provider_for(monkeypatch):
    def provider(variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        return tracer_provider("tea", "client", "teapot")

    return provider


@pytest.mark.parametrize(
    "variables",
    [
        {"OTEL_SERVICE_NAME": "tea"},
        {"OTEL_EXPORTER_OTLP_ENDPOINT": ""},
        ON | {"OTEL_SDK_DISABLED": "TRUE"},
        ON | {"OTEL_TRACES_EXPORTER": "none"},
    ],
)
def test_tracing_stays_off(provider_for, variables):
    assert provider_for(variables) is None


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("OTEL_TRACES_EXPORTER", "zipkin"),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json"),
        ("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL", "grpc"),
        ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "http://127.0.0.1:port"),
        ("OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT", "many"),
        ("OTEL_TRACES_SAMPLER", "ratio"),
    ],
)
def test_a_wrong_variable_is_named(provider_for, name, value):
    with pytest.raises(TracingError, match=name):
        provider_for(ON | {name: value})


@pytest.mark.parametrize("ratio", ["1%", "10", "nan"])
def test_a_wrong_ratio_does_not_record_every_request(provider_for, ratio):
    with pytest.raises(TracingError, match="OTEL_TRACES_SAMPLER_ARG"):
        provider_for(ON | {"OTEL_TRACES_SAMPLER": "parentbased_traceidratio", "OTEL_TRACES_SAMPLER_ARG": ratio})


@pytest.mark.parametrize("name", ["OTEL_EXPORTER_OTLP_HEADERS", "OTEL_EXPORTER_OTLP_TRACES_HEADERS"])
@pytest.mark.parametrize("headers", ["Authorization: Bearer secret==", 'a=b,key="secret"', "secret"])
def test_the_key_in_a_malformed_header_reaches_no_log(provider_for, caplog, name, headers):
    with pytest.raises(TracingError, match=name) as refusal:
        provider_for(ON | {name: headers})
    assert "secret" not in caplog.text + str(refusal.value)


def test_good_headers_and_a_good_ratio_are_taken(provider_for, monkeypatch, caplog):
    monkeypatch.setattr(trace, "set_tracer_provider", lambda _: None)
    variables = {"OTEL_TRACES_SAMPLER": "traceidratio", "OTEL_TRACES_SAMPLER_ARG": "0.01"}
    provider = provider_for(ON | variables | {"OTEL_EXPORTER_OTLP_HEADERS": "Authorization=Basic YQ==, x-a = b%20c,"})
    provider.shutdown()
    assert (provider.sampler.rate, caplog.text) == (0.01, "")


def test_a_programs_own_provider_is_used(provider_for, monkeypatch):
    own = TracerProvider(shutdown_on_exit=False)
    monkeypatch.setattr(trace, "get_tracer_provider", lambda: own)
    assert provider_for(ON | {"OTEL_TRACES_EXPORTER": "zipkin"}) is own


@pytest.mark.parametrize(
    ("error", "kind", "failed"),
    [
        (InvalidToken("a secret"), "invalid_token", False),
        (ProviderUnavailable("a secret"), "provider_unavailable", True),
        (KeyError("a secret"), "KeyError", True),
    ],
)
def test_a_step_records_the_kind_of_an_error_and_not_its_text(monkeypatch, error, kind, failed):
    provider, exported = TracerProvider(shutdown_on_exit=False), InMemorySpanExporter()
    provider.add_span_processor(SimpleSpanProcessor(exported))
    monkeypatch.setattr(_spans, "tracer", provider.get_tracer("test"))
    with _spans.span("outside any request"):
        pass
    with _spans.tracer.start_as_current_span("request"), pytest.raises(type(error)), _spans.span("step"):
        raise error

    step, _ = exported.get_finished_spans()
    assert (step.name, step.attributes["error.type"], not step.status.is_ok) == ("step", kind, failed)
    assert "secret" not in step.to_json()


@pytest.mark.parametrize("header", [f"00-{IDS}-01", f"00-{IDS}-03", f"01-{IDS}-00", f"cc-{IDS}-01-what-comes-later"])
def test_later_versions_and_flags_of_traceparent_are_continued(header):
    assert _spans.TRACEPARENT.fullmatch(header.encode())
