"""uvicorn on uvloop and httptools, with the limits that it lacks."""

import asyncio
import gc
from collections import deque
from http import HTTPStatus
from pathlib import Path
from typing import Any

import httptools
import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from teapot_service.problems import MEDIA_TYPE, Problem
from teapot_service.writer import Writer

MAX_HEAD_BYTES = 32 * 1024
HEAD_SECONDS = 10
STALL_SECONDS = 60  # For a caller who reads nothing of a reply.
KEEP_ALIVE_SECONDS = 75  # Longer than callers keep an idle connection, so that they are the ones to close it.
DRAIN_SECONDS = 15

_WATCH_SECONDS = 1
_GC_THRESHOLD = 5000
_TLS_CLOSE_SECONDS = 2
_NOWHERE: Any = deque(maxlen=0)


def _too_large() -> Problem:
    return Problem(431, "headers_too_large", f"The address and headers exceed {MAX_HEAD_BYTES} bytes.")


def _malformed() -> Problem:
    return Problem(400, "malformed_request", "This is not an HTTP request that can be served.")


class LimitedProtocol(HttpToolsProtocol):
    """Bounds a request's head in size and time, and the wait for a reader. One timer per connection, not request."""

    _chunk_bytes = 0  # The size of the data being parsed.
    _held_bytes = 0  # What the parser has taken since it last gave a head or a piece of a body.
    _idle = False  # Between a reply and the next request's first byte.
    _waited = 0
    _unsent = 0
    _stalled = 0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._writer = Writer(transport)
        self._watchdog = self.loop.call_later(_WATCH_SECONDS, self._watch)

    def connection_lost(self, exc: Exception | None) -> None:
        self._watchdog.cancel()
        super().connection_lost(exc)

    def eof_received(self) -> None:
        self._writer.flush()

    def data_received(self, data: bytes) -> None:
        if self._idle:
            self._idle, self._waited = False, 0
        self._chunk_bytes = size = len(data)
        self._held_bytes += size
        try:
            self._parse(data)
        except httptools.HttpParserError as error:
            cause = error.__context__
            self._refuse(cause if isinstance(cause, Problem) else _malformed())
        if self._held_bytes > MAX_HEAD_BYTES:
            self._refuse(_too_large())

    def _parse(self, data: bytes | memoryview) -> None:
        while True:
            try:
                self.parser.feed_data(data)
                return
            except httptools.HttpParserUpgrade as upgrade:
                data = memoryview(data)[upgrade.args[0] :]
            if self._should_upgrade():
                self._writer.flush()
                self.handle_websocket_upgrade()
                return
            self._decline_upgrade()

    def _decline_upgrade(self) -> None:
        """Parse the head again without its offer, of `h2c` for example, which a server may ignore (RFC 9110, 7.8).

        The parser stops at such a head. uvicorn would lose the body, or take it for the next request.
        """
        version = self.parser.get_http_version().encode()
        lines = [b"%s %s HTTP/%s" % (self.parser.get_method(), self.url, version)]
        lines += [b"%s: %s" % (name, value) for name, value in self.headers if name != b"upgrade"]
        self.parser = httptools.HttpRequestParser(self)
        self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # As uvicorn sets up its own.
        self.parser.feed_data(b"\r\n".join(lines) + b"\r\n\r\n")

    def on_headers_complete(self) -> None:
        if self._held_bytes > MAX_HEAD_BYTES or self._chunk_bytes > MAX_HEAD_BYTES:
            size = len(self.url) + sum(len(name) + len(value) + 4 for name, value in self.headers)
            if size > MAX_HEAD_BYTES:
                raise _too_large()
        self._held_bytes = self._waited = 0
        if not self.parser.should_upgrade():
            super().on_headers_complete()
            self.cycle.transport = self._writer  # type: ignore[assignment]
            # uvicorn would add a chunked body's trailers to the headers, behind the back of any proxy in front.
            self.headers = _NOWHERE
        elif self.parser.get_method() == b"CONNECT":
            raise _malformed()
        elif self._should_upgrade():
            super().on_headers_complete()

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_message_complete()

    def on_body(self, body: bytes) -> None:
        self._held_bytes = 0
        super().on_body(body)

    def on_response_complete(self) -> None:
        if self.pipeline:
            super().on_response_complete()
        elif not self.transport.is_closing():
            # uvicorn would set a timer after each reply, and cancel it at each request.
            self.flow.resume_reading()
            self._idle = True

    def resume_writing(self) -> None:
        self._unsent = 0
        super().resume_writing()

    def shutdown(self) -> None:
        self._writer.flush()
        super().shutdown()
        if self.scheme == "https" and self.transport.is_closing():
            # Closing TLS waits for the caller's answer, and a connection idle in a pool is not being read.
            self.loop.call_later(_TLS_CLOSE_SECONDS, self._abort_if_open)

    def _abort_if_open(self) -> None:
        if self in self.connections:
            self.transport.abort()

    def _watch(self) -> None:
        if self not in self.connections:  # It has become a WebSocket.
            return
        self._watchdog = self.loop.call_later(_WATCH_SECONDS, self._watch)
        self._watch_reply()
        self._watch_head()

    def _watch_reply(self) -> None:
        unsent = self.transport.get_write_buffer_size()
        self._stalled = self._stalled + _WATCH_SECONDS if 0 < self._unsent <= unsent else 0
        self._unsent = unsent
        if self._stalled >= STALL_SECONDS:
            self.transport.abort()  # close() would wait for the caller to read.

    def _watch_head(self) -> None:
        serving = self.cycle is not None and not self.cycle.response_complete
        self._waited = 0 if serving else self._waited + _WATCH_SECONDS
        if self._waited <= (self.timeout_keep_alive if self._idle else HEAD_SECONDS) or self.transport.is_closing():
            return
        if self._held_bytes and not self._idle:
            self._refuse(Problem(408, "request_timeout", f"The headers took more than {HEAD_SECONDS} seconds."))
        else:
            self._writer.close()

    def _refuse(self, problem: Problem) -> None:
        if self.transport.is_closing():
            return
        mid_reply = self.cycle is not None and self.cycle.response_started and not self.cycle.response_complete
        if not mid_reply:
            body = problem.body()
            head = (
                f"HTTP/1.1 {problem.status} {HTTPStatus(problem.status).phrase}\r\n"
                f"content-type: {MEDIA_TYPE}\r\ncontent-length: {len(body)}\r\nconnection: close\r\n\r\n"
            )
            self._writer.write(head.encode() + body)
        self._writer.close()


def split_address(listen: str) -> tuple[str, int]:
    """`host:port` or `[::1]:port` as a pair."""
    host, _, port = listen.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and len(port) <= 5 and int(port) <= 65535):
        raise ValueError("must be host:port, such as 127.0.0.1:8000")
    return host.strip("[]"), int(port)


def serve(
    app: Any,
    *,
    listen: str,
    tls_certificate_file: str | Path | None = None,
    tls_key_file: str | Path | None = None,
    **uvicorn_options: Any,
) -> None:
    """Serve an ASGI application until SIGTERM or SIGINT, then let requests under way finish."""
    host, port = split_address(listen)
    options: dict[str, Any] = {
        "host": host,
        "port": port,
        "loop": "uvloop",
        "http": LimitedProtocol,
        "ssl_certfile": tls_certificate_file,
        "ssl_keyfile": tls_key_file,
        "log_config": None,
        "access_log": False,  # It would log query strings, which hold authorization codes.
        "proxy_headers": False,  # uvicorn would believe X-Forwarded-For from any local caller.
        "server_header": False,
        "timeout_keep_alive": KEEP_ALIVE_SECONDS,
        "timeout_graceful_shutdown": DRAIN_SECONDS,
    }
    # Requests leave next to no cycles, so looking for them after every 700 objects is wasted work.
    gc.collect()
    gc.freeze()
    gc.set_threshold(_GC_THRESHOLD)
    uvicorn.run(app, **options | uvicorn_options)
