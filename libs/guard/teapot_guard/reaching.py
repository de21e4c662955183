"""The way to the provider: whose certificates count, the proxy, and what went wrong on the way."""

import os
import re
import socket
import ssl
from collections.abc import Iterator
from contextlib import suppress
from urllib.parse import urlsplit

import httpx

from teapot_guard.diagnosis import Diagnosis, shown

ADDRESS = ("issuer", "inner_url")

_MAX_CAUSES = 10
_WRONG_NAME = (62, 64)  # OpenSSL's X509_V_ERR_HOSTNAME_MISMATCH and X509_V_ERR_IP_ADDRESS_MISMATCH
_WRONG_DATE = (9, 10)  # X509_V_ERR_CERT_NOT_YET_VALID and X509_V_ERR_CERT_HAS_EXPIRED


def tls_context(ca_file: str | os.PathLike[str] | None) -> ssl.SSLContext:
    """Trusts `ca_file`, or else the system's roots. httpx's own bundle serves only a system that has none."""
    context, system = ssl.create_default_context(cafile=ca_file), ssl.get_default_verify_paths()
    if ca_file or context.cert_store_stats()["x509"] or (system.capath and os.listdir(system.capath)):  # noqa: PTH208
        return context
    return httpx.create_ssl_context(trust_env=False)


def proxy(url: str, ca_file: str | os.PathLike[str] | None) -> httpx.Proxy:
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and parts.path in ("", "/"):
            return httpx.Proxy(url, ssl_context=tls_context(ca_file) if parts.scheme == "https" else None)
    except (ValueError, httpx.InvalidURL):
        pass  # its message would repeat the address, which may hold a password
    raise ValueError("proxy_url must be an address such as http://proxy.example:3128")


def key_set_url(url: str) -> str:
    """Unlike an issuer it may have a query. It appears in the log, and so must hold no password."""
    with suppress(ValueError):
        parts = urlsplit(url)
        is_plain = re.fullmatch(r"[!-~]+", url) and "@" not in parts.netloc and "#" not in url
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and is_plain:
            return url
    raise ValueError("jwks_url must be an http:// or https:// address, without a user name or fragment")


def diagnose(error: BaseException, url: str, *, proxied: bool = False) -> Diagnosis:
    """Why no reply came from `url`."""
    place, causes = shown(url), list(_causes(error))
    for cause in causes:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return _certificate(cause, place)
        if isinstance(cause, httpx.ProxyError):
            return Diagnosis("proxy", f"The proxy refuses the way to {place}: {shown(str(cause))}.", ("proxy_url",))
    for cause in causes:
        # The other kinds of SSLError only say that the connection was waiting, or has ended.
        if type(cause) is ssl.SSLError:
            finding = f"The TLS handshake with {place} failed ({cause.reason}). Does it speak plain HTTP?"
            return Diagnosis("tls", finding, ADDRESS)
    settings = ("proxy_url",) if proxied else (*ADDRESS, "proxy_url")
    if isinstance(error, TimeoutError | httpx.TimeoutException):
        return Diagnosis("timeout", f"No answer came from {place} in time.", settings)
    if proxied and isinstance(error, httpx.ConnectError):
        return Diagnosis("proxy", f"The proxy for {place} cannot be reached.", settings)
    if any(isinstance(cause, socket.gaierror) for cause in causes):
        return Diagnosis("dns", f"The host name in {place} does not resolve.", settings)
    if isinstance(error, httpx.ConnectError | ConnectionRefusedError):
        return Diagnosis("connection", f"Nothing takes a connection at {place}.", settings)
    return Diagnosis("connection", f"The request to {place} failed ({type(error).__name__}).", settings)


def diagnose_status(reply: httpx.Response) -> Diagnosis:
    status, posted = reply.status_code, reply.request.method == "POST"
    if posted and status in (401, 403):
        return refused_client(f"status {status}")
    if status == httpx.codes.PROXY_AUTHENTICATION_REQUIRED:
        return Diagnosis("proxy", "The proxy asks for a user name and password (status 407).", ("proxy_url",))
    onward = f", and points to {shown(reply.headers['location'])}" if reply.has_redirect_location else ""
    settings = () if reply.is_server_error else ("introspection.url",) if posted else ADDRESS
    return Diagnosis("reply", f"{shown(str(reply.url))} answered with status {status}{onward}.", settings)


def refused_client(answer: str) -> Diagnosis:
    settings = ("introspection.client_id", "introspection.client_secret_file", "introspection.auth_method")
    return Diagnosis("client_credentials", f"The provider refuses the introspection client with {answer}.", settings)


def for_the_token_endpoint(why: Diagnosis) -> Diagnosis:
    """A refused POST is otherwise taken to be introspection."""
    if why.cause == "client_credentials":
        settings = ("client_id", "client_secret", "private_key", "auth_method")
        return Diagnosis(why.cause, "The token endpoint refuses the client with status 401.", settings)
    return Diagnosis(why.cause, why.finding, tuple(name for name in why.settings if name != "introspection.url"))


def _certificate(error: ssl.SSLCertVerificationError, place: str) -> Diagnosis:
    finding = f"The certificate of {place} is refused: {error.verify_message.rstrip('.')}."
    if error.verify_code in _WRONG_DATE:
        return Diagnosis("certificate", f"{finding} Renew it, or set this machine's clock.")
    return Diagnosis("certificate", finding, ADDRESS if error.verify_code in _WRONG_NAME else ("ca_file",))


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    for _ in range(_MAX_CAUSES):
        if error is None:
            return
        yield error
        error = error.__cause__ or error.__context__
