"""The identity provider as a service sees it: its metadata, its endpoints and its keys."""

import asyncio
import json
import os
import re
import ssl
import time
from collections import defaultdict
from collections.abc import Collection, Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from functools import partial
from types import MappingProxyType
from typing import Any
from urllib.parse import urlsplit

import httpx

from teapot_guard import jws, reaching
from teapot_guard._calls import observed, provider_call
from teapot_guard._loops import PoolPerLoop, SingleFlight, cancel
from teapot_guard._pacing import Backoff, FairQueue
from teapot_guard._strangers import SeenTokens
from teapot_guard.diagnosis import Diagnosis, shown
from teapot_guard.errors import ProviderUnavailable
from teapot_guard.keys import KeySet

MAX_REPLY_BYTES = 1 << 20
MAX_CONNECTIONS = 16
MAX_REDIRECTS = 3
TENANT = "{tenantid}"

_ERROR_STATUSES = {"token_endpoint": (400, 403)}  # Keycloak refuses some exchanges with 403.
_MAX_WAITING = 2048
_MAX_ADMITTED = 100_000
_BUSY = "Too many requests are waiting for the identity provider."


class Provider:
    """An OpenID Connect provider: its discovery document, its signing keys and its endpoints.

    `issuer` is the public name that tokens carry. `inner_url` is the same URL as reached from this process.

    Nothing is fetched until it is needed. Keys are then read again every `key_refresh_seconds`, which bounds how long a
    removed key works, and on an unknown key id; after a fetch in vain, not for `key_refetch_seconds`.

    `other_issuers` are further exact values of `iss`, signed with the same keys. Certificates are checked against
    `ca_file`, or else the system's roots. `proxy_url` is the only way to a proxy: the environment is not read.
    `jwks_url` replaces discovery's `jwks_uri`, and is asked exactly as it is written.

    A provider that replaces an `earlier` one, and is reached in the same way, starts with what that one had fetched.
    Any thread and any event loop may use a provider.
    """

    def __init__(
        self,
        issuer: str,
        *,
        inner_url: str | None = None,
        ca_file: str | os.PathLike[str] | None = None,
        transport: httpx.AsyncBaseTransport | None = None,
        timeout: float = 5,
        key_refresh_seconds: float = 60,
        key_refetch_seconds: float = 1,
        other_issuers: Collection[str] = (),
        proxy_url: str | None = None,
        earlier: "Provider | None" = None,
        jwks_url: str | None = None,
    ) -> None:
        if isinstance(other_issuers, str) or not all(re.fullmatch(r"[^\s{}*]+", name) for name in other_issuers):
            raise ValueError("other_issuers must list each issuer in full: a pattern would admit anybody's tenant")
        self.issuer = issuer
        #: Every value of `iss` that is accepted.
        self.issuers = (issuer, *other_issuers)
        #: Seconds by which the provider's clock was ahead of ours, if its last document came with a Date header.
        self.clock_offset: float | None = None
        self._ca_file = ca_file
        self._jwks_url = None if jwks_url is None else reaching.key_set_url(jwks_url)
        #: For `httpx.AsyncClient(proxy=...)`.
        self.proxy = reaching.proxy(proxy_url, ca_file) if proxy_url else None
        public, self._inner = issuer.rstrip("/"), (inner_url or issuer).rstrip("/")
        self.discovery_url = f"{self._inner}/.well-known/openid-configuration"
        self._rewrites = [(public, self._inner), (_origin(public), _origin(self._inner))]
        self.timeout = timeout
        # No limit on connections: requests wait in `_queue`, because httpx's own queue costs more the longer it is.
        tls, limits = self.new_tls_context(), httpx.Limits(max_keepalive_connections=MAX_CONNECTIONS)
        if transport is None or self.proxy:
            transport = PoolPerLoop(partial(httpx.AsyncHTTPTransport, verify=tls, proxy=self.proxy, limits=limits))
        # A proxy named in the environment must not see tokens or choose keys.
        self._http = httpx.AsyncClient(transport=transport, timeout=timeout, trust_env=False)
        self._queue = FairQueue(MAX_CONNECTIONS, _MAX_WAITING, timeout, _BUSY)
        self._posts: set[asyncio.Task[Any]] = set()
        self._backoffs: defaultdict[tuple[str, str | None, bool], Backoff] = defaultdict(Backoff)
        self._metadata: Mapping[str, Any] | None = None
        self._earlier_metadata: Mapping[str, Any] | None = None
        self._discovery: SingleFlight[Mapping[str, Any]] = SingleFlight(2 * timeout)
        self._discovery_backoff = Backoff()
        self.admitted = SeenTokens(_MAX_ADMITTED)  # token: subject. It gives a place in the queue, and no access.
        self.keys = KeySet(
            self._download_keys,
            refresh_seconds=key_refresh_seconds,
            refetch_seconds=key_refetch_seconds,
            timeout=timeout,
        )
        self._identity = (self.issuers, self._inner, jwks_url, proxy_url, ca_file and os.fspath(ca_file))
        if earlier and earlier._identity == self._identity:
            self._earlier_metadata = earlier._metadata or earlier._earlier_metadata
            self.admitted = earlier.admitted
            self.keys.take_over(earlier.keys)

    def new_tls_context(self) -> ssl.SSLContext:
        """For another HTTP client that calls this provider, and must trust the same authorities."""
        return reaching.tls_context(self._ca_file)

    def unreachable(self, error: BaseException, url: str) -> ProviderUnavailable:
        """The refusal for an error of httpx or a timeout, with its diagnosis."""
        detail = f"The identity provider cannot be reached ({type(error).__name__})."
        return ProviderUnavailable(detail, diagnosis=reaching.diagnose(error, url, proxied=self.proxy is not None))

    async def metadata(self) -> Mapping[str, Any]:
        """The discovery document, once it has named the expected issuer (RFC 8414 section 3.3)."""
        return self._metadata or await self._discovery.run(self._discover)

    async def endpoint(self, name: str) -> str:
        """An endpoint such as `token_endpoint`, at the inner address. For a browser, take it from `metadata`."""
        url = (await self.metadata()).get(name)
        if not isinstance(url, str):
            settings = ("introspection.url",) if name == "introspection_endpoint" else ()
            why = Diagnosis("discovery", f"The provider's discovery document has no {name}.", settings)
            raise ProviderUnavailable(f"The identity provider offers no {name}.", diagnosis=why)
        for public, inner in self._rewrites:
            if url.startswith(public + "/"):
                return inner + url.removeprefix(public)
        return url

    async def verify_signature(
        self, token: str, algorithms: Collection[str] = jws.DEFAULT_ALGORITHMS
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return header and claims if the provider signed them. Kind, issuer, audience and time are left to you.

        For ID and logout tokens, which are rare and costly to lose: an unknown key waits for the next allowed fetch.
        """
        header = jws.unverified_header(token, algorithms)
        claims, _ = await self.keys.signed_claims(token, header, patient=True)
        return header, claims

    async def post(
        self,
        endpoint: str,
        form: Mapping[str, str],
        auth: tuple[str, str] | None,
        *,
        url: str | None = None,
        subject: str | None = None,
    ) -> dict[str, Any]:
        """Send a form to a named endpoint and return its JSON reply, which may be an OAuth error (status 400).

        `subject` is the verified user for whom the call is made. When calls must wait, the users take turns.
        """
        url = url or await self.endpoint(endpoint)
        # Kept apart, so that neither made-up tokens nor another client's wrong secret can pause a user's calls.
        backoff = self._backoffs[endpoint, auth[0] if auth else form.get("client_id"), subject is None]
        is_sent = False

        async def send() -> dict[str, Any]:
            nonlocal is_sent
            async with self._queue.place(subject):
                is_sent = True
                with backoff.attempt():
                    sending = self._send("POST", url, _ERROR_STATUSES.get(endpoint, (400,)), data=form, auth=auth)
                    return await observed(endpoint, form.get("grant_type"), sending)

        self._posts.add(task := asyncio.create_task(send()))
        task.add_done_callback(self._forget_post)
        try:
            return await asyncio.shield(task)
        except ProviderUnavailable as error:
            if endpoint == "token_endpoint" and error.diagnosis:
                error.diagnosis = reaching.for_the_token_endpoint(error.diagnosis)
            raise
        finally:
            # A call that was sent outlives a caller who hangs up. It keeps its place, since the provider still works on
            # it, and httpx can lose the connection of a call that is cancelled.
            if not is_sent:
                task.cancel()

    def _forget_post(self, task: asyncio.Task[Any]) -> None:
        self._posts.discard(task)
        if not task.cancelled():
            task.exception()  # Its caller may have gone, and asyncio would log that nobody looked.

    async def aclose(self) -> None:
        for task in list(self._posts):
            await cancel(task)
        await self.keys.aclose()
        await self._discovery.aclose()
        await self._http.aclose()

    async def _discover(self) -> Mapping[str, Any]:
        try:
            with self._discovery_backoff.attempt(), provider_call("discovery"):
                document = await self._get(self.discovery_url)
                self._check_issuer(document.get("issuer"))
            self._metadata, self._earlier_metadata = MappingProxyType(document), None
        except ProviderUnavailable:
            if (earlier := self._earlier_metadata) is None:
                raise
            self._metadata = earlier
        return self._metadata

    async def _download_keys(self) -> dict[str, Any]:
        if self._metadata and self._earlier_metadata:  # It only stands in, until the provider answers again.
            await self._discovery.run(self._discover)
        url = self._jwks_url or await self.endpoint("jwks_uri")
        try:
            with provider_call("jwks_uri"):
                return await self._get(url)
        except ProviderUnavailable as error:
            if self._jwks_url and (why := error.diagnosis) and "issuer" in why.settings:
                others = [name for name in why.settings if name not in reaching.ADDRESS]
                error.diagnosis = Diagnosis(why.cause, why.finding, ("jwks_url", *others))
            raise

    def _check_issuer(self, named: object) -> None:
        if named in self.issuers:
            return
        finding = f"The discovery document names the issuer {shown(named)}, not {self.issuer!r}."
        settings: tuple[str, ...] = ("issuer", "inner_url")
        if isinstance(named, str) and TENANT in named:
            # A document that tenants share. It admits none by itself: a token's `iss` is still compared with the list.
            pattern = "[^/]+".join(map(re.escape, named.split(TENANT, 1)))
            tenants = self.issuers[1:] if self._inner == self.issuer.rstrip("/") else self.issuers
            if any(re.fullmatch(pattern, issuer) for issuer in tenants):
                return
            finding, settings = f"{finding} List the issuer of each tenant that may call.", ("other_issuers",)
        detail = f"The identity provider calls itself {named!r:.200}, not {self.issuer!r}."
        raise ProviderUnavailable(detail, diagnosis=Diagnosis("issuer", finding, settings))

    async def _get(self, url: str) -> dict[str, Any]:
        return await self._send("GET", url, (), headers={"Connection": "close"})  # too rare to keep a connection for

    async def _send(self, method: str, url: str, errors: Collection[int], **options: Any) -> dict[str, Any]:
        try:
            async with asyncio.timeout(self.timeout):
                body = await self._read(method, url, MAX_REDIRECTS if method == "GET" else 0, errors, options)
        except (httpx.HTTPError, httpx.InvalidURL, OSError) as error:
            raise self.unreachable(error, url) from error
        with suppress(ValueError, RecursionError):
            if isinstance(document := json.loads(body), dict):
                return document
        why = Diagnosis("reply", f"{shown(url)} answered with something other than a JSON object.", reaching.ADDRESS)
        raise ProviderUnavailable("The identity provider's reply is not a JSON object.", diagnosis=why)

    async def _read(
        self, method: str, url: str, redirects: int, errors: Collection[int], options: dict[str, Any]
    ) -> bytearray:
        async with self._http.stream(method, url, **options) as reply:
            # Only within the origin: another host must not get to choose the keys.
            if (onward := reply.next_request) and redirects and onward.url.join("/") == reply.url.join("/"):
                url = str(onward.url)
            elif reply.status_code != 200 and reply.status_code not in errors:
                detail = f"The identity provider answered with status {reply.status_code}."
                raise ProviderUnavailable(detail, diagnosis=reaching.diagnose_status(reply))
            else:
                if method == "GET":
                    self.clock_offset = _clock_offset(reply.headers)
                return await _body(reply)
        return await self._read(method, url, redirects - 1, errors, options)


async def _body(reply: httpx.Response) -> bytearray:
    body = bytearray()
    async for chunk in reply.aiter_bytes():
        body += chunk
        if len(body) > MAX_REPLY_BYTES:
            raise ProviderUnavailable("The identity provider's reply is larger than 1 MiB.")
    return body


def _clock_offset(headers: httpx.Headers) -> float | None:
    if "age" in headers:  # a cache repeats the date of an earlier reply
        return None
    try:
        return parsedate_to_datetime(headers["date"]).timestamp() + 0.5 - time.time()  # Date drops the fraction
    except (KeyError, ValueError, OverflowError):
        return None


def _origin(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.query or parts.fragment:
        raise ValueError(f"an issuer is an http or https URL without a query, not {url!r}")
    return f"{parts.scheme}://{parts.netloc}"
