"""Forwards one HTTP request and relays the reply. Bodies stream in both directions, with back-pressure."""

import asyncio
import logging
from collections.abc import Callable
from functools import partial

from starlette.types import Receive, Send

from teapot_gateway import _dpop
from teapot_gateway._caching import keep_apart, keep_private
from teapot_gateway._step_up import follow_challenge
from teapot_gateway.call import SAFE_METHODS, Call
from teapot_gateway.gate import Gate
from teapot_gateway.headers import Headers, for_caller
from teapot_gateway.proxy import upstreams
from teapot_gateway.proxy._callers import Watch, who_is
from teapot_gateway.proxy._proofs import Proofs, not_repeated, proofs_for
from teapot_gateway.proxy.body import CallerLeft, RequestBody
from teapot_gateway.proxy.pool import MAX_BUFFERED_BYTES, Broken, Connection, Pool, TimedOut, Unreachable
from teapot_gateway.replies import Replies
from teapot_gateway.routes import Route
from teapot_runtime.server.exchange import GONE, WHEN_GONE

log = logging.getLogger(__name__)


class Proxy:
    def __init__(self, pool: Pool, replies: Replies, gate: Gate | None, body_seconds: float) -> None:
        self.watch = Watch(gate)
        self._pool = pool
        self._replies = replies
        self._body_seconds = body_seconds

    async def forward(self, call: Call, route: Route, credentials: Headers, receive: Receive, send: Send) -> None:
        body, who, upstream = None, who_is(call), route.upstream
        if b"content-length" in call.own or b"transfer-encoding" in call.own:
            body = RequestBody(call, receive, route.settings.max_body_bytes, self._body_seconds)
            await body.read_start(who)
        shares = upstream.places  # where this call is counted, until its reply has ended
        if not shares.take(who):
            raise upstream.no_place()
        try:
            ask = self._ask_with_proofs if call.caller and call.caller.key_thumbprint else self._ask
            origin, connection = await ask(call, route, credentials, body, who)
        except BaseException:
            shares.give_back(who)
            raise
        try:
            headers = for_caller(connection.headers, call.site.reserved_cookies)
            if 200 < connection.status < 400:
                headers = route.rewriter.reply_headers(call, headers, route.upstream.instances.urls)
            if route.rule.optional:
                keep_apart(headers)
            elif call.caller:
                keep_private(headers)
            if connection.status == 401:
                follow_challenge(call, route.rule, headers)
            await send(self._replies.start(call, connection.status, headers))
            if connection.complete:
                await send({"type": "http.response.body", "body": connection.take()})
            else:
                is_events = dict(connection.headers).get(b"content-type", b"").lower().startswith(b"text/event-stream")
                if is_events and upstream.streams.take(who):  # Otherwise it keeps its place: the service has acted.
                    shares.give_back(who)
                    shares = upstream.streams
                await self._stream(call, route if is_events else None, connection, body, receive, send)
        except (Broken, TimedOut) as error:
            # Too late for a status. Leaving the reply unfinished closes the connection, which the caller can tell.
            cause = "silent for longer than routes.timeout_seconds" if isinstance(error, TimedOut) else repr(error)
            log.warning("reply cut short", extra={"upstream": origin, "cause": cause})
        finally:
            shares.give_back(who)
            self._release(call, origin, connection, body, who)

    async def _ask_with_proofs(
        self, call: Call, route: Route, credentials: Headers, body: RequestBody | None, who: str
    ) -> tuple[str, Connection]:
        """A service that demands a nonce has not acted, so a request of any method can be sent again."""
        proofs = proofs_for(call, route, credentials)
        for _ in range(_dpop.MAX_ATTEMPTS):
            origin, connection = await self._ask(call, route, credentials, body, who, proofs)
            if not (proofs and proofs.must_repeat(origin, connection.status, connection.headers)):
                return origin, connection
            self._release(call, origin, connection, body, who)
            if body and body.streamed:
                raise not_repeated(streamed=True)
        raise not_repeated()

    async def _ask(
        self,
        call: Call,
        route: Route,
        credentials: Headers,
        body: RequestBody | None,
        who: str,
        proofs: Proofs | None = None,
    ) -> tuple[str, Connection]:
        """Send the request to one instance after another, as long as that is safe, until a reply begins."""
        instances, rewriter = route.upstream.instances, route.rewriter
        target = route.target(call.scope["raw_path"], call.scope["query_string"])
        start = b" ".join((call.method.encode(), target, b"HTTP/1.1\r\nhost: "))
        headers = call.for_upstream(credentials)
        if rewriter.adds_headers:
            headers = rewriter.request_headers(call, headers)
        rest = [*map(b": ".join, headers), body.start if body else b"\r\n"]
        failure: Callable[[], Exception] = upstreams.unavailable
        tried: tuple[str, ...] = ()
        fresh = False
        for _ in range(upstreams.MAX_ATTEMPTS):
            if (origin := proofs.choose(tried) if proofs else instances.choose(tried)) is None:
                break
            try:
                connection = (not fresh and self._pool.reuse(origin, who)) or await self._pool.connect(origin)
            except Unreachable as error:
                log.warning("upstream unreachable", extra={"upstream": origin, "cause": str(error)})
                instances.mark_dead(origin)
                tried, failure = (*tried, origin), upstreams.unavailable
                continue
            try:
                if GONE in call.scope:
                    raise CallerLeft
                call.scope[WHEN_GONE] = connection.cancel
                head = start + (call.site.host if rewriter.pass_host else connection.host)
                if proofs:
                    head += b"\r\ndpop: " + proofs.for_instance(origin).encode()
                connection.begin(b"\r\n".join([head, *rest]), route.timeout_seconds, head_only=call.method == "HEAD")
                if body:
                    body.send_rest(connection)
                while not connection.status:
                    await connection.progress()
            except BaseException as error:
                self._release(call, origin, connection, body, who)
                if isinstance(error, TimedOut):
                    raise upstreams.timed_out(route.timeout_seconds) from None
                if not isinstance(error, Broken):
                    raise
                if not _can_repeat(call, body):
                    raise upstreams.broken(error) from None
                fresh, failure = True, partial(upstreams.broken, error)
                # A kept connection may simply have been closed meanwhile: that instance gets another chance.
                tried = tried if connection.reused else (*tried, origin)
                continue
            if connection.status != 503 or not upstreams.is_dead_behind_proxy(connection.headers):
                return origin, connection
            instances.mark_dead(origin)
            if not _can_repeat(call, body):
                return origin, connection
            self._release(call, origin, connection, body, who)
            tried, failure = (*tried, origin), upstreams.unavailable
        raise failure()

    def _release(self, call: Call, origin: str, connection: Connection, body: RequestBody | None, who: str) -> None:
        call.scope[WHEN_GONE] = None  # The connection may go to another caller.
        if body:
            body.stop(connection)
        self._pool.release(origin, connection, who)

    async def _stream(
        self,
        call: Call,
        watched: Route | None,
        connection: Connection,
        body: RequestBody | None,
        receive: Receive,
        send: Send,
    ) -> None:
        # Teapot's server calls `cancel` by itself, but another may serve this application.
        watchers = [asyncio.create_task(_fail_when_caller_leaves(connection, body, receive))]
        if watched:
            watchers.append(asyncio.create_task(self._finish_with_session(connection, call, watched)))
        try:
            more = True
            while more:
                chunk = await connection.read()
                more = not connection.complete
                await send({"type": "http.response.body", "body": chunk, "more_body": more})
                if more and len(chunk) > MAX_BUFFERED_BYTES:
                    del chunk  # Wait until the caller has taken it, and hold no second piece meanwhile.
                    await send({"type": "http.response.body", "body": b"", "more_body": True})
        finally:
            for watcher in watchers:
                watcher.cancel()

    async def _finish_with_session(self, connection: Connection, call: Call, route: Route) -> None:
        await self.watch.until_ended(call, route)
        connection.finish()


def _can_repeat(call: Call, body: RequestBody | None) -> bool:
    """The service may have acted, so only a request that changes nothing is sent again."""
    return call.method in SAFE_METHODS and not (body and body.streamed)


async def _fail_when_caller_leaves(connection: Connection, body: RequestBody | None, receive: Receive) -> None:
    if body:
        await body.sent()
    while (await receive())["type"] != "http.disconnect":
        pass
    connection.cancel()
