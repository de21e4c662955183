"""Lets a call through: who is calling, whether they meet the route's rule, and what the upstream is told about them."""

import asyncio
import logging
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import cast

from teapot_gateway import headers
from teapot_gateway._audiences import Audiences
from teapot_gateway._hops import REFUSED
from teapot_gateway._rate_limits import Buckets, RateLimiter
from teapot_gateway._step_up import StepUpRequired
from teapot_gateway._token_exchange import ProviderExchange
from teapot_gateway.authenticators import Authenticator, LoginRequired
from teapot_gateway.call import Call
from teapot_gateway.routes import SIGNED_IN, Rule
from teapot_gateway.session._caller import id_token_of
from teapot_gateway.settings.file import given
from teapot_guard import Caller, GuardError, InsufficientUserAuthentication, MissingRole, MissingToken
from teapot_guard.caller import as_authorization
from teapot_runtime.problems import Problem
from teapot_runtime.token_exchange.client import ExchangeRefused, TokenExchangeClient

CONFIRM_SECONDS = 0.25
OWN_AUDIENCE = "gateway"

log = logging.getLogger(__name__)


class Gate:
    """With a `trader`, an upstream gets an internal token made for it, and the caller's token stops here."""

    def __init__(
        self,
        authenticator: Authenticator,
        trader: TokenExchangeClient | None,
        *,
        audiences: Audiences | None = None,
        limiter: RateLimiter | None = None,
        provider_exchange: ProviderExchange | None = None,
    ) -> None:
        self._audiences = audiences
        self._limiter = limiter or RateLimiter(Buckets())
        self._provider_exchange = provider_exchange
        self._authenticator = authenticator
        self._token_exchange = trader
        # Set when the settings have been reloaded: a call's rule as of now, or None if its route is gone.
        self.newer_rule: Callable[[Call], Rule | None] | None = None
        self.newer_gate: Callable[[], Gate | None] = lambda: None  # It may trust another provider, key or store.

    async def admit(self, call: Call, rule: Rule) -> headers.Headers:
        """The gateway's one admission: raises a refusal, or gives the headers that speak for the caller upstream.

        The proxy, WebSockets, open streams, forward auth and the gateway's own routes all ask here. A call may be put
        to several rules in turn, and is authenticated only once, since a DPoP proof is good only once.
        """
        try:
            if rule.is_public(call.path) or (rule.optional and await self._is_stranger(call)):
                if rule.rate_limit:
                    self._limiter.count(call, rule.rate_limit)
                if rule.optional or rule.pass_identity:  # A listed proxy may have let its caller's own claim through.
                    call.passed = [header for header in call.passed if header[0] not in headers.IDENTITY]
                return []
            caller = call.caller or self._authenticator.recall(call) or await self._authenticator.authenticate(call)
            call.caller = caller
            if self._audiences:
                self._audiences.enforce(call, caller, rule.audience)
            if rule.rate_limit:
                self._limiter.count(call, rule.rate_limit)
            if rule.checks:
                enforce(call, caller, rule)
            if self._token_exchange or rule.exchange_for or rule.pass_id_token:
                credentials = await self._other_token(call, caller, rule)
            elif not rule.pass_token:
                credentials = []
            elif call.credential == "dpop":  # The token is nothing without its proof, which the upstream checks too.
                credentials = [(b"authorization", b"DPoP " + caller.token.encode()), (b"dpop", call.own[b"dpop"])]
            else:
                credentials = [(b"authorization", caller.authorization)]
        except Exception as error:
            if rule.optional and isinstance(error, LoginRequired):  # An exchange has just ended the session.
                call.caller, call.credential, call.checked = None, "none", ""
                return await self.admit(call, replace(rule, public=True))
            call.scope[REFUSED] = True
            raise
        if rule.pass_identity:
            credentials += headers.identity(caller)
        return credentials

    async def identify(self, call: Call) -> Caller:
        """For the gateway's own routes."""
        await self.admit(call, SIGNED_IN)
        return cast(Caller, call.caller)

    async def until_ended(self, call: Call, caller: Caller | None, rule: Rule) -> None:
        """Return once an admitted call would no longer be admitted, or that cannot be told."""
        while True:
            newest = self.newer_gate() or self
            try:
                if (in_force := self.newer_rule(call) if self.newer_rule else rule) is None:
                    return
                if not (in_force.is_public(call.path) or (in_force.optional and caller is None)):
                    # A call that was let in as public has shown no credential, and must come again.
                    if (current := caller and await newest.confirm(call, caller)) is None:
                        return
                    call.caller, call.checked = current, ""  # `checked` has been reported, and would grow.
                    await newest.admit(call, in_force)
            except Exception as error:
                if newest is (self.newer_gate() or self):  # Otherwise a reload has closed the gate that was asked.
                    if not isinstance(error, Problem | GuardError):
                        log.exception("An open stream could not be checked, and is ended")
                    return
            await asyncio.sleep(CONFIRM_SECONDS)

    async def confirm(self, call: Call, caller: Caller) -> Caller | None:
        """The caller of an open stream as of now, or None if its credential does not count at this gate."""
        return await self._authenticator.confirm(call, caller)

    @property
    def exchanges_tokens(self) -> bool:
        return self._token_exchange is not None

    async def _is_stranger(self, call: Call) -> bool:
        """No credential, or the cookie of a session that has ended. A bad token is refused, as on any route."""
        try:
            call.caller = (
                call.caller or self._authenticator.recall(call) or await self._authenticator.authenticate(call)
            )
        except (LoginRequired, MissingToken):
            call.credential, call.checked = "none", ""
        return call.caller is None

    async def _other_token(self, call: Call, caller: Caller, rule: Rule) -> headers.Headers:
        """What the upstream gets in place of the caller's access token, which stops here with its proof."""
        token = None
        try:
            if self._token_exchange:  # Also without `pass_token`: this is where a locked user is refused.
                call.checked += " trade"
                token = await self._token_exchange.exchange(caller, rule.service or OWN_AUDIENCE)
            elif rule.exchange_for and rule.pass_token:
                call.checked += " exchange"
                token = await given(self._provider_exchange).exchange(caller, rule.exchange_for)
        except ExchangeRefused as refusal:
            await self._authenticator.reject(call, refusal.code)
            raise
        if rule.pass_id_token:
            call.checked += " id_token"
            if (token := id_token_of(caller)) is None:
                detail = "This route needs a session, since it passes the ID token on (routes.pass_id_token)."
                raise Problem(403, "session_required", detail)
        elif not rule.pass_token:
            return []
        return [(b"authorization", as_authorization(given(token)))]


def enforce(call: Call, caller: Caller, rule: Rule) -> None:
    """`Rule.check`, noted for the hop report up to the check that fails."""
    try:
        rule.check(caller)
    except (GuardError, Problem) as refusal:
        failed = refusal.checked if isinstance(refusal, GuardError) else "email"
        call.checked += rule.checks.partition(failed)[0] + failed
        if isinstance(refusal, InsufficientUserAuthentication) and call.credential == "cookie":
            raise StepUpRequired(call, refusal) from None
        raise
    call.checked += rule.checks


def require(call: Call, caller: Caller, any_of: Collection[str]) -> None:
    if not any_of:
        raise MissingRole(any_of)
    enforce(call, caller, replace(SIGNED_IN, roles=frozenset(any_of)))
