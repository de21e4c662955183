"""The lists of usual header names save time, and must decide nothing."""

from teapot_gateway import Settings, call, headers
from teapot_runtime.server import heads

SITE = call.Site(Settings(mode="none", public_url="http://localhost"))


def test_a_request_is_sorted_the_same_without_the_list(monkeypatch):
    names = sorted({*headers.USUALLY_PASSED, *headers.READ_HERE, *headers.HOP_BY_HOP, *headers.IDENTITY, b"x-other"})
    sent = [(name, b"accept" if name == b"connection" else b"value") for name in names]
    scope = {"client": ("192.0.2.1", 1), "headers": sent}
    listed = call.Call(scope, SITE)
    monkeypatch.setattr(call, "USUALLY_PASSED", frozenset())
    unlisted = call.Call(scope, SITE)

    assert (listed.passed, listed.own) == (unlisted.passed, unlisted.own)
    assert b"user-agent" in dict(listed.passed) and b"accept" not in dict(listed.passed)


def test_a_reply_is_written_the_same_without_the_list(monkeypatch):
    framing = [(b"content-length", b"007"), (b"transfer-encoding", b"chunked"), (b"connection", b"close")]
    reply = [*((name, b"value") for name in heads._USUAL_LABELS), *framing]
    listed = heads.of_reply(200, reply)
    monkeypatch.setattr(heads, "_USUAL_LABELS", {})

    assert listed == heads.of_reply(200, reply)
    assert listed[1:] == (7, True)
