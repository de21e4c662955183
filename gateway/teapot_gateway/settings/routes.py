"""The list `routes`: which upstream serves a request, and who may make it."""

import re
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, PositiveFloat, model_validator

from teapot_gateway import _emails
from teapot_gateway.headers import can_be_kept
from teapot_gateway.settings.values import MIB, BaseUrl, File, Name, Size, Table, Text, UrlPath, covers, one_or_many
from teapot_guard.scopes import is_scope

APP_DEFAULTS = {
    "pass_host": True,
    "lenient_paths": True,
    "max_body_bytes": 1024 * MIB,
    "max_message_bytes": 64 * MIB,
    "timeout_seconds": 3600,
}

PERIODS = {"second": 1, "minute": 60, "hour": 60 * 60, "day": 24 * 60 * 60}
MAX_REQUESTS = 1_000_000

_ABOUT_THE_CALLER = ("roles", "scopes", "email_domains", "emails", "emails_file", "acr_values", "max_age_seconds")
_ABOUT_THE_TOKEN = ("audience", "exchange_for", "pass_id_token")
#: Mode `none` would ignore these. It ignores `roles`, `scopes` and `email_domains` too, as it always has.
NEED_SECURITY = ("emails", "emails_file", "acr_values", "max_age_seconds", "optional", "rate_limit", *_ABOUT_THE_TOKEN)


def rate_of(written: str) -> tuple[int, int]:
    """So many requests in so many seconds."""
    match = re.fullmatch(r"\s*([0-9]{1,7})\s*/\s*([a-z]+)\s*", written.lower())
    if not match or match[2] not in PERIODS or not 1 <= int(match[1]) <= MAX_REQUESTS:
        raise ValueError(f'must be like "100/minute": from 1 to {MAX_REQUESTS}, and one of {", ".join(PERIODS)}')
    return int(match[1]), PERIODS[match[2]]


def _rate(value: object) -> object:
    rate_of(str(value))
    return value


def _addresses(value: tuple[str, ...]) -> tuple[str, ...]:
    if not all(map(_emails.is_address, value)):
        raise ValueError(f"{_emails.HOW}; for a whole domain, see email_domains")
    return tuple(map(_emails.folded, value))


def _acr_values(value: tuple[str, ...]) -> tuple[str, ...]:
    if len(value) > 16 or not all(is_scope(acr) and len(acr) <= 200 for acr in value):
        raise ValueError('list up to 16 values, each in ASCII without spaces or quotes, as in ["silver", "gold"]')
    return value


def _audience(value: str) -> str:
    if value != value.strip() or not value.isprintable():
        raise ValueError("must be one audience, without control characters or spaces around it")
    return value


def _not_empty(value: tuple[str, ...]) -> tuple[str, ...]:
    if not value:
        raise ValueError("an empty list could mean nobody or anybody; name one, or leave the key out")
    return value


def _roles(value: tuple[str, ...]) -> tuple[str, ...]:
    if not all(re.fullmatch(r".+:.+", role) for role in value):
        raise ValueError("a role is written with its namespace, as in realm:admin")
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
Audience = Annotated[Text, Field(max_length=2000), AfterValidator(_audience)]


class RouteSettings(Table):
    prefix: UrlPath
    """The paths of this route, by whole segments: `/api` covers `/api` and `/api/x`, but not `/apiary`."""
    host: Annotated[str, AfterValidator(_host)] | None = None
    """Serve the route only on this host of `public_url` or `other_urls`, written with or without its port. By default
    the route is served on all of them."""
    methods: Annotated[Some, AfterValidator(_methods)] = ()
    """[The methods that this route takes](gateway.md#readers-and-writers). By default it takes all. `GET` includes
    `HEAD`."""
    upstream: Annotated[tuple[BaseUrl, ...], BeforeValidator(one_or_many)] = ()
    """The upstream's address, or a list of addresses to balance over. A path in the address goes before the request's
    path, and must be the same in all addresses."""
    service: Name | None = None
    """Without `upstream`, the name to find in the registry. With `[token_exchange]`, also the internal token's
    audience."""
    profile: Literal["api", "app"] = "api"
    """`app` suits a whole web application. It turns on `pass_host` and `lenient_paths`, and raises the defaults of
    `max_body_bytes`, `max_message_bytes` and `timeout_seconds`. It changes nothing else."""
    strip_prefix: bool = False
    """Remove the prefix from the path: `/api/x` is forwarded as `/x`, with `X-Forwarded-Prefix: /api`."""
    lenient_paths: bool = False
    """Forward [paths such as `/@shop%2fpkg`](gateway.md#paths), if every way to read them stays in this route. Profile
    `app` turns this on."""
    public: bool = False
    """Anybody may call this route, and no credential is forwarded."""
    public_paths: tuple[UrlPath, ...] = ()
    """Exact paths within this route that anybody may call. No credential is forwarded for them."""
    roles: Annotated[Some, AfterValidator(_roles)] = ()
    """The caller needs one of these roles, each written as `NAMESPACE:ROLE`. By default, any signed-in caller is
    admitted."""
    scopes: Annotated[Some, AfterValidator(_scopes)] = ()
    """The access token needs all of these scopes."""
    email_domains: Annotated[Some, AfterValidator(_domains)] = ()
    """The caller needs a verified e-mail address in one of these domains. A subdomain does not count."""
    emails: Annotated[Some, AfterValidator(_addresses)] = ()
    """The caller needs one of [these verified e-mail addresses](route-rules.md#e-mail-addresses), or an address in one
    of `email_domains`."""
    emails_file: File | None = None
    """A file with more such addresses, one on each line. It is read again at a reload."""
    acr_values: Annotated[Some, AfterValidator(_acr_values)] = ()
    """The sign-in must have one of these levels (the claim `acr`), or the caller is asked to [step
    up](route-rules.md#step-up-authentication). You can list up to 16."""
    max_age_seconds: Annotated[int, Field(ge=1, lt=10**9, strict=True)] | None = None
    """The sign-in must be at most this old (the claim `auth_time`). An older one gets a step-up challenge."""
    audience: Audience | None = None
    """The route takes only tokens for [this audience](route-rules.md#an-audience-for-each-route), in place of
    `provider.audience`."""
    optional: bool = False
    """Make [signing in optional](route-rules.md#optional-sign-in). A caller who is not signed in is served without an
    identity."""
    rate_limit: Annotated[str, BeforeValidator(_rate)] | None = None
    """A [rate limit](route-rules.md#rate-limits) such as `"100/minute"`. The period can also be `second`, `hour` or
    `day`. Requests are counted for each subject, or for each address if the caller is not signed in."""
    exchange_for: Audience | None = None
    """The gateway [exchanges the caller's token](route-rules.md#token-exchange) at the provider for a token with this
    audience (RFC 8693). The upstream gets that token, and never the caller's own."""
    pass_id_token: bool = False
    """Send [the session's ID token](route-rules.md#passing-the-id-token) as `Authorization: Bearer`, in place of the
    access token."""
    pass_token: bool = True
    """Send the access token to the upstream as `Authorization: Bearer`. This is off by default with `pass_id_token`, or
    if `keep_headers` names `Authorization`."""
    pass_identity: bool = False
    """Send the caller's identity to the upstream in [headers such as
    `X-Forwarded-User`](gateway.md#what-a-service-receives)."""
    pass_host: bool = False
    """Send the public host as `Host`, in place of the upstream's own. Profile `app` turns this on."""
    keep_headers: Annotated[
        tuple[Annotated[str, AfterValidator(_kept_header)], ...], BeforeValidator(one_or_many), Field(max_length=64)
    ] = ()
    """Up to 64 request headers to forward although the gateway [would otherwise drop
    them](gateway.md#what-a-service-receives)."""
    max_body_bytes: Size = MIB
    """The largest request body, in bytes or as a size such as `"10MB"`. With profile `app`, the default is 1 GiB.
    Replies have no limit."""
    max_message_bytes: Size = MIB
    """The largest WebSocket message in either direction. With profile `app`, the default is 64 MiB. The gateway holds
    each message in memory whole."""
    timeout_seconds: PositiveFloat = 30
    """The longest silence of the upstream, before or within a reply. With profile `app`, the default is 3,600."""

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
        if route.get("pass_id_token") is True:
            route = {"pass_token": False} | route
        return APP_DEFAULTS | route if route.get("profile") == "app" else route

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.upstream and not self.service:
            raise ValueError("needs upstream (an address) or service (a name in the registry)")
        if len({urlsplit(url).path for url in self.upstream}) > 1:
            raise ValueError("all addresses in upstream must have the same path")
        for key in _ABOUT_THE_CALLER:
            if self.public and getattr(self, key):
                raise ValueError(f"a public route cannot need {key}")
            if self.optional and getattr(self, key):
                raise ValueError(f"an optional route cannot need {key}: a caller would only have to sign out")
        for key in ("optional", *_ABOUT_THE_TOKEN):
            if self.public and getattr(self, key):
                raise ValueError(f"a public route reads no credential, so it cannot have {key}")
        if self.pass_id_token and (self.pass_token or self.exchange_for or "authorization" in self.keep_headers):
            raise ValueError("pass_id_token fills Authorization, so pass_token, exchange_for and keep_headers cannot")
        if self.exchange_for and not self.pass_token:
            raise ValueError("exchange_for gets a token for the upstream, and so needs pass_token")
        if self.pass_token and "authorization" in self.keep_headers:
            raise ValueError("with pass_token the gateway writes Authorization, so keep_headers cannot name it")
        return self


def check_together(routes: dict[int, RouteSettings]) -> None:
    """The routes of one public address, by their numbers in the file, must leave no request with two of them."""
    spellings: dict[str, str] = {}
    taken: set[tuple[str, bool, str | None]] = set()
    audiences: dict[tuple[str, bool], str | None] = {}
    for number, route in routes.items():
        prefix = route.prefix.rstrip("/")
        claims = {(prefix, route.host is None, method) for method in route.methods or [None]}
        if spellings.setdefault(prefix.lower(), prefix) != prefix or claims & taken:
            raise ValueError(f"routes[{number}].prefix: {route.prefix} is given twice for the same host and methods")
        taken |= claims
        if not route.public and audiences.setdefault((prefix, route.host is None), route.audience) != route.audience:
            raise ValueError(f"routes[{number}].audience: all methods of {route.prefix} need the same one")
        for path in route.public_paths:
            owner = max((r.prefix for r in routes.values() if covers(r.prefix, path)), key=len, default=None)
            if owner is None or owner.rstrip("/") != prefix:
                reason = f"belongs to the route {owner}" if owner else f"is not under {route.prefix}"
                raise ValueError(f"routes[{number}].public_paths: {path} {reason}")
