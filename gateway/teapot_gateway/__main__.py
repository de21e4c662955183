"""`python -m teapot_gateway --config FILE`, which is what `teapot gateway` runs."""

import argparse
import os
import socket
import ssl
from pathlib import Path

from teapot_gateway import Settings, SettingsError, build, load
from teapot_gateway.settings_file import naming
from teapot_gateway.websocket import MAX_MESSAGE_BYTES
from teapot_service import logs, server


def main() -> None:
    parser = argparse.ArgumentParser(prog="teapot gateway", description="An OpenID Connect gateway.")
    parser.add_argument("--config", type=Path, required=True, metavar="FILE", help="the settings, as TOML")
    parser.add_argument("--check", action="store_true", help="read the settings and their files, then stop")
    arguments = parser.parse_args()
    try:
        settings = load(arguments.config, os.environ)
        gateway = build(settings)
        _check_certificate(settings)
        if arguments.check:
            print(f"{arguments.config}: mode {settings.mode}, {len(settings.routes)} routes, no mistakes")
            return
        _check_free("listen", settings.listen)
        _check_free("metrics_listen", settings.metrics_listen)
    except SettingsError as error:
        raise SystemExit(str(error)) from None
    logs.configure("gateway", settings.log_level)
    server.serve(
        gateway,
        listen=settings.listen,
        tls_certificate_file=settings.tls.certificate_file,
        tls_key_file=settings.tls.key_file,
        lifespan="on",
        date_header=False,  # The upstream's own is passed on.
        log_level="warning",  # At info, uvicorn logs a WebSocket's address with its query.
        ws="websockets-sansio",
        ws_max_size=MAX_MESSAGE_BYTES,
        ws_per_message_deflate=False,
    )


def _check_certificate(settings: Settings) -> None:
    if settings.tls.certificate_file:
        with naming("tls.certificate_file and tls.key_file"):
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(settings.tls.certificate_file, settings.tls.key_file, password="")


def _check_free(key: str, address: str | None) -> None:
    if address is None:
        return
    host, port = server.split_address(address)
    with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((host, port))
        except OSError as error:
            raise SettingsError(f"{key}: cannot use {address}: {error.strerror}") from None


if __name__ == "__main__":
    main()
