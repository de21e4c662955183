"""One request and its reply, as an ASGI application sees them."""

import asyncio
import logging
from collections.abc import Iterable
from typing import TYPE_CHECKING

from starlette.types import ASGIApp, Message, Scope

from teapot_runtime.problems import Problem
from teapot_runtime.server import heads

if TYPE_CHECKING:
    from teapot_runtime.server.connection import Connection

log = logging.getLogger(__name__)

MAX_UNREAD_BYTES = 64 * 1024  # Beyond it the socket is left unread until the application catches up.
BODY_RECEIVED = "teapot.body_received"  # In the scope once reading the body cannot wait, and so needs no timer.
# An application may put a function into the scope under the first key, to be called when the caller has gone. From
# then on the second is there. This costs a quick request nothing, unlike a task that waits in `receive`.
WHEN_GONE, GONE = "teapot.when_gone", "teapot.gone"


class Exchange:
    __slots__ = (
        "_asked",
        "_body",
        "_body_ended",
        "_chunked",
        "_connection",
        "_news",
        "_no_body",
        "_told_end",
        "_unsent",
        "keep_alive",
        "over",
        "scope",
        "started",
        "task",
    )
    task: asyncio.Task[None]

    def __init__(self, connection: "Connection", scope: Scope, keep_alive: bool) -> None:
        self._connection = connection
        self.scope = scope
        self.keep_alive = keep_alive
        self.started = False  # the reply's head is written
        self.over = False  # the reply is whole, or the caller has left
        self._body = bytearray()
        self._body_ended = self._told_end = self._asked = False
        self._news: asyncio.Event | None = None  # Most requests never wait for one.

    async def run(self, app: ASGIApp) -> None:
        try:
            await app(self.scope, self.receive, self.send)
            if not (self.started or self.over):
                log.error("The application gave no reply")
        except Exception:
            log.exception("The application failed")
        finally:
            self._connection.tasks.discard(self.task)
            del self.task
            if not self.over:  # A reply that has begun is cut off, which the caller can tell.
                self._connection.refuse(Problem(500, "internal_error", "The server failed. Its log has the cause."))

    # From the connection

    @property
    def unread_bytes(self) -> int:
        return len(self._body)

    def add_body(self, body: bytes) -> None:
        if not self.over:
            self._body += body
            if len(self._body) > MAX_UNREAD_BYTES:
                self._connection.flow.pause_reading()
            if self._news:
                self._news.set()

    def end_body(self) -> None:
        self._body_ended = self.scope[BODY_RECEIVED] = True
        if self._news:
            self._news.set()

    def end(self) -> None:
        self.over = True
        if self._news:
            self._news.set()

    def abandon(self) -> None:
        self.end()
        self.scope[GONE] = True
        if tell := self.scope.get(WHEN_GONE):
            tell()

    # From the application

    async def receive(self) -> Message:
        if not self._asked:
            self._asked = True
            if not (self.started or self.over or self._body_ended) and heads.expects_continue(self.scope):
                self._connection.writer.write(heads.CONTINUE)
        while not (self.over or self._body or (self._body_ended and not self._told_end)):
            self._connection.read_on()
            self._news = self._news or asyncio.Event()
            self._news.clear()
            await self._news.wait()
        if self.over:
            return {"type": "http.disconnect"}
        body, self._body, self._told_end = bytes(self._body), bytearray(), self._body_ended
        return {"type": "http.request", "body": body, "more_body": not self._body_ended}

    async def send(self, message: Message) -> None:
        if self._connection.flow.write_paused:
            await self._connection.flow.drain()
        if self.over:
            return
        if self.started and message["type"] == "http.response.body":
            self._write_body(message.get("body", b""), message.get("more_body", False))
        elif not self.started and message["type"] == "http.response.start":
            self._write_head(message["status"], message.get("headers", ()))
        else:
            raise RuntimeError(f"The message {message['type']} is out of order.")

    def _write_head(self, status: int, headers: Iterable[tuple[bytes, bytes]]) -> None:
        if defaults := self._connection.state.default_headers:
            headers = [*defaults, *headers]
        head, self._unsent, closes = heads.of_reply(status, headers)
        self._no_body = self.scope["method"] == "HEAD" or status in heads.BODILESS
        self._chunked = self._unsent is None and not self._no_body and self.scope["http_version"] == "1.1"
        if self._chunked:
            head += b"transfer-encoding: chunked\r\n"
        # A caller who was never told to go on may or may not send the body, so nothing after it can be read.
        if closes or (not (self._body_ended or self._asked) and heads.expects_continue(self.scope)):
            self.keep_alive = False
        self.started = True
        self._connection.writer.write(head + (b"\r\n" if self.keep_alive else b"connection: close\r\n\r\n"))

    def _write_body(self, body: bytes, more: bool) -> None:
        if self._no_body:
            body = b""
        elif self._unsent is not None:
            # The caller would take a surplus for the next reply, or the next reply for what is missing.
            self._unsent -= len(body)
            if self._unsent < 0 or (self._unsent and not more):
                raise RuntimeError("The body does not have the length that Content-Length states.")
        elif self._chunked:
            body = heads.chunk(body, more)
        self._connection.writer.write(body)
        if more:
            self._connection.watchdog.silent = 0
        else:
            self.end()
            self._connection.replied(self)
