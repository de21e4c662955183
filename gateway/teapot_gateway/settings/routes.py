"""The list `routes`: which upstream serves a request, and who may make it."""

import re
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, PositiveFloat, model_validator

from teapot_gateway.headers import can_be_kept
from teapot_gateway.settings.values import MIB, BaseUrl, File, Name, Size, Table, Text, UrlPath, covers, one_or_many

APP_DEFAULTS = {
    "pass_host": True,
    "lenient_paths": True,
    "max_body_bytes": 1024 * MIB,
    "max_message_bytes": 64 * MIB,
    "timeout_seconds": 3600,
}


def _not_empty(value: tuple[str, ...]) -> tuple[str, ...]:
    if not value:
        raise ValueError("an empty list could mean nobody or anybody; name one, or leave the key out")
    return value


def _roles(value: tuple[str, ...]) -> tuple[str, ...]:
    if not all(re.fullmatch(r".+:.+", role) for role in value):
        raise ValueError("a role is written with its origin, as in realm:admin")
    return value


def _scopes(value: tuple[str, ...]) -> tuple[str, ...]:
    if not all(re.fullmatch(r"[!#-\[\]-~]+", scope) for scope in value):  # RFC 6749 section 3.3
        raise ValueError('a scope has no space or quote; list several as ["orders.read", "orders.write"]')
    return value


def _domains(value: tuple[str, ...]) -> tuple[str, ...]:
    if not all(re.fullmatch(r"[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*", domain) for domain in value):
        raise ValueError("a domain is written as example.com, in ASCII, without @ or wildcards")
    return tuple(domain.lower() for domain in value)


def _methods(value: tuple[str, ...]) -> tuple[str, ...]:
    if not all(re.fullmatch(r"[A-Za-z][A-Za-z_-]*", method) for method in value):
        raise ValueError('must list HTTP methods, as in ["GET", "POST"]')
    return tuple(dict.fromkeys(method.upper() for method in value))


def _host(value: str) -> str:
    if not re.fullmatch(r"([\w.-]+|\[[0-9a-fA-F:]+\])(:\d{1,5})?", value, re.ASCII):
        raise ValueError("must be a host such as wiki.example.com, without a scheme, path or wildcard")
    return value.lower()


def _kept_header(name: str) -> str:
    if not re.fullmatch(r"[\w.-]+", name, re.ASCII):
        raise ValueError("must be a header's whole name, without wildcards")
    if not can_be_kept(name.lower().encode()):
        raise ValueError(f"{name} cannot be kept: the gateway writes it, or it would undo one of its checks")
    return name.lower()


Some = Annotated[tuple[str, ...], BeforeValidator(one_or_many), AfterValidator(_not_empty)]


class RouteSettings(Table):
    prefix: UrlPath
    host: Annotated[str, AfterValidator(_host)] | None = None
    methods: Annotated[Some, AfterValidator(_methods)] = ()
    upstream: Annotated[tuple[BaseUrl, ...], BeforeValidator(one_or_many)] = ()
    service: Name | None = None  # found in the registry unless `upstream` is given; the audience of internal tokens
    profile: Literal["api", "app"] = "api"
    strip_prefix: bool = False
    lenient_paths: bool = False
    public: bool = False
    public_paths: tuple[UrlPath, ...] = ()
    roles: Annotated[Some, AfterValidator(_roles)] = ()
    scopes: Annotated[Some, AfterValidator(_scopes)] = ()
    email_domains: Annotated[Some, AfterValidator(_domains)] = ()
    emails: Some = ()
    emails_file: File | None = None
    acr_values: Some = ()
    max_age_seconds: int | None = None
    audience: Text | None = None
    optional: bool = False
    rate_limit: str | None = None
    exchange_for: Text | None = None
    pass_id_token: bool = False
    pass_token: bool = True
    pass_identity: bool = False
    pass_host: bool = False
    keep_headers: Annotated[
        tuple[Annotated[str, AfterValidator(_kept_header)], ...], BeforeValidator(one_or_many), Field(max_length=64)
    ] = ()
    max_body_bytes: Size = MIB
    max_message_bytes: Size = MIB
    timeout_seconds: PositiveFloat = 30

    @property
    def base_path(self) -> str:
        return urlsplit(self.upstream[0]).path if self.upstream else ""

    @property
    def origins(self) -> tuple[str, ...]:
        return tuple(url.removesuffix(self.base_path) for url in self.upstream)

    def is_on(self, url: str) -> bool:
        """Whether the route is served at this one of the gateway's public addresses."""
        parts = urlsplit(url)
        name = parts.netloc.rpartition(":")[0] if parts.port else parts.netloc
        return self.host in (None, name, f"{name}:{parts.port or (443 if parts.scheme == 'https' else 80)}")

    @model_validator(mode="before")
    @classmethod
    def _defaults_that_follow_from_other_keys(cls, route: Any) -> Any:
        if not isinstance(route, dict):
            return route
        kept = one_or_many(route.get("keep_headers"))
        if isinstance(kept, list | tuple) and "authorization" in (str(name).lower() for name in kept):
            route = {"pass_token": False} | route
        return APP_DEFAULTS | route if route.get("profile") == "app" else route

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.upstream and not self.service:
            raise ValueError("needs upstream (an address) or service (a name in the registry)")
        if len({urlsplit(url).path for url in self.upstream}) > 1:
            raise ValueError("all addresses in upstream must have the same path")
        for key in ("roles", "scopes", "email_domains"):
            if self.public and getattr(self, key):
                raise ValueError(f"a public route cannot need {key}")
        if self.pass_token and "authorization" in self.keep_headers:
            raise ValueError("with pass_token the gateway writes Authorization, so keep_headers cannot name it")
        return self


def check_together(routes: dict[int, RouteSettings]) -> None:
    """The routes of one public address, by their numbers in the file, must leave no request with two of them."""
    spellings: dict[str, str] = {}
    taken: set[tuple[str, bool, str | None]] = set()
    for number, route in routes.items():
        prefix = route.prefix.rstrip("/")
        claims = {(prefix, route.host is None, method) for method in route.methods or [None]}
        if spellings.setdefault(prefix.lower(), prefix) != prefix or claims & taken:
            raise ValueError(f"routes[{number}].prefix: {route.prefix} is given twice for the same host and methods")
        taken |= claims
        for path in route.public_paths:
            owner = max((r.prefix for r in routes.values() if covers(r.prefix, path)), key=len, default=None)
            if owner is None or owner.rstrip("/") != prefix:
                reason = f"belongs to the route {owner}" if owner else f"is not under {route.prefix}"
                raise ValueError(f"routes[{number}].public_paths: {path} {reason}")
