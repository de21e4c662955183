"""The hop to an upstream: a pool of HTTP/1.1 connections, parsed by httptools (llhttp).

A general client would rewrite the target and the headers, and the path that was authorized must be the path that is
forwarded. It also costs more CPU; `loadtest/teapot_loadtest/proxy_speed.py` shows both.
"""

import asyncio
import logging
import math
import os
import socket
import ssl
import struct
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from time import monotonic
from typing import cast
from urllib.parse import SplitResult, urlsplit

import httptools

from teapot_gateway.proxy.names import Names, is_fixed
from teapot_runtime.server.heads import BODILESS
from teapot_runtime.server.writer import Writer

MAX_ADDRESSES_TRIED = 4
MAX_HEAD_BYTES = 64 * 1024
MAX_BUFFERED_BYTES = 64 * 1024
# Below the five seconds after which uvicorn, Node and Apache hang up, so that a write seldom meets a closing socket.
IDLE_SECONDS = 4.0
SWEEP_SECONDS = 0.1
NAMED_SECONDS = 10.0  # A connection to a name is then not reused, or a busy one would never follow the name.

_RESET_AT_CLOSE = struct.pack("ii", 1, 0)

log = logging.getLogger(__name__)


class CallerLeft(Exception):
    """The caller hung up, so there is nobody to answer."""


class HopError(Exception):
    """The upstream gave no usable reply."""


class Unreachable(HopError):
    """No connection was made, so nothing was sent."""


class Broken(HopError):
    """The upstream hung up or did not speak HTTP. It may have acted on the request."""


class TimedOut(HopError):
    """The upstream was silent for too long. It may have acted on the request."""


class Connection(asyncio.Protocol):
    """One exchange at a time: `begin`, any `write`s, `progress` until a `status`, `read` until `complete`."""

    # Without slots, Python 3.11 gives connections that are opened together a dict each, which slows every request.
    __slots__ = (
        "_buffered",
        "_chunks",
        "_error",
        "_head_only",
        "_loop",
        "_parser",
        "_paused",
        "_timeout",
        "_transport",
        "_unparsed",
        "_waiter",
        "_writable",
        "_writer",
        "complete",
        "deadline",
        "headers",
        "host",
        "in_doubt",
        "on_surplus",
        "retire_at",
        "reusable",
        "reused",
        "status",
    )

    def __init__(self, host: bytes) -> None:
        self.host = host
        self.status = 0
        self.headers: list[tuple[bytes, bytes]] = []
        self.complete = True
        self.reusable = True
        self.reused = False
        self.retire_at = math.inf
        self.deadline = math.inf
        self._loop = asyncio.get_running_loop()
        self._parser = httptools.HttpResponseParser(self)
        self._chunks: list[bytes] = []
        self._buffered = 0
        self._unparsed = 0
        self._timeout = 0.0
        self._head_only = self._paused = False
        self.in_doubt = False  # whether more may follow the reply, which the next caller would take for its own
        self.on_surplus: Callable[[], None] | None = None
        self._error: Exception | None = None
        self._waiter: asyncio.Future[None] | None = None
        self._writable = asyncio.Event()
        self._writable.set()

    def begin(self, request: bytes, timeout: float, head_only: bool) -> None:
        self.status = 0
        self.headers = []
        self.complete = False
        self.deadline = monotonic() + timeout
        self._timeout = timeout
        self._head_only = head_only
        self._writer.write(request)

    async def write(self, data: bytes) -> None:
        """Send more of the request's body, no faster than the upstream reads it."""
        if not self._transport.is_closing():
            self._writer.write(data)
            await self._writable.wait()
            self.deadline = monotonic() + self._timeout

    def take(self) -> bytes:
        """The part of the body that has come so far."""
        if self._paused:
            self._read_on()
        return self._take()

    async def read(self) -> bytes:
        """Nothing more is read until the next call, so a caller who does not read makes us hold only one piece."""
        self.deadline = monotonic() + self._timeout
        while not self._chunks and not self.complete:
            self._read_on()
            await self.progress()
        self.deadline = math.inf  # A slow reader is not the upstream's silence.
        return self._take()

    def _take(self) -> bytes:
        body, self._buffered = b"".join(self._chunks), 0
        self._chunks.clear()
        return body

    def _read_on(self) -> None:
        if self._paused and not self._transport.is_closing():
            self._paused = False
            self._transport.resume_reading()

    def discard(self) -> None:
        if self.in_doubt and self.complete and not self.closed:
            # With a reset, since each orderly closing would tie up one of this machine's ports for a minute.
            with suppress(OSError):
                self._transport.get_extra_info("socket").setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, _RESET_AT_CLOSE
                )
        self.fail(Broken("the gateway closed the connection"))

    def _surplus(self) -> Broken:
        if self.reusable and not self.in_doubt and self.on_surplus:
            self.on_surplus()
        return Broken("it sent more than its reply")

    def fail(self, error: Exception) -> None:
        """Close, and raise `error` in whoever waits for the reply."""
        self.reusable = False
        self._error = self._error or error
        self._transport.abort()
        self._writable.set()
        self._wake()

    def cancel(self) -> None:
        self.fail(CallerLeft())

    def finish(self) -> None:
        """Close, and let the reply end where it is."""
        self.complete = True
        self.fail(Broken("the gateway closed the connection"))

    @property
    def closed(self) -> bool:
        return self._transport.is_closing()

    def progress(self) -> asyncio.Future[None]:
        """Done when more of the reply has come, or the connection has failed."""
        if self._error:
            raise self._error
        self._waiter = self._loop.create_future()
        return self._waiter

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    # asyncio's callbacks

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._writer = Writer(self._transport)

    def data_received(self, data: bytes) -> None:
        if self.complete:
            # Some servers say goodbye to an idle connection with a 408, and some end a reply with a blank line.
            self.in_doubt = self.in_doubt or data[9:12] == b"408" or data.isspace()
            self.fail(self._surplus())
            return
        self._unparsed += len(data)
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            cause = error.__context__
            self.fail(
                Broken(str(cause) if isinstance(cause, Broken) and cause.args else "its reply is not valid HTTP/1.1")
            )
        if self._unparsed > MAX_HEAD_BYTES:
            self.fail(Broken(f"its reply's headers are over {MAX_HEAD_BYTES} bytes"))
        elif self._buffered > MAX_BUFFERED_BYTES and not (self.complete or self._paused or self.closed):
            self._paused = True
            self._transport.pause_reading()
        self._wake()

    def connection_lost(self, exc: Exception | None) -> None:
        if exc and not self.complete and self._error is None:
            self._read_what_is_left()
        framed = any(name in (b"content-length", b"transfer-encoding") for name, _ in self.headers)
        if self.status and not framed and (exc is None or self.status >= 400) and self._error is None:
            self.complete = True  # RFC 9112 section 6.3: such a body ends with the connection.
        self.fail(Broken("it closed the connection"))

    def _read_what_is_left(self) -> None:
        """An upstream that refuses an upload and closes makes our next write fail, with its reply still unread."""
        raw = self._transport.get_extra_info("socket")
        if raw is not None and self._transport.get_extra_info("ssl_object") is None:
            with suppress(OSError, RuntimeError):
                self.data_received(os.read(raw.fileno(), MAX_HEAD_BYTES + MAX_BUFFERED_BYTES))

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    # httptools' callbacks. What one of them raises comes out of `feed_data` as a parser error.

    def on_message_begin(self) -> None:
        if self.complete:
            raise self._surplus()  # A reply that nobody asked for would be handed to the next caller.

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self.status:  # Trailers are dropped.
            name = name.lower()
            if name == b"transfer-encoding" and (value.strip().lower() != b"chunked" or name in dict(self.headers)):
                raise Broken("it uses a transfer coding other than chunked")  # The caller would get it unlabelled.
            self.headers.append((name, value))

    def on_headers_complete(self) -> None:
        status = self._parser.get_status_code()
        if not 100 <= status <= 599:
            raise Broken
        if self._unparsed > MAX_HEAD_BYTES and sum(len(n) + len(v) for n, v in self.headers) > MAX_HEAD_BYTES:
            raise Broken
        self._unparsed = 0
        if status < 200 or status in BODILESS or self._head_only:
            self.in_doubt = True  # These have no body, and nothing could tell one that is sent anyway from a reply.
            if status < 200:
                self.headers = []
                return
        self.status = status
        self.reusable = self.reusable and self._parser.should_keep_alive()
        self.complete = self._head_only

    def on_body(self, body: bytes) -> None:
        if self.complete:
            raise self._surplus()
        self._unparsed = 0
        self._chunks.append(body)
        self._buffered += len(body)

    def on_message_complete(self) -> None:
        self._unparsed = 0
        self.complete = self.status != 0


class Pool:
    """Keeps connections by origin. One timer watches every deadline, which is cheaper than a timer a request."""

    def __init__(
        self, tls: ssl.SSLContext, connect_seconds: float, names: Names | None = None, unsound: set[str] | None = None
    ) -> None:
        self._unsound = set() if unsound is None else unsound  # origins that have sent more than a reply
        self._names = names or Names()
        self._tls = tls
        self._connect_seconds = connect_seconds
        self._idle: dict[str, list[Connection]] = {}
        self._open: set[Connection] = set()
        self._timer: asyncio.TimerHandle | None = None

    def reuse(self, origin: str, who: str = "") -> Connection | None:
        idle = self._idle.get(f"{origin} {who}" if origin in self._unsound else origin)
        while idle:
            connection = idle.pop()
            if not connection.closed:
                return connection
        return None

    async def connect(self, origin: str) -> Connection:
        url = urlsplit(origin)
        host, port = url.hostname or "", url.port or (443 if url.scheme == "https" else 80)
        try:
            connection = await (self._dial(url, host, port) if is_fixed(host) else self._dial_name(url, host, port))
        except OSError as error:
            raise Unreachable(str(error) or "no connection in time") from error
        connection.on_surplus = partial(self._distrust, origin, connection.host)
        self._open.add(connection)
        if self._timer is None:
            self._sweep()
        return connection

    async def _dial_name(self, url: SplitResult, name: str, port: int) -> Connection:
        async with asyncio.timeout(self._connect_seconds):
            addresses = await self._names.addresses(name, port)
        failure = OSError("the name has no address")
        for address in addresses[:MAX_ADDRESSES_TRIED]:
            try:
                connection = await self._dial(url, address, port)
            except OSError as error:
                self._names.failed(name, address, port)
                failure = error
            else:
                connection.retire_at = monotonic() + NAMED_SECONDS
                return connection
        raise failure

    async def _dial(self, url: SplitResult, address: str, port: int) -> Connection:
        tls, name = (self._tls, url.hostname) if url.scheme == "https" else (None, None)
        async with asyncio.timeout(self._connect_seconds):
            _, connection = await asyncio.get_running_loop().create_connection(
                lambda: Connection(url.netloc.encode()), address, port, ssl=tls, server_hostname=name
            )
        return connection

    def release(self, origin: str, connection: Connection, who: str = "") -> None:
        """Keep the connection only if its exchange ended cleanly: what is left on it would reach another caller."""
        if connection.complete and connection.reusable and not connection.in_doubt:
            connection.take()
            connection.reused = True
            connection.deadline = monotonic() + IDLE_SECONDS
            self._idle.setdefault(f"{origin} {who}" if origin in self._unsound else origin, []).append(connection)
        else:
            connection.discard()

    def _distrust(self, origin: str, host: bytes) -> None:
        """Its next surplus may come after another request has been sent, where nothing could tell it from the reply."""
        if origin not in self._unsound:
            self._unsound.add(origin)
            message = "An upstream sent more than its reply, so callers no longer share connections to it"
            log.warning(message, extra={"upstream": origin})
            for connection in self._open:
                connection.reusable = connection.reusable and connection.host != host

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        for connection in self._open:
            connection.fail(Broken("the gateway is stopping"))

    def _sweep(self) -> None:
        now = monotonic()
        for connection in self._open:
            if connection.deadline < now:
                connection.fail(TimedOut())
            elif connection.retire_at < now:
                connection.reusable = False
        self._open = {connection for connection in self._open if not connection.closed}
        kept = {origin: [c for c in idle if not c.closed] for origin, idle in self._idle.items()}
        self._idle = {origin: idle for origin, idle in kept.items() if idle}
        self._timer = asyncio.get_running_loop().call_later(SWEEP_SECONDS, self._sweep) if self._open else None
