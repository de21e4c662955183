"""Lets the process count and trace its calls to the provider. The guard itself depends on no library for that."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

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
