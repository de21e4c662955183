"""Builds a gateway from its settings. This is the only place that knows which parts a mode has."""

import logging
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager

from fastapi import FastAPI
from starlette.middleware.gzip import GZipMiddleware

from teapot_gateway import forward_auth, greetings, own, spa
from teapot_gateway.app import Gateway
from teapot_gateway.authenticators import CookieAuthenticator, TokenAuthenticator
from teapot_gateway.call import Site
from teapot_gateway.gate import Gate
from teapot_gateway.hop import Pool
from teapot_gateway.login import endpoints
from teapot_gateway.login.client import Client
from teapot_gateway.login.flow import Flow
from teapot_gateway.login.logins import Logins
from teapot_gateway.login.pending import PendingLogins
from teapot_gateway.login.refresh import Refresher
from teapot_gateway.login.sealing import Sealer
from teapot_gateway.login.store import LoginStore, valkey_or_503
from teapot_gateway.login.validation import Validator
from teapot_gateway.metrics import Metrics
from teapot_gateway.proxy import Proxy
from teapot_gateway.replies import Replies
from teapot_gateway.routes import Route, RouteTable
from teapot_gateway.settings import ProviderSettings, Settings
from teapot_gateway.settings_file import given, naming
from teapot_gateway.upstreams import Upstream
from teapot_gateway.websocket import WebSocketProxy
from teapot_guard import JWTVerifier, ProofChecker, Provider, RoleMapping
from teapot_service import store
from teapot_service.background import running
from teapot_service.discovery import Instances
from teapot_service.files import read_secret
from teapot_service.replay import ValkeyReplayStore
from teapot_service.trade import Trader

log = logging.getLogger(__name__)


def build(settings: Settings) -> Gateway:
    """Opens no connection. Raises `SettingsError` for a file or value that cannot be used."""
    return _Assembly(settings).gateway()


class _Assembly:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.metrics = Metrics()
        self.provider: Provider | None = None
        self.flow: Flow | None = None
        self.to_run: list[Callable[[], AbstractAsyncContextManager[object]]] = []
        self.to_close = AsyncExitStack()
        with naming("tls.ca_file"):
            self.tls = ssl.create_default_context(cafile=settings.tls.ca_file)
        with naming("valkey"):
            self.valkey = store.connect(settings.valkey.url, settings.valkey.password_file) if settings.valkey else None
        if self.valkey:
            self.to_close.push_async_callback(self.valkey.aclose)

    def gateway(self) -> Gateway:
        settings = self.settings
        gate = None if settings.mode == "none" else self._gate(given(settings.provider))
        routes = self._routes()
        answers = {} if settings.demo is None else greetings.answers(gate)
        replies = Replies(settings)
        pool = Pool(self.tls, settings.limits.connect_seconds)
        self.to_close.callback(pool.close)
        return Gateway(
            site=Site(settings),
            routes=routes,
            gate=gate,
            proxy=Proxy(pool, replies, gate, settings.limits.body_seconds),
            websockets=WebSocketProxy(self.tls, gate),
            greetings=answers,
            own=self._own(gate, routes, answers),
            replies=replies,
            metrics=self.metrics,
            log_requests=settings.log_requests,
            lifespan=self._lifespan,
        )

    def _gate(self, wanted: ProviderSettings) -> Gate:
        settings = self.settings
        self.provider = provider = Provider(wanted.issuer, inner_url=wanted.inner_url, ca_file=settings.tls.ca_file)
        self.to_close.push_async_callback(provider.aclose)
        with naming("provider.role_claims"):
            roles = RoleMapping(wanted.role_claims)
        verifier = _verifier(provider, wanted, roles, wanted.cache_size)
        if settings.mode == "resource-server":
            return Gate(TokenAuthenticator(given(verifier)), trader=None)

        self.flow = self._flow(provider, roles)
        tokens = trader = None
        if settings.trade:
            trader = self._trader()
            proofs = ProofChecker(ValkeyReplayStore(given(self.valkey), settings.name))
            tokens = TokenAuthenticator(given(verifier), bearer=False, proofs=proofs)
        elif given(settings.login).accept_bearer:
            tokens = TokenAuthenticator(given(verifier))
        return Gate(CookieAuthenticator(self.flow.logins, tokens), trader)

    def _flow(self, provider: Provider, roles: RoleMapping) -> Flow:
        settings, events = self.settings, self.metrics.events
        wanted, login, registration = given(settings.provider), given(settings.login), given(settings.client)
        with naming("login.key_file"):
            sealer = Sealer(read_secret(login.key_file), wanted.issuer)
        logins_store = LoginStore(given(self.valkey), sealer, settings.name, login)
        client = Client(provider, registration, settings.public_url, settings.tls.ca_file, wanted.timeout_seconds)
        verifier = _verifier(provider, wanted, roles, cache_size=0)  # It sees each of a login's tokens once.
        validator = Validator(provider, wanted, registration.id, verifier)
        refresher = Refresher(logins_store, client, validator, wanted.timeout_seconds, events)
        logins = Logins(logins_store, refresher, roles, login)
        self.to_run.append(lambda: running(logins.feed.follow()))
        self.to_run.append(refresher.finishing)  # It ends before the feed, which shows that this replica lives.
        self.to_close.push_async_callback(client.aclose)
        pending = PendingLogins(logins_store, login.starts_per_minute)
        return Flow(client, validator, logins_store, pending, logins, refresher, events)

    def _trader(self) -> Trader:
        trade = given(self.settings.trade)
        with naming("trade.secret_file"):
            secret = read_secret(trade.secret_file)
        trader = Trader(
            url=trade.url,
            client_id="gateway",
            secret=secret,
            valkey=given(self.valkey),
            namespace=self.settings.name,
            ca_file=self.settings.tls.ca_file,
        )
        self.to_run.append(lambda: trader)
        return trader

    def _routes(self) -> RouteTable:
        upstreams: dict[tuple[str | None, tuple[str, ...]], Upstream] = {}
        for route in self.settings.routes:
            if (route.service, route.upstream) not in upstreams:
                upstreams[route.service, route.upstream] = self._upstream(route.service, route.upstream)
        return RouteTable(Route(route, upstreams[route.service, route.upstream]) for route in self.settings.routes)

    def _upstream(self, service: str | None, urls: tuple[str, ...]) -> Upstream:
        registry = None if urls else self.valkey
        instances = Instances(service or "", urls=urls, valkey=registry, namespace=self.settings.name)
        self.to_run.append(lambda: instances)
        return Upstream(instances, self.settings.limits.max_in_flight)

    def _own(self, gate: Gate | None, routes: RouteTable, answers: dict[str, greetings.Answer]) -> FastAPI:
        settings = self.settings
        app = own.application(settings, gate, self._check_ready)
        with naming("forward_auth.secret_file"):
            proxy_secret = read_secret(settings.forward_auth.secret_file) if settings.forward_auth else None
        app.include_router(forward_auth.router(gate, routes, proxy_secret))
        if self.flow:
            app.include_router(endpoints.router(self.flow, settings.limits.body_seconds))
        for path, answer in answers.items():
            greetings.describe(app, path, answer)
        if settings.demo is None:
            app.add_api_route("/goodbye", own.goodbye, include_in_schema=False)
        else:
            app.router.default = GZipMiddleware(spa.Page(settings), compresslevel=5)
        return app

    async def _check_ready(self) -> None:
        if self.provider:
            await self.provider.metadata()
        if self.flow:
            with valkey_or_503():
                await self.flow.store.valkey.ping()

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
            log.info("Serving %s in mode %s, on %s", settings.public_url, settings.mode, settings.listen)
            yield


def _verifier(provider: Provider, wanted: ProviderSettings, roles: RoleMapping, cache_size: int) -> JWTVerifier | None:
    if wanted.audience is None:
        return None
    return JWTVerifier(
        provider,
        audience=wanted.audience,
        algorithms=wanted.algorithms,
        leeway=wanted.leeway_seconds,
        accept_stock_tokens=wanted.accept_stock_tokens,
        roles=roles,
        cache_size=cache_size,
    )
