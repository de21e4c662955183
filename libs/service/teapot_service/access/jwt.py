"""`access = "jwt"`: the service validates the access token itself, and decides by its roles (RBAC)."""

import logging
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from functools import cache

from valkey.asyncio import Valkey

from teapot_guard import GuardError, MissingRole, TokenExchange, Verifier
from teapot_runtime.files import read_secret
from teapot_service.access import SIGNED_IN, Access, Attributes, Need, Service, Step, Visit
from teapot_service.access.dpop import Proofs
from teapot_service.settings import PREFIX, ProviderSettings, ServiceSettings, TokenExchangeSettings

_VARIABLES = {"ca_file": "tls.ca_file", "leeway": "provider.leeway_seconds", "introspection": "access", "dpop": "dpop"}

log = logging.getLogger(__name__)


class JWTAccess(Access):
    """Checks the JWT here, so a call that goes around the gateway gains nothing."""

    def __init__(self, service: Service, settings: ServiceSettings, valkey: Valkey | None) -> None:
        super().__init__(service, settings, valkey)
        if settings.provider is None:
            raise ValueError("TEAPOT_PROVIDER__ISSUER is required")
        self._proofs = Proofs(service.name, settings, valkey)
        try:
            self.provider = settings.provider.new_provider(ca_file=settings.tls.ca_file)
            self.verifier = self.make_verifier(settings.provider)
        except ValueError as error:  # The guard's message begins with the option's name.
            option, _, reason = str(error).partition(" ")
            if option.rstrip(":") not in ProviderSettings.model_fields:
                raise
            raise SystemExit(f"{_variable(option)} {reason}") from None
        self._exchange_for = self._token_exchanges(settings.token_exchange) if settings.token_exchange else None

    def _token_exchanges(self, wanted: TokenExchangeSettings) -> Callable[[str], TokenExchange]:
        """One for each service that this one calls, by that service's name."""
        secret = read_secret(wanted.client_secret_file)

        @cache
        def exchange_for(service: str) -> TokenExchange:
            return TokenExchange(
                self.provider,
                client_id=wanted.client_id,
                client_secret=secret,
                audience=wanted.audience_prefix + service,
                keep_scopes=True,
                cache_size=wanted.cache_size,
            )

        return exchange_for

    @property
    def verifier(self) -> Verifier:
        return self._guard.verifier

    @verifier.setter
    def verifier(self, verifier: Verifier) -> None:
        self._guard = self._proofs.guard(verifier, spend=True)
        self._looking_guard = self._proofs.guard(verifier, spend=False)

    def make_verifier(self, settings: ProviderSettings) -> Verifier:
        return settings.new_verifier(self.provider)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        try:
            yield
        finally:
            await self.provider.aclose()

    async def authenticate(self, visit: Visit, need: Need = SIGNED_IN) -> None:
        try:
            token, proof = self._guard.read(visit.request.scope["headers"])
            visit.hop.credential = "jwt" if proof is None else "dpop"
            if proof is None:
                visit.caller = await self._guard.verify(token)
            else:
                guard = self._guard if self.is_final(visit) else self._looking_guard
                visit.caller = await guard.verify(token, proof, self._proofs.requests(visit.request, need))
                visit.hop.checked.append("proof")
        except GuardError as error:
            visit.hop.checked += error.checked.split()
            if why := error.diagnosis:
                log.info("Refused a token", extra={"cause": why.cause, "diagnosis": why.explain(_variable)})
            raise
        visit.hop.checked += self._guard.verifier.checks.split()
        self.require_scope(visit)  # Here, so that it holds under any roles and policies.

    def is_final(self, visit: Visit) -> bool:
        """False if no handler will run, and the same request will come again to be served."""
        return True

    async def admit(self, visit: Visit, need: Need) -> None:
        if not need.public:
            await self.authenticate(visit, need)
            await self.require(visit, need, {})

    async def require(self, visit: Visit, need: Need, object: Attributes) -> None:
        if need.roles:
            visit.hop.checked.append("role")
        if not _meets(visit, need):
            raise MissingRole(need.roles)

    async def may(self, visit: Visit, steps: Sequence[Step]) -> list[bool]:
        return [_meets(visit, step.need) for step in steps]

    async def credential_for(self, visit: Visit, service: str) -> dict[str, str]:
        if not (self._exchange_for and visit.caller):
            return await super().credential_for(visit, service)
        visit.hop.checked.append("exchange")
        return {"authorization": f"Bearer {await self._exchange_for(service).token_for(visit.caller)}"}


def _variable(option: str) -> str:
    """The environment variable behind one of the guard's options."""
    key = _VARIABLES.get(option, option if "." in option else f"provider.{option}")
    return PREFIX + key.upper().replace(".", "__")


def _meets(visit: Visit, need: Need) -> bool:
    if visit.caller is None:
        return need.public
    return not need.roles or not visit.caller.roles.isdisjoint(need.roles)
