"""Access by policies, decided by the engine inside the service."""

import logging
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from importlib import import_module
from ipaddress import ip_address
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from valkey.asyncio import Valkey

from teapot_policy import Address, Request
from teapot_policy.times import clock_attributes
from teapot_runtime import background
from teapot_runtime._spans import span
from teapot_runtime.problems import Problem
from teapot_service.access import Attributes, Need, Service, Step, Visit
from teapot_service.access.jwt import JWTAccess
from teapot_service.access.policy_files import PolicyFiles
from teapot_service.routes import is_guarded
from teapot_service.settings import ServiceSettings

LOCATION_HEADER = "x-teapot-location"
PROBES = ("/healthz", "/readyz")
_WITHOUT_POLICY = (*PROBES, "/docs", "/docs/oauth2-redirect", "/openapi.json")

log = logging.getLogger(__name__)


def refused() -> Problem:
    """The same for a Deny, for no policy and for an error, so that a caller learns nothing about the rules."""
    challenge = {"WWW-Authenticate": 'Bearer error="insufficient_scope"'}
    return Problem(403, "refused_by_policy", "No policy permits this request.", challenge)


def _released_files(service: Service) -> Sequence[Path]:
    """In release 0.1, tea named only its books' rules and milk named none. Those two still get the rest of theirs."""
    files = service.policy_files
    if any(path.parent.match("teapot_tea/books") for path in files) or (not files and service.name in ("tea", "milk")):
        with suppress(ModuleNotFoundError):
            return (import_module("teapot_service.policy_files").KITCHEN, *files)
    return files


class PolicyAccess(JWTAccess):
    """The token says who is calling; the policy files say what they may do. A route's roles are not consulted."""

    def __init__(self, service: Service, settings: ServiceSettings, valkey: Valkey | None) -> None:
        super().__init__(service, settings, valkey)
        files = settings.policy.files or service.policies or _released_files(service)
        if not files:
            log.warning("The service names no policy file, so every request is refused. Set policy.files.")
        # A service from release 0.1 has no `policies`, and its files load as they did, with warnings.
        own = {path.name for path in service.policies}
        self.files = PolicyFiles(files, strict=bool(own), shared=[path for path in files if path.name not in own])
        self._routes: list[Any] = []

    def wrap(self, app: Any) -> Any:
        self._routes = app.router.routes
        return app

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        for route in self._routes:
            if not is_guarded(route) and getattr(route, "path", None) not in _WITHOUT_POLICY:
                raise ValueError(
                    f"{route} would be served without asking the policies: use `Application.include_router`"
                )
        async with super().running(), background.running(self.files.watch()):
            yield

    async def admit(self, visit: Visit, need: Need) -> None:
        await self.identify(visit, need)
        if not need.on_object:
            await self.require(visit, need, {})
        elif not self.files.engine.may_follow(self.question(visit), ["object"]):
            raise refused()

    async def require(self, visit: Visit, need: Need, object: Attributes) -> None:
        question = self.question(visit, object=object)
        with span("policy decision"):
            if not self.files.engine.decide(question):
                if log.isEnabledFor(logging.DEBUG):
                    log.debug("Refused", extra={"explanation": repr(self.files.engine.explain(question))})
                raise refused()

    async def filter(self, visit: Visit, subject: Attributes) -> dict[str, Any]:
        with span("policy decision"):
            query = self.files.engine.filter(self.question(visit, subject=subject))
            if query is None:
                raise refused()
        return query

    async def may(self, visit: Visit, steps: Sequence[Step]) -> list[bool]:
        return [self.files.engine.may_follow(*question) for question in self.questions(visit, steps)]

    async def identify(self, visit: Visit, need: Need) -> None:
        if not need.public:
            await self.authenticate(visit, need)
        visit.hop.checked.append("policy")

    def question(self, visit: Visit, *, subject: Attributes | None = None, object: Attributes | None = None) -> Request:
        scope = visit.request.scope
        attributes = {**self._attributes(visit, subject or {}), "object": object or {}}
        return Request(scope["method"], Address.routed(scope["path"]), attributes)

    def questions(self, visit: Visit, steps: Sequence[Step]) -> list[tuple[Request, list[str]]]:
        """For each step a request, and what is not known about it yet."""
        attributes = self._attributes(visit, {})
        return [
            (
                Request(
                    step.method,
                    Address.routed(unquote(step.path.partition("?")[0])),
                    {**attributes, "object": step.object or {}},
                ),
                ["object"] * (step.object is None) + ["path"] * ("{" in step.path),
            )
            for step in steps
        ]

    def _attributes(self, visit: Visit, known: Attributes) -> dict[str, Attributes]:
        subject: Attributes = known
        if caller := visit.caller:
            # Ours come last, so that no claim can pose as the mapped roles, the scopes or what the service looked up.
            verified = {"sub": caller.subject, "name": caller.name, "roles": caller.roles, "scopes": caller.scopes}
            subject = {**caller.claims, **verified, **known}
        environment = {"location": self._location(visit), **clock_attributes(time.time_ns() // 1_000_000)}
        return {"subject": subject, "environment": environment}

    def _location(self, visit: Visit) -> str | None:
        settings = self.settings.policy
        if settings.trusted_proxies and (told := visit.request.headers.getlist(LOCATION_HEADER)):
            with suppress(ValueError):
                peer = ip_address(self.peer(visit))
                if any(peer in network for network in settings.trusted_proxies):
                    return told[0] if len(told) == 1 else None  # of two, one is the caller's
        return settings.location

    def peer(self, visit: Visit) -> str:
        """The address that the request came from."""
        return visit.request.client.host if visit.request.client else ""
