"""Settings that the services share, read from `TEAPOT_*` environment variables; `__` nests."""

import json
import os
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from types import UnionType
from typing import Annotated, Literal, Self, TypeVar, Union, get_args, get_origin
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    FilePath,
    IPvAnyNetwork,
    ValidationError,
    model_validator,
)
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails
from pydantic_settings import BaseSettings, SettingsConfigDict

import teapot_guard
from teapot_guard import ClaimOptions, RoleMapping
from teapot_runtime._service_links import is_service_link
from teapot_runtime.server import split_address

PREFIX = "TEAPOT_"
_VALKEY_SCHEMES = ("valkey", "valkeys", "redis", "rediss")
_FOR_OTHER_PROGRAMS = ("TEAPOT_DATA_DIR", "TEAPOT_CACHE_DIR", "TEAPOT_TEST_", "TEAPOT_GATEWAY_")


def _address(value: str) -> str:
    split_address(value)
    return value


def _url(*schemes: str) -> AfterValidator:
    def check(value: str) -> str:
        parts = urlsplit(value)
        if parts.scheme not in schemes or not (parts.netloc or parts.scheme == "unix"):
            raise ValueError(f"must be a URL that begins with {' or '.join(f'{scheme}://' for scheme in schemes)}")
        return value

    return AfterValidator(check)


def _role_claims(claims: dict[str, str]) -> dict[str, str]:
    RoleMapping(claims)
    return claims


Address = Annotated[str, AfterValidator(_address)]
HttpUrl = Annotated[str, _url("http", "https")]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class TLSSettings(Section):
    certificate_file: FilePath | None = None
    """The certificate chain with which the service serves HTTPS, in PEM form. Without it, the service serves plain
    HTTP."""
    key_file: FilePath | None = None
    """The private key of that certificate."""
    ca_file: FilePath | None = None
    """The certificate authorities to trust for the provider and other services, in PEM form. The default is the
    system's roots."""

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        if (self.certificate_file is None) != (self.key_file is None):
            raise ValueError("CERTIFICATE_FILE and KEY_FILE go together")
        return self


class MongoDBSettings(Section):
    url: Annotated[str, _url("mongodb", "mongodb+srv")] = Field(repr=False)
    """The connection string, which also holds any TLS options."""
    database: str = Field(pattern=r"^[A-Za-z0-9_-]{1,63}$")
    """The name of this service's own database."""
    username: str | None = None
    """The user as which the service connects."""
    password_file: FilePath | None = None
    """The file with that user's password."""
    timeout_seconds: float = Field(3, gt=0, le=60)
    """How long one operation may take, including the wait for a connection."""


class ValkeySettings(Section):
    url: Annotated[str, _url(*_VALKEY_SCHEMES, "unix", *(f"{each}+sentinel" for each in _VALKEY_SCHEMES))] = Field(
        repr=False
    )
    """The server's address, such as `valkey://HOST:6379`."""
    password_file: FilePath | None = None
    """The file with the password for Valkey."""
    ca_file: FilePath | None = None
    """The certificate authorities to trust for `valkeys://`, in PEM form. The default is the system's roots."""


class ProviderSettings(teapot_guard.ProviderSettings, Section):
    """The guard's settings, with the demo's audience, and with lists as a variable's JSON gives them."""

    audience: str = Field("teapot-api", min_length=1)
    """The name of this API, which must be in an access token's `aud`."""
    other_issuers: list[str] = Field([])
    """Further accepted values of `iss`, each in full. Their tokens must be signed with the same keys."""
    other_audiences: list[str] = Field([])
    """Further names of the same API."""
    access_token_types: list[str] = Field(["at+jwt"])
    """The accepted values of an access token's header `typ`, which [keep ID tokens
    out](providers.md#keeping-id-tokens-out). `"none"` accepts a header without one."""
    role_claims: Annotated[dict[str, str], AfterValidator(_role_claims)] | None = None
    """Maps each namespace of roles to a claim's path, as in `{"realm": "groups"}`. The default fits Keycloak."""
    docs_client_id: str | None = None
    """The public client with which the page at `/docs` signs users in. Without it, they paste a token there."""

    @property
    def claim_options(self) -> ClaimOptions:
        return {**super().claim_options, "client_id_of_sign_in": self.docs_client_id}

    @model_validator(mode="after")
    def _separators_fit(self) -> Self:
        RoleMapping(self.role_claims, self.role_separators)
        return self


class IntrospectionSettings(teapot_guard.IntrospectionSettings, Section):
    client_id: str = "teapot-api"
    """The id of the client that asks the provider about tokens."""
    client_secret_file: FilePath
    """The file with that client's secret."""


class IdentitySettings(Section):
    url: HttpUrl
    """The address of the identity service, which is also the issuer of internal tokens."""
    replicas: list[HttpUrl] = []
    """The addresses of its replicas. They are called in turn, in place of the address above, for token exchange and for
    keys."""
    secret_file: FilePath | None = None
    """The file with this service's secret at the identity service. Only a service that calls others needs one, because
    it exchanges tokens."""
    exchange_cache_size: int = Field(30_000, ge=0)
    """How many internal tokens are kept for calls to other services. With 0, each call causes an exchange."""
    cache_size: int = Field(10_000, ge=0)
    """How many verified internal tokens of callers are kept in memory."""


class TokenExchangeSettings(Section):
    """With these, the provider exchanges the caller's token before a call to another service (RFC 8693)."""

    client_id: str = Field(min_length=1)
    """This service's client at the provider."""
    client_secret_file: FilePath
    """The file with that client's secret."""
    audience_prefix: str = ""
    """The audience of a called service is this prefix followed by its name. With `teapot-`, milk's audience is
    `teapot-milk`."""
    cache_size: int = Field(10_000, ge=0)
    """How many exchanged tokens are kept for each called service. With 0, each call causes an exchange."""


class PolicySettings(Section):
    files: list[Path] = []
    """Policy files to use in place of the built-in ones of the kitchen and the books."""
    location: str = "kitchen"
    """The value of `environment.location` in policy rules."""
    trusted_proxies: list[IPvAnyNetwork] = []
    """The addresses or networks of proxies whose header `X-Teapot-Location` replaces that value."""


class OPASettings(Section):
    url: HttpUrl
    """OPA's address."""
    secret_file: FilePath
    """The file with a secret that the service, its Envoy and OPA share."""
    gate: str | None = Field(None, pattern=r"^[a-z][a-z0-9_]{0,62}$")
    """The name of the [gate](policy-configurations.md#how-a-request-goes-in-opa) that the service's Envoy asks in OPA.
    Give Envoy the same name with `--gate`. Instances whose settings differ need different names."""
    timeout_seconds: float = Field(2, gt=0, le=60)
    """How long the service waits for a decision. Give its Envoy the same time with `--opa-seconds`. OPA works on all
    requests of a burst at once, so on a slow machine they reach this limit together, and get 503."""


class ProcessSettings(BaseSettings):
    """What any service needs in order to run."""

    model_config = SettingsConfigDict(env_prefix=PREFIX, env_nested_delimiter="__", env_ignore_empty=True, frozen=True)

    listen: Address = "127.0.0.1:8000"
    """The host and port on which the service listens. Under another ASGI server, this only gives the default of
    `TEAPOT_ADVERTISE_URL`."""
    metrics_listen: Address | None = None
    """The host and port at which Prometheus finds the metrics. Keep it private. Without it, no metrics are served."""
    configuration: str = Field("", pattern=r"^[\w.-]*$")
    """The namespace in Valkey. An instance finds only the instances in its own namespace."""
    advertise_url: HttpUrl | None = None
    """The URL under which this instance registers. By default it follows from `TEAPOT_LISTEN`, so set it if the service
    listens on `0.0.0.0`."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """The least severe level that is logged: `debug`, `info`, `warning` or `error`."""
    log_requests: bool = True
    """Write one log line for each request."""
    report_hops: bool = False
    """Tell callers in the header `Server-Timing` what was checked, and how long it took."""
    max_requests: int = Field(256, ge=1)
    """How many requests are served at once. One caller [can take three quarters](limits.md#how-a-limit-is-shared) of
    them. Further requests get 503."""
    tls: TLSSettings = TLSSettings()
    """The service's own certificate, and the certificate authorities that it trusts."""
    mongodb: MongoDBSettings
    """The service's database. Every write waits for the journal. For a replica set, name `replicaSet` or several hosts
    in the URL, or use `mongodb+srv://`. Writes and reads then wait for a majority, so a failover loses nothing. Never
    give a single MongoDB 8.0 the option `w=majority`, because it can then lose its last acknowledged write in a
    crash."""
    valkey: ValkeySettings | None = None
    """With these, the instance registers in Valkey and finds other services there. `internal-token` needs them."""

    @property
    def own_url(self) -> str:
        """Where callers reach this instance."""
        return self.advertise_url or f"{'https' if self.tls.certificate_file else 'http'}://{self.listen}"


_SECTIONS_NEEDED = {
    "jwt": {"provider": "ISSUER"},
    "introspection": {"provider": "ISSUER", "introspection": "CLIENT_SECRET_FILE"},
    "internal-token": {"identity": "URL", "valkey": "URL"},
    "policy": {"provider": "ISSUER"},
    "opa": {"provider": "ISSUER", "opa": "URL"},
}


class ServiceSettings(ProcessSettings):
    """A resource service. `access` has no default, so security is never off by omission."""

    access: Literal["none", "jwt", "introspection", "internal-token", "policy", "opa"]
    """How the service decides who may call it. See [Access](service-settings.md#access)."""
    require_scopes: bool = False
    """Also refuse a token that has none of the service's [scopes](providers.md#scopes)."""
    dpop: Literal["off", "optional", "required"] = "off"
    """With `optional`, callers may bring [tokens that are bound to a
    key](gateway.md#tokens-that-are-bound-to-a-key-dpop). With `required`, they must. This is not for `internal-token`,
    where the gateway checks the proof."""
    public_urls: list[HttpUrl] = []
    """The gateways' addresses. A caller's DPoP proof must name one of them, or this instance."""
    provider: ProviderSettings | None = None
    """The identity provider, and which of its tokens are accepted. In `opa`, Envoy takes the address of the signing
    keys from its own option `--keys-url`."""
    introspection: IntrospectionSettings | None = None
    """How the service asks the provider about each access token (RFC 7662). See [opaque
    tokens](providers.md#opaque-tokens)."""
    identity: IdentitySettings | None = None
    """How the service reaches the [identity service](identity.md), for `internal-token`."""
    token_exchange: TokenExchangeSettings | None = None
    """With these, the service [exchanges the caller's token](route-rules.md#token-exchange) at the provider before it
    calls another service (RFC 8693). Without them, it relays the token."""
    policy: PolicySettings = PolicySettings()
    """The [policy rules](policy-configurations.md) of `policy` and `opa`."""
    opa: OPASettings | None = None
    """How the service reaches OPA, for `opa`."""

    @model_validator(mode="after")
    def _has_what_access_needs(self) -> Self:
        for section, field in _SECTIONS_NEEDED.get(self.access, {}).items():
            if getattr(self, section) is None:
                raise ValueError(f"{PREFIX}{section.upper()}__{field} is required when {PREFIX}ACCESS is {self.access}")
        if self.token_exchange and self.access in ("none", "internal-token"):
            raise ValueError(f"{PREFIX}TOKEN_EXCHANGE__CLIENT_ID cannot be used when {PREFIX}ACCESS is {self.access}")
        return self


S = TypeVar("S", bound=BaseSettings)


def variables(model: type[BaseModel], prefix: str = PREFIX) -> Iterator[tuple[str, FieldInfo]]:
    """Each setting, by the name of its environment variable."""
    for name, field in model.model_fields.items():
        section = next((kind for kind in _types(field) if issubclass(kind, BaseModel)), None)
        yield from variables(section, f"{prefix}{name.upper()}__") if section else [(prefix + name.upper(), field)]


def load(kind: type[S]) -> S:
    """Read the environment, or stop the process with the name of each setting that is unknown, missing or wrong."""
    known = dict(variables(kind))
    faults = list(_unreadable(known))
    if not faults:
        try:
            return kind()
        except ValidationError as error:
            faults = [fault for cause in error.errors() for fault in _describe(cause, known)]
    raise SystemExit("\n".join(faults))


def _types(field: FieldInfo) -> list[type]:
    annotation = field.annotation
    choices = list(get_args(annotation)) if get_origin(annotation) in (Union, UnionType) else [annotation]
    choices = [get_args(choice)[0] if get_origin(choice) is Annotated else choice for choice in choices]
    return [kind for choice in choices if isinstance(kind := get_origin(choice) or choice, type)]


def _unreadable(known: Mapping[str, FieldInfo]) -> Iterator[str]:
    """pydantic ignores a variable that it does not know, and does not name one that holds bad JSON."""
    for name, value in sorted(os.environ.items()):
        if not name.upper().startswith(PREFIX) or name.startswith(_FOR_OTHER_PROGRAMS) or is_service_link(name, value):
            continue
        field, table = known.get(name.upper()), known.get(name.upper().rpartition("__")[0])
        if table and dict in _types(table):  # One key of a table.
            continue
        if field is None:
            close = get_close_matches(name.upper(), known, n=1, cutoff=0.85)
            yield f"{name}: there is no such setting" + (f"; did you mean {close[0]}?" if close else "")
        elif value and {list, tuple, dict} & set(_types(field)):
            try:
                json.loads(value)
            except ValueError:
                yield f'{name}: write it as JSON, such as ["a", "b"] or {{"a": "b"}}'


def _describe(cause: ErrorDetails, known: Mapping[str, FieldInfo]) -> list[str]:
    reason = cause["msg"].removeprefix("Value error, ")
    if not cause["loc"]:
        return [reason]
    name = PREFIX + "__".join(part for part in cause["loc"] if isinstance(part, str)).upper()
    lacking = [each for each, field in known.items() if each.startswith(f"{name}__") and field.is_required()]
    return [f"{each}: {reason}" for each in (lacking if cause["type"] == "missing" and lacking else [name])]
