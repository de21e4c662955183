"""Errors as RFC 9457 problem documents, each with a stable `code`."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from http import HTTPStatus
from typing import TYPE_CHECKING, Any

from teapot_runtime import _field_errors

if TYPE_CHECKING:
    from fastapi import FastAPI, Request, Response
    from starlette.types import Receive, Scope, Send

    from teapot_guard import GuardError

MEDIA_TYPE = "application/problem+json"
MAX_CAUSES = 5
MAX_CAUSE_LENGTH = 200

_ROUTING = {
    404: ("not_found", "There is nothing at this address."),
    405: ("method_not_allowed", "This address does not take that method."),
}


class Problem(Exception):
    """An error that the caller is told about. It is also an ASGI application that sends itself."""

    errors: Sequence[tuple[str, str]] = ()  # Each field that is at fault, with a sentence for a person.

    def __init__(self, status: int, code: str, detail: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(detail)
        self.status = status
        self.code = code
        self.detail = detail
        self.headers = dict(headers or {})

    def at(self, field: str, sentence: str | None = None) -> Problem:
        """Names the field that is at fault, so that a form can mark it."""
        self.errors = [*self.errors, (field, sentence or self.detail)]
        return self

    def body(self) -> bytes:
        document: dict[str, object] = {
            "type": "about:blank",
            "title": HTTPStatus(self.status).phrase,
            "status": self.status,
            "code": self.code,
            "detail": self.detail,
        }
        if self.errors:
            document["errors"] = [{"field": field, "detail": sentence} for field, sentence in self.errors]
        return json.dumps(document, separators=(",", ":")).encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        body = self.body()
        headers = [(b"content-type", MEDIA_TYPE.encode()), (b"content-length", b"%d" % len(body))]
        headers += [(name.lower().encode(), value.encode("latin-1", "replace")) for name, value in self.headers.items()]
        await send({"type": "http.response.start", "status": self.status, "headers": headers})
        await send({"type": "http.response.body", "body": body})


def unavailable(code: str, detail: str) -> Problem:
    """A 503 that invites another try."""
    return Problem(503, code, detail, {"Retry-After": "1"})


def not_found() -> Problem:
    """The one 404, so that what is hidden looks like what never was."""
    return Problem(404, *_ROUTING[404])


def refusal(error: GuardError) -> Problem:
    """The guard's verdict as a problem, with its RFC 6750 challenge."""
    if error.status == 503:
        return unavailable(error.code, error.detail)
    headers = {"WWW-Authenticate": error.challenge} if error.challenge else None
    return Problem(error.status, error.code, error.detail, headers)


def invalid(causes: Sequence[Mapping[str, Any]]) -> Problem:
    """A 422 from pydantic's errors. It names fields and reasons, and never repeats a value."""
    if causes and isinstance(causes[0].get("input"), bytes):
        return Problem(422, "invalid_request", "body: Send JSON, with the header Content-Type: application/json.")
    causes = causes[:MAX_CAUSES]
    named = [
        f"{'.'.join(_field_errors.location(one))[:MAX_CAUSE_LENGTH]}: {_field_errors.message(one)}" for one in causes
    ]
    problem = Problem(422, "invalid_request", "; ".join(named))
    for cause in causes:
        if field := _field_errors.field(cause):
            problem.at(field, _field_errors.sentence(cause))
    return problem


def install(app: FastAPI, render: Callable[[Request, Problem], Response] | None = None) -> None:
    """Answer problems, refusals, invalid requests and routing errors as problem documents, or as `render` does."""
    # Imported here: the gateway sends problems without loading FastAPI.
    from fastapi import Response
    from fastapi.exceptions import RequestValidationError
    from starlette.exceptions import HTTPException
    from starlette.routing import Match

    from teapot_guard import GuardError

    def as_problem(error: Exception) -> Problem:
        if isinstance(error, Problem):
            return error
        if isinstance(error, GuardError):
            return refusal(error)
        if isinstance(error, RequestValidationError):
            return invalid(error.errors())
        if not isinstance(error, HTTPException):
            return Problem(500, "internal_error", "The service failed. Its log has the cause.")
        if isinstance(error.__cause__, Problem):  # Raised while FastAPI read the body.
            return error.__cause__
        if error.status_code == 400 and error.__cause__ is not None:
            # FastAPI's answer to JSON that is too deep, is not UTF-8 or holds an endless number.
            return Problem(422, "invalid_request", "body: This is not JSON that can be read.")
        fallback = (HTTPStatus(error.status_code).name.lower(), str(error.detail))
        return Problem(error.status_code, *_ROUTING.get(error.status_code, fallback), error.headers)

    async def answer(request: Request, error: Exception) -> Response:
        problem = as_problem(error)
        if problem.status == 405:  # The router names only the methods of the first route at this address.
            here = [route for route in app.routes if route.matches(request.scope)[0] is Match.PARTIAL]
            if methods := {method for route in here for method in getattr(route, "methods", ())}:
                problem.headers["Allow"] = ", ".join(sorted(methods))
        challenge = problem.headers.get("WWW-Authenticate", "")
        # Whatever refuses a known caller, the challenge names the scheme that they used (RFC 9449 section 7.1).
        if problem.status == 403 and challenge and request.headers.get("authorization", "").lower().startswith("dpop "):
            problem.headers["WWW-Authenticate"] = challenge.replace("Bearer ", "DPoP ", challenge.startswith("Bearer "))
        if render:
            return render(request, problem)
        return Response(problem.body(), problem.status, problem.headers, MEDIA_TYPE)

    for kind in (Problem, GuardError, RequestValidationError, HTTPException, Exception):
        app.add_exception_handler(kind, answer)
