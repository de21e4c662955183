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
    key_file: FilePath | None = None
    ca_file: FilePath | None = None

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        if (self.certificate_file is None) != (self.key_file is None):
            raise ValueError("CERTIFICATE_FILE and KEY_FILE go together")
        return self


class MongoDBSettings(Section):
    url: Annotated[str, _url("mongodb", "mongodb+srv")] = Field(repr=False)
    database: str = Field(pattern=r"^[A-Za-z0-9_-]{1,63}$")
    username: str | None = None
    password_file: FilePath | None = None
    timeout_seconds: float = Field(3, gt=0, le=60)


class ValkeySettings(Section):
    url: Annotated[str, _url(*_VALKEY_SCHEMES, "unix", *(f"{each}+sentinel" for each in _VALKEY_SCHEMES))] = Field(
        repr=False
    )
    password_file: FilePath | None = None
    ca_file: FilePath | None = None


class ProviderSettings(teapot_guard.ProviderSettings, Section):
    """The guard's settings, with the demo's audience, and with lists as a variable's JSON gives them."""

    audience: str = Field("teapot-api", min_length=1)
    other_issuers: list[str] = Field([])
    other_audiences: list[str] = Field([])
    access_token_types: list[str] = Field(["at+jwt"])
    role_claims: Annotated[dict[str, str], AfterValidator(_role_claims)] | None = None
    docs_client_id: str | None = None

    @property
    def claim_options(self) -> ClaimOptions:
        return {**super().claim_options, "client_id_of_sign_in": self.docs_client_id}

    @model_validator(mode="after")
    def _separators_fit(self) -> Self:
        RoleMapping(self.role_claims, self.role_separators)
        return self


class IntrospectionSettings(teapot_guard.IntrospectionSettings, Section):
    client_id: str = "teapot-api"
    client_secret_file: FilePath


class IdentitySettings(Section):
    url: HttpUrl  # Also the issuer of internal tokens.
    replicas: list[HttpUrl] = []  # Called in turn, in place of `url`.
    secret_file: FilePath | None = None  # For a service that calls others, and so exchanges tokens.
    exchange_cache_size: int = Field(30_000, ge=0)
    cache_size: int = Field(10_000, ge=0)


class TokenExchangeSettings(Section):
    """With these, the provider exchanges the caller's token before a call to another service (RFC 8693)."""

    client_id: str = Field(min_length=1)
    client_secret_file: FilePath
    audience_prefix: str = ""  # The audience of a service is this, and then its name.
    cache_size: int = Field(10_000, ge=0)


class PolicySettings(Section):
    files: list[Path] = []  # In place of the kitchen's and the service's own.
    location: str = "kitchen"
    trusted_proxies: list[IPvAnyNetwork] = []  # Whose X-Teapot-Location header replaces `location`.


class OPASettings(Section):
    url: HttpUrl
    secret_file: FilePath  # Shared by the service, its Envoy and OPA.
    gate: str | None = Field(None, pattern=r"^[a-z][a-z0-9_]{0,62}$")  # What its Envoy asks in OPA.
    timeout_seconds: float = Field(2, gt=0, le=60)


class ProcessSettings(BaseSettings):
    """What any service needs in order to run."""

    model_config = SettingsConfigDict(env_prefix=PREFIX, env_nested_delimiter="__", env_ignore_empty=True, frozen=True)

    listen: Address = "127.0.0.1:8000"
    metrics_listen: Address | None = None
    configuration: str = Field("", pattern=r"^[\w.-]*$")
    advertise_url: HttpUrl | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_requests: bool = True
    report_hops: bool = False
    max_requests: int = Field(256, ge=1)
    tls: TLSSettings = TLSSettings()
    mongodb: MongoDBSettings
    valkey: ValkeySettings | None = None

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
    require_scopes: bool = False  # Refuse a token that has none of the service's scopes, too.
    dpop: Literal["off", "optional", "required"] = "off"
    public_urls: list[HttpUrl] = []  # The gateways' addresses, which a caller's DPoP proof names.
    provider: ProviderSettings | None = None
    introspection: IntrospectionSettings | None = None
    identity: IdentitySettings | None = None
    token_exchange: TokenExchangeSettings | None = None
    policy: PolicySettings = PolicySettings()
    opa: OPASettings | None = None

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
