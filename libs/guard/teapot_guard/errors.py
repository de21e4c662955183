"""Every way in which the guard refuses a request. No message quotes the token."""

import json
from collections.abc import Iterable
from http import HTTPStatus

from teapot_guard.diagnosis import Diagnosis


class GuardError(Exception):
    """The base class of the guard's refusals. It holds the status, the error code and the challenge for the reply."""

    status = 401
    code = "unauthorized"
    #: The scheme that `challenge` names. It is "DPoP" if the caller used that, or must (RFC 9449 section 7.1).
    scheme = "Bearer"

    def __init__(self, detail: str, *, checked: str = "", diagnosis: Diagnosis | None = None) -> None:
        super().__init__(detail)
        self.detail = detail
        #: The checks that ran, space-separated; the last one failed.
        self.checked = checked
        #: For the log, where `detail` does not say enough. Never send it to the caller.
        self.diagnosis = diagnosis

    @property
    def challenge(self) -> str | None:
        """The value for `WWW-Authenticate` (RFC 6750 section 3)."""
        return None

    def as_response(self) -> tuple[bytes, int, dict[str, str]]:
        """Body, status and headers of a problem document (RFC 9457), in the order that Flask and Starlette take."""
        problem = {"type": "about:blank", "title": HTTPStatus(self.status).phrase, "status": self.status}
        headers = {"Content-Type": "application/problem+json"}
        if challenge := self.challenge:
            headers["WWW-Authenticate"] = challenge
        if self.status == HTTPStatus.SERVICE_UNAVAILABLE:
            headers["Retry-After"] = "1"
        return json.dumps(problem | {"code": self.code, "detail": self.detail}).encode(), self.status, headers


class MissingToken(GuardError):
    """The request has no access token."""

    code = "missing_token"

    def __init__(self, detail: str = "Send an access token in the Authorization header.") -> None:
        super().__init__(detail)

    @property
    def challenge(self) -> str:
        return self.scheme  # section 3.1: no error code when no credential was offered


class InvalidToken(GuardError):
    """The token is malformed, forged or expired, or is not meant for this service."""

    code = "invalid_token"

    @property
    def challenge(self) -> str:
        return f'{self.scheme} error="invalid_token", error_description="{_quotable(self.detail)}"'


class InvalidProof(InvalidToken):
    """The DPoP proof is missing, malformed, used already, or does not fit the request or the token (RFC 9449)."""

    code = "invalid_dpop_proof"

    def __init__(self, detail: str) -> None:
        super().__init__(detail, checked="proof")

    @property
    def challenge(self) -> str:
        return f'DPoP error="invalid_dpop_proof", error_description="{_quotable(self.detail)}"'


class MissingRole(GuardError):
    """The caller has none of `roles`."""

    status = 403
    code = "missing_role"

    def __init__(self, roles: Iterable[str]) -> None:
        self.roles = tuple(sorted(roles))
        super().__init__(f"This needs one of: {', '.join(self.roles)}.", checked="role")

    @property
    def challenge(self) -> str:
        return f'{self.scheme} error="insufficient_scope", error_description="{_quotable(self.detail)}"'


class InsufficientScope(GuardError):
    """The token lacks a scope (RFC 6750 section 3.1).

    `scopes` lists every scope that the request needs, so that the client can ask for a token with all of them.
    """

    status = 403
    code = "insufficient_scope"

    def __init__(self, scopes: Iterable[str]) -> None:
        self.scopes = tuple(sorted(scopes))
        super().__init__(f"This needs the scope {' '.join(self.scopes)}.", checked="scope")

    @property
    def challenge(self) -> str:
        description, scope = _quotable(self.detail), _quotable(" ".join(self.scopes), 4096)
        return f'{self.scheme} error="insufficient_scope", error_description="{description}", scope="{scope}"'


class InsufficientUserAuthentication(GuardError):
    """The sign-in was too weak, or is too long ago. The challenge tells the client what to ask for (RFC 9470)."""

    code = "insufficient_user_authentication"

    def __init__(self, acr_values: Iterable[str] = (), max_age: int | None = None) -> None:
        self.acr_values = tuple(acr_values)
        self.max_age = max_age
        super().__init__("This needs a stronger or more recent sign-in.", checked="authentication")

    @property
    def challenge(self) -> str:
        challenge = f'{self.scheme} error="{self.code}", error_description="{self.detail}"'
        if self.acr_values:
            challenge += f', acr_values="{_quotable(" ".join(self.acr_values), 4096)}"'
        return challenge if self.max_age is None else f'{challenge}, max_age="{self.max_age}"'


class TokenRequestRefused(GuardError):
    """The provider refused this service a token for calling another service. `error` is the OAuth error code."""

    status = 502
    code = "token_request_refused"

    def __init__(self, error: str, *, diagnosis: Diagnosis | None = None) -> None:
        super().__init__("The identity provider refuses a token for the next service.", diagnosis=diagnosis)
        self.error = error


class ProviderUnavailable(GuardError):
    """The token could not be checked. It may be valid, so the caller should keep it and try again."""

    status = 503
    code = "provider_unavailable"

    def __init__(
        self, detail: str = "The identity provider cannot be reached.", *, diagnosis: Diagnosis | None = None
    ) -> None:
        super().__init__(detail, diagnosis=diagnosis)


def _quotable(text: str, limit: int = 300) -> str:
    """Keep to the characters that RFC 6750 allows, so that a role's name cannot end the header."""
    return "".join(c if " " <= c <= "~" and c not in '"\\' else "?" for c in text[:limit])
