"""The identity service's settings, from `TEAPOT_*` environment variables; `__` nests."""

from typing import Literal

from pydantic import Field, FilePath

from teapot_service.settings import IdentitySettings, ProviderSettings, Section, ServiceSettings, ValkeySettings


class KeycloakSettings(Section):
    """The service account through which users are read and changed."""

    client_id: str = "teapot-identity"
    """The client of that service account."""
    client_secret_file: FilePath
    """The file with that client's secret."""
    timeout_seconds: float = Field(8, gt=0, le=10)
    """How long a request to Keycloak may take."""


class GatewaySettings(Section):
    secret_file: FilePath
    """The file with the secret that the gateway has in `token_exchange.secret_file`."""
    client_id: str = "teapot-gateway-internal"
    """The gateway's client at Keycloak. Tokens of this client come with the session cookie, and so need no DPoP
    proof."""


class TradingServiceSettings(Section):
    """A service that calls others, and so exchanges its own internal token for theirs."""

    secret_file: FilePath
    audiences: frozenset[str] = Field(min_length=1)


class Settings(ServiceSettings):
    """Its administration is a resource like any other, reached with an internal token."""

    access: Literal["internal-token"] = "internal-token"
    """This service takes the settings of every service too. `TEAPOT_ACCESS` is always `internal-token` here."""
    identity: IdentitySettings
    """`TEAPOT_IDENTITY__URL` is this service's address as the others reach it. With replicas, give the address of a
    load balancer, unless the callers list the replicas: the gateway in `token_exchange.replicas`, and a service in
    `TEAPOT_IDENTITY__REPLICAS`. `teapot up --replicas` lists them."""
    valkey: ValkeySettings
    """`TEAPOT_VALKEY__URL` is required."""
    provider: ProviderSettings
    """`TEAPOT_PROVIDER__ISSUER` is required, and must be a Keycloak realm."""
    keycloak: KeycloakSettings
    """The service account through which the identity service reads and changes users."""
    gateway: GatewaySettings
    """How the identity service recognises the gateway."""
    services: dict[str, TradingServiceSettings] = Field(default_factory=dict)
    """The services that may exchange tokens, and for which audiences, as in `{"tea": {"secret_file": "tea.secret",
    "audiences": ["milk"]}}`."""
    keys_secret_file: FilePath
    """The file with the secret that encrypts the signing keys in the database."""
    key_rotation_hours: float = Field(24, ge=1)
    """How often the signing key is replaced."""
