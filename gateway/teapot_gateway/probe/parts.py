"""Asks the provider, the store and the upstreams. Nothing is changed at any of them."""

import asyncio
import ssl
from collections.abc import Callable
from contextlib import aclosing
from dataclasses import replace

import httpx
from valkey.asyncio import Valkey

from teapot_gateway import tokens
from teapot_gateway.probe.lines import Line
from teapot_gateway.readiness import needs_keys, wrong_clock
from teapot_gateway.session.client import Client
from teapot_gateway.session.diagnosis import Finding, diagnose_store, try_credentials
from teapot_gateway.settings import RouteSettings, Settings
from teapot_gateway.settings.file import given
from teapot_guard import Diagnosis, IntrospectionVerifier, Provider, ProviderUnavailable, reaching
from teapot_runtime import discovery, store

UPSTREAM_SECONDS = 5
UPSTREAMS_AT_ONCE = 32


async def ask_provider(
    settings: Settings, provider: Provider | None, verifier: tokens.TokenVerifier | None
) -> list[Line]:
    if provider is None:
        return []
    lines, signs_in = [], settings.mode == "client"
    if needs_keys(verifier, signs_in=signs_in):
        try:
            keys = await provider.keys.usable()
        except ProviderUnavailable as error:  # the other checks would only repeat it
            return [Line.of("provider", tokens.diagnosis_of(error))]
        lines.append(Line("ok", "provider", f"{provider.issuer} has {keys} signing key{'s' * (keys != 1)}."))
        lines.append(_clock(provider, given(settings.provider).leeway_seconds))
    if isinstance(verifier, IntrospectionVerifier):
        try:
            await verifier.check_credentials()
            lines.append(Line("ok", "introspection", "The provider answers this client."))
        except ProviderUnavailable as error:
            lines.append(Line.of("introspection", tokens.diagnosis_of(error)))
    if signs_in:
        lines.append(await _client(settings, provider))
    return lines


def _clock(provider: Provider, leeway: float) -> Line:
    if provider.clock_offset is None:
        return Line("note", "clock", "The provider sends no fresh Date header. Compare by a new token, with --token -.")
    if why := wrong_clock(provider, leeway):
        return Line.of("clock", why)
    return Line("ok", "clock", f"The provider's differs by about {abs(provider.clock_offset):.0f} s.")


async def _client(settings: Settings, provider: Provider) -> Line:
    wanted, timeout = given(settings.client), given(settings.provider).timeout_seconds
    async with aclosing(Client(provider, wanted, settings.public_url, settings.tls.ca_file, timeout)) as client:
        if finding := await try_credentials(client):
            return _line("client", [finding])
    return Line("ok", "client", f"The provider does not object to the credentials of {wanted.id}.")


async def ask_store(settings: Settings, valkey: Valkey | None) -> list[Line]:
    if findings := await diagnose_store(settings, valkey):
        return [_line("store", findings)]
    return [Line("ok", "store", "It allows all that these settings need.")] if valkey else []


def _line(subject: str, findings: list[Finding]) -> Line:
    text = " ".join(f"[{each.kind}] {each.cause} See {each.setting}." for each in findings)
    return Line("FAILED" if any(each.blocking for each in findings) else "warning", subject, text)


async def ask_upstreams(settings: Settings, valkey: Valkey | None) -> list[Line]:
    lines = []
    places: dict[str, tuple[str, str]] = {}  # URL: the first route that leads there, and its setting
    looked_up = set()
    for number, route in enumerate(settings.routes, 1):
        subject, urls = f"upstream {route.prefix}", list(route.upstream)
        setting = f"routes[{number}].{'upstream' if urls else 'service'}"
        if not urls and valkey and route.service not in looked_up:
            looked_up.add(route.service)
            urls, why = await _registered(valkey, route, settings.name)
            if why:
                lines.append(Line.of(subject, Diagnosis("registry", why, (setting, "name"))))
        for url in urls:
            places.setdefault(url, (subject, setting))

    turns = asyncio.Semaphore(UPSTREAMS_AT_ONCE)
    async with _http(settings) as http:
        return lines + await asyncio.gather(*(_knock(http, turns, url, *place) for url, place in places.items()))


async def ask_identity_service(settings: Settings) -> list[Line]:
    """`[token_exchange]` speaks only to Teapot's identity service, and is easily taken for the provider's endpoint."""
    if not settings.token_exchange:
        return []
    url = f"{settings.token_exchange.url.rstrip('/')}/readyz"
    async with _http(settings) as http:
        return [await _knock(http, asyncio.Semaphore(), url, "token exchange", "token_exchange.url", _is_identity)]


def _is_identity(reply: httpx.Response) -> Diagnosis | None:
    if reply.is_server_error or (reply.is_success and "json" in reply.headers.get("content-type", "")):
        return None
    finding = (
        f"{reply.url} answers with status {reply.status_code}, and not as Teapot's identity service does. "
        "To exchange tokens at the provider itself, such as Keycloak, use routes.exchange_for in place of this table."
    )
    return Diagnosis("token_exchange", finding, ("token_exchange.url",))


def _http(settings: Settings) -> httpx.AsyncClient:
    trust = ssl.create_default_context(cafile=settings.tls.ca_file)
    return httpx.AsyncClient(verify=trust, timeout=UPSTREAM_SECONDS, trust_env=False)


async def _registered(valkey: Valkey, route: RouteSettings, namespace: str) -> tuple[list[str], str | None]:
    try:
        urls = await discovery.registered(valkey, given(route.service), namespace)
    except store.ERRORS:
        return [], f"The instances of {route.service} cannot be read from the store."
    return urls, None if urls else f"No instance of {route.service} is registered in the namespace {namespace!r}."


async def _knock(
    http: httpx.AsyncClient,
    turns: asyncio.Semaphore,
    url: str,
    subject: str,
    setting: str,
    judge: Callable[[httpx.Response], Diagnosis | None] = lambda _: None,
) -> Line:
    """One GET without credentials. Any status shows that an HTTP server is there."""
    try:
        async with turns, asyncio.timeout(UPSTREAM_SECONDS), http.stream("GET", url) as reply:
            if wrong := judge(reply):
                return Line.of(subject, wrong)
            outcome = f"{url} answers, with status {reply.status_code}."
            return Line("warning" if reply.is_server_error else "ok", subject, outcome)
    except (httpx.HTTPError, httpx.InvalidURL, OSError) as error:
        why = reaching.diagnose(error, url)
        return Line.of(subject, replace(why, settings=(setting,)) if "issuer" in why.settings else why)
