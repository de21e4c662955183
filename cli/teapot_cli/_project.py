"""The project file: accounts, services and requests. docs/projects.md explains each key."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import unquote

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    JsonValue,
    ValidationError,
    model_validator,
)

from teapot_cli import _toml
from teapot_cli._placeholders import SECRET_NAME, fill_some, placeholders
from teapot_cli.errors import TeapotError

KITCHEN = Path(__file__).resolve().with_name("kitchen.toml")
DEMO_REALM = "teapot"
_PLAIN = r"[\w.~@:+-]"
PLAIN_PATH = rf"/|(/(?!\.+(/|$)){_PLAIN}+)+/?"  # what the gateway takes as a route's prefix
GATEWAYS_OWN = ("/auth", "/healthz", "/readyz", "/goodbye")
# Teapot's own processes and the stores' administrators, whose logs, passwords and users a service would share.
_TAKEN_NAMES = r"gateway|identity|opa|keycloak|valkey|mongodb|realm|root|admin|default|.*-(\d+|envoy)"
_TAKEN_CLIENTS = (
    r"teapot-(api|page|admin|identity|gateway.*)|account|(account|security-admin)-console|admin-cli|broker"
    r"|realm-management"
)
# A client's secret is a file of the audience's name, so the service would be handed one of these.
_TAKEN_SECRETS = (
    r"keycloak-admin|supervisor|opa|valkey|login-key|inside-keys|mongodb-root|.*\.pem"
    r"|(valkey|mongodb|trade)-(gateway|identity)"
)
_PLACEHOLDERS = ("port", "issuer", "inner_issuer", "jwks_url", "audience", "service", "configuration", "python")


def covers(prefix: str, path: str) -> bool:
    """By whole segments, as at the gateway: /api covers /api/x, and not /apiary."""
    return f"{path}/".startswith(f"{prefix.rstrip('/')}/")


def _matching(pattern: str, otherwise: str) -> AfterValidator:
    def check(value: str) -> str:
        if not re.fullmatch(pattern, value, re.ASCII):
            raise ValueError(otherwise)
        return value

    return AfterValidator(check)


def _if(kind: type | tuple[type, ...], change: Callable[[Any], Any]) -> BeforeValidator:
    return BeforeValidator(lambda value: change(value) if isinstance(value, kind) else value)


def _not_one_string(_: str) -> None:
    raise ValueError('must be a list of words, such as ["node", "server.js"]; no shell reads it')


_ONE_OR_MANY = _if(str, lambda value: [value])
Name = Annotated[str, _matching(r"[a-z][a-z0-9_-]{0,29}", "a name has up to 30 of a-z, 0-9, _ and -, first a letter")]
Username = Annotated[
    str,
    _matching(r"(?=.{1,60}$)[a-z0-9]+([._-][a-z0-9]+)*", "an account's name has up to 60 of a-z, 0-9 and ._- between"),
]
Role = Annotated[str, _matching(r"\w[\w.:-]{0,99}", "a role has up to 100 of A-Z, a-z, 0-9 and _.:-")]
Roles = Annotated[tuple[Role, ...], _ONE_OR_MANY, Field(max_length=100)]
Prefix = Annotated[str, _matching(PLAIN_PATH, "must be a plain path such as /orders, without wildcards or escapes")]
Word = Annotated[str, _if((int, float), json.dumps), _matching(r"[^\0]*", "cannot hold the character NUL")]
Variable = Annotated[str, _matching(r"[A-Za-z_][\w.-]*", "a variable's name has A-Z, a-z, 0-9 and _")]
Target = Annotated[
    str,
    Field(max_length=2000),
    _matching(r"[^{}]*", "must be a path that can be called: write a value in place of each {parameter}"),
    _matching(r"/(?!/)[!\"$-\[\]-~]*", "must be a path such as /orders?page=2, with other characters percent-encoded"),
]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, populate_by_name=False, serialize_by_alias=True)


class Account(_Table):
    roles: Roles = ()
    may: str = Field("", max_length=200)  # in words, for `teapot up` and the SPA


class RouteOptions(_Table):
    """Those of the gateway's `routes` that a project may set."""

    public_paths: Annotated[tuple[Prefix, ...], _ONE_OR_MANY] | None = None
    lenient_paths: bool | None = None
    profile: Literal["api", "app"] | None = None
    pass_identity: bool | None = None
    max_body_bytes: int | str | None = None
    timeout_seconds: float | None = Field(None, gt=0)


class Service(_Table):
    command: Annotated[tuple[Word, ...], _if(str, _not_one_string), Field(max_length=200)] = ()
    module: Annotated[str, _matching(r"[A-Za-z_]\w*(\.\w+)*", "must name a Python module")] | None = None
    teapot_service: bool = False  # a command that reads TEAPOT_* settings, as every `module` does
    env: dict[Variable, Word] = Field({}, max_length=200)
    prefixes: Annotated[tuple[Prefix, ...], _ONE_OR_MANY] = Field((), alias="prefix", max_length=100)
    routes: dict[Prefix, RouteOptions] = {}
    checks_tokens: bool = False
    audience: Annotated[str, _matching(SECRET_NAME.pattern, "has up to 100 of A-Z, a-z, 0-9 and _.-")] | None = None
    calls: Annotated[tuple[Name, ...], _ONE_OR_MANY] = ()
    openapi: str | None = Field(None, min_length=1, max_length=2000)
    ready: Target | None = None
    start_seconds: float = Field(60, gt=0, le=600)

    @property
    def unmodified(self) -> bool:
        """It knows nothing of Teapot."""
        return not (self.module or self.teapot_service)

    @property
    def has_guard(self) -> bool:
        """It validates tokens and checks roles itself."""
        return self.checks_tokens or not self.unmodified

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if bool(self.command and self.command[0]) == bool(self.module):
            raise ValueError('needs either command, such as ["node", "server.js"], or module')
        for prefix, options in self.routes.items():
            if prefix not in self.prefixes:
                raise ValueError(f"routes: {prefix} is not in this service's prefix")
            if outside := [path for path in options.public_paths or () if not covers(prefix, path)]:
                raise ValueError(f"routes: {outside[0]} is not under {prefix}")
        return self


class Request(_Table):
    method: Annotated[Literal["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"], _if(str, str.upper)] = "GET"
    path: Target
    roles: Roles = ()  # any one of them
    public: bool = False
    prefix: Prefix | None = None  # where the gateway applies `roles` or `public`, if that is more than `path`
    name: str | None = Field(None, min_length=1, max_length=200)
    body: JsonValue = Field(None, alias="json")
    status: int | None = Field(None, ge=100, le=599)
    weight: int = Field(1, ge=0, le=1000)
    service: Name | None = None  # it goes straight there, and not through the gateway

    @property
    def label(self) -> str:
        return self.name or f"{self.method} {self.path}"

    @property
    def bare_path(self) -> str:
        """Without the query. The gateway's rules go by the decoded path, so what a prefix can hold is decoded."""

        def decoded(escape: re.Match[str]) -> str:
            return character if re.fullmatch(_PLAIN, character := unquote(escape[0]), re.ASCII) else escape[0]

        return re.sub("%..", decoded, self.path.partition("?")[0])

    def allows(self, account: Account | None) -> bool:
        """None is a caller without a credential."""
        return self.public or (account is not None and (not self.roles or bool({*self.roles} & {*account.roles})))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.public and self.roles:
            raise ValueError("a public request cannot need roles")
        if {".", ".."} & set(unquote(self.bare_path).split("/")):
            raise ValueError("path: cannot have a segment . or ..")
        try:
            json.dumps(self.body, allow_nan=False)
        except ValueError:
            raise ValueError("json: JSON has no nan and no inf") from None
        if self.prefix and not covers(self.prefix, self.bare_path):
            raise ValueError(f"path: is not under the prefix {self.prefix}")
        return self


class Project(_Table):
    file: Path  # absolute; not a key of the file
    name: Name
    demo: bool = False  # the kitchen: its gateways serve the SPA, and the shipped realm files make its accounts
    policy: Path | None = None  # as written; see `policy_file`
    accounts: dict[Username, Annotated[Account, _if((list, str), lambda roles: {"roles": roles})]] = Field(
        {}, max_length=100
    )
    services: dict[Name, Service] = Field(min_length=1, max_length=20)
    requests: tuple[Request, ...] = Field((), max_length=500)

    @property
    def folder(self) -> Path:
        return self.file.parent

    @property
    def policy_file(self) -> Path | None:
        return self.folder / self.policy if self.policy else None

    @property
    def roles(self) -> list[str]:
        given = {role for account in self.accounts.values() for role in account.roles}
        return sorted(given | {role for request in self.requests for role in request.roles})

    @property
    def needs_mongodb(self) -> bool:
        return not all(service.unmodified for service in self.services.values())

    @property
    def checks_tokens_regardless(self) -> bool:
        """One of its services wants a token even in the configuration `none`."""
        return any(service.unmodified and service.checks_tokens for service in self.services.values())

    def audience(self, service: str) -> str:
        """Also the id of that service's client at Keycloak, and the name of that client's secret."""
        return self.services[service].audience or f"{self.name}-{service}"

    def calls(self, service: str) -> list[str]:
        """The services that it says it calls, and those whose address it is given."""
        own = self.services[service]
        given = placeholders(fill_some([own.command, own.env], self.names(service)))
        return [name for name in self.services if name != service and (name in own.calls or f"url:{name}" in given)]

    def names(self, service: str | None = None) -> dict[str, str]:
        """The placeholders that the file alone decides."""
        names = {"project": self.name} | {f"audience:{name}": self.audience(name) for name in self.services}
        return names | ({"service": service, "audience": self.audience(service)} if service else {})

    def route_of(self, path: str) -> tuple[str, str] | None:
        """The prefix that the gateway picks for this path, and its service."""
        routes = [(prefix, name) for name, service in self.services.items() for prefix in service.prefixes]
        return max((route for route in routes if covers(route[0], path)), key=lambda it: len(it[0]), default=None)

    def service_of(self, request: Request) -> str:
        if request.service:
            return request.service
        if not (route := self.route_of(request.bare_path)):
            raise ValueError(f"no service's prefix covers {request.bare_path}")
        return route[1]

    @model_validator(mode="after")
    def _has_a_realm(self) -> Self:
        if self.name == "master":
            raise ValueError("name: master is Keycloak's own realm")
        if self.demo and self.name != DEMO_REALM:
            raise ValueError(f'demo: needs name = "{DEMO_REALM}", the realm that the SPA signs in at')
        return self

    @model_validator(mode="after")
    def _services_fit_together(self) -> Self:
        prefixes: set[str] = set()
        audiences: set[str] = set()
        for name, service in self.services.items():
            key, audience = f"services.{name}", self.audience(name)
            if re.fullmatch(_TAKEN_NAMES, name):
                raise ValueError(f"{key}: Teapot uses this name itself; choose another")
            if audience in audiences or re.fullmatch(_TAKEN_CLIENTS, audience):
                raise ValueError(f"{key}.audience: another client of the realm is called {audience}")
            if re.fullmatch(_TAKEN_SECRETS, audience):
                raise ValueError(f"{key}.audience: Teapot uses the name {audience} itself; choose another")
            audiences.add(audience)
            if twins := [it for it in self.services if it != name and it.replace("-", "_") == name.replace("-", "_")]:
                raise ValueError(f"{key}: OPA could not tell this name from {twins[0]}; choose another")
            for prefix in service.prefixes:
                _not_the_gateways(f"{key}.prefix", prefix)
                if (plain := prefix.rstrip("/").lower()) in prefixes:
                    raise ValueError(f"{key}.prefix: {prefix} is given twice")
                prefixes.add(plain)
            if unknown := [callee for callee in service.calls if callee not in self.services]:
                raise ValueError(f"{key}.calls: there is no service {unknown[0]}")
            self._check_placeholders(name, f"{key}.command", service.command)
            for variable, value in service.env.items():
                self._check_placeholders(name, f"{key}.env.{variable}", value)
        if not prefixes:
            raise ValueError('services: one of them needs a prefix, such as prefix = "/", or the gateway has no route')
        return self

    def _check_placeholders(self, service: str, key: str, value: object) -> None:
        known = [*_PLACEHOLDERS, *(f"url:{name}" for name in ("gateway", *self.services))]
        for name in placeholders(fill_some(value, self.names(service))):
            if name not in known and not re.fullmatch(f"secret:{SECRET_NAME.pattern}", name, re.ASCII):
                raise ValueError(
                    f"{key}: there is no placeholder ${{{name}}}. There are: {', '.join(known)}, audience:SERVICE "
                    "and secret:NAME. Write $${ for a plain ${."
                )

    @model_validator(mode="after")
    def _requests_have_services(self) -> Self:
        for number, request in enumerate(self.requests, 1):
            key = f"requests[{number}]"
            if request.service:
                if request.service not in self.services:
                    raise ValueError(f"{key}.service: there is no service {request.service}")
                own = self.services[request.service]
                if request.roles and own.prefixes and not own.has_guard:
                    raise ValueError(f"{key}.service: leave it out, or nobody would enforce this request's roles")
                continue
            _not_the_gateways(f"{key}.path", request.bare_path)
            if not (route := self.route_of(request.bare_path)):
                raise ValueError(f"{key}.path: no service's prefix covers {request.bare_path}")
            if request.prefix and not covers(route[0], request.prefix):
                raise ValueError(f"{key}.prefix: must be {route[0]}, its service's prefix, or a path below that")
        return self


def _not_the_gateways(key: str, path: str) -> None:
    if own := next((own for own in GATEWAYS_OWN if covers(own, path.lower())), None):
        raise ValueError(f"{key}: the gateway answers {own} itself")


def read_project(file: Path | str) -> Project:
    """Raises a `TeapotError` that names each mistake's key."""
    document = _toml.read(path := Path(file).expanduser())
    if "file" in document:
        raise TeapotError(f"{path}: file: there is no such key")
    try:
        project = Project.model_validate(document | {"file": path.resolve()})
    except ValidationError as error:
        tables = (Project, Account, Service, RouteOptions, Request)
        keys = {field.alias or name for table in tables for name, field in table.model_fields.items()} - {"file"}
        raise _toml.mistakes(path, error, keys) from None
    if project.policy_file and not project.policy_file.is_file():
        raise TeapotError(f"{path}: policy: there is no file {project.policy_file}")
    return project
