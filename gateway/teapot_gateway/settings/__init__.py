"""What a gateway's TOML file may say. `file` reads one; docs/gateway-settings.md explains each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, IPvAnyNetwork, PositiveFloat, PositiveInt, model_validator

from teapot_gateway.settings import _fapi2
from teapot_gateway.settings.provider import ProviderSettings
from teapot_gateway.settings.routes import NEED_SECURITY, RouteSettings, check_together
from teapot_gateway.settings.session import ClientSettings, LoginSettings, ValkeySettings
from teapot_gateway.settings.values import Address, File, HttpUrl, Name, Origin, Table, UrlPath, covers

__all__ = [
    "OWN_PREFIXES",
    "ClientSettings",
    "ForwardAuthSettings",
    "LimitSettings",
    "LoginSettings",
    "ProviderSettings",
    "RouteSettings",
    "Settings",
    "Table",
    "TlsSettings",
    "TokenExchangeSettings",
    "ValkeySettings",
]

OWN_PREFIXES = ("/auth", "/healthz", "/readyz", "/goodbye")
MAX_WORKERS = 64


class TlsSettings(Table):
    certificate_file: File | None = None
    """The certificate chain with which the gateway serves HTTPS, in PEM form. It needs `key_file`."""
    key_file: File | None = None
    """The private key of that certificate, in PEM form and without a password."""
    ca_file: File | None = None
    """The certificate authorities to trust for the provider and the upstreams, in place of the system's roots."""

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if (self.certificate_file is None) != (self.key_file is None):
            raise ValueError("certificate_file and key_file go together")
        return self


class TokenExchangeSettings(Table):
    url: HttpUrl
    """The address of the [identity service](identity.md), which exchanges a caller's token for an internal token."""
    replicas: tuple[Origin, ...] = ()
    """The addresses of the identity service's replicas. They are called in turn, in place of `url`. A replica that
    fails, or is silent for 5 seconds, is ejected, and the next one is asked."""
    secret_file: File
    """The file with the gateway's secret at the identity service."""
    cache_size: Annotated[int, Field(ge=0)] = 30_000
    """How many internal tokens are kept for reuse. With 0, each request causes an exchange."""


class ForwardAuthSettings(Table):
    secret_file: File | None = None
    """The file with a secret. A proxy that sends it as `X-Teapot-Proxy-Secret` gets the upstream's token from
    `/auth/verify`."""
    admit_public: bool = False
    """Let `/auth/verify` admit callers without a credential to public routes and paths. This is safe only if the proxy
    overwrites the headers that name the request's address."""


class LimitSettings(Table):
    max_in_flight: PositiveInt = 1024
    """How many requests to one upstream may be under way at once. A request counts until its reply has ended. Callers
    [share this limit](limits.md#how-a-limit-is-shared), and further requests get 503 at once."""
    max_streams: PositiveInt = 10_000
    """How many WebSockets and event streams to one upstream may be open at once. Callers share this limit in the same
    way."""
    connect_seconds: PositiveFloat = 2
    """How long the gateway tries to connect to one instance of an upstream."""
    body_seconds: PositiveFloat = 10
    """The longest pause in a request's body. A body must also arrive at 500 bytes a second, and may fall behind that
    rate by twice this time. A slower caller gets 408. The gateway sends it 0.25 seconds late, so that it can first read
    what is waiting if it had stalled itself."""


def with_current_names(document: dict[str, Any]) -> dict[str, Any]:
    """`[trade]` is `[token_exchange]`. Where both stand, the old one was laid over a file of today's, so it wins."""
    if "trade" not in document:
        return document
    rest = dict(document)
    old, new = rest.pop("trade"), rest.get("token_exchange")
    return rest | {"token_exchange": new | old if isinstance(new, dict) and isinstance(old, dict) else old}


def _own_prefix(value: str) -> str:
    if value == "/":
        raise ValueError("must be a path below the root, such as /_teapot")
    return value.rstrip("/")


def _workers(value: object) -> object:
    if isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 10:  # from a variable
        value = int(value)
    if value != "auto" and not (type(value) is int and 1 <= value <= MAX_WORKERS):
        raise ValueError(f'must be a number from 1 to {MAX_WORKERS}, or "auto" for one on each core')
    return value


class Settings(Table):
    mode: Literal["client", "resource-server", "none"]
    """`client` signs users in and keeps their sessions, `resource-server` checks the callers' own tokens, and `none`
    checks nothing."""
    name: Name = "gateway"
    """The gateway's name, which is part of the session cookie's name and of the keys in Valkey. It must be the same on
    all replicas."""
    public_url: Origin
    """The origin at which browsers reach the gateway. With `https`, cookies are `Secure` and begin with `__Host-`."""
    other_urls: Annotated[tuple[Origin, ...], Field(max_length=100)] = ()
    """Up to 100 further origins that this gateway serves. [The request's host](gateway.md#several-hosts) picks one of
    them."""
    own_prefix: Annotated[UrlPath, AfterValidator(_own_prefix)] | None = None
    """A path such as `/_teapot`. [The gateway's own routes](gateway.md#the-gateways-own-routes) move there from
    `/auth`, `/healthz`, `/readyz` and `/goodbye`."""
    listen: Address = "127.0.0.1:8080"
    """The host and port on which the gateway listens."""
    shared_listen: Address | None = None
    """A second host and port, which [other gateways on this machine](gateway.md#more-cores) serve too."""
    metrics_listen: Address | None = None
    """The host and port at which Prometheus finds `/metrics`. Without it, no metrics are served."""
    workers: Annotated[int | Literal["auto"], BeforeValidator(_workers)] = 1
    """How many [processes](gateway.md#more-cores) serve `listen`: up to 64, or `"auto"` for one on each core."""
    trusted_proxies: tuple[IPvAnyNetwork, ...] = ()
    """The addresses or networks of proxies whose forwarding and identity headers are passed on."""
    allowed_origins: tuple[Origin, ...] = ()
    """Other origins whose scripts may call the gateway with credentials, and open WebSockets."""
    report_hops: bool = False
    """Say in the header `Server-Timing` what was checked. This is meant for demos."""
    log_requests: bool = True
    """Write one JSON line for each request. It has no query and no headers."""
    log_subjects: Literal["events", "requests", "off"] = "events"
    """Where the log names users. With `events`, only the [audit events](observability.md#who-did-what) do. With
    `requests`, the line of each request does too. With `off`, nothing does."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """The least severe level that is logged: `debug`, `info`, `warning` or `error`. Request lines and audit events have
    the level `info`."""
    tls: TlsSettings = TlsSettings()
    """The gateway's own certificate, and the certificate authorities that it trusts."""
    valkey: ValkeySettings | None = None
    """The Valkey or Redis server that replicas and workers share. Without it, sessions are kept in memory."""
    provider: ProviderSettings | None = None
    """The identity provider, and which of its tokens are accepted. Every mode but `none` needs this table. Only mode
    `client` may leave out `audience`: the gateway then treats access tokens as opaque, and takes the roles from the ID
    token. [Providers](providers.md) explains the choices."""
    client: ClientSettings | None = None
    """The OAuth client with which users sign in. Mode `client` needs this table, with exactly one of `secret_file`,
    `private_key_file` and `certificate_file`. In mode `resource-server`, `id` and `scope` tell an SPA how to sign
    in."""
    login: LoginSettings | None = None
    """The [sessions](sessions.md) of mode `client`, which needs this table."""
    dpop: Literal["off", "optional", "required"] = "off"
    """With `optional`, callers may bring [tokens that are bound to a
    key](gateway.md#tokens-that-are-bound-to-a-key-dpop) (RFC 9449). With `required`, they must. With
    `[token_exchange]`, they always must."""
    token_exchange: TokenExchangeSettings | None = None
    """With this table, upstreams get internal tokens from the identity service, and never the caller's own token.
    Callers may then bring a token with a DPoP proof in place of a session. `[trade]` is another name for this table."""
    forward_auth: ForwardAuthSettings | None = None
    """How `/auth/verify` answers [another proxy](gateway.md#behind-another-proxy) that asks whether a request may
    pass."""
    limits: LimitSettings = LimitSettings()
    """Limits on concurrent requests and on waiting. [Limits](limits.md) lists those that are not settings."""
    routes: Annotated[tuple[RouteSettings, ...], Field(max_length=1000)] = ()
    """Each of these tables is one route, which says which upstream serves a request and who may make it. The route with
    the longest matching prefix is used. There can be 1,000 routes."""
    demo: dict[str, Any] | None = None
    """A table that turns on the demo's SPA and greetings. Its content is public at `/auth/config`."""

    @property
    def urls(self) -> tuple[str, ...]:
        return (self.public_url, *self.other_urls)

    @property
    def own_prefixes(self) -> tuple[str, ...]:
        return (self.own_prefix,) if self.own_prefix else OWN_PREFIXES

    @property
    def takes_tokens(self) -> bool:
        """Whether a caller may bring an access token."""
        by_choice = bool(self.token_exchange or (self.login and self.login.accept_bearer))
        return self.mode == "resource-server" or (self.mode == "client" and by_choice)

    @property
    def takes_proofs(self) -> bool:
        """Whether that token may be bound to a key (RFC 9449)."""
        return self.takes_tokens and (self.dpop != "off" or self.needs_proofs)

    @property
    def needs_proofs(self) -> bool:
        return self.dpop == "required" or self.token_exchange is not None

    @property
    def trade(self) -> TokenExchangeSettings | None:
        """The name of `token_exchange` in release 0.1."""
        return self.token_exchange

    @model_validator(mode="before")
    @classmethod
    def _takes_the_old_name(cls, document: Any) -> Any:
        return _fapi2.with_defaults(with_current_names(document)) if isinstance(document, dict) else document

    @model_validator(mode="after")
    def _mode_has_its_parts(self) -> Self:
        needed = {"client": ("provider", "client", "login"), "resource-server": ("provider",), "none": ()}
        for table in needed[self.mode]:
            if getattr(self, table) is None:
                raise ValueError(f'{table}: mode "{self.mode}" needs this table')
        if self.takes_tokens and self.provider and not self.provider.audience:
            raise ValueError("provider.audience: needed to check callers' tokens")
        if self.token_exchange and self.mode != "client":
            raise ValueError('token_exchange: needs mode "client"')
        if self.token_exchange and not self.valkey:
            raise ValueError("token_exchange: needs the table [valkey]")
        if self.shared_listen and (self.workers != 1 or self.shared_listen == self.listen):
            raise ValueError("shared_listen: needs workers = 1, and another address in listen")
        several = "shared_listen" if self.shared_listen else "workers" if self.workers != 1 else None
        if several and self.mode == "client" and not self.valkey:
            raise ValueError(f"{several}: needs the table [valkey], since sessions in memory belong to one process")
        if several and self.takes_proofs and not self.valkey:
            raise ValueError(f"{several}: needs the table [valkey], or each process would accept a DPoP proof once")
        if self.token_exchange and self.login and self.login.accept_bearer:
            raise ValueError(
                "login.accept_bearer: token exchange needs proof of possession, and a bearer token has none"
            )
        if self.mode == "client" and self.client:
            ways = (self.client.secret_file, self.client.private_key_file, self.client.certificate_file)
            if sum(way is not None for way in ways) != 1:
                raise ValueError("client: needs exactly one of secret_file, private_key_file and certificate_file")
            if "openid" not in self.client.scope.split():
                raise ValueError("client.scope: must hold openid")
        _fapi2.check(self)
        return self

    @model_validator(mode="after")
    def _addresses_can_be_told_apart(self) -> Self:
        hosts = [url.partition("://")[2] for url in self.urls]
        if len(set(hosts)) < len(hosts):
            raise ValueError("other_urls: each needs a host or port of its own, and not that of public_url")
        if self.own_prefix and self.demo is not None:
            raise ValueError("own_prefix: the SPA that [demo] turns on needs the gateway's routes under /auth")
        return self

    @model_validator(mode="after")
    def _routes_can_be_served(self) -> Self:
        for number, route in enumerate(self.routes, 1):
            if any(covers(own.lower(), route.prefix.lower()) for own in self.own_prefixes):
                raise ValueError(f"routes[{number}].prefix: {route.prefix} is the gateway's own; see own_prefix")
            if not any(map(route.is_on, self.urls)):
                raise ValueError(f"routes[{number}].host: {route.host} is in neither public_url nor other_urls")
            if not route.upstream and not self.valkey:
                raise ValueError(f"routes[{number}].service: the registry needs the table [valkey]")
            if self.token_exchange and not route.service and route.pass_token and not route.public:
                raise ValueError(f"routes[{number}].service: needed as the audience of the internal token")
        for url in self.urls:
            check_together({number: route for number, route in enumerate(self.routes, 1) if route.is_on(url)})
        return self

    @model_validator(mode="after")
    def _rules_can_be_kept(self) -> Self:
        for number, route in enumerate(self.routes, 1):
            key = f"routes[{number}]"
            if self.mode == "none" and (ignored := [name for name in NEED_SECURITY if getattr(route, name)]):
                raise ValueError(f'{key}.{ignored[0]}: mode "none" checks nothing, and would ignore this')
            if route.pass_id_token and self.mode != "client":
                raise ValueError(f'{key}.pass_id_token: needs mode "client", since only a session has an ID token')
            if route.audience and not (self.provider and self.provider.audience):
                raise ValueError(f"{key}.audience: needs provider.audience, without which no access token is checked")
            if route.audience and self.client and route.audience == self.client.id:
                raise ValueError(f"{key}.audience: client.id is the audience of ID tokens; give the route its own")
            if route.acr_values and self.client and "acr_values" in self.client.extra_parameters:
                raise ValueError(f"{key}.acr_values: each sign-in asks for those of client.extra_parameters instead")
            if route.rate_limit and (self.workers != 1 or self.shared_listen) and not self.valkey:
                raise ValueError(f"{key}.rate_limit: needs the table [valkey], or each process would count alone")
            if route.exchange_for and self.token_exchange:
                raise ValueError(f"{key}.exchange_for: with [token_exchange], the identity service makes the tokens")
        return self
