"""Sets up OpenTelemetry's SDK from its standard variables. The SDK is the optional extra `tracing`."""

import logging
import os
import re
import threading
from contextlib import suppress
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any
from urllib.parse import urlsplit

from opentelemetry import trace

from teapot_runtime import __version__

FLUSH_SECONDS = 2  # How long a stopping process waits for the collector.

_EXPORTERS = {
    "http/protobuf": "opentelemetry.exporter.otlp.proto.http.trace_exporter",
    "grpc": "opentelemetry.exporter.otlp.proto.grpc.trace_exporter",
}
# What the SDK takes. It writes any other header to the log, with the key that the header holds.
_is_header = re.compile(r"""[\w!#$%&'*+.^`|~-]+[ \t]*=[ !#-:<-\[\]-~]*""", re.ASCII).fullmatch

log = logging.getLogger(__name__)


class TracingError(ValueError):
    """The message begins with the variable that is wrong."""


def tracer_provider(service: str, namespace: str, distribution: str) -> trace.TracerProvider | None:
    """None unless the variables ask for traces. A provider that the program has set up itself is used as it is."""
    if (asking := _asking_variable()) is None:
        return None
    if not isinstance(existing := trace.get_tracer_provider(), trace.ProxyTracerProvider):
        return existing
    try:
        from opentelemetry.sdk.resources import OTELResourceDetector, Resource
        from opentelemetry.sdk.trace import TracerProvider
        from opentelemetry.sdk.trace.export import BatchSpanProcessor

        import_module(_EXPORTERS["http/protobuf"])
    except ImportError:
        # Only a warning: some platforms set these variables in every container.
        log.warning(
            "%s is set, but no traces are exported without the extra: install %s[tracing]", asking, distribution
        )
        return None
    exporter = _exporter_class()
    _check_headers()
    _check_sampler()
    ours = {"service.name": service, "service.namespace": namespace, "service.version": __version__}
    try:
        # The SDK's own exit handler would wait for up to 30 seconds for a collector that is unavailable.
        provider = TracerProvider(
            resource=Resource.create(ours).merge(OTELResourceDetector().detect()), shutdown_on_exit=False
        )
        provider.add_span_processor(BatchSpanProcessor(exporter()))
    except (ValueError, OSError) as error:
        raise TracingError(f"OTEL_*: OpenTelemetry's SDK refuses a variable: {error}") from None
    trace.set_tracer_provider(provider)
    return provider


def flush(provider: Any) -> None:
    """In a thread that may be abandoned, since the SDK ignores the time limit of a flush."""
    if hasattr(provider, "force_flush"):
        flushing = threading.Thread(target=provider.force_flush, daemon=True)
        flushing.start()
        flushing.join(FLUSH_SECONDS)


def _asking_variable() -> str | None:
    exporters = {name.strip() for name in _value("OTEL_TRACES_EXPORTER").lower().split(",")} - {""}
    if _value("OTEL_SDK_DISABLED").lower() == "true" or exporters == {"none"}:
        return None
    return "OTEL_TRACES_EXPORTER" if exporters else _variable_for("ENDPOINT")


def _exporter_class() -> Any:
    if _value("OTEL_TRACES_EXPORTER").lower() not in ("", "otlp"):
        raise TracingError('OTEL_TRACES_EXPORTER: must be "otlp" or "none"')
    variable = _variable_for("PROTOCOL")
    protocol = _value(variable).lower() if variable else "http/protobuf"
    if protocol not in _EXPORTERS:
        raise TracingError(f'{variable}: must be "http/protobuf" or "grpc"')
    if protocol != "grpc" and (endpoint := _variable_for("ENDPOINT")) and not _is_url(os.environ[endpoint]):
        raise TracingError(f"{endpoint}: must be an address such as http://collector:4318")  # It may hold a password.
    try:
        return import_module(_EXPORTERS[protocol]).OTLPSpanExporter
    except ImportError:
        needed = "opentelemetry-exporter-otlp-proto-grpc"
        raise TracingError(f'{variable}: "grpc" needs the package {needed}; or use "http/protobuf"') from None


def _check_headers() -> None:
    for variable in ("OTEL_EXPORTER_OTLP_HEADERS", "OTEL_EXPORTER_OTLP_TRACES_HEADERS"):
        if not all(_is_header(header) for each in _value(variable).split(",") if (header := each.strip())):
            raise TracingError(f"{variable}: must be like name=value,name=value, with each value URL-encoded")


def _check_sampler() -> None:
    """After a mistake in either variable, the SDK would record every request."""
    sampler, known = _value("OTEL_TRACES_SAMPLER").lower(), entry_points(group="opentelemetry_traces_sampler").names
    if sampler and sampler not in map(str.lower, known):
        raise TracingError(f"OTEL_TRACES_SAMPLER: must be one of {', '.join(sorted(known))}")
    if sampler.endswith("traceidratio") and not _is_fraction(_value("OTEL_TRACES_SAMPLER_ARG") or "1"):
        raise TracingError("OTEL_TRACES_SAMPLER_ARG: must be a number from 0 to 1, such as 0.01")


def _is_fraction(text: str) -> bool:
    with suppress(ValueError):
        return 0 <= float(text) <= 1
    return False


def _is_url(text: str) -> bool:
    try:
        parts = urlsplit(text)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def _variable_for(option: str) -> str | None:
    """The one that counts: a variable for traces overrules the one for all signals."""
    return next(filter(_value, (f"OTEL_EXPORTER_OTLP_TRACES_{option}", f"OTEL_EXPORTER_OTLP_{option}")), None)


def _value(variable: str) -> str:
    return os.environ.get(variable, "").strip()
