"""Puts a resource service together: settings, database, access, probes, metrics and registration."""

import logging
import ssl
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, contextmanager
from typing import TypeVar

from fastapi import APIRouter, FastAPI, Request, Response
from pymongo.errors import ConfigurationError, PyMongoError
from starlette.types import ASGIApp, Receive, Scope, Send

from teapot_runtime import _tracing, discovery, logs, problems, server, store
from teapot_runtime.files import FileError
from teapot_service import access, openapi
from teapot_service.database import Database, away
from teapot_service.edge import Edge
from teapot_service.routes import Routes
from teapot_service.settings import ServiceSettings, load

log = logging.getLogger(__name__)


class Application:
    """An ASGI application. A service includes its routers, and names what it must `keep` open while it runs."""

    def __init__(self, service: access.Service, settings: ServiceSettings) -> None:
        self.service = service
        self.settings = settings
        self.database = Database(settings.mongodb)
        valkey = settings.valkey
        self.valkey = store.connect(valkey.url, valkey.password_file, valkey.ca_file) if valkey else None
        self.access = access.choose(service, settings, self.valkey)
        self.api = FastAPI(
            title=f"Teapot {service.name}",
            version=service.version,
            lifespan=self._lifespan,
            redoc_url=None,
            redirect_slashes=False,  # The redirect would name this instance's inner address.
            telemetry={"tracing": False, "metrics": False, "logs": False},
        )
        self.routes = Routes(self.api, self.access)
        self._kept: list[AbstractAsyncContextManager[object]] = [self.database.running(), self.access.running()]
        self._registration = AsyncExitStack()
        self._edge = Edge(self.access.wrap(self.api), service.name, settings)
        self._served: ASGIApp = self._edge
        problems.install(self.api)
        openapi.describe(self.api, settings)
        self.api.add_exception_handler(PyMongoError, _database_failed)
        self._add_probes()

    def include_router(self, router: APIRouter, *, prefix: str = "", tags: Sequence[str] = ()) -> None:
        """As FastAPI's, but it refuses a route that states no `Need`, and has each one enforced."""
        self.routes.include(router, prefix=prefix, tags=tags)

    def keep(self, resource: AbstractAsyncContextManager[object]) -> None:
        self._kept.append(resource)

    async def leave(self) -> None:
        """Leave the registry while still serving. A write that meets a closing instance cannot be sent again."""
        await self._registration.aclose()
        if self.valkey:
            await discovery.let_callers_move_on(self.valkey, self.service.name, self.settings.configuration)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._served(scope, receive, send)

    def _trace_if_asked(self) -> None:
        if _tracing.start(self.service.name, self.settings.configuration, "teapot"):
            self._served = _tracing.Traced(self._edge, ("/healthz", "/readyz"))

    def _add_probes(self) -> None:
        @self.api.get("/healthz", tags=["probes"])
        async def alive() -> dict[str, str]:
            """The process answers."""
            return {"status": "alive"}

        @self.api.get("/readyz", tags=["probes"], responses=openapi.problem_responses((), signs_in=False))
        async def ready() -> dict[str, str]:
            """The service's own database answers. Other services do not count, or one fault would take all down."""
            await self.database.ping()
            return {"status": "ready"}

    @asynccontextmanager
    async def _lifespan(self, app: FastAPI) -> AsyncIterator[None]:
        settings = self.settings
        async with AsyncExitStack() as stack:
            stack.callback(logs.flush)  # Another server may end the process by a signal, without `atexit`.
            if settings.metrics_listen:
                stack.enter_context(self._edge.metrics.served(settings.metrics_listen))
            if self.valkey:
                stack.push_async_callback(self.valkey.aclose)
            for resource in self._kept:
                await stack.enter_async_context(resource)
            if self.valkey:
                stack.push_async_exit(self._registration)
                await self._registration.enter_async_context(
                    discovery.registration(self.valkey, self.service.name, settings.own_url, settings.configuration)
                )
            yield


async def _database_failed(request: Request, error: Exception) -> Response:
    log.warning("The database failed", extra={"cause": f"{type(error).__name__}: {error}"[:300]})
    problem = away()
    return Response(problem.body(), problem.status, problem.headers, problems.MEDIA_TYPE)


S = TypeVar("S", bound=ServiceSettings)


def from_environment(name: str, kind: type[S], create: Callable[[S], Application]) -> Application:
    """A service's ASGI application, for any server. A wrong setting stops the process with its name."""
    settings = load(kind)
    logs.configure(name, settings.log_level)
    with _naming_the_cause():
        application = create(settings)
        if isinstance(application, Application):  # after `create`, which may set up OpenTelemetry in its own way
            application._trace_if_asked()
        return application


def run(name: str, kind: type[S], create: Callable[[S], Application]) -> None:
    """A service's `main`: the same application on our own HTTP/1.1 server."""
    application = from_environment(name, kind, create)
    settings = application.settings
    with _naming_the_cause():
        server.serve(
            application,
            listen=settings.listen,
            tls_certificate_file=settings.tls.certificate_file,
            tls_key_file=settings.tls.key_file,
            before_stopping=application.leave,
            lifespan="on",
            ws="none",
        )


@contextmanager
def _naming_the_cause() -> Iterator[None]:
    try:
        yield
    except ssl.SSLError as error:
        raise SystemExit(
            f"TEAPOT_TLS__*: a file is not PEM, or the key does not fit the certificate: {error}"
        ) from None
    except ConfigurationError as error:
        raise SystemExit(f"TEAPOT_MONGODB__URL: {error}") from None
    except (FileError, ValueError) as error:
        raise SystemExit(str(error)) from None
