"""What is noted about each request. No line has a query or a header: they hold codes, tokens and cookies."""

import logging
from time import perf_counter
from typing import Any

from teapot_gateway import _audit
from teapot_gateway.call import Call
from teapot_gateway.metrics import Metrics
from teapot_runtime import _spans
from teapot_runtime.logs import RequestLog, quoted

_NAMED_OWN_ROUTES = frozenset("login callback logout backchannel-logout frontchannel-logout me config verify".split())


def _members(
    method: str, path: str, status: int, code: str | None, seconds: float, client: str, request_id: bytes, trace: bytes
) -> str:
    return (
        f'"method": {quoted(method)}, "path": {quoted(path)}, "status": {status}, '
        f'"code": {"null" if code is None else quoted(code)}, "milliseconds": {seconds * 1000:.2f}, '
        f'"client": {quoted(client)}, "request_id": {quoted(request_id.decode())}, '
        f'"trace_id": {quoted(trace.decode())}'
    )


def _with_subject(subject: str | None, *request: Any) -> str:
    return f'{_members(*request)}, "subject": {"null" if subject is None else quoted(subject)}'


def _as_refusal(route: str, *request: Any) -> str:
    return f'{_with_subject(*request)}, "event": "refused", "route": {quoted(route)}'


_log = logging.getLogger("teapot_gateway.app")
_write = RequestLog(_log, _members).write
_write_named = RequestLog(_log, _with_subject).write
# The event is the request's own line with more fields, so a flood of refusals writes no more lines than any other.
_write_refusal = RequestLog(_log, _as_refusal).write
_write_refusal_alone = RequestLog(_audit.log, _as_refusal, "refused").write


def record(call: Call, route: str, metrics: Metrics, log_requests: bool) -> None:
    """Counts and logs a request that has ended. `route` is its route's prefix, or "own"."""
    seconds = perf_counter() - call.started
    metrics.observe(route, call.status, seconds)
    if _spans.tracer:
        _describe(call, route)
    if call.refusal:
        if call.path not in call.site.probes:
            route = call.asked_route or route
            metrics.refused(route, call.refusal)
            write = _write_refusal if log_requests else _write_refusal_alone
            write(route, _subject(call), *_values(call, seconds))
    elif log_requests and call.path not in call.site.probes:
        log_request(call, seconds)


def log_request(call: Call, seconds: float) -> None:
    if _audit.naming == "requests":
        _write_named(_subject(call), *_values(call, seconds))
    else:
        _write(*_values(call, seconds))


def _values(call: Call, seconds: float) -> tuple[object, ...]:
    path, client = call.scope["path"][:256], call.client_address[:64]
    return call.method, path, call.status, call.refusal, seconds, client, call.request_id, call.trace_id


def _subject(call: Call) -> str | None:
    return _audit.shown(call.caller.subject) if call.caller else None


def _describe(call: Call, route: str) -> None:
    """A span's name must come from a short list, so only the known ones of the gateway's own paths are named."""
    if route == "own" and call.path.removeprefix(f"{call.site.auth}/") in _NAMED_OWN_ROUTES:
        route = call.path
    call.scope[_spans.ROUTE] = route
    _spans.describe({"teapot.request_id": call.request_id.decode()})
    if call.refusal:
        _spans.describe({"teapot.refusal": call.refusal[:64]})
