"""The provider's settings, as pydantic models that an application's own settings can hold or extend."""

import os
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from teapot_guard.claims import ClaimOptions
from teapot_guard.introspection import IntrospectionVerifier
from teapot_guard.jws import DEFAULT_ALGORITHMS
from teapot_guard.provider import Provider
from teapot_guard.reaching import key_set_url
from teapot_guard.roles import RoleMapping
from teapot_guard.verifier import JWTVerifier


def _http_url(value: str) -> str:
    parts = urlsplit(value)
    if parts.scheme not in ("http", "https") or not parts.netloc:
        raise ValueError("must be a URL that begins with http:// or https://")
    return value


def _one_or_many(value: object) -> object:
    return (value,) if isinstance(value, str) else tuple(value) if isinstance(value, list | set) else value


def _algorithms(value: tuple[str, ...]) -> tuple[str, ...]:
    if not value or not set(value) <= set(DEFAULT_ALGORITHMS):
        raise ValueError(f"must be among {', '.join(DEFAULT_ALGORITHMS)}")
    return value


def _claim_value(value: object) -> object:
    if value == "" or not isinstance(value, str | int):
        raise ValueError('must be one string, whole number or boolean, or "*" for any value')
    return value


_HttpUrl = Annotated[str, AfterValidator(_http_url)]
_Text = Annotated[str, Field(min_length=1)]
_Texts = Annotated[Sequence[_Text], Field(max_length=1000), BeforeValidator(_one_or_many)]

# A misspelt key must stop the start: it may be the one that turns a check on.
# Errors do not quote the input, since that may be a secret under a wrong key, or a proxy's password.
_STRICT = ConfigDict(
    extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True, use_attribute_docstrings=True
)


class ProviderSettings(BaseModel):
    """Which provider issues tokens, and which of its tokens are accepted.

    The methods raise a `ValueError` whose message begins with the name of the wrong setting.
    """

    model_config = _STRICT

    issuer: _HttpUrl
    """The provider's issuer, exactly as its tokens spell it."""
    inner_url: _HttpUrl | None = None
    """The issuer's URL as this process reaches it, if that differs from the public one."""
    jwks_url: Annotated[str, AfterValidator(key_set_url)] | None = None
    """The address of the provider's signing keys, in place of discovery's `jwks_uri`. It is requested exactly as
    written, with its query. Entra ID lists an application's own key only at `.../keys?appid=ID`."""
    other_issuers: _Texts = ()
    """Further accepted values of `iss`, each in full. Their tokens must be signed with the same keys."""
    proxy_url: _Text | None = Field(None, repr=False)  # may hold a password
    """An outbound proxy for calls to the provider, such as `http://user:password@proxy:3128`. `HTTPS_PROXY` is not
    read."""
    audience: _Text | None = None
    """The name of this API, which must be in an access token's `aud`."""
    other_audiences: _Texts = ()
    """Further names of the same API."""
    audience_claim: _Text = "aud"
    """The claim that holds the audience."""
    access_token_types: _Texts = ("at+jwt",)
    """The accepted values of an access token's header `typ`. `"none"` accepts a header without one."""
    required_claims: dict[_Text, Annotated[str | bool | int, BeforeValidator(_claim_value)]] = Field({})
    """A table of claims that an access token must have, such as `token_use` with the value `"access"`. Each claim must
    equal its value, or be a list that holds it. `"*"` accepts any value."""
    subject_fallback: _Text | None = None
    """The claim that names the subject of a token without `sub`, such as `client_id`."""
    algorithms: Annotated[tuple[str, ...], AfterValidator(_algorithms)] = DEFAULT_ALGORITHMS
    """The accepted signature algorithms. Those with a shared secret cannot be listed."""
    leeway_seconds: Annotated[float, Field(ge=0, le=300)] = 5
    """By how much the provider's clock may differ from this machine's, at most 300 seconds."""
    accept_stock_tokens: bool = False
    """Also accept Keycloak's default access tokens, whose header says `JWT` and not `at+jwt`."""
    role_claims: dict[str, str] | None = None
    """Maps each namespace of roles to a claim's path: `{ group = "groups" }` gives roles such as `group:staff`. The
    default fits Keycloak."""
    role_separators: dict[str, str] = Field({})
    """A table for namespaces whose claim holds several roles in one string. It gives each such namespace the characters
    between the roles, such as `","`."""
    trust_email: bool = False
    """Take `email` as verified if there is no `email_verified`. Safe only if users cannot choose their address at the
    provider."""
    cache_size: Annotated[int, Field(ge=0)] = 10_000
    """How many verified tokens are kept in memory, never past their expiry. With 0, each signature is checked."""

    @property
    def claim_options(self) -> ClaimOptions:
        return ClaimOptions(
            other_audiences=self.other_audiences,
            audience_claim=self.audience_claim,
            required_claims=self.required_claims,
            subject_fallback=self.subject_fallback,
            trust_email=self.trust_email,
        )

    def new_provider(self, *, ca_file: str | os.PathLike[str] | None = None, **options: Any) -> Provider:
        """`options` are further arguments of `Provider`."""
        reaching = self.model_dump(include={"inner_url", "jwks_url", "other_issuers", "proxy_url"})
        return Provider(self.issuer, ca_file=ca_file, **reaching | options)

    def new_verifier(self, provider: Provider, **options: Any) -> JWTVerifier:
        """`options` are arguments of `JWTVerifier`, and win over the settings."""
        own = self.model_dump(include={"algorithms", "accept_stock_tokens", "access_token_types"})
        return JWTVerifier(provider, **self.verifier_options() | own | options)

    def verifier_options(self) -> dict[str, Any]:
        return {
            "audience": self.audience,
            "leeway": self.leeway_seconds,
            "roles": RoleMapping(self.role_claims, self.role_separators),
            "cache_size": self.cache_size,
            **self.claim_options,
        }


class IntrospectionSettings(BaseModel):
    """Settings for asking the provider about each access token (introspection, RFC 7662)."""

    model_config = _STRICT

    client_id: _Text
    """The id of the client that asks the provider about tokens."""
    client_secret_file: Path
    """The file with that client's secret."""
    url: _HttpUrl | None = None
    """The introspection endpoint. By default it comes from the discovery document."""
    auth_method: Literal["client_secret_basic", "client_secret_post"] | None = None
    """How the client's secret is sent: `client_secret_basic` or `client_secret_post`. By default the discovery document
    decides. If `url` is set, the default is the first."""
    access_tokens_only: bool = False
    """States that the provider never calls a refresh token active. It is needed if the replies have neither
    `token_type` nor `aud`."""
    cache_seconds: Annotated[float, Field(ge=0, le=3600)] = 0
    """How long an answer is reused, at most 3,600 seconds. A logout can take effect that much later."""
    max_refusals_per_second: Annotated[float, Field(gt=0)] = 20
    """About how many [made-up tokens](guard-reference.md#made-up-tokens) a second are sent to the provider. Further
    unknown tokens get 503."""

    def new_verifier(self, provider: Provider, settings: ProviderSettings, **options: Any) -> IntrospectionVerifier:
        """`options` are arguments of `IntrospectionVerifier`. With `client_secret` among them, no file is read."""
        own = self.model_dump(include={*IntrospectionSettings.model_fields} - {"client_secret_file"})
        if "client_secret" not in options:
            own["client_secret"] = _read_secret(self.client_secret_file)
        return IntrospectionVerifier(provider, **settings.verifier_options() | own | options)


def _read_secret(path: Path) -> str:
    data = path.read_bytes()
    with suppress(UnicodeDecodeError):  # That error holds the file's bytes.
        return data.decode("utf-16" if data.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else "utf-8-sig").strip()
    raise ValueError(f"client_secret_file: {path} is not text; save it as UTF-8")
