"""`routes.audience`: each route takes only the tokens that were issued for it.

One verifier knows all of the gateway's audiences, and caches claims. Which audience a request needs is decided here
each time, so neither that cache nor a session lets one route's token into another.
"""

from typing import Self

from teapot_gateway import tokens
from teapot_gateway.call import Call
from teapot_gateway.settings import ProviderSettings, Settings
from teapot_gateway.settings.file import given
from teapot_guard import Caller, Diagnosis, InvalidToken, Provider, RoleMapping
from teapot_guard.claims import listed
from teapot_guard.diagnosis import shown
from teapot_runtime.problems import Problem


def verifier(
    settings: Settings, provider: Provider, roles: RoleMapping, cache_size: int
) -> tokens.TokenVerifier | None:
    """For callers' tokens. It takes every route's audience, and so needs `Audiences` behind it."""
    wanted, client_id = given(settings.provider), settings.client.id if settings.client else None
    of_routes = [route.audience for route in settings.routes if route.audience]
    wanted = wanted.model_copy(update={"other_audiences": tuple(dict.fromkeys([*wanted.other_audiences, *of_routes]))})
    return tokens.verifier(provider, wanted, roles, cache_size, client_id)


class Audiences:
    def __init__(self, provider: ProviderSettings) -> None:
        self._claim = provider.audience_claim
        self._usual = (given(provider.audience), *provider.other_audiences)

    @classmethod
    def of(cls, settings: Settings) -> Self | None:
        """None if no route has an audience of its own: the verifier's check is then the whole one."""
        return cls(given(settings.provider)) if any(route.audience for route in settings.routes) else None

    def check(self, caller: Caller, audience: str | None) -> None:
        """Without an `audience`, the route takes those of `[provider]`."""
        found, accepted = caller.claims.get(self._claim), (audience,) if audience else self._usual
        if not any(name in accepted for name in listed(found)):
            finding = f"The token's {self._claim} is {shown(found)}; this route accepts: {shown([*accepted])}."
            why = Diagnosis("audience", finding, ("routes.audience",))
            raise InvalidToken("The token is meant for another audience.", checked="audience", diagnosis=why)

    def enforce(self, call: Call, caller: Caller, audience: str | None) -> None:
        try:
            self.check(caller, audience)
        except InvalidToken:
            call.checked = call.checked.partition(" audience")[0] + " audience"
            if call.credential == "cookie":  # A 401 would have the user sign in, and get the same kind of token.
                detail = "The session's access token is not meant for this route (routes.audience)."
                raise Problem(403, "wrong_audience", detail) from None
            raise
