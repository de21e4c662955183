"""The decision point over HTTP."""

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from teapot_cli.pdp import authzen
from teapot_cli.pdp.callers import Admit
from teapot_cli.pdp.decisions import Decider
from teapot_policy import Address, PolicyError, read_request
from teapot_policy.repository import METHOD
from teapot_runtime import background, problems
from teapot_runtime.problems import Problem
from teapot_runtime.server.deadline import within
from teapot_service.access.policy_files import WatchedFiles

MAX_BODY_BYTES = 256 * 1024
MAX_BODY_DEPTH = 32
MAX_REQUESTS = 256  # under way at once
BODY_SECONDS = 10


def create(files: WatchedFiles[Decider], admit: Admit, public_url: str | None = None) -> ASGIApp:
    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        async with background.running(files.watch()):
            yield

    app = FastAPI(lifespan=lifespan, openapi_url=None, redirect_slashes=False)
    problems.install(app)

    async def body_of(request: Request) -> bytes:
        await admit(request)  # first, so that a stranger's body is never read
        return await _body(request)

    @app.post("/access/v1/evaluation")
    async def evaluation(request: Request) -> JSONResponse:
        body = _json(await body_of(request))
        return JSONResponse(authzen.evaluation(files.current, body))

    @app.post("/access/v1/evaluations")
    async def evaluations(request: Request) -> JSONResponse:
        body = _json(await body_of(request))
        return JSONResponse(await asyncio.to_thread(authzen.evaluations, files.current, body))

    @app.post("/restacl")
    async def restacl(request: Request) -> JSONResponse:
        _json(body := await body_of(request))
        try:
            question = read_request(body, "body")
            question.uri = Address.parse(str(question.uri))
        except PolicyError as error:
            raise _invalid(str(error)[: problems.MAX_CAUSE_LENGTH]) from None
        if not METHOD.fullmatch(question.method):
            raise _invalid("method: expected a method such as GET")
        return JSONResponse({"decision": files.current.decide(question).value})

    @app.get("/.well-known/authzen-configuration")
    async def metadata(request: Request) -> JSONResponse:
        return JSONResponse(authzen.metadata((public_url or str(request.base_url)).rstrip("/")))

    @app.get("/healthz")
    async def health() -> JSONResponse:
        return JSONResponse({"status": "ok"})

    return _Edge(app)


class _Edge:
    """Limits the requests under way, and returns the caller's X-Request-ID with every reply, as AuthZEN demands."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app
        self._under_way = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        ids = [header for header in scope.get("headers", ()) if header[0] == b"x-request-id"]

        async def send_with_id(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *ids[:1], (b"cache-control", b"no-store")]
            await send(message)

        busy = self._under_way > MAX_REQUESTS  # one of them is the lifespan
        app = problems.unavailable("overloaded", "The server is busy. Try again in a moment.") if busy else self._app
        self._under_way += 1
        try:
            await app(scope, receive, send_with_id)
        finally:
            self._under_way -= 1


def _invalid(detail: str) -> Problem:
    return Problem(400, "invalid_request", detail)


async def _body(request: Request) -> bytes:
    # A web page cannot send this type to another origin without asking first.
    if request.headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
        raise _invalid("Send JSON, with the header Content-Type: application/json.")
    body = bytearray()
    try:
        async for chunk in Request(request.scope, within(BODY_SECONDS, request.receive)).stream():
            body += chunk
            if len(body) > MAX_BODY_BYTES:
                raise Problem(413, "body_too_large", f"The body is larger than {MAX_BODY_BYTES} bytes.")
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
        raise _invalid("body: This is not JSON in UTF-8, or it holds an endless number.") from None
    level = [document]
    for _ in range(MAX_BODY_DEPTH + 1):
        containers = (
            each.values() if isinstance(each, dict) else each for each in level if isinstance(each, dict | list)
        )
        if not (level := [child for children in containers for child in children]):
            return document
    raise too_deep
