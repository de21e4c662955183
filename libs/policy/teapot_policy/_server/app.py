"""The decision point over HTTP."""

import json
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import Any

from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from teapot_guard import Caller
from teapot_policy import Address, PolicyError, read_request
from teapot_policy._server import authzen
from teapot_policy._server.callers import Admit
from teapot_policy._server.decisions import Decider
from teapot_policy._server.turns import Turn, Turns
from teapot_policy._watching import WatchedFiles
from teapot_policy.repository import METHOD
from teapot_runtime import background, problems
from teapot_runtime._shares import network_of
from teapot_runtime.problems import Problem
from teapot_runtime.server.deadline import within

MAX_BODY_BYTES = 256 * 1024
MAX_BODY_DEPTH = 32
MAX_REQUESTS = 256  # large or slow ones, under way at once
SMALL_BODY_BYTES = 8 * 1024
BODY_SECONDS = 10


def create(files: WatchedFiles[Decider], admit: Admit, public_url: str | None = None) -> ASGIApp:
    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        async with background.running(files.watch()):
            yield

    app = FastAPI(lifespan=lifespan, openapi_url=None, redirect_slashes=False)
    problems.install(app)

    turns = Turns(MAX_REQUESTS)

    async def answer(request: Request, decide: Callable[[Decider, bytes], dict[str, Any]]) -> JSONResponse:
        caller = await admit(request)  # first, so that a stranger's body is never read
        address = network_of(request.client.host if request.client else "")
        turn = Turn(turns, ("subject", caller.subject) if isinstance(caller, Caller) else address)
        try:
            body = await _body(request, turn)
            return JSONResponse(await turn.run(lambda check: decide(replace(files.current, check_time=check), body)))
        finally:
            turn.end()

    @app.post("/access/v1/evaluation")
    async def evaluation(request: Request) -> JSONResponse:
        return await answer(request, lambda decider, body: authzen.evaluation(decider, _json(body)))

    @app.post("/access/v1/evaluations")
    async def evaluations(request: Request) -> JSONResponse:
        return await answer(request, lambda decider, body: authzen.evaluations(decider, _json(body)))

    @app.post("/restacl")
    async def restacl(request: Request) -> JSONResponse:
        return await answer(request, _restacl)

    @app.api_route("/.well-known/authzen-configuration", methods=["GET", "HEAD"])
    async def metadata(request: Request) -> JSONResponse:
        return JSONResponse(authzen.metadata((public_url or str(request.base_url)).rstrip("/")))

    @app.api_route("/healthz", methods=["GET", "HEAD"])
    async def health() -> JSONResponse:
        return JSONResponse({"status": "ok"})

    return _Edge(app)


class _Edge:
    """Returns the caller's X-Request-ID with every reply, as AuthZEN demands."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        ids = [header for header in scope.get("headers", ()) if header[0] == b"x-request-id"]

        async def send_with_id(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *ids[:1], (b"cache-control", b"no-store")]
            await send(message)

        await self._app(scope, receive, send_with_id)


def _restacl(decider: Decider, body: bytes) -> dict[str, Any]:
    _json(body)
    try:
        question = read_request(body, "body")
        question.uri = Address.parse(str(question.uri))
    except PolicyError as error:
        raise _invalid(str(error)[: problems.MAX_CAUSE_LENGTH]) from None
    if not METHOD.fullmatch(question.method):
        raise _invalid("method: expected a method such as GET")
    return {"decision": decider.decide(question).value}


def _invalid(detail: str) -> Problem:
    return Problem(400, "invalid_request", detail)


async def _body(request: Request, turn: Turn) -> bytes:
    # A web page cannot send this type to another origin without asking first.
    if request.headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
        raise _invalid("Send JSON, with the header Content-Type: application/json.")
    body = bytearray()
    try:
        async for chunk in Request(request.scope, within(BODY_SECONDS, request.receive)).stream():
            body += chunk
            if len(body) > MAX_BODY_BYTES:
                raise Problem(413, "body_too_large", f"The body is larger than {MAX_BODY_BYTES} bytes.")
            if len(body) > SMALL_BODY_BYTES:
                turn.take_place()
    except (TimeoutError, ClientDisconnect):
        raise Problem(408, "body_timeout", f"The body did not arrive within {BODY_SECONDS} seconds.") from None
    return bytes(body)


def _json(body: bytes) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        # The caller's own checks may have read the first of two, and we would read the last.
        if len(found := dict(pairs)) < len(pairs):
            raise _invalid("body: An object has the same key twice.")
        return found

    def no_constant(name: str) -> None:
        raise _invalid(f"body: {name} is not JSON.")

    too_deep = _invalid(f"body: The JSON is nested more than {MAX_BODY_DEPTH} deep.")
    try:
        document = json.loads(body, object_pairs_hook=unique, parse_constant=no_constant)
    except RecursionError:
        raise too_deep from None
    except json.JSONDecodeError as error:
        raise _invalid(f"body: This is not JSON: {error}.") from None
    except ValueError:
        raise _invalid(
            "body: This is not JSON in UTF-8, or it holds a number that is too long or not finite."
        ) from None
    level = [document]
    for _ in range(MAX_BODY_DEPTH + 1):
        containers = (
            each.values() if isinstance(each, dict) else each for each in level if isinstance(each, dict | list)
        )
        if not (level := [child for children in containers for child in children]):
            return document
    raise too_deep
