"""Turns an OAuth 2 access token into a caller with roles. The public interface is exactly this module."""

from teapot_guard.caller import Caller, VerifiedClaims
from teapot_guard.dpop import MemoryReplayStore, ProofChecker, ReplayStore
from teapot_guard.errors import GuardError, InvalidProof, InvalidToken, MissingRole, MissingToken, ProviderUnavailable
from teapot_guard.guard import Guard
from teapot_guard.header import read_authorization
from teapot_guard.introspection import IntrospectionVerifier
from teapot_guard.jws import DEFAULT_ALGORITHMS, thumbprint
from teapot_guard.provider import Provider
from teapot_guard.roles import RoleMapping
from teapot_guard.verifier import JWTVerifier, Verifier

__all__ = [
    "DEFAULT_ALGORITHMS",
    "Caller",
    "Guard",
    "GuardError",
    "IntrospectionVerifier",
    "InvalidProof",
    "InvalidToken",
    "JWTVerifier",
    "MemoryReplayStore",
    "MissingRole",
    "MissingToken",
    "ProofChecker",
    "Provider",
    "ProviderUnavailable",
    "ReplayStore",
    "RoleMapping",
    "VerifiedClaims",
    "Verifier",
    "read_authorization",
    "thumbprint",
]
