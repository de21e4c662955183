"""The table `[provider]`: who issues tokens, and which of them count."""

from typing import Annotated

from pydantic import BeforeValidator, Field

import teapot_guard
from teapot_gateway.settings.values import File, HttpUrl, Table, Text, one_or_many

Texts = Annotated[tuple[Text, ...], BeforeValidator(one_or_many), Field(max_length=1000)]


class IntrospectionSettings(teapot_guard.IntrospectionSettings, Table):
    """With this table, the provider is asked about each access token (RFC 7662)."""

    client_secret_file: File
    """The file with that client's secret."""
    url: HttpUrl | None = None
    """The introspection endpoint. By default it comes from the discovery document."""


class ProviderSettings(teapot_guard.ProviderSettings, Table):
    """The guard's settings, and what signing in adds. Addresses and files are written as in the other tables."""

    issuer: HttpUrl
    """The provider's issuer, exactly as its tokens spell it."""
    inner_url: HttpUrl | None = None
    """The issuer's URL as this process reaches it, if that differs from the public one."""
    introspection: IntrospectionSettings | None = None
    """With this table, the gateway asks the provider about each access token (RFC 7662). See [opaque
    tokens](providers.md#opaque-tokens)."""
    userinfo: bool = False
    """In mode `client`, also ask the provider's UserInfo endpoint for a session's claims."""
    timeout_seconds: Annotated[float, Field(gt=0, le=60)] = 20
    """How long a request to the token endpoint may take, at most 60 seconds. A [refresh](sessions.md#refreshing) gets
    at least three times as long."""
