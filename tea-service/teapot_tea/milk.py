"""The call to the milk service."""

import asyncio
import logging
import secrets
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import timedelta

from pyreqwest.client import Client, ClientBuilder
from pyreqwest.exceptions import ConnectError, ConnectTimeoutError, PyreqwestError
from pyreqwest.response import Response
from valkey.asyncio import Valkey

from teapot_runtime._spans import span
from teapot_runtime.discovery import DEAD_BEHIND_PROXY, Instances
from teapot_runtime.problems import Problem, unavailable
from teapot_service.access import Visit
from teapot_tea.settings import Settings

MAX_ATTEMPTS = 3
CONNECT_SECONDS = 1
IDLE_SECONDS = 15  # less than milk's Envoy keeps an idle connection

log = logging.getLogger(__name__)


class Milk:
    def __init__(self, settings: Settings, valkey: Valkey | None) -> None:
        self._instances = Instances("milk", urls=settings.milk.urls, valkey=valkey, namespace=settings.configuration)
        self._timeout = settings.milk.timeout_seconds
        self._client = _client(settings)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with self._client, self._instances:
            yield

    async def pour(self, visit: Visit) -> None:
        """Take one pouring for this caller."""
        onward = await visit.credential_for("milk") | {"idempotency-key": secrets.token_hex(16)}
        with span("POST milk", client=True):
            response = await self._post("/api/milk/pourings", onward | visit.hop.onward_headers())
        visit.hop.behind += response.get_header_all("server-timing")
        if response.status == 201:
            return
        if response.status == 409:
            raise Problem(409, "jug_empty", "The milk jug is empty.")
        if response.status in (401, 403):  # Milk judges the caller for itself.
            challenge = response.get_header("www-authenticate")
            code = "invalid_token" if response.status == 401 else "milk_refused"
            headers = {"WWW-Authenticate": challenge} if challenge else None
            raise Problem(response.status, code, "The milk service refused this caller.", headers)
        log.warning("The milk service failed", extra={"status": response.status})
        if response.status in (502, 503, 504):
            raise _away()
        raise Problem(502, "milk_failed", f"The milk service answered {response.status}.")

    async def _post(self, path: str, headers: dict[str, str]) -> Response:
        """Try another instance if one is dead. One that is only silent may pour when its key has been forgotten."""
        tried: list[str] = []
        sent = False
        deadline = asyncio.get_running_loop().time() + self._timeout
        while len(tried) < MAX_ATTEMPTS and (url := self._instances.choose(tried)):
            tried.append(url)
            try:
                async with asyncio.timeout_at(deadline):
                    response = await self._client.post(url + path).headers(headers).build().send()
            except (PyreqwestError, TimeoutError) as error:
                self._instances.mark_dead(url)
                log.warning("A milk instance does not answer", extra={"instance": url, "cause": type(error).__name__})
                if isinstance(error, TimeoutError):
                    break
                sent = sent or not isinstance(error, ConnectError | ConnectTimeoutError)
                continue
            if DEAD_BEHIND_PROXY in (response.get_header("proxy-status") or ""):
                self._instances.mark_dead(url)
                sent = True
            elif sent and response.status == 401:
                break  # The dead instance has used up the DPoP proof, which is not the caller's fault.
            else:
                return response
        raise _away()


def _away() -> Problem:
    return unavailable("milk_unavailable", "The milk service does not answer. A cup without milk still works.")


def _client(settings: Settings) -> Client:
    builder = (
        ClientBuilder()
        .no_proxy()  # A proxy named in the environment, or a redirect, must not get the caller's token.
        .follow_redirects(False)
        .http1_only()
        .connect_timeout(timedelta(seconds=CONNECT_SECONDS))
        .pool_idle_timeout(timedelta(seconds=IDLE_SECONDS))
    )
    if settings.tls.ca_file:
        for certificate in ssl.create_default_context(cafile=settings.tls.ca_file).get_ca_certs(binary_form=True):
            builder = builder.add_root_certificate_der(certificate)
    return builder.build()
