"""Spans for the steps of a request. They do nothing until `_tracing` has turned tracing on."""

import re
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext

from opentelemetry import trace
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

# W3C Trace Context, section 3.2: ids of all zeros are invalid, and only a later version may append fields.
TRACEPARENT = re.compile(
    rb"(?:00(?=.{53}\Z)|(?!00|ff)[0-9a-f]{2})-(?!0{32})(?P<trace>[0-9a-f]{32})-(?!0{16})(?P<span>[0-9a-f]{16})"
    rb"-(?P<flags>[0-9a-f]{2})(?:-[\w.-]{0,200})?"
)
ROUTE = "teapot.route"  # in a request's scope: what its span is named after

tracer: trace.Tracer | None = None

_NOTHING = nullcontext()
_W3C = TraceContextTextMapPropagator()


def span(name: str, *, client: bool = False) -> AbstractContextManager[object]:
    """A step of the request being served. `client` marks a call to another process. `name` holds no caller's text."""
    if tracer is None or not trace.get_current_span().get_span_context().is_valid:
        return _NOTHING
    return _step(tracer, name, trace.SpanKind.CLIENT if client else trace.SpanKind.INTERNAL)


@contextmanager
def _step(tracer: trace.Tracer, name: str, kind: trace.SpanKind) -> Iterator[None]:
    # An exception's message may quote a token, so only its code or its class is recorded.
    with tracer.start_as_current_span(name, kind=kind, record_exception=False, set_status_on_exception=False) as step:
        try:
            yield
        except Exception as error:
            code, status = getattr(error, "code", None), getattr(error, "status", None)
            step.set_attribute("error.type", code[:64] if isinstance(code, str) else type(error).__name__)
            if status not in range(400, 500):  # A refusal is the step's answer, not its failure.
                step.set_status(trace.StatusCode.ERROR)
            raise


def describe(attributes: Mapping[str, str]) -> None:
    """Adds to the current span."""
    if tracer:
        trace.get_current_span().set_attributes(attributes)


def trace_headers() -> dict[str, str]:
    """The headers that make the current span the parent of the next service's. Empty if there is none."""
    headers: dict[str, str] = {}
    _W3C.inject(headers)
    return headers
