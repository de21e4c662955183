"""Relays a WebSocket, message by message, for as long as the caller's session or token lasts."""

import asyncio
import logging
import ssl
from collections.abc import Awaitable
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from starlette.types import Receive, Send
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException
from websockets.frames import EXTERNAL_CLOSE_CODES, CloseCode
from websockets.http11 import Response

from teapot_gateway import _dpop
from teapot_gateway.call import Call
from teapot_gateway.gate import Gate
from teapot_gateway.headers import Headers, for_caller
from teapot_gateway.proxy import upstreams
from teapot_gateway.proxy._callers import Watch, who_is
from teapot_gateway.proxy._proofs import Proofs, not_repeated, proofs_for
from teapot_gateway.proxy.body import CallerLeft
from teapot_gateway.proxy.websocket_server import SET_LIMIT
from teapot_gateway.routes import Route
from teapot_runtime.problems import Problem

MAX_MESSAGE_BYTES = 1024 * 1024  # until a route has admitted the caller

log = logging.getLogger(__name__)

# At debug level the library would log each handshake's headers, token included.
_quiet = logging.getLogger(f"{__name__}.client")
_quiet.setLevel(logging.WARNING)


class _NonceDemanded(Exception):
    """The upstream refused the handshake for the lack of a DPoP nonce, which is now known."""


class _Connect(connect):
    def process_redirect(self, exc: Exception) -> Exception:
        return exc  # Following a redirect would carry the token to wherever it points.


def check_origin(call: Call) -> None:
    """CORS does not cover WebSockets: any site's script can open one, and the browser adds the cookie."""
    origin = call.header(b"origin")
    if origin not in call.site.origins and (origin or call.cookies):
        raise Problem(403, "origin_not_allowed", "A WebSocket must come from this origin or one in allowed_origins.")


class WebSocketProxy:
    def __init__(self, tls: ssl.SSLContext, gate: Gate | None) -> None:
        self.watch = Watch(gate)
        self._tls = tls

    async def forward(self, call: Call, route: Route, credentials: Headers, receive: Receive, send: Send) -> None:
        await receive()  # websocket.connect
        who = who_is(call)
        route.upstream.open_stream(who)
        try:
            route.upstream.enter(who)
            try:
                upstream = await _unless_caller_leaves(self._connect(call, route, credentials), receive)
            finally:
                route.upstream.leave(who)
            await self._relay(call, route, upstream, receive, send)
        finally:
            route.upstream.streams.give_back(who)

    async def _relay(self, call: Call, route: Route, upstream: ClientConnection, receive: Receive, send: Send) -> None:
        async with upstream:
            call.status, limit = 101, route.settings.max_message_bytes
            if set_limit := call.scope.get("extensions", {}).get(SET_LIMIT):
                set_limit(limit)
            try:
                await send(_acceptance(call, upstream))
            except OSError:
                raise CallerLeft from None
            jobs = [
                _to_upstream(call, receive, upstream),
                _to_caller(upstream, send),
                self._close_with_session(call, route),
            ]
            tasks = [asyncio.create_task(job) for job in jobs]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                code, reason = next(task for task in tasks if task in done).result()
            except asyncio.CancelledError:  # Its gateway has been replaced too long ago; the closing below is short.
                code, reason = CloseCode.SERVICE_RESTART, ""
            finally:
                for task in tasks:
                    task.cancel()
            if code == CloseCode.MESSAGE_TOO_BIG:
                fields = {"route": route.prefix, "limit": limit, "request_id": call.request_id.decode()}
                log.warning("A WebSocket message was too large; see routes.max_message_bytes", extra=fields)
            with suppress(OSError, RuntimeError):  # The caller may be gone already.
                await send({"type": "websocket.close", "code": code, "reason": reason})
            await upstream.close(code, reason)

    async def _close_with_session(self, call: Call, route: Route) -> tuple[int, str]:
        await self.watch.until_ended(call, route)
        return CloseCode.POLICY_VIOLATION, "The session has ended."

    async def _connect(self, call: Call, route: Route, credentials: Headers) -> ClientConnection:
        proofs = proofs_for(call, route, credentials)
        for _ in range(_dpop.MAX_ATTEMPTS):
            with suppress(_NonceDemanded):
                return await self._shake_hands(call, route, credentials, proofs)
        raise not_repeated()

    async def _shake_hands(
        self, call: Call, route: Route, credentials: Headers, proofs: Proofs | None
    ) -> ClientConnection:
        instances, timeout = route.upstream.instances, route.timeout_seconds
        target = route.target(call.scope["raw_path"], call.scope["query_string"]).decode("latin-1")
        headers = [
            (name.decode("latin-1"), value.decode("latin-1"))
            for name, value in route.rewriter.request_headers(call, call.for_upstream(credentials))
            if not name.startswith(b"sec-websocket-")
        ]
        tried: tuple[str, ...] = ()
        while len(tried) < upstreams.MAX_ATTEMPTS and (origin := (proofs or instances).choose(tried)):
            url = urlsplit(origin)
            host = call.site.host.decode() if route.rewriter.pass_host else url.netloc
            tls: dict[str, Any] = {"ssl": self._tls, "server_hostname": url.hostname} if url.scheme == "https" else {}
            try:
                return await _Connect(
                    f"{'wss' if tls else 'ws'}://{host}{target}",
                    host=url.hostname,
                    port=url.port or (443 if tls else 80),
                    additional_headers=[*headers, ("dpop", proofs.for_instance(origin))] if proofs else headers,
                    subprotocols=call.scope["subprotocols"] or None,
                    user_agent_header=None,
                    proxy=None,
                    compression=None,
                    open_timeout=timeout,
                    close_timeout=1,
                    max_size=route.settings.max_message_bytes,
                    max_queue=1,
                    logger=_quiet,
                    **tls,
                )
            except TimeoutError:
                raise upstreams.timed_out(timeout) from None
            except OSError:
                instances.mark_dead(origin)
                tried += (origin,)
            except InvalidStatus as error:
                status = error.response.status_code
                if proofs and proofs.must_repeat(origin, status, _headers_of(error.response)):
                    raise _NonceDemanded from None
                detail = f"The service answered the WebSocket handshake with {status}."
                raise Problem(status if 400 <= status < 500 else 502, "websocket_refused", detail) from None
            except (WebSocketException, ValueError):
                raise upstreams.broken("the WebSocket handshake failed") from None
        raise upstreams.unavailable()


async def _unless_caller_leaves(connecting: Awaitable[ClientConnection], receive: Receive) -> ClientConnection:
    """A caller may send nothing before the handshake's answer (RFC 6455 section 4.1), so any news is its end."""
    handshake, news = asyncio.ensure_future(connecting), asyncio.ensure_future(receive())
    try:
        await asyncio.wait([handshake, news], return_when=asyncio.FIRST_COMPLETED)
        if not news.done():
            return handshake.result()
        if handshake.done() and not handshake.exception():
            handshake.result().transport.abort()
        raise CallerLeft
    finally:
        handshake.cancel()
        news.cancel()


def _headers_of(reply: Response) -> Headers:
    return [(name.lower().encode(), value.encode(errors="replace")) for name, value in reply.headers.raw_items()]


def _acceptance(call: Call, upstream: ClientConnection) -> dict[str, object]:
    given = upstream.response.headers.get_all("set-cookie") if upstream.response else []
    cookies = [(b"set-cookie", value.encode(errors="surrogateescape")) for value in given]
    headers = [*for_caller(cookies, call.site.reserved_cookies), (b"x-request-id", call.request_id)]
    return {"type": "websocket.accept", "subprotocol": upstream.subprotocol, "headers": headers}


def _sendable(code: int | None, reason: str | None) -> tuple[int, str]:
    """Codes such as 1006 describe a closing and may not be sent in one (RFC 6455 section 7.4.1)."""
    if code and (code in EXTERNAL_CLOSE_CODES or 3000 <= code < 5000):
        return code, reason or ""
    return CloseCode.NORMAL_CLOSURE if code == CloseCode.NO_STATUS_RCVD else CloseCode.GOING_AWAY, ""


async def _to_upstream(call: Call, receive: Receive, upstream: ClientConnection) -> tuple[int, str]:
    while (message := await receive())["type"] == "websocket.receive":
        call.spoke = True
        with suppress(ConnectionClosed):  # `_to_caller` delivers what is left, and reports the closing.
            await upstream.send(message["bytes"] if message.get("text") is None else message["text"])
    return _sendable(message.get("code"), message.get("reason"))


async def _to_caller(upstream: ClientConnection, send: Send) -> tuple[int, str]:
    with suppress(ConnectionClosed, OSError, RuntimeError):  # Either side may have closed.
        async for message in upstream:
            await send({"type": "websocket.send", "text" if isinstance(message, str) else "bytes": message})
    if (sent := upstream.protocol.close_sent) and sent.code == CloseCode.MESSAGE_TOO_BIG:
        return sent.code, "A message was over a limit, such as routes.max_message_bytes."
    return _sendable(upstream.close_code, upstream.close_reason)
