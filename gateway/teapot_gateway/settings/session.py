"""The tables of mode `client`: the OpenID Connect client, its sessions, and where they are kept."""

import json
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PositiveInt, model_validator

from teapot_gateway.settings.values import File, HttpUrl, Name, Table, Text

# The protocol's own, on which its checks rest. `request` and `request_uri` could carry any of the others.
_RESERVED = frozenset(
    "client_assertion client_assertion_type client_id client_secret code_challenge code_challenge_method "
    "id_token_hint nonce post_logout_redirect_uri redirect_uri request request_uri response_mode response_type "
    "scope state".split()
)


def _not_reserved(parameters: dict[str, str]) -> dict[str, str]:
    if reserved := sorted(_RESERVED.intersection(map(str.lower, parameters))):
        raise ValueError(f"{reserved[0]} is the gateway's own, and cannot be set here")
    return parameters


def _as_text(value: object) -> object:
    """`max_age = 300`, `include_granted_scopes = true`."""
    return json.dumps(value) if isinstance(value, int) else value


Parameters = Annotated[
    dict[
        Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_.:-]{0,99}$")],
        Annotated[str, Field(max_length=2000), BeforeValidator(_as_text)],
    ],
    Field(max_length=32),
    AfterValidator(_not_reserved),
]


class ValkeySettings(Table):
    url: Annotated[str, Field(pattern=r"^((valkeys?|rediss?)(\+sentinel)?|unix)://", repr=False)]  # may hold a password
    """The server's address, as `valkey://[USER@]HOST:PORT[/DATABASE]`. Use `valkeys://` for TLS, `valkey+sentinel://`
    for [Sentinel](sessions.md#sentinel), or `unix://` for a socket. `redis://` and `rediss://` work too."""
    password_file: File | None = None
    """The file with the password for Valkey."""
    ca_file: File | None = None
    """Certificate authorities to trust for Valkey beside the system's roots. The default is `tls.ca_file`. The server's
    certificate must be for the host in `url`."""


class ClientSettings(Table):
    """In mode `client`, the gateway's own registration. In mode `resource-server`, the SPA's: `id` and `scope`."""

    id: Text
    """The client's id at the provider."""
    profile: Literal["fapi2"] | None = None
    """`fapi2` makes the gateway a client of the [FAPI 2.0 Security Profile](providers.md#fapi-20), and turns on
    `pushed_requests` and `dpop`. A setting that contradicts the profile stops the start."""
    dpop: bool = False
    """[Bind each session's tokens to a key](providers.md#binding-the-sessions-tokens-dpop) (RFC 9449). The provider and
    the upstreams get a proof of that key, and the upstreams get the token with the scheme `DPoP`."""
    scope: str = "openid profile email"
    """The scopes to ask for, separated by spaces. Some providers give a refresh token only with `offline_access`."""
    resource: str | None = None
    """The parameter `resource` (RFC 8707), for providers that choose the token's audience by it."""
    pushed_requests: bool = False
    """Push the authorization request to the provider (PAR, RFC 9126)."""
    secret_file: File | None = None
    """The file with the client's secret."""
    private_key_file: File | None = None
    """The file with an RSA or EC key in PEM form, with which the client authenticates by `private_key_jwt`."""
    key_id: str | None = None
    """The `kid` of the client's assertion. By default none is sent."""
    certificate_file: File | None = None
    """One PEM file with a certificate and its key, with which the client authenticates by mutual TLS."""
    auth_method: Literal["client_secret_basic", "client_secret_post"] | None = None
    """How the client's secret is sent: `client_secret_basic` or `client_secret_post`. The default is the first, unless
    the provider's discovery document offers only the second."""
    assertion_audience: Text = "issuer"
    """The `aud` of the client's assertion: `issuer`, `token_endpoint`, or the value itself."""
    extra_parameters: Parameters = Field({})
    """More parameters for the authorization request, such as `{ audience = "orders" }`: up to 32, of up to 2,000
    characters each. One of the protocol's own names, such as `state`, `nonce`, `scope`, `redirect_uri` or
    `request_uri`, stops the start. Without `pushed_requests`, a user can remove these parameters. The gateway does not
    check that a `max_age` or `acr_values` given here was met; use [step-up
    authentication](route-rules.md#step-up-authentication) for that."""
    logout_url: HttpUrl | None = None
    """The provider's logout endpoint. By default it comes from the discovery document. If there is none, a logout ends
    only the gateway's session."""
    logout_parameters: Parameters = Field({})
    """More parameters for the logout endpoint, with the same limits as `extra_parameters`. In a value, `{goodbye}`
    stands for the address to return to."""
    revoke_at_logout: bool = True
    """Revoke the refresh token at a logout. Turn this off if that cancels the user's whole grant, as it does at
    Google."""

    @model_validator(mode="after")
    def _nothing_is_ignored(self) -> Self:
        if self.auth_method and not self.secret_file:
            raise ValueError("auth_method says how a secret is sent, and needs secret_file")
        if self.assertion_audience != "issuer" and not self.private_key_file:
            raise ValueError("assertion_audience needs private_key_file")
        if self.dpop and "dpop_jkt" in map(str.lower, self.extra_parameters):
            raise ValueError("with dpop, dpop_jkt is the gateway's own, and cannot be in extra_parameters")
        if self.resource and "resource" in self.extra_parameters:
            raise ValueError("resource is given twice, here and in extra_parameters")
        return self


class LoginSettings(Table):
    key_file: File
    """The file with 32 or more random characters that encrypt the sessions. It must be the same on all replicas. A new
    key signs everybody out, unless you [change it in steps](sessions.md#changing-the-key). A new `provider.issuer`
    always does."""
    other_key_files: Annotated[tuple[File, ...], Field(max_length=8)] = ()
    """Up to 8 further keys with which sessions are read, but not written, while `key_file` is being changed."""
    cookie_name: Name | None = None
    """The name of the session cookie. The default is `teapot_` followed by the gateway's `name`."""
    idle_seconds: PositiveInt = 30 * 60
    """A session ends after this long without a request. It can end sooner by a tenth of this time, but by at most 60
    seconds. See also [the cache](sessions.md#the-cache)."""
    absolute_seconds: PositiveInt = 10 * 60 * 60
    """A session ends this long after its sign-in, even if it is in use."""
    recheck_seconds: PositiveInt = 15 * 60
    """The longest time between two refreshes of a session in use, however long its access token lasts."""
    refresh_margin: Annotated[float, Field(ge=0, le=0.9)] = 0.2
    """A session is refreshed when this fraction of its access token's life, or of `recheck_seconds`, is left."""
    starts_per_minute: PositiveInt = 300
    """How many sign-ins one client address may start in a minute, over all replicas. In IPv6, each /64 network counts
    as one address."""
    cache_size: Annotated[int, Field(ge=0)] = 15_000
    """How many sessions each process keeps in [its cache](sessions.md#the-cache), at about 5 kB each. With 0, each
    request reads the store."""
    accept_bearer: bool = False
    """Also accept a caller's own bearer token in place of a session. It is checked and relayed."""
    csrf: Literal["origin", "header"] = "origin"
    """With `origin`, a write with the cookie must come from the gateway's origin or have `X-CSRF: 1`. With `header`, it
    always needs that header."""
    frontchannel_logout: bool = False
    """Serve [`/auth/frontchannel-logout`](sessions.md#front-channel-logout), for a provider that announces a logout
    only through the browser."""
    max_sessions: PositiveInt = 10_000
    """How many sessions are [kept in memory](sessions.md#sessions-in-memory) without `[valkey]`. Beyond that, the least
    recently used one ends."""
    max_sessions_per_user: PositiveInt | None = None
    """How many sessions one user may have before one of the least recently used ends. The default is 1,000, or 100
    without `[valkey]`."""
