"""Lets the process count and trace its calls to the provider. The guard itself depends on no library for that."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from teapot_guard.errors import GuardError, InvalidToken, ProviderUnavailable

Observer = Callable[[str], AbstractContextManager[object]]

# The names become labels of a metric, so they come from this list alone.
_OPERATIONS = {
    "authorization_code": "code",
    "client_credentials": "client_credentials",
    "discovery": "discovery",
    "introspection_endpoint": "introspection",
    "jwks_uri": "keys",
    "pushed_authorization_request_endpoint": "pushed_request",
    "refresh_token": "refresh",
    "revocation_endpoint": "revocation",
    "urn:ietf:params:oauth:grant-type:token-exchange": "token_exchange",
    "userinfo_endpoint": "userinfo",
}
OPERATIONS = (*_OPERATIONS.values(), "other")

_observer: Observer = nullcontext


def observe_with(observer: Observer) -> None:
    """`observer` gets one of `OPERATIONS`, and gives the context in which that call runs."""
    global _observer
    _observer = observer


def provider_call(endpoint: str, grant_type: str | None = None) -> AbstractContextManager[object]:
    """Surrounds one call. It has failed if `ProviderUnavailable` is raised: any other refusal is an answer."""
    return _observer(_OPERATIONS.get(grant_type or endpoint, "other"))


async def observed(endpoint: str, grant_type: str | None, sending: Awaitable[dict[str, Any]]) -> dict[str, Any]:
    """For a call that returns an OAuth error instead of raising it. The observer still hears of that error."""
    reply = None
    try:
        with provider_call(endpoint, grant_type):
            reply = await sending
            if error := reply.get("error"):
                about_client = error in ("invalid_client", "unauthorized_client")
                raise (ProviderUnavailable if about_client else InvalidToken)("The provider answered with an error.")
    except GuardError:
        if reply is None:
            raise
    return reply
