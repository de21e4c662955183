"""Checks the server's options, and runs it."""

import re
import ssl
import warnings
from pathlib import Path

import typer

from teapot_guard import Guard
from teapot_policy import MAX_JSON_BYTES, PolicyWarning
from teapot_policy._server import app, callers
from teapot_policy._server.callers import Admit
from teapot_policy._server.decisions import Sources
from teapot_policy._user_error import TeapotError
from teapot_policy._watching import WatchedFiles
from teapot_runtime import logs, server
from teapot_runtime.files import FileError, read_secret


def serve(
    sources: Sources,
    admit: Admit | None,
    listen: str,
    public_url: str | None,
    tls_certificate_file: Path | None,
    tls_key_file: Path | None,
) -> None:
    try:
        address, _ = server.split_address(listen)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--listen") from None
    if public_url and not re.fullmatch(
        r"https?://[^\s/?#@\[\]]+(/[^\s?#]*)?|https?://\[[0-9a-f:]+\](:\d+)?/?", public_url
    ):
        raise typer.BadParameter("must be a URL with no query, such as https://pdp.example", param_hint="--public-url")
    if sources.host and "://" not in sources.host:
        raise typer.BadParameter(
            "must be the policies' scheme and host; the server's address is --listen", param_hint="--host"
        )
    if admit is None and not callers.is_loopback(address):
        raise TeapotError(
            f"Anybody who reaches {listen} could ask for decisions. Give --key-file, or --issuer and --audience."
        )
    _check_certificate(tls_certificate_file, tls_key_file)

    logs.configure("policy")
    warnings.simplefilter("always", PolicyWarning)  # again after each edit
    try:
        watched = WatchedFiles(sources.paths, sources.load, MAX_JSON_BYTES)
    except ValueError as error:
        raise TeapotError(str(error)) from None
    if not (tls_certificate_file or callers.is_loopback(address)):
        warnings.warn("Tokens and decisions travel unencrypted: give --tls-certificate-file.", stacklevel=1)
    server.serve(
        app.create(watched, admit or callers.on_this_machine(public_url), public_url),
        listen=listen,
        tls_certificate_file=tls_certificate_file,
        tls_key_file=tls_key_file,
        ws="none",
    )


def authentication(key_file: Path | None, issuer: str | None, audience: str | None, roles: list[str]) -> Admit | None:
    if bool(issuer) != bool(audience) or (roles and not issuer) or (issuer and key_file):
        raise typer.BadParameter("give either --key-file, or --issuer with --audience and any --role")
    try:
        if issuer and audience:
            guard = Guard.for_issuer(issuer, audience=audience)
            return guard.require(*roles) if roles else guard.caller
        key = read_secret(key_file) if key_file else None
    except (FileError, ValueError) as error:
        raise TeapotError(str(error)) from None
    if key and not re.fullmatch(rf"[A-Za-z0-9._~+/-]{{{callers.MIN_KEY_LENGTH},}}=*", key):
        wanted = f"one line of at least {callers.MIN_KEY_LENGTH} letters and digits"
        raise TeapotError(f"{key_file}: expected {wanted}, as from `openssl rand -hex 32`")
    return callers.with_key(key) if key else None


def _check_certificate(certificate: Path | None, key: Path | None) -> None:
    if key and not certificate:
        raise typer.BadParameter("needs --tls-certificate-file", param_hint="--tls-key-file")
    try:
        if certificate:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise TeapotError(f"{certificate}: expected a PEM certificate and its unencrypted key: {error}") from None
