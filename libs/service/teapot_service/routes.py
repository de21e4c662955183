"""Serves FastAPI routers whose routes state what they need: `dependencies=[Security(READ_TEAS)]`."""

import inspect
from collections.abc import Callable, Coroutine, Iterator, Sequence
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Depends, FastAPI, Request, Response, Security
from fastapi.dependencies.models import Dependant
from fastapi.routing import APIRoute, RouteContext, iter_route_contexts

from teapot_service import openapi
from teapot_service._conditional import document_conditions, read_conditions
from teapot_service.access import VISIT, Access, Need, Visit
from teapot_service.edge import HOP

Handler = TypeVar("Handler", bound=Callable[..., Any])

_OPTIONS = inspect.signature(APIRouter.add_api_route).parameters.keys() - {"self", "route_class_override"}


async def _visit(request: Request) -> Visit:
    visit: Visit = request.scope[VISIT]
    return visit


Admitted = Annotated[Visit, Depends(_visit)]
"""The type of a handler's `visit` parameter."""


class Routes:
    """The policy enforcement point (PEP) of an application. It takes no route without a `Need`."""

    def __init__(self, app: FastAPI, access: Access) -> None:
        self.app = app
        self._access = access

    def include(self, router: APIRouter, *, prefix: str = "", tags: Sequence[str] = ()) -> None:
        """Copies the routes into one flat list, where they match sooner and metrics see their whole path."""
        for route in iter_route_contexts(router.routes):
            need = _need_of(route)
            signs_in = not need.public and self._access.settings.access != "none"
            options = {name: getattr(route, name) for name in _OPTIONS if hasattr(route, name)}
            if route.stream_item_type is not None:
                del options["response_model"]  # FastAPI reads a stream's items from the annotation.
            options |= {
                "path": prefix + options["path"],
                "tags": [*tags, *route.tags],
                "dependencies": [each for each in route.dependencies if getattr(each, "dependency", None) != need],
                "responses": openapi.problem_responses((), signs_in=signs_in) | route.responses,
                "openapi_extra": (openapi.SECURITY if signs_in else {}) | (route.openapi_extra or {}),
            }
            if any(each.call is read_conditions for each in route.dependant.dependencies):
                document_conditions(options)
            self.app.router.add_api_route(**options, route_class_override=_admitting(self._access, need))

    def add(
        self, method: str, path: str, need: Need, *, errors: tuple[int, ...] = (), **options: Any
    ) -> Callable[[Handler], Handler]:
        """A decorator for one route, without a router. `options` go to FastAPI."""
        options["responses"] = openapi.errors(*errors) | options.get("responses", {})
        options["dependencies"] = [Security(need), *options.get("dependencies", ())]

        def register(handler: Handler) -> Handler:
            router = APIRouter()
            router.add_api_route(path, handler, methods=[method], **options)
            self.include(router)
            return handler

        return register


def is_guarded(route: object) -> bool:
    return type(route).__module__ == __name__


def _need_of(route: RouteContext) -> Need:
    needs = set(_needs_in(route.dependant)) if isinstance(route.original_route, APIRoute) else set()
    if len(needs) != 1:
        raise ValueError(
            f"The route {route.path} states {len(needs)} requirements, and must state one: "
            "dependencies=[Security(NEED)], with ANYONE if it is public."
        )
    return needs.pop()


def _needs_in(dependant: Dependant) -> Iterator[Need]:
    if isinstance(dependant.call, Need):
        if dependant.own_oauth_scopes:
            raise ValueError("The scopes of `Security` would not be enforced: state them in the `Need`.")
        yield dependant.call
    for inner in dependant.dependencies:
        yield from _needs_in(inner)


def _admitting(access: Access, need: Need) -> type[APIRoute]:
    # FastAPI parses the body before it solves dependencies. So the need is judged here, and 401 comes before 422.
    class AdmittingRoute(APIRoute):
        @property
        def need(self) -> Need:
            return need

        def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
            handle = super().get_route_handler()

            async def admit_and_handle(request: Request) -> Response:
                visit = request.scope[VISIT] = Visit(access, request, request.scope[HOP])
                await access.admit(visit, need)
                response = await handle(request)
                if need.on_object and not visit.decided:
                    raise RuntimeError(f"The handler of {self.path} answered without deciding on its object")
                response.raw_headers += visit.reply_headers
                return response

            return admit_and_handle

    return AdmittingRoute
