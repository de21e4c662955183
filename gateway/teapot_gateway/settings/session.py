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
    password_file: File | None = None
    ca_file: File | None = None  # for valkeys://, beside the system's roots; tls.ca_file by default


class ClientSettings(Table):
    """In mode `client`, the gateway's own registration. In mode `resource-server`, the SPA's: `id` and `scope`."""

    id: Text
    profile: Literal["fapi2"] | None = None  # the FAPI 2.0 Security Profile
    dpop: bool = False  # RFC 9449: the sessions' tokens are bound to a key of the gateway's
    scope: str = "openid profile email"
    resource: str | None = None  # RFC 8707, for providers that pick the audience by it
    pushed_requests: bool = False  # RFC 9126
    secret_file: File | None = None
    private_key_file: File | None = None  # PEM
    key_id: str | None = None  # the assertion's `kid`; none is sent by default
    certificate_file: File | None = None  # PEM, certificate and key: mutual TLS
    auth_method: Literal["client_secret_basic", "client_secret_post"] | None = None  # by discovery
    assertion_audience: Text = "issuer"  # or "token_endpoint", or the value itself
    extra_parameters: Parameters = Field({})  # of the authorization request
    logout_url: HttpUrl | None = None  # discovery's end_session_endpoint by default
    logout_parameters: Parameters = Field({})  # {goodbye} is the address to return to
    revoke_at_logout: bool = True  # false where revoking one refresh token cancels the user's whole grant

    @model_validator(mode="after")
    def _nothing_is_ignored(self) -> Self:
        if self.auth_method and not self.secret_file:
            raise ValueError("auth_method says how a secret is sent, and needs secret_file")
        if self.assertion_audience != "issuer" and not self.private_key_file:
            raise ValueError("assertion_audience needs private_key_file")
        if self.resource and "resource" in self.extra_parameters:
            raise ValueError("resource is given twice, here and in extra_parameters")
        return self


class LoginSettings(Table):
    key_file: File  # 32 or more random characters; the same on every replica
    other_key_files: Annotated[tuple[File, ...], Field(max_length=8)] = ()  # only read with, while the key changes
    cookie_name: Name | None = None  # teapot_<name> by default
    idle_seconds: PositiveInt = 30 * 60
    absolute_seconds: PositiveInt = 10 * 60 * 60
    recheck_seconds: PositiveInt = 15 * 60  # the longest time between refreshes of a session in use
    refresh_margin: Annotated[float, Field(ge=0, le=0.9)] = 0.2
    starts_per_minute: PositiveInt = 300
    cache_size: Annotated[int, Field(ge=0)] = 10_000
    accept_bearer: bool = False
    csrf: Literal["origin", "header"] = "origin"  # "header": a write with the cookie always needs `X-CSRF: 1`
    frontchannel_logout: bool = False  # for a provider that announces a logout only through the browser
    max_sessions: PositiveInt = 10_000  # without [valkey]
    max_sessions_per_user: PositiveInt | None = None  # 1,000, or 100 without [valkey]
