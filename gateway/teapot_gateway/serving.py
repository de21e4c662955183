"""Runs a gateway as a process, from its settings file."""

import asyncio
import os
import signal
import socket
import ssl
from functools import partial
from pathlib import Path

from websockets import http11

from teapot_gateway import Settings, SettingsError, build, load
from teapot_gateway.app import Gateway
from teapot_gateway.proxy.websocket import MAX_MESSAGE_BYTES
from teapot_gateway.proxy.websocket_server import WebSocketServer
from teapot_gateway.reloading import Reloader
from teapot_gateway.settings.file import naming
from teapot_gateway.workers.supervisor import supervise
from teapot_runtime import _tracing, logs, server
from teapot_runtime._exporting import TracingError
from teapot_runtime.server.connection import MAX_HEAD_BYTES, MAX_HEADERS


def prepare(file: Path, earlier: Gateway | None = None) -> tuple[Settings, Gateway]:
    """Reads the settings and every file that they name. Raises `SettingsError`."""
    settings = load(file, os.environ)
    # The metrics' port outlasts a reload, so it is not this gateway's to open.
    gateway = build(settings.model_copy(update={"metrics_listen": None}), earlier)
    _check_certificate(settings)
    return settings, gateway


def serve(file: Path) -> None:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until there is something to reload
    settings, gateway = prepare(file)
    _check_free("listen", settings.listen)
    _check_free("metrics_listen", settings.metrics_listen)
    if settings.workers == 1:
        run(file, settings, gateway)
    else:
        logs.configure("gateway", settings.log_level)
        _start_tracing(settings)  # so that a wrong variable stops the start, and not each worker in turn
        supervise(file, settings)


def run(file: Path, settings: Settings, gateway: Gateway, listener: socket.socket | None = None) -> None:
    """Serves in this process."""
    logs.configure("gateway", settings.log_level)
    http11.MAX_LINE_LENGTH = MAX_HEAD_BYTES  # A WebSocket's handshake carries the same tokens and cookies.
    http11.MAX_NUM_HEADERS = MAX_HEADERS
    traced = _start_tracing(settings)
    switch = _TracingSwitch() if traced else server.Switch()
    reloader = Reloader(settings, gateway, partial(prepare, file), switch)
    server.serve(
        _tracing.Traced(reloader) if traced else reloader,
        switch=switch,
        listen=settings.listen,
        listener=listener,
        shared_listener=_bind("shared_listen", settings.shared_listen, shared=True) if settings.shared_listen else None,
        tls_certificate_file=settings.tls.certificate_file,
        tls_key_file=settings.tls.key_file,
        lifespan="on",
        date_header=False,  # The upstream's own is passed on.
        log_level="warning",  # At info, uvicorn logs a WebSocket's address with its query.
        ws=WebSocketServer,
        ws_max_size=MAX_MESSAGE_BYTES,
        ws_per_message_deflate=False,
    )


class _TracingSwitch(server.Switch):
    def to(self, app: Gateway) -> set[asyncio.Task[None]]:
        return super().to(_tracing.Traced(app, app.site.probes))


def _start_tracing(settings: Settings) -> bool:
    try:
        return _tracing.start("gateway", settings.name, "teapot-gateway")
    except TracingError as error:
        raise SettingsError(str(error)) from None


def _check_certificate(settings: Settings) -> None:
    if settings.tls.certificate_file:
        with naming("tls.certificate_file and tls.key_file"):
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(settings.tls.certificate_file, settings.tls.key_file, password="")


def _check_free(key: str, address: str | None) -> None:
    if address is not None:
        _bind(key, address).close()


def _bind(key: str, address: str, *, shared: bool = False) -> socket.socket:
    """It does not listen yet, so on a shared port the others get all connections until this gateway has started."""
    host, port = server.split_address(address)
    bound = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, shared)
    try:
        bound.bind((host, port))
    except OSError as error:
        bound.close()
        raise SettingsError(f"{key}: cannot use {address}: {error.strerror}") from None
    return bound
