"""A span for each request. With tracing off, `Traced` is not in a request's way at all."""

import asyncio
from collections.abc import Collection

from opentelemetry import trace
from opentelemetry.context import Context
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from teapot_runtime import __version__, _exporting, _spans

_METHODS = frozenset("GET HEAD POST PUT PATCH DELETE OPTIONS".split())


def start(service: str, namespace: str, distribution: str) -> bool:
    """Turns tracing on for this process if OpenTelemetry's variables ask for it. Raises `TracingError`."""
    if provider := _exporting.tracer_provider(service, namespace, distribution):
        _spans.tracer = provider.get_tracer("teapot", __version__)
    return provider is not None


class Traced:
    """Around an ASGI application, which then sees this request's span as the parent in `traceparent`.

    A span has no path, query or header: any of them may hold a secret. The route's template stands for the path.
    """

    def __init__(self, app: ASGIApp, probes: Collection[str] = ()) -> None:
        self._app = app
        self._probes = probes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._app(scope, receive, _flushing_at_the_end(send))
        elif _spans.tracer is None or scope["path"] in self._probes:
            await self._app(scope, receive, send)
        else:
            await self._serve(_spans.tracer, scope, receive, send)

    async def _serve(self, tracer: trace.Tracer, scope: Scope, receive: Receive, send: Send) -> None:
        method = scope.get("method", "GET")
        name, method = (method, method) if method in _METHODS else ("HTTP", "_OTHER")
        parent = _parent(b",".join(value for header, value in scope["headers"] if header == b"traceparent"))
        with tracer.start_as_current_span(
            name,
            parent or Context(),
            trace.SpanKind.SERVER,
            {"http.request.method": method},
            record_exception=False,
            set_status_on_exception=False,
        ) as span:
            replaced = (b"traceparent",) if parent else (b"traceparent", b"tracestate")
            scope["headers"] = [header for header in scope["headers"] if header[0] not in replaced]
            scope["headers"] += [(key.encode(), value.encode()) for key, value in _spans.trace_headers().items()]

            async def send_noted(message: Message) -> None:
                if status := message.get("status"):
                    span.set_attribute("http.response.status_code", status)
                    if status >= 500:
                        span.set_status(trace.StatusCode.ERROR)
                await send(message)

            try:
                await self._app(scope, receive, send_noted)
            finally:
                if route := scope.get(_spans.ROUTE) or getattr(scope.get("route"), "path", None):
                    span.update_name(f"{name} {route}")
                    span.set_attribute("http.route", route)


def _parent(traceparent: bytes) -> Context | None:
    """Not by the SDK's propagator, which writes a warning with the caller's text for each malformed `tracestate`."""
    if not (match := _spans.TRACEPARENT.fullmatch(traceparent)):
        return None
    trace_id, span_id, flags = (int(part, 16) for part in match.group("trace", "span", "flags"))
    caller = trace.SpanContext(trace_id, span_id, is_remote=True, trace_flags=trace.TraceFlags(flags))
    return trace.set_span_in_context(trace.NonRecordingSpan(caller), Context())


def _flushing_at_the_end(send: Send) -> Send:
    """After the last message uvicorn raises the signal again, which ends the process without `atexit`."""

    async def flush_and_send(message: Message) -> None:
        if message["type"].startswith("lifespan.shutdown"):
            await asyncio.to_thread(_exporting.flush, trace.get_tracer_provider())
        await send(message)

    return flush_and_send
