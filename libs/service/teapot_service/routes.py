"""Routes that state what they need. Admission comes before parsing, so 401 and 403 come before 422."""

import functools
import inspect
from collections.abc import Callable, Coroutine
from typing import Annotated, Any, TypeVar

from fastapi import Depends, FastAPI, Request, Response
from fastapi.routing import APIRoute

from teapot_service import openapi
from teapot_service.access import Access, Need, Visit
from teapot_service.edge import HOP

_VISIT = "teapot.visit"

Handler = TypeVar("Handler", bound=Callable[..., Any])


async def _visit(request: Request) -> Visit:
    visit: Visit = request.scope[_VISIT]
    return visit


Admitted = Annotated[Visit, Depends(_visit)]
"""The type of a handler's `visit` parameter."""


class Routes:
    """`@routes.add("GET", "/api/teas", READ_TEAS)`. There is no way to add a route here without a `Need`."""

    def __init__(self, app: FastAPI, access: Access) -> None:
        self._app = app
        self._access = access

    def add(
        self, method: str, path: str, need: Need, *, errors: tuple[int, ...] = (), **options: Any
    ) -> Callable[[Handler], Handler]:
        """`errors` are the statuses that this route adds to the usual ones; `options` go to FastAPI."""
        signs_in = not need.public and self._access.settings.access != "none"

        def register(handler: Handler) -> Handler:
            self._app.router.add_api_route(
                path,
                _given_its_visit(handler),
                methods=[method],
                route_class_override=_admitting(self._access, need),
                responses=openapi.problem_responses(errors, signs_in=signs_in) | options.pop("responses", {}),
                openapi_extra=openapi.SECURITY if signs_in else None,
                **options,
            )
            return handler

        return register


def _given_its_visit(handler: Callable[..., Any]) -> Callable[..., Any]:
    """Pass `visit` directly. Solving it as a dependency takes about a quarter of a simple request's time."""
    signature = inspect.signature(handler, eval_str=True)
    types = {name: parameter.annotation for name, parameter in signature.parameters.items()}
    if types.get("visit") != Admitted or Request in types.values() or not inspect.iscoroutinefunction(handler):
        return handler

    @functools.wraps(handler)
    async def endpoint(visit: Request, **arguments: Any) -> Any:
        return await handler(visit=visit.scope[_VISIT], **arguments)

    parameters = dict(signature.parameters, visit=signature.parameters["visit"].replace(annotation=Request))
    endpoint.__signature__ = signature.replace(parameters=list(parameters.values()))  # type: ignore[attr-defined]
    return endpoint


def _admitting(access: Access, need: Need) -> type[APIRoute]:
    # Not a dependency: FastAPI parses the body before it solves those.
    class AdmittingRoute(APIRoute):
        def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
            handle = super().get_route_handler()

            async def admit_and_handle(request: Request) -> Response:
                visit = request.scope[_VISIT] = Visit(access, request, request.scope[HOP])
                await access.admit(visit, need)
                response = await handle(request)
                if need.on_object and not visit.decided:
                    raise RuntimeError(f"The handler of {self.path} answered without deciding on its object")
                response.raw_headers += visit.reply_headers
                return response

            return admit_and_handle

    return AdmittingRoute
