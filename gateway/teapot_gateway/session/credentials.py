"""How the gateway proves to the provider that it is the client: a secret, a signed assertion, or a certificate."""

from collections.abc import Mapping
from typing import Any

from teapot_gateway.settings import ClientSettings, _fapi2
from teapot_gateway.settings.file import naming
from teapot_guard._client import ClientAuthentication
from teapot_runtime.files import read_secret


class Credentials:
    def __init__(self, settings: ClientSettings, issuer: str) -> None:
        self._settings = settings
        self._authentication = None  # A certificate is shown in the TLS handshake.
        if settings.secret_file:
            with naming("client.secret_file"):
                secret = read_secret(settings.secret_file)
                self._authentication = ClientAuthentication(
                    issuer, settings.id, client_secret=secret, auth_method=settings.auth_method
                )
        elif settings.private_key_file:
            with naming("client.private_key_file"):
                self._authentication = _by_key(settings, issuer, read_secret(settings.private_key_file))

    @property
    def settings(self) -> tuple[str, ...]:
        """Where to look when the provider refuses the client."""
        if self._settings.secret_file:
            return "client.id", "client.secret_file", "client.auth_method"
        if self._settings.private_key_file:
            return "client.id", "client.private_key_file", "client.key_id", "client.assertion_audience"
        return "client.id", "client.certificate_file"

    def added_to(
        self, form: dict[str, str], metadata: Mapping[str, Any]
    ) -> tuple[dict[str, str], tuple[str, str] | None]:
        """The form to send, and the name and password for HTTP Basic if that is the way."""
        if self._authentication is None:
            return form | {"client_id": self._settings.id}, None
        fields, basic = self._authentication.for_request("token_endpoint", metadata)
        return form | fields, basic


def _by_key(settings: ClientSettings, issuer: str, pem: str) -> ClientAuthentication:
    made = ClientAuthentication(
        issuer,
        settings.id,
        private_key=pem,
        key_id=settings.key_id,
        assertion_audience=settings.assertion_audience,
        rsa_algorithm="PS256" if settings.profile else "RS256",
    )
    is_short = made.algorithm == "PS256" and getattr(made.key, "key_size", 0) < _fapi2.MIN_RSA_BITS
    if settings.profile and (is_short or made.algorithm not in _fapi2.ALGORITHMS):
        raise ValueError(f"{_fapi2.PROFILE} needs P-256, Ed25519, or RSA with at least {_fapi2.MIN_RSA_BITS} bits")
    return made
