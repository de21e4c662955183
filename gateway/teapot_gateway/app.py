"""The request path: route, authenticate, choose an instance, forward."""

import logging
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field

from starlette.routing import Router
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from teapot_gateway import paths, refusals, resource_metadata
from teapot_gateway._carried import Carried
from teapot_gateway._hops import NEXT_HOP
from teapot_gateway._step_up import sign_in_address
from teapot_gateway.call import NEVER_FORWARDED, Call, Site
from teapot_gateway.demo.greetings import Answer
from teapot_gateway.gate import Gate
from teapot_gateway.headers import Headers
from teapot_gateway.hosts import Hosts
from teapot_gateway.metrics import Metrics
from teapot_gateway.proxy.body import CallerLeft
from teapot_gateway.proxy.http import Proxy
from teapot_gateway.proxy.websocket import WebSocketProxy, check_origin
from teapot_gateway.replies import Replies, date_header
from teapot_gateway.request_log import record
from teapot_gateway.routes import Route, RouteTable, Rule
from teapot_gateway.session.flow import Flow
from teapot_guard import GuardError, MemoryReplayStore
from teapot_runtime import problems

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Gateway:
    """The gateway as a plain ASGI application, which `build` makes. Only its own routes, `own`, use a framework."""

    site: Site
    routes: RouteTable
    gate: Gate | None  # None in mode `none`
    proxy: Proxy
    websockets: WebSocketProxy
    greetings: dict[str, Answer]
    own: ASGIApp
    replies: Replies
    metrics: Metrics
    log_requests: bool
    lifespan: Callable[[object], AbstractAsyncContextManager[None]]
    hosts: Hosts | None = None  # only with `other_urls`; `site` and `routes` are those of `public_url`
    flow: Flow | None = None  # this and those below are for the gateway that takes over after a reload
    used_proofs: MemoryReplayStore = field(default_factory=MemoryReplayStore)
    carried: Carried = field(default_factory=Carried)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await Router(lifespan=self.lifespan).lifespan(scope, receive, send)
            return
        site, routes = self.hosts.of(scope) if self.hosts else (self.site, self.routes)
        call = Call(scope, site)
        route = None
        try:
            if call.repeated or call.method in NEVER_FORWARDED:
                call.check()
            if scope["raw_path"].startswith(site.asking):  # Forward auth judges that path by its route's rules.
                paths.check_readable(scope["raw_path"])  # With a line break, another of `own` would answer.
            else:
                call.path, route = routes.find(scope["raw_path"])
            if call.method == "OPTIONS" and _is_our_preflight(call):
                await self.replies.send_preflight(call, send)
            elif route:
                if route.methods:
                    route = route.methods.choose(call.method, scope["headers"], scope["query_string"])
                proxy = self.proxy if scope["type"] == "http" else self._for_websocket(call)
                credentials = await self.gate.admit(call, route.rule) if self.gate else _unchecked(call)
                await proxy.forward(call, route, credentials, receive, send)
            elif call.path in self.greetings and scope.get("method") == "GET":
                await self.replies.send_json(call, send, await self.greetings[call.path](call))
            else:
                await self._serve_own(call, receive, send)
        except CallerLeft:
            call.status = call.status or 499  # nginx's name for it; only logs and metrics see it
        except Exception as error:
            await self._refuse(call, route, error, send)
        finally:
            record(call, route.prefix if route else "own", self.metrics, self.log_requests)

    def rule_for(self, call: Call) -> Rule | None:
        """The rule under which this gateway would take a call that an earlier one has admitted."""
        scope = call.scope
        _, route = (self.hosts.of(scope).routes if self.hosts else self.routes).find(scope["raw_path"])
        if route and route.methods:
            route = route.methods.choose(call.method, scope["headers"], scope["query_string"])
        return route.rule if route else None

    def _for_websocket(self, call: Call) -> WebSocketProxy:
        check_origin(call)
        return self.websockets

    async def _serve_own(self, call: Call, receive: Receive, send: Send) -> None:
        if call.scope["type"] == "websocket":
            raise problems.not_found()

        async def send_as_gateway(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = [*message["headers"], (b"x-content-type-options", b"nosniff"), date_header()]
                if b"cache-control" not in dict(headers):
                    headers.append((b"cache-control", b"no-store"))
                message = self.replies.start(call, message["status"], headers)
            await send(message)

        await self.own({**call.scope, "teapot.call": call}, receive, send_as_gateway)

    async def _refuse(self, call: Call, route: Route | None, error: Exception, send: Send) -> None:
        if isinstance(error, GuardError | problems.Problem):
            problem = refusals.problem_of(call, error)
        else:
            log.error("The gateway failed", exc_info=error, extra={"request_id": call.request_id.decode()})
            problem = problems.Problem(500, "internal_error", "The gateway failed. Its log has the cause.")
        call.refusal = problem.code
        if call.status:
            return  # The reply has begun. Leaving it unfinished closes the connection.
        rules = [route.rule] if route else []
        if (sign_in := sign_in_address(call, problem, call.address, *rules)) and call.is_navigation:
            await self.replies.send_redirect(call, send, sign_in)
            return
        call.scope[NEXT_HOP] = route.settings.service if route else None
        scopes = route.rule.scopes if route else ()
        problem = resource_metadata.with_pointer(problem, call.site, call.scope["raw_path"], scopes)
        if refusals.wants_page(call, problem):
            await self.replies.send_page(call, send, refusals.page(call, problem))
        else:
            await self.replies.send_problem(call, send, problem)


def _is_our_preflight(call: Call) -> bool:
    """A proxy that asks /auth/verify with the caller's method would take the 204 for an admission."""
    return bool(call.header(b"access-control-request-method")) and call.path != f"{call.site.auth}/verify"


def _unchecked(call: Call) -> Headers:
    """Mode `none` leaves the caller's credentials to the upstream."""
    return [(name, call.own[name]) for name in (b"authorization", b"dpop") if name in call.own]
