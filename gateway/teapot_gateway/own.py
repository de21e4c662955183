"""The routes that the gateway answers itself, in every mode."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from fastapi import FastAPI, Request, Response
from pydantic import BaseModel

from teapot_gateway import notices, refusals
from teapot_gateway.authenticators import LoginRequired, session_id_of
from teapot_gateway.call import call_of
from teapot_gateway.gate import Gate
from teapot_gateway.proxy.body import CallerLeft
from teapot_gateway.session import _goodbye
from teapot_gateway.settings import Settings
from teapot_guard import GuardError
from teapot_runtime import problems


class Me(BaseModel):
    name: str
    subject: str | None
    roles: list[str]
    expires_at: float | None


def application(
    settings: Settings, gate: Gate | None, check_ready: Callable[[], Awaitable[dict[str, Any] | None]]
) -> FastAPI:
    root, auth = settings.own_prefix or "", settings.own_prefix or "/auth"
    app = FastAPI(
        title="Teapot gateway",
        openapi_url=f"{root}/openapi.json",
        docs_url=f"{root}/docs",
        swagger_ui_oauth2_redirect_url=f"{root}/docs/oauth2-redirect",
        redoc_url=None,
        redirect_slashes=False,  # Starlette would build that redirect from the caller's Host header.
        # FastAPI's own spans would record the callback's query, with its code.
        telemetry={"tracing": False, "metrics": False, "logs": False},
    )
    problems.install(app, lambda request, problem: refusals.response(call_of(request), problem))

    @app.exception_handler(GuardError)
    async def refuse(request: Request, error: GuardError) -> Response:
        return refusals.response(call_of(request), error)

    app.add_exception_handler(CallerLeft, lambda request, error: Response(status_code=499))

    @app.get(f"{auth}/config", tags=["signing in"])
    async def config(request: Request) -> dict[str, Any]:
        """What an SPA needs to know before it signs in."""
        answer: dict[str, Any] = {"name": settings.name, "mode": settings.mode}
        if settings.mode == "client":
            answer["signed_in"] = session_id_of(call_of(request)) is not None  # a hint: /auth/me has the last word
            if logout := _goodbye.outcome(call_of(request)):
                answer["logout"] = logout
        elif settings.mode == "resource-server" and settings.provider and settings.client:
            client = settings.client
            answer |= {"issuer": settings.provider.issuer, "client_id": client.id, "scope": client.scope}
            if settings.takes_proofs:
                answer["dpop"] = True
        return answer if settings.demo is None else answer | {"demo": settings.demo}

    @app.get(f"{auth}/me", tags=["signing in"])
    async def me(request: Request) -> Me:
        """Who is calling, and when the current access token expires. Never a token, and never a redirect."""
        if gate is None:
            return Me(name="anonymous", subject=None, roles=[], expires_at=None)
        caller = await gate.identify(call_of(request))
        return Me(name=caller.name, subject=caller.subject, roles=sorted(caller.roles), expires_at=caller.expires_at)

    @app.get(f"{root}/healthz", tags=["health"])
    @app.head(f"{root}/healthz", include_in_schema=False)
    async def healthz() -> dict[str, str]:
        return {"status": "ok"}

    @app.get(f"{root}/readyz", tags=["health"])
    @app.head(f"{root}/readyz", include_in_schema=False)
    async def readyz() -> dict[str, Any]:
        """Ready once the provider has been found, and while the session store answers."""
        return await check_ready() or {"status": "ready"}

    async def after_logout(request: Request) -> Any:
        call = call_of(request)
        if "state" in request.query_params:
            return _goodbye.take_state(call, request.query_params["state"])
        if settings.demo is not None:
            return app.router.default  # The SPA says it, from /auth/config.
        with suppress(LoginRequired):
            if gate and session_id_of(call):
                await gate.identify(call)
        return _goodbye.page(call, is_signed_in=call.caller is not None)

    if settings.mode == "client":
        app.add_route(f"{root}/goodbye", after_logout, include_in_schema=False)
    return app


def goodbye() -> Response:
    return notices.page("You are signed out", "You can close this window.", {"Go to the start page": "/"})
