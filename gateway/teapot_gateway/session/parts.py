"""Puts the parts of mode `client` together."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager, suppress

from valkey.asyncio import Valkey

from teapot_gateway import tokens
from teapot_gateway._audit import audit
from teapot_gateway.metrics import Metrics
from teapot_gateway.session._quotas import Backend, ValkeyBackend
from teapot_gateway.session.client import Client
from teapot_gateway.session.diagnosis import other_needs
from teapot_gateway.session.flow import Flow
from teapot_gateway.session.memory import Memory, MemoryStore
from teapot_gateway.session.pending import PendingLogins
from teapot_gateway.session.refresh import Refresher
from teapot_gateway.session.sealing import Sealer
from teapot_gateway.session.sessions import Sessions
from teapot_gateway.session.storage import Store
from teapot_gateway.session.store import SessionStore
from teapot_gateway.session.validation import Validator
from teapot_gateway.settings import Settings
from teapot_gateway.settings.file import given, naming
from teapot_guard import Provider, RoleMapping
from teapot_runtime.background import running
from teapot_runtime.files import read_secret
from teapot_runtime.problems import Problem

log = logging.getLogger(__name__)

SWEEP_SECONDS = 15


def sealer_of(settings: Settings) -> Sealer:
    login = given(settings.login)
    with naming("login.key_file"):
        sealer = Sealer(read_secret(login.key_file), given(settings.provider).issuer)
    for number, file in enumerate(login.other_key_files, 1):
        with naming(f"login.other_key_files[{number}]"):
            sealer.also_open_with(read_secret(file))
    return sealer


def report_end(subject: str | None, cause: str) -> None:
    audit("session_ended", subject, cause=cause)


async def _sweep(sessions: Sessions) -> None:
    while True:
        await asyncio.sleep(SWEEP_SECONDS)
        with suppress(Problem):
            await sessions.report_idle()


def session_parts(
    settings: Settings,
    provider: Provider,
    roles: RoleMapping,
    valkey: Valkey | None,
    metrics: Metrics,
    earlier: Flow | None = None,
) -> tuple[Flow, Callable[[], AbstractAsyncContextManager[None]]]:
    """The flow, and the work that must run beside it.

    Without `valkey`, sessions are in this process's memory. `earlier` is the flow of the gateway that a reload
    replaces: the two share those sessions.
    """
    wanted, login, registration = given(settings.provider), given(settings.login), given(settings.client)
    sealer = sealer_of(settings)
    store: Store
    backend: Backend
    if valkey is None:
        memory = earlier.store.memory if earlier and isinstance(earlier.store, MemoryStore) else Memory()
        store, backend = MemoryStore(memory, sealer, settings.name, login), memory.quotas
    else:
        store = SessionStore(valkey, sealer, settings.name, login, other_needs(settings))
        backend = ValkeyBackend(valkey)
    store.on_end = report_end
    client = Client(provider, registration, settings.public_url, settings.tls.ca_file, wanted.timeout_seconds)
    verifier = tokens.verifier(provider, wanted, roles, 0, registration.id)  # No cache: it sees each token once.
    userinfo = client.userinfo if wanted.userinfo else None
    validator = Validator(
        provider, wanted, registration.id, verifier, registration.scope, userinfo, profile=registration.profile
    )
    refresher = Refresher(store, client, validator, wanted.timeout_seconds, metrics.events, login.idle_seconds)
    sessions = Sessions(
        store,
        refresher,
        roles,
        login,
        wanted.trust_email,
        backend,
        earlier.logins if earlier else None,
        with_id_token=any(route.pass_id_token for route in settings.routes),
        audience_claim=wanted.audience_claim,
    )
    pending = PendingLogins(store, login.starts_per_minute, client.redirect_uri, backend)

    @asynccontextmanager
    async def keep_sessions() -> AsyncIterator[None]:
        if valkey is None:
            log.warning("Sessions are in this process's memory: a restart ends them, and replicas need [valkey].")
        # The refresher ends before the feed, which shows that this replica lives.
        async with (
            aclosing(client),
            running(sessions.feed.follow()),
            running(sessions.finish_logouts()),
            running(_sweep(sessions)),
            sessions.uses.writing(),
            metrics.counting_sessions(store.count_live),
            refresher.finishing(),
        ):
            yield

    flow = Flow(
        client,
        validator,
        store,
        pending,
        sessions,
        refresher,
        metrics.events,
        wanted.leeway_seconds,
        login.frontchannel_logout,
    )
    return flow, keep_sessions
