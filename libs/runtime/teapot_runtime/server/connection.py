"""A caller's connection: parses requests within their limits, and serves them one after another."""

import asyncio
from collections import deque
from contextvars import Context
from typing import Any, cast
from urllib.parse import unquote

import httptools
from uvicorn import Config
from uvicorn.protocols.http.flow_control import FlowControl
from uvicorn.protocols.utils import get_local_addr, get_remote_addr, is_ssl
from uvicorn.server import ServerState

from teapot_runtime._shares import network_of
from teapot_runtime.problems import Problem
from teapot_runtime.server import heads
from teapot_runtime.server._crowd import crowd
from teapot_runtime.server.exchange import BODY_RECEIVED, Exchange
from teapot_runtime.server.watchdog import Watchdog
from teapot_runtime.server.writer import Writer

MAX_HEAD_BYTES = 64 * 1024  # An access token may take half of it.
MAX_PIPELINED = 32  # Requests sent ahead of their replies. The connection is closed after these.

MAX_HEADERS = 256
_HEADER_OVERHEAD_BYTES = 128  # what Python needs to hold one, beside its text
_FRAMING_BYTES = 32 * 1024  # Less than this beside a body may be just its head and the sizes of its chunks.
_TLS_CLOSE_SECONDS = 2
_EVICT_SECONDS = 0.05  # Closing over a request that has not been read is a reset, which may destroy the refusal.
_NOWHERE: Any = deque(maxlen=0)


def _too_large() -> Problem:
    return Problem(431, "headers_too_large", f"The address and headers exceed {MAX_HEAD_BYTES} bytes.")


def _too_many() -> Problem:
    return Problem(431, "headers_too_large", f"The request has more than {MAX_HEADERS} headers.")


def _size_of(target: bytes, headers: list[tuple[bytes, bytes]], overhead: int) -> int:
    return len(target) + sum(len(name) + len(value) + overhead for name, value in headers)


def _malformed() -> Problem:
    return Problem(400, "malformed_request", "This is not an HTTP request that can be served.")


def _no_host() -> Problem:
    return Problem(400, "malformed_request", "HTTP/1.1 needs the header Host.")


class Connection(asyncio.Protocol):
    """What uvicorn takes as its option `http`."""

    __slots__ = (
        "__weakref__",
        "_app_state",
        "_charged",
        "_chunk_bytes",
        "_config",
        "_headers",
        "_loop",
        "_open",
        "_parser",
        "_receiving",
        "_scope",
        "_uncounted",
        "_url",
        "exchanges",
        "flow",
        "held_bytes",
        "network",
        "state",
        "tasks",
        "transport",
        "watchdog",
        "writer",
    )

    def __init__(self, config: Config, server_state: ServerState, app_state: dict[str, Any], **_: object) -> None:
        self.state = server_state
        self.tasks = server_state.tasks  # uvicorn waits for these when it stops
        self._open: set[Any] = server_state.connections  # and calls `shutdown` on these
        self.exchanges: list[Exchange] = []  # not yet answered; the first is being served
        self.held_bytes = 0  # what the parser has taken since it last gave a head or a piece of a body
        self._config = config
        self._app_state = app_state
        self._loop = asyncio.get_running_loop()
        self._parser: httptools.HttpRequestParser | None = httptools.HttpRequestParser(self)
        self._chunk_bytes = 0  # the size of the data being parsed, less the bodies found in it
        self._charged = False  # for memory, by the crowd
        self._uncounted = 0
        self._url = b""
        self._headers: list[tuple[bytes, bytes]] = []
        self._receiving: Exchange | None = None  # whose body is being read

    # asyncio's callbacks

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport = cast(asyncio.Transport, transport)
        self.writer, self.flow = Writer(transport), FlowControl(transport)
        self.watchdog = Watchdog(self, self._config.timeout_keep_alive)
        self._scope: dict[str, Any] = {
            "type": "http",
            "asgi": {"version": "3.0", "spec_version": "2.3"},
            "scheme": "https" if is_ssl(transport) else "http",
            "server": get_local_addr(transport),
            "client": get_remote_addr(transport),
            "root_path": "",
            # Filled in for each request. With its keys in place, a copy need not grow.
            **dict.fromkeys(("http_version", "method", "path", "raw_path", "query_string", "headers", "state")),
            BODY_RECEIVED: False,
        }
        self._open.add(self)
        self.network = network_of((self._scope["client"] or ("",))[0])
        crowd().enter(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._leave()
        self.flow.resume_writing()

    def eof_received(self) -> bool:
        """A caller may close its sending half and still read. True keeps ours open, which TLS cannot do."""
        whole = self._whole_requests()
        if not whole or self._scope["scheme"] == "https":
            self.writer.flush()
            return False
        self._parser = None
        whole[-1].keep_alive = False
        self.watchdog.half_closed(mid_reply=whole[0].started)
        return True

    def pause_writing(self) -> None:
        self.flow.pause_writing()

    def resume_writing(self) -> None:
        self.flow.resume_writing()

    def data_received(self, data: bytes) -> None:
        if self.watchdog.idle:
            self.watchdog.idle, self.watchdog.waited = False, 0
        self._chunk_bytes = size = len(data)
        self.held_bytes += size
        while self._parser:
            try:
                self._parser.feed_data(data)
            except httptools.HttpParserUpgrade as upgrade:
                data = self._answer_upgrade(self._parser) + data[upgrade.args[0] :]
            except httptools.HttpParserError as error:
                self._reject(error.__context__ if isinstance(error.__context__, Problem) else _malformed())
            else:
                if self.held_bytes or self._url or self._charged or len(self.exchanges) > 1:
                    self._check_held()
                return
        self.watchdog.silent = 0  # Nothing more is parsed, so this is thrown away.

    # httptools' callbacks. What one of them raises comes out of `feed_data` as a parser error.

    def on_url(self, url: bytes) -> None:
        self._url += url

    def on_header(self, name: bytes, value: bytes) -> None:
        self._headers.append((name.lower(), value.rstrip(b" \t")))

    def on_headers_complete(self) -> None:
        parser: Any = self._parser  # It is the caller, so it is there.
        if len(self._headers) > MAX_HEADERS:
            raise _too_many()
        may_be_large = self.held_bytes > MAX_HEAD_BYTES or self._chunk_bytes > MAX_HEAD_BYTES
        if may_be_large and _size_of(self._url, self._headers, 4) > MAX_HEAD_BYTES:
            raise _too_large()
        self.held_bytes = self.watchdog.waited = 0
        method = parser.get_method()
        if method == b"CONNECT" or len(self.exchanges) >= MAX_PIPELINED:
            raise _malformed()
        version, headers = parser.get_http_version(), self._headers
        if not (headers and headers[0][0] == b"host") and version == "1.1" and b"host" not in dict(headers):
            raise _no_host()  # RFC 9112 section 3.2
        if parser.should_upgrade():
            return
        url, scope = httptools.parse_url(self._url), self._scope.copy()
        if url.host:
            headers = heads.with_host_of(self._url, headers)
        scope["http_version"] = version
        scope["method"] = method.decode()
        scope["raw_path"] = raw_path = url.path or b"/"
        path = raw_path.decode("ascii")
        scope["path"] = unquote(path) if "%" in path else path
        scope["query_string"] = url.query or b""
        scope["state"] = self._app_state.copy()
        # Trailers are dropped: as headers they would pass behind the back of any proxy in front.
        scope["headers"], self._headers = headers, _NOWHERE
        self._receiving = exchange = Exchange(self, scope, version == "1.1" and parser.should_keep_alive())
        self.exchanges.append(exchange)
        if len(self.exchanges) == 1:
            self._serve(exchange)
        else:
            self.flow.pause_reading()

    def on_body(self, body: bytes) -> None:
        self.held_bytes = 0
        self._chunk_bytes -= len(body)
        if self._receiving:
            self._receiving.add_body(body)

    def on_message_complete(self) -> None:
        if self._receiving:
            self._receiving.end_body()
            self._receiving, self._url, self._headers = None, b"", []

    # For the crowd

    def idle_seconds(self) -> float | None:
        return None if self.exchanges or self.transport.get_write_buffer_size() else self.watchdog.waited

    def evict(self, problem: Problem | None) -> None:
        if problem and not self.exchanges:  # Or it would pass for the reply to a request that has been acted on.
            self.writer.write(heads.last_reply(problem))
        self.writer.flush()
        self._leave()
        asyncio.get_running_loop().call_later(_EVICT_SECONDS if problem else 0, self.transport.abort)

    # For an exchange, the watchdog and uvicorn

    def read_on(self) -> None:
        if self.flow.read_paused and len(self.exchanges) <= 1:
            self.flow.resume_reading()

    def replied(self, exchange: Exchange) -> None:
        del self.exchanges[0]
        if not exchange.keep_alive:
            self.close()
            return
        if self.exchanges:
            self._serve(self.exchanges[0])
            self._charge()
        else:
            self.watchdog.idle = True
        self.read_on()

    def refuse(self, problem: Problem) -> None:
        """Answer with `problem`, unless a reply has begun, and close."""
        if not (self.exchanges and self.exchanges[0].started):
            self.writer.write(heads.last_reply(problem))
        self.close()

    def close(self) -> None:
        """In stages, if the caller may still be sending: unread data would turn the closing into a reset, and that
        can destroy the reply before the caller has read it (RFC 9112 section 9.6)."""
        still_sending = self._receiving is not None or self._parser is None
        self._stop_serving()
        if not still_sending or not self.watchdog.linger():
            self.writer.close()
            return
        self.writer.flush()
        if not self.transport.is_closing():
            if self.transport.can_write_eof():
                self.transport.write_eof()
            self.flow.resume_reading()

    def shutdown(self) -> None:
        if self.exchanges:
            self.exchanges[0].keep_alive = False
        else:
            self._stop_serving()
            self.writer.close()
            # Closing TLS waits for the caller's answer, and a connection idle in a pool is not being read.
            self._loop.call_later(_TLS_CLOSE_SECONDS, self._abort_if_tls)

    def _serve(self, exchange: Exchange) -> None:
        # Running the request straight from the sockets' callbacks, without a task, was measured and is no faster.
        # A context of its own: behind a proxy, the request before it on this connection was another user's.
        serving = exchange.run(self._config.loaded_app)
        exchange.task = task = asyncio.Task(serving, loop=self._loop, name="request", context=Context())
        self.tasks.add(task)

    def _check_held(self) -> None:
        if not self.held_bytes:  # It misses a head or a trailer that began in one read with what came before it.
            self._uncounted = self._chunk_bytes if self._url else 0
        if self.held_bytes > MAX_HEAD_BYTES:
            self._reject(_too_large())
        elif len(self._headers) > MAX_HEADERS:
            self._reject(_too_many())
        else:
            self._charge()

    def _charge(self) -> None:
        """For what no application has been given yet: an unfinished head or trailer, and requests sent ahead."""
        size = 0
        if self._url and not self._receiving:
            size = self.held_bytes + self._uncounted + len(self._headers) * _HEADER_OVERHEAD_BYTES
        elif self._url and self.held_bytes + self._uncounted > _FRAMING_BYTES:
            size = self.held_bytes + self._uncounted
        for waiting in self.exchanges[1:]:
            scope = waiting.scope
            size += _size_of(scope["raw_path"] + scope["query_string"], scope["headers"], _HEADER_OVERHEAD_BYTES)
            size += waiting.unread_bytes
        self._charged = size > 0
        crowd().heads.hold(self, size)

    def _reject(self, problem: Problem) -> None:
        """Nothing more is parsed. The whole requests before the bad one still get their replies."""
        self._parser, self._url, self._headers = None, b"", []
        if whole := self._whole_requests():
            whole[-1].keep_alive = False
            self._charge()
        elif self._receiving and self._receiving.over:
            self.close()  # It has had its reply.
        else:
            self.refuse(problem)

    def _whole_requests(self) -> list[Exchange]:
        return [exchange for exchange in self.exchanges if exchange is not self._receiving]

    def _answer_upgrade(self, parser: httptools.HttpRequestParser) -> bytes:
        """The parser stops at a head that offers another protocol. Gives the head, for whoever parses it again."""
        offer = dict(self._headers).get(b"upgrade", b"").lower()
        websockets = self._config.ws_protocol_class if offer == b"websocket" else None
        lines = [b"%b %b HTTP/%b" % (parser.get_method(), self._url, parser.get_http_version().encode())]
        # Any other offer, of `h2c` for example, is ignored (RFC 9110 section 7.8).
        lines += [b": ".join(header) for header in self._headers if websockets or header[0] != b"upgrade"]
        head = b"\r\n".join(lines) + b"\r\n\r\n"
        if not websockets:
            self._parser, self._url, self._headers = httptools.HttpRequestParser(self), b"", []
        elif self.exchanges:
            self._reject(_malformed())
        else:
            self.writer.flush()
            self._leave()
            protocol = websockets(config=self._config, server_state=self.state, app_state=self._app_state)  # type: ignore[call-arg]
            protocol.connection_made(self.transport)
            self.transport.set_protocol(protocol)
            protocol.data_received(head)
        return head

    def _stop_serving(self) -> None:
        self._parser = self._receiving = None
        self._url, self._headers = b"", []
        while self.exchanges:
            self.exchanges.pop().abandon()
        if self._charged:
            crowd().heads.hold(self, 0)

    def _leave(self) -> None:
        self._stop_serving()
        self.watchdog.stop()
        self._open.discard(self)
        crowd().leave(self)

    def _abort_if_tls(self) -> None:
        if self._scope["scheme"] == "https" and self in self._open:
            self.transport.abort()
