import json
import logging

import pytest

from teapot_runtime.logs import JSONFormatter
from teapot_service.tracing import Hop

TRACE, SPAN = "a1" * 16, "b2" * 8


def test_without_a_span_of_its_own_a_service_passes_the_callers_on():
    onward = Hop.begin(b"abc-1", f"00-{TRACE}-{SPAN}-01".encode(), b"vendor=1").onward_headers()
    version, trace, span, flags = onward.pop("traceparent").split("-")
    assert (version, trace, flags, onward) == ("00", TRACE, "01", {"x-request-id": "abc-1", "tracestate": "vendor=1"})
    assert span == SPAN


def test_without_a_trace_none_is_invented_and_the_logs_still_share_an_id():
    hop = Hop.begin(TRACE.encode(), b"", b"vendor=1")
    assert hop.onward_headers() == {"x-request-id": TRACE}
    assert hop.trace_id == TRACE


@pytest.mark.parametrize(
    "traceparent",
    [f"ff-{TRACE}-{SPAN}-01", f"00-{'0' * 32}-{SPAN}-01", f"00-{TRACE}-{'0' * 16}-01", f"00-{TRACE}-{SPAN}-01-x", "ü"],
)
def test_a_malformed_traceparent_starts_a_new_trace(traceparent):
    hop = Hop.begin(b"", traceparent.encode(), b"vendor=1")
    assert hop.trace_id not in traceparent
    assert hop.trace_state is None


@pytest.mark.parametrize("request_id", [b"", b"a b", b"\xff", b"x" * 129, b"a\n"])
def test_an_unusable_request_id_is_replaced(request_id):
    assert len(bytes.fromhex(Hop.begin(request_id, b"").request_id)) == 16


def test_text_from_a_caller_cannot_forge_a_log_line():
    path = '/\n{"level": "error"}\u2028\ud800'
    line = JSONFormatter("tea").format(logging.makeLogRecord({"msg": "request", "levelname": "INFO", "path": path}))
    assert len(line.splitlines()) == 1
    assert json.loads(line).items() >= {"service": "tea", "level": "info", "path": path}.items()
