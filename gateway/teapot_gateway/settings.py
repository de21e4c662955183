"""What a gateway's TOML file may say. `settings_file` reads one; docs/gateway-settings.md explains each key."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    IPvAnyNetwork,
    PositiveFloat,
    PositiveInt,
    ValidationInfo,
    model_validator,
)

from teapot_guard import DEFAULT_ALGORITHMS
from teapot_service.server import split_address

MIB = 1024 * 1024
OWN_PREFIXES = ("/auth", "/healthz", "/readyz", "/goodbye")


def _http_url(value: str) -> str:
    parts = urlsplit(value)
    plain = re.fullmatch(r"[!-~]+", value) and "@" not in parts.netloc and not (parts.query or parts.fragment)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or not plain:
        raise ValueError("must be an http:// or https:// address, without a user name, query or fragment")
    return value


def _origin(value: str) -> str:
    """Spell the origin as a browser does, since it is compared with the Origin header."""
    parts = urlsplit(_http_url(value))
    if parts.path not in ("", "/"):
        raise ValueError("must have no path, as in https://example.com")
    default_port = ":443" if parts.scheme == "https" else ":80"
    return f"{parts.scheme}://{parts.netloc.lower().removesuffix(default_port)}"


def _address(value: str) -> str:
    split_address(value)
    return value


def _path(value: str) -> str:
    if not re.fullmatch(r"/|(/(?!\.+(/|$))[\w.~@:+-]+)+/?", value, re.ASCII):
        raise ValueError("must be a plain path such as /api, without wildcards or escapes")
    return value


def _file(value: Path, info: ValidationInfo) -> Path:
    path = (info.context or {}).get("folder", Path()) / value.expanduser()
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    return Path(path)


def _roles(value: tuple[str, ...]) -> tuple[str, ...]:
    if not value:
        raise ValueError("an empty list could mean nobody or anybody; name a role, or leave the key out")
    if not all(re.fullmatch(r".+:.+", role) for role in value):
        raise ValueError("a role is written with its origin, as in realm:admin")
    return value


def _covers(prefix: str, path: str) -> bool:
    return f"{path}/".startswith(f"{prefix.rstrip('/')}/")


def _algorithms(value: tuple[str, ...]) -> tuple[str, ...]:
    if not value or not set(value) <= set(DEFAULT_ALGORITHMS):
        raise ValueError(f"must be among {', '.join(DEFAULT_ALGORITHMS)}")
    return value


def _one_or_many(value: object) -> object:
    return [value] if isinstance(value, str) else value


HttpUrl = Annotated[str, AfterValidator(_http_url)]
Origin = Annotated[str, AfterValidator(_origin)]
Address = Annotated[str, AfterValidator(_address)]
UrlPath = Annotated[str, AfterValidator(_path)]
File = Annotated[Path, AfterValidator(_file)]
Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")]
Text = Annotated[str, Field(min_length=1)]


class Table(BaseModel):
    # A misspelt key must stop the start: it may be the one that turns a check on.
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class TlsSettings(Table):
    certificate_file: File | None = None
    key_file: File | None = None
    ca_file: File | None = None  # trusted for the provider and the upstreams, in place of the system's roots

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if (self.certificate_file is None) != (self.key_file is None):
            raise ValueError("certificate_file and key_file go together")
        return self


class ValkeySettings(Table):
    url: Annotated[str, Field(pattern=r"^(valkeys?|rediss?|unix)://")]
    password_file: File | None = None


class ProviderSettings(Table):
    issuer: HttpUrl
    inner_url: HttpUrl | None = None
    audience: Text | None = None
    algorithms: Annotated[tuple[str, ...], AfterValidator(_algorithms)] = DEFAULT_ALGORITHMS
    leeway_seconds: Annotated[float, Field(ge=0, le=300)] = 5
    accept_stock_tokens: bool = False
    role_claims: dict[str, str] | None = None
    cache_size: Annotated[int, Field(ge=0)] = 10_000
    timeout_seconds: Annotated[float, Field(gt=0, le=60)] = 20


class ClientSettings(Table):
    """In mode `client`, the gateway's own registration. In mode `resource-server`, the page's: `id` and `scope`."""

    id: Text
    scope: str = "openid profile email"
    resource: str | None = None  # RFC 8707, for providers that pick the audience by it
    pushed_requests: bool = False  # RFC 9126
    secret_file: File | None = None
    private_key_file: File | None = None  # PEM
    key_id: str | None = None  # the assertion's `kid`; none is sent by default
    certificate_file: File | None = None  # PEM, certificate and key: mutual TLS


class LoginSettings(Table):
    key_file: File  # 32 or more random characters; the same on every replica
    cookie_name: Name | None = None  # teapot_<name> by default
    idle_seconds: PositiveInt = 30 * 60
    absolute_seconds: PositiveInt = 10 * 60 * 60
    refresh_margin: Annotated[float, Field(ge=0, le=0.9)] = 0.2
    starts_per_minute: PositiveInt = 300
    cache_size: Annotated[int, Field(ge=0)] = 10_000
    accept_bearer: bool = False


class TradeSettings(Table):
    url: HttpUrl
    secret_file: File


class ForwardAuthSettings(Table):
    secret_file: File


class LimitSettings(Table):
    max_in_flight: PositiveInt = 1024  # for each upstream
    connect_seconds: PositiveFloat = 2
    body_seconds: PositiveFloat = 10  # the longest pause in a request's body


class RouteSettings(Table):
    prefix: UrlPath
    upstream: Annotated[tuple[Origin, ...], BeforeValidator(_one_or_many)] = ()
    service: Name | None = None  # found in the registry unless `upstream` is given; the audience of inside tokens
    strip_prefix: bool = False
    public: bool = False
    public_paths: tuple[UrlPath, ...] = ()
    roles: Annotated[tuple[str, ...], BeforeValidator(_one_or_many), AfterValidator(_roles)] = ()
    pass_token: bool = True
    pass_identity: bool = False
    max_body_bytes: Annotated[int, Field(ge=0)] = MIB
    timeout_seconds: PositiveFloat = 30

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.upstream and not self.service:
            raise ValueError("needs upstream (an address) or service (a name in the registry)")
        if self.public and self.roles:
            raise ValueError("a public route cannot need roles")
        return self


class Settings(Table):
    mode: Literal["client", "resource-server", "none"]
    name: Name = "gateway"
    public_url: Origin
    listen: Address = "127.0.0.1:8080"
    metrics_listen: Address | None = None
    trusted_proxies: tuple[IPvAnyNetwork, ...] = ()
    allowed_origins: tuple[Origin, ...] = ()
    report_hops: bool = False
    log_requests: bool = True
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    tls: TlsSettings = TlsSettings()
    valkey: ValkeySettings | None = None
    provider: ProviderSettings | None = None
    client: ClientSettings | None = None
    login: LoginSettings | None = None
    trade: TradeSettings | None = None
    forward_auth: ForwardAuthSettings | None = None
    limits: LimitSettings = LimitSettings()
    routes: Annotated[tuple[RouteSettings, ...], Field(max_length=1000)] = ()
    demo: dict[str, Any] | None = None  # turns on the page and the greetings, and is handed to the page as it is

    @model_validator(mode="after")
    def _mode_has_its_parts(self) -> Self:
        needed = {"client": ("provider", "client", "login", "valkey"), "resource-server": ("provider",), "none": ()}
        for table in needed[self.mode]:
            if getattr(self, table) is None:
                raise ValueError(f'{table}: mode "{self.mode}" needs this table')
        checks_tokens = self.mode == "resource-server" or self.trade or (self.login and self.login.accept_bearer)
        if checks_tokens and self.provider and not self.provider.audience:
            raise ValueError("provider.audience: needed to check callers' tokens")
        if self.trade and self.mode != "client":
            raise ValueError('trade: needs mode "client"')
        if self.trade and self.forward_auth:
            raise ValueError("forward_auth: with [trade], a caller's token does not leave the gateway")
        if self.trade and self.login and self.login.accept_bearer:
            raise ValueError("login.accept_bearer: a trade needs proof of who holds the token, and a bearer has none")
        if self.mode == "client" and self.client:
            ways = (self.client.secret_file, self.client.private_key_file, self.client.certificate_file)
            if sum(way is not None for way in ways) != 1:
                raise ValueError("client: needs exactly one of secret_file, private_key_file and certificate_file")
            if "openid" not in self.client.scope.split():
                raise ValueError("client.scope: must hold openid")
        return self

    @model_validator(mode="after")
    def _routes_can_be_served(self) -> Self:
        seen = set()
        for number, route in enumerate(self.routes, 1):
            prefix = route.prefix.rstrip("/").lower()
            if prefix in seen:
                raise ValueError(f"routes[{number}].prefix: {route.prefix} is given twice")
            if any(_covers(own, prefix) for own in OWN_PREFIXES):
                raise ValueError(f"routes[{number}].prefix: {route.prefix} is the gateway's own")
            if not route.upstream and not self.valkey:
                raise ValueError(f"routes[{number}].service: the registry needs the table [valkey]")
            if self.trade and not route.service and route.pass_token and not route.public:
                raise ValueError(f"routes[{number}].service: needed as the audience of the inside token")
            for path in route.public_paths:
                owner = max((r.prefix for r in self.routes if _covers(r.prefix, path)), key=len, default=None)
                if owner != route.prefix:
                    reason = f"belongs to the route {owner}" if owner else f"is not under {route.prefix}"
                    raise ValueError(f"routes[{number}].public_paths: {path} {reason}")
            seen.add(prefix)
        return self
