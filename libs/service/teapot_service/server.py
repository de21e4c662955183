"""uvicorn on uvloop and httptools, with the limits that it lacks."""

import asyncio
from collections import deque
from http import HTTPStatus
from pathlib import Path
from typing import Any

import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from teapot_service.problems import MEDIA_TYPE, Problem

MAX_HEAD_BYTES = 32 * 1024
HEAD_SECONDS = 10
KEEP_ALIVE_SECONDS = 75  # Longer than callers keep an idle connection, so that they are the ones to close it.
DRAIN_SECONDS = 15

_WATCH_SECONDS = 1
_NOWHERE: Any = deque(maxlen=0)


class _HeadTooLarge(Exception):
    pass


class LimitedProtocol(HttpToolsProtocol):
    """Bounds the size of a request's head and the time to send it. One timer per connection, none per request."""

    _chunk_bytes = 0  # The size of the data being parsed.
    _held_bytes = 0  # What the parser has taken since it last gave a head or a piece of a body.
    _waited = 0
    _too_large = False

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._watchdog = self.loop.call_later(_WATCH_SECONDS, self._watch)

    def connection_lost(self, exc: Exception | None) -> None:
        self._watchdog.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._chunk_bytes = size = len(data)
        self._held_bytes += size
        super().data_received(data)
        if self._held_bytes > MAX_HEAD_BYTES:
            self._too_large = True
            self.send_400_response("")

    def on_headers_complete(self) -> None:
        if self._held_bytes > MAX_HEAD_BYTES or self._chunk_bytes > MAX_HEAD_BYTES:
            size = len(self.url) + sum(len(name) + len(value) + 4 for name, value in self.headers)
            if size > MAX_HEAD_BYTES:
                self._too_large = True
                raise _HeadTooLarge
        self._held_bytes = self._waited = 0
        super().on_headers_complete()
        if not self.parser.should_upgrade():
            # uvicorn would add a chunked body's trailers to the headers, behind the back of any proxy in front.
            self.headers = _NOWHERE

    def on_body(self, body: bytes) -> None:
        self._held_bytes = 0
        super().on_body(body)

    def send_400_response(self, msg: str) -> None:
        if self._too_large:
            self._refuse(Problem(431, "headers_too_large", f"The address and headers exceed {MAX_HEAD_BYTES} bytes."))
        else:
            self._refuse(Problem(400, "malformed_request", "This is not a valid HTTP request."))

    def _watch(self) -> None:
        if self not in self.connections:  # It has become a WebSocket.
            return
        serving = self.cycle is not None and not self.cycle.response_complete
        idle = self.timeout_keep_alive_task is not None
        self._waited = 0 if serving or idle else self._waited + _WATCH_SECONDS
        if self._waited <= HEAD_SECONDS:
            self._watchdog = self.loop.call_later(_WATCH_SECONDS, self._watch)
        elif self._held_bytes:
            self._refuse(Problem(408, "request_timeout", f"The headers took more than {HEAD_SECONDS} seconds."))
        else:
            self.transport.close()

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
            self.transport.write(head.encode() + body)
        self.transport.close()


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
    uvicorn.run(app, **options | uvicorn_options)
