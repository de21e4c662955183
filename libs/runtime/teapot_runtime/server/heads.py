"""Writes a reply's head and a body's chunks, and reads the headers that decide how a message is framed."""

import re
from collections.abc import Iterable
from functools import lru_cache
from http import HTTPStatus

from starlette.types import Scope

from teapot_runtime.problems import MEDIA_TYPE, Problem

CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"
BODILESS = (204, 304)

_PHRASES = {status.value: status.phrase.encode() for status in HTTPStatus}
_STATUS_LINES = {status: b"HTTP/1.1 %d %b" % (status, _PHRASES.get(status, b"")) for status in range(200, 600)}
_CONTROLS_TO_ZERO = bytes(0 if (byte < 32 and byte != 9) or byte == 127 else byte for byte in range(256))
_LENGTH, _CODING, _CONNECTION = b"\r\ncontent-length: ", b"\r\ntransfer-encoding: ", b"\r\nconnection: "
_FRAMING = frozenset({_LENGTH, _CODING, _CONNECTION})


@lru_cache(maxsize=512)
def _label(name: bytes) -> bytes:
    if not re.fullmatch(rb"[\w!#$%&'*+.^`|~-]+", name):
        raise RuntimeError("A header's name is not a token.")
    return b"\r\n%b: " % name.lower()


# Most headers of most replies. A look-up here takes the place of `_label` and of the tests for framing.
_USUAL_LABELS = {
    name: _label(name)
    for name in b"accept-ranges cache-control content-encoding content-type date etag last-modified server "
    b"server-timing set-cookie vary x-content-type-options x-request-id".split()
}


def content_length(value: bytes) -> int:
    """Any number of zeros may lead, and `int` refuses a string of over 4,300 digits."""
    if not (digits := value.strip(b" \t")).isdigit():
        raise ValueError("Content-Length is not a number.")
    return int(digits.lstrip(b"0") or b"0")


def of_reply(status: int, headers: Iterable[tuple[bytes, bytes]]) -> tuple[bytes, int | None, bool]:
    """The head's lines, the length that they state, and whether the application wants the connection closed.

    Transfer-Encoding and Connection are left out: those are the server's to write.
    """
    parts, length, closes = [_STATUS_LINES[status]], None, False
    for name, value in headers:
        if (label := _USUAL_LABELS.get(name, b"")) or (label := _label(name)) not in _FRAMING:
            parts.append(label)
            parts.append(value)
        elif label == _LENGTH and status not in BODILESS:  # A caller might wait for a body of the stated length.
            if length is not None:
                raise RuntimeError("Content-Length is stated twice.")
            length = content_length(value)
            parts += label, b"%d" % length
        elif label == _CONNECTION:
            closes = closes or b"close" in value.lower()
    if 0 in b"".join(parts[2::2]).translate(_CONTROLS_TO_ZERO):  # A line break would let a value add headers.
        raise RuntimeError("A header's value has a control character.")
    parts.append(b"\r\n")
    return b"".join(parts), length, closes


def chunk(data: bytes, more: bool) -> bytes:
    """A piece of a body in the chunked coding. Empty data gets no chunk, since that would end the body."""
    return (b"%x\r\n%b\r\n" % (len(data), data) if data else b"") + (b"" if more else b"0\r\n\r\n")


def last_reply(problem: Problem) -> bytes:
    """A whole reply, after which the connection is closed."""
    body = problem.body()
    headers = [(b"content-type", MEDIA_TYPE.encode()), (b"content-length", b"%d" % len(body))]
    headers += [(name.encode(), value.encode()) for name, value in problem.headers.items()]
    return of_reply(problem.status, headers)[0] + b"connection: close\r\n\r\n" + body


def expects_continue(scope: Scope) -> bool:
    asked = any(name == b"expect" and value.lower() == b"100-continue" for name, value in scope["headers"])
    return asked and scope["http_version"] == "1.1"


def with_host_of(target: bytes, headers: list[tuple[bytes, bytes]]) -> list[tuple[bytes, bytes]]:
    """RFC 9112 section 3.2.2: the host in an absolute target takes the place of the header's."""
    authority = re.split(rb"[/?#]", target.partition(b"://")[2])[0].rpartition(b"@")[2]
    return [(name, authority if name == b"host" else value) for name, value in headers]
