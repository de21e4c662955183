"""Turns an OAuth 2 access token into a caller, and gets tokens to call other services.

The public interface is exactly the `__all__` of this module and of `teapot_guard.testing`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from teapot_guard.caller import Caller, VerifiedClaims
from teapot_guard.claims import ClaimOptions
from teapot_guard.diagnosis import Diagnosis
from teapot_guard.errors import (
    GuardError,
    InsufficientScope,
    InsufficientUserAuthentication,
    InvalidProof,
    InvalidToken,
    MissingRole,
    MissingToken,
    ProviderUnavailable,
    TokenRequestRefused,
)
from teapot_guard.header import read_authorization, read_bearer_token, read_bound_authorization
from teapot_guard.roles import RoleMapping
from teapot_guard.scopes import scope_names

if TYPE_CHECKING:
    from teapot_guard._asgi import GuardMiddleware
    from teapot_guard._auth import ClientCredentials, TokenExchange, TokenRelay
    from teapot_guard._authenticator import RequestAuthenticator
    from teapot_guard._settings import IntrospectionSettings, ProviderSettings
    from teapot_guard.dpop import MemoryReplayStore, ProofChecker, ReplayStore
    from teapot_guard.guard import Guard, Requirement
    from teapot_guard.introspection import IntrospectionVerifier
    from teapot_guard.jws import DEFAULT_ALGORITHMS, MAX_TOKEN_LENGTH, thumbprint
    from teapot_guard.provider import Provider
    from teapot_guard.verifier import JWTVerifier, Verifier
else:
    # Loaded on first use: a small device that only reads the header should not hold FastAPI and httpx in memory.
    _ON_FIRST_USE = {
        "_asgi": "GuardMiddleware",
        "_auth": "ClientCredentials TokenExchange TokenRelay",
        "_authenticator": "RequestAuthenticator",
        "_settings": "IntrospectionSettings ProviderSettings",
        "dpop": "MemoryReplayStore ProofChecker ReplayStore",
        "guard": "Guard Requirement",
        "introspection": "IntrospectionVerifier",
        "jws": "DEFAULT_ALGORITHMS MAX_TOKEN_LENGTH thumbprint",
        "provider": "Provider",
        "verifier": "JWTVerifier Verifier",
        **dict.fromkeys(["cache", "jwks", "keys", "reaching", "untyped"], ""),
    }

    def __getattr__(name):
        for module, names in _ON_FIRST_USE.items():
            if name == module:
                return import_module(f"{__name__}.{module}")
            if name in names.split():
                return globals().setdefault(name, getattr(import_module(f"{__name__}.{module}"), name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return sorted({*globals(), *__all__})


__version__ = "0.3.0"

__all__ = [
    "DEFAULT_ALGORITHMS",
    "MAX_TOKEN_LENGTH",
    "Caller",
    "ClaimOptions",
    "ClientCredentials",
    "Diagnosis",
    "Guard",
    "GuardError",
    "GuardMiddleware",
    "InsufficientScope",
    "InsufficientUserAuthentication",
    "IntrospectionSettings",
    "IntrospectionVerifier",
    "InvalidProof",
    "InvalidToken",
    "JWTVerifier",
    "MemoryReplayStore",
    "MissingRole",
    "MissingToken",
    "ProofChecker",
    "Provider",
    "ProviderSettings",
    "ProviderUnavailable",
    "ReplayStore",
    "RequestAuthenticator",
    "Requirement",
    "RoleMapping",
    "TokenExchange",
    "TokenRelay",
    "TokenRequestRefused",
    "VerifiedClaims",
    "Verifier",
    "read_authorization",
    "read_bearer_token",
    "read_bound_authorization",
    "scope_names",
    "thumbprint",
]
