"""Access by policies, decided by OPA and enforced by the Envoy in front of this service.

Envoy verifies the token and asks this service's gate in OPA. What needs the database (an object, a list's filter, the
links) is then put to OPA by the service. Where there is no gate, or it cannot decide, Envoy first sends the request
without its body, and `admit` answers with a refusal or with the question for OPA.
"""

import asyncio
import hashlib
import hmac
import json
import logging
import ssl
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

import httpx
from starlette.convertors import FloatConvertor, IntegerConvertor, PathConvertor, StringConvertor, UUIDConvertor
from starlette.types import Receive, Scope, Send
from valkey.asyncio import Valkey

from teapot_policy import Engine, filter_from_rego, rego_input, to_rego
from teapot_runtime import background
from teapot_runtime._spans import span
from teapot_runtime.files import read_secret
from teapot_runtime.problems import Problem, unavailable
from teapot_service.access import Attributes, Need, Service, Step, Visit
from teapot_service.access.opa.gate import Route, beyond_the_gate, gate_module, gate_path
from teapot_service.access.policy import PROBES, PolicyAccess, refused
from teapot_service.access.policy_files import POLL_SECONDS
from teapot_service.routes import is_guarded
from teapot_service.settings import ServiceSettings

OPA_SECONDS = 2
FIRST_PUBLICATION_SECONDS = 30
_OPA_MATCHES_ALIKE = (StringConvertor, PathConvertor, IntegerConvertor, FloatConvertor, UUIDConvertor)

log = logging.getLogger(__name__)


def opa_away() -> Problem:
    return unavailable("policy_unavailable", "The policies cannot be consulted. Try again in a moment.")


class _Question(Problem):
    """Not an error: the reply to Envoy's first call, which Envoy passes to OPA unchanged."""

    def __init__(self, path: str, document: dict[str, Any]) -> None:
        super().__init__(428, "question", "Ask OPA first.", {"X-Teapot-Question": path})
        self._document = document

    def body(self) -> bytes:
        return json.dumps(self._document).encode()


class OPAAccess(PolicyAccess):
    def __init__(self, service: Service, settings: ServiceSettings, valkey: Valkey | None) -> None:
        super().__init__(service, settings, valkey)
        if settings.opa is None:
            raise ValueError("TEAPOT_OPA__URL is required")
        self._secret = read_secret(settings.opa.secret_file)
        self._gate = settings.opa.gate
        self._rules = f"/v0/data/teapot/{service.name}"
        self._opa = httpx.AsyncClient(
            base_url=settings.opa.url,
            headers={"Authorization": f"Bearer {self._secret}"},
            verify=ssl.create_default_context(cafile=settings.tls.ca_file),
            timeout=settings.opa.timeout_seconds,
            limits=httpx.Limits(max_connections=16),  # httpx's pool gets slow when it is large
            trust_env=False,
        )
        self._published = asyncio.Event()

    def wrap(self, app: Any) -> Any:
        inner, secret = super().wrap(app), self._secret.encode()
        stranger = Problem(403, "envoy_required", "This service answers only through its Envoy.")

        async def only_from_envoy(scope: Scope, receive: Receive, send: Send) -> None:
            # A probe tells nothing, and an orchestrator must reach it while Envoy is down.
            known = scope["type"] == "lifespan" or scope["path"] in PROBES
            known = known or hmac.compare_digest(dict(scope["headers"]).get(b"x-teapot-envoy", b""), secret)
            await (inner if known else stranger)(scope, receive, send)

        return only_from_envoy

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with super().running(), self._opa, background.running(self._publish(self._gate_module())):
            with suppress(TimeoutError):  # then start anyway: every request is refused until OPA is there
                await asyncio.wait_for(self._published.wait(), FIRST_PUBLICATION_SECONDS)
            yield

    def is_final(self, visit: Visit) -> bool:
        return visit.request.headers.get("x-teapot-verdict") == "permit"

    async def admit(self, visit: Visit, need: Need) -> None:
        await self.identify(visit, need)
        if not self.is_final(visit):
            rule = "may_follow" if need.on_object else "allow"
            raise _Question(f"{self._rules}/{rule}", rego_input(self.question(visit), ["object"]))

    async def require(self, visit: Visit, need: Need, object: Attributes) -> None:
        if await self._ask("allow", rego_input(self.question(visit, object=object))) is not True:
            raise refused()

    async def filter(self, visit: Visit, subject: Attributes) -> dict[str, Any]:
        query = filter_from_rego(await self._ask("filter", rego_input(self.question(visit, subject=subject))))
        if query is None:
            raise refused()
        return query

    async def may(self, visit: Visit, steps: Sequence[Step]) -> list[bool]:
        answers = await self._ask("may_follow_each", [rego_input(*each) for each in self.questions(visit, steps)])
        return [answer is True for answer in answers]

    def peer(self, visit: Visit) -> str:
        return visit.request.headers.get("x-teapot-peer", "")

    async def _ask(self, rule: str, document: Any) -> Any:
        try:
            with span("policy decision", client=True):
                return (await self._opa.post(f"{self._rules}/{rule}", json=document)).raise_for_status().json()
        except (httpx.HTTPError, ValueError):
            raise opa_away() from None

    def _gate_module(self) -> str | None:
        settings = self.settings
        if not self._gate or not settings.provider:
            return None
        if beyond := beyond_the_gate(settings.provider):
            log.warning("OPA cannot read these tokens, so Envoy calls the service twice", extra={"cause": beyond[0]})
        routes = []
        for route in filter(is_guarded, self._routes):
            if not all(type(each) in _OPA_MATCHES_ALIKE for each in route.param_convertors.values()):
                break  # A later route must not be taken for this one.
            need = route.need
            routes += [Route(method, route.path, need.public, need.on_object) for method in sorted(route.methods)]
        return gate_module(
            self._gate,
            f"teapot.{self.service.name}",
            settings.provider,
            routes,
            policy=settings.policy,
            scopes=self.service.scopes,
            require_scopes=settings.require_scopes,
            guarded=True,
        )

    async def _put(self, name: str, path: str, module: str) -> None:
        revision = json.dumps(hashlib.sha256(module.encode()).hexdigest())
        held = await self._opa.post(f"{path}/revision", json={})
        if held.text.strip() != revision:
            content = f"{module}\nrevision := {revision}\n"
            (await self._opa.put(f"/v1/policies/{name}", content=content, timeout=30)).raise_for_status()
            log.info("OPA has the current policies")

    async def _publish(self, gate: str | None) -> None:
        """Keep this service's modules in OPA current: after an edit, and after OPA has restarted without it."""
        engine: Engine | None = None
        module = ""
        failing = False
        while True:
            if engine is not self.files.engine:
                engine = self.files.engine
                module = await asyncio.to_thread(to_rego, engine, f"teapot.{self.service.name}")
            try:
                await self._put(self.service.name, self._rules, module)
                if self._gate and gate:
                    await self._put(f"gate/{self._gate}", gate_path(self._gate), gate)
                self._published.set()
                failing = False
            except httpx.HTTPError as error:
                if not failing:
                    log.warning("OPA did not take the policies", extra={"cause": repr(error)[:300]})
                failing = True
            await asyncio.sleep(POLL_SECONDS)
