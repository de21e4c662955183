"""Builds a gateway from its settings. This is the only place that knows which parts a mode has."""

import logging
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from functools import cache, partial
from hashlib import sha256
from pathlib import Path

from fastapi import FastAPI
from starlette.middleware.gzip import GZipMiddleware

from teapot_gateway import _audiences, _audit, forward_auth, own, resource_metadata, tokens
from teapot_gateway._carried import Carried
from teapot_gateway._rate_limits import RateLimiter
from teapot_gateway._token_exchange import ProviderExchange
from teapot_gateway.app import Gateway
from teapot_gateway.authenticators import CookieAuthenticator, TokenAuthenticator
from teapot_gateway.call import Site
from teapot_gateway.demo import greetings, spa
from teapot_gateway.gate import Gate
from teapot_gateway.hosts import Host, Hosts
from teapot_gateway.metrics import Metrics
from teapot_gateway.proxy.http import Proxy
from teapot_gateway.proxy.pool import Pool
from teapot_gateway.proxy.upstreams import Upstream
from teapot_gateway.proxy.websocket import WebSocketProxy
from teapot_gateway.readiness import Readiness
from teapot_gateway.replies import Replies
from teapot_gateway.routes import Route, RouteTable
from teapot_gateway.session import endpoints
from teapot_gateway.session.flow import Flow
from teapot_gateway.session.parts import session_parts
from teapot_gateway.settings import ForwardAuthSettings, ProviderSettings, Settings
from teapot_gateway.settings.file import given, naming
from teapot_guard import MemoryReplayStore, ProofChecker, Provider
from teapot_runtime import store
from teapot_runtime.background import running
from teapot_runtime.discovery import Instances
from teapot_runtime.files import read_secret
from teapot_runtime.replay import ValkeyReplayStore
from teapot_runtime.token_exchange.client import TokenExchangeClient
from teapot_runtime.token_exchange.replicas import balancer

log = logging.getLogger(__name__)


def build(settings: Settings, earlier: Gateway | None = None) -> Gateway:
    """Make a gateway from its settings. This opens no connection.

    Raises `SettingsError` for a file or a value that cannot be used.

    If you pass an `earlier` gateway of this process, the new one takes over its metrics, the sessions and used
    DPoP proofs in its memory, the provider's keys, and what it knows of the upstreams.
    """
    assembly = _Assembly(settings, earlier)
    gateway = assembly.gateway()
    del assembly.earlier, assembly.earlier_flow  # or each gateway would keep all before it alive
    return gateway


class _Assembly:
    def __init__(self, settings: Settings, earlier: Gateway | None) -> None:
        self.settings = settings
        self.metrics = earlier.metrics if earlier else Metrics()
        self.earlier_flow = earlier.flow if earlier else None
        self.used_proofs = earlier.used_proofs if earlier else MemoryReplayStore()
        self.earlier = earlier.carried if earlier else Carried()
        self.carried = Carried(
            buckets=self.earlier.buckets, names=self.earlier.names, unsound_origins=self.earlier.unsound_origins
        )
        self.provider: Provider | None = None
        self.verifier: tokens.TokenVerifier | None = None
        self.flow: Flow | None = None
        self.to_run: list[Callable[[], AbstractAsyncContextManager[object]]] = []
        self.to_close = AsyncExitStack()
        with naming("tls.ca_file"):
            self.tls = ssl.create_default_context(cafile=settings.tls.ca_file)
        with naming("valkey"):
            self.valkey = None
            if wanted := settings.valkey:
                self.valkey = store.connect(wanted.url, wanted.password_file, wanted.ca_file or settings.tls.ca_file)
        if self.valkey:
            self.to_close.push_async_callback(self.valkey.aclose)

    def gateway(self) -> Gateway:
        settings = self.settings
        gate = None if settings.mode == "none" else self._gate(given(settings.provider))
        hosts = self._hosts()
        answers = {} if settings.demo is None else greetings.answers(gate)
        replies = Replies(settings)
        pool = Pool(self.tls, settings.limits.connect_seconds, self.carried.names, self.carried.unsound_origins)
        self.to_close.callback(pool.close)
        return Gateway(
            site=hosts.all[0].site,
            routes=hosts.all[0].routes,
            gate=gate,
            proxy=Proxy(pool, replies, gate, settings.limits.body_seconds),
            websockets=WebSocketProxy(self.tls, gate),
            greetings=answers,
            own=self._own(gate, hosts, answers),
            replies=replies,
            metrics=self.metrics,
            log_requests=settings.log_requests,
            lifespan=self._lifespan,
            hosts=hosts if settings.other_urls else None,
            flow=self.flow,
            used_proofs=self.used_proofs,
            carried=self.carried,
        )

    def _gate(self, wanted: ProviderSettings) -> Gate:
        settings = self.settings
        self.provider = self.carried.provider = provider = tokens.provider_of(settings, self.earlier.provider)
        self.to_close.push_async_callback(provider.aclose)
        roles = tokens.role_mapping(wanted)
        self.verifier = _audiences.verifier(settings, provider, roles, wanted.cache_size)
        gate = partial(
            Gate,
            audiences=_audiences.Audiences.of(settings),
            limiter=self._limiter(),
            provider_exchange=ProviderExchange(settings, provider),
        )
        if settings.mode == "resource-server":
            return gate(self._by_token(), None)

        self.flow, keep_sessions = session_parts(
            settings, provider, roles, self.valkey, self.metrics, self.earlier_flow
        )
        self.to_run.append(keep_sessions)
        by_token = self._by_token() if settings.takes_tokens else None
        token_exchange = self._token_exchange() if settings.token_exchange else None
        return gate(CookieAuthenticator(self.flow.logins, by_token), token_exchange)

    def _limiter(self) -> RateLimiter:
        limiter = RateLimiter(self.carried.buckets)
        if (valkey := self.valkey) and any(route.rate_limit for route in self.settings.routes):
            self.to_run.append(lambda: running(limiter.share(valkey, self.settings.name)))
        return limiter

    def _by_token(self) -> TokenAuthenticator:
        settings, proofs = self.settings, None
        if settings.takes_proofs:
            proofs = ProofChecker(ValkeyReplayStore(self.valkey, settings.name) if self.valkey else self.used_proofs)
        return TokenAuthenticator(given(self.verifier), bearer=not settings.needs_proofs, proofs=proofs)

    def _token_exchange(self) -> TokenExchangeClient:
        wanted = given(self.settings.token_exchange)
        with naming("token_exchange.secret_file"):
            secret = read_secret(wanted.secret_file)
        client = TokenExchangeClient(
            url=wanted.url,
            client_id="gateway",
            secret=secret,
            valkey=given(self.valkey),
            namespace=self.settings.name,
            ca_file=self.settings.tls.ca_file,
            cache_size=wanted.cache_size,
            transport=balancer(wanted.replicas, self.settings.tls.ca_file),
        )
        self.to_run.append(lambda: client)
        return client

    def _hosts(self) -> Hosts:
        settings, upstream = self.settings, cache(self._upstream)
        routes = []
        for number, route in enumerate(settings.routes, 1):
            behind = upstream(route.service, route.origins)
            with naming(f"routes[{number}].emails_file"):
                routes.append(Route(route, behind))
        own_paths = [*settings.own_prefixes, *[resource_metadata.PATH] * resource_metadata.is_served(settings)]
        tables = {url: RouteTable((r for r in routes if r.settings.is_on(url)), own_paths) for url in settings.urls}
        return Hosts([Host(Site(settings, url), table) for url, table in tables.items()])

    def _upstream(self, service: str | None, urls: tuple[str, ...]) -> Upstream:
        registry = None if urls else self.valkey
        instances = Instances(service or "", urls=urls, valkey=registry, namespace=self.settings.name)
        self.to_run.append(lambda: instances)
        limits, key = self.settings.limits, (service, urls or self.settings.name)
        upstream = Upstream(instances, limits.max_in_flight, max_streams=limits.max_streams)
        if earlier := self.earlier.upstreams.get(key):
            upstream.take_over(earlier)
        self.carried.upstreams[key] = upstream
        return upstream

    def _readiness(self) -> Readiness:
        """What has passed stays so, or a reload during the provider's outage would take a working gateway out."""
        settings = self.settings
        tables = (settings.provider, settings.client, settings.provider and settings.provider.introspection)
        files = [value.read_bytes() for table in tables if table for _, value in table if isinstance(value, Path)]
        digest = sha256(repr((settings.mode, settings.tls.ca_file, tables, files)).encode()).hexdigest()
        passed = digest in self.earlier.readiness and self.earlier.readiness[digest].passed
        readiness = Readiness(settings, self.provider, self.verifier, self.flow, passed=passed)
        return self.carried.readiness.setdefault(digest, readiness)

    def _own(self, gate: Gate | None, hosts: Hosts, answers: dict[str, greetings.Answer]) -> FastAPI:
        settings, (site, routes) = self.settings, hosts.all[0]
        app = own.application(settings, gate, self._readiness().check)
        wanted = settings.forward_auth or ForwardAuthSettings()
        with naming("forward_auth.secret_file"):
            secret = read_secret(wanted.secret_file) if wanted.secret_file else None
        app.include_router(
            forward_auth.router(gate, routes, secret, site.auth, hosts, admit_public=wanted.admit_public)
        )
        if resource_metadata.is_served(settings):
            app.include_router(resource_metadata.router(settings, hosts))
        if self.flow:
            app.include_router(endpoints.router(self.flow, settings.limits.body_seconds, site.auth))
        for path, answer in answers.items():
            greetings.describe(app, path, answer)
        if settings.demo is None:
            app.add_api_route(f"{site.root}/goodbye", own.goodbye, include_in_schema=False)
        else:
            app.router.default = GZipMiddleware(spa.Page(settings), compresslevel=5)
        return app

    @asynccontextmanager
    async def _lifespan(self, app: object) -> AsyncIterator[None]:
        settings = self.settings
        if settings.mode == "none":
            log.warning('SECURITY IS OFF: mode "none" lets every request through to every route.')
        async with self.to_close as stack:
            if settings.metrics_listen:
                stack.enter_context(self.metrics.served(settings.metrics_listen))
            for part in self.to_run:
                await stack.enter_async_context(part())
            _audit.name_subjects(settings.log_subjects)
            log.info("Serving %s in mode %s, on %s", settings.public_url, settings.mode, settings.listen)
            yield
