"""The identity provider as a service sees it: its metadata, its endpoints and its keys."""

import asyncio
import json
import os
import ssl
from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import Any
from urllib.parse import urlsplit

import httpx

from teapot_guard import jws
from teapot_guard.errors import ProviderUnavailable
from teapot_guard.keys import KeySet

MAX_REPLY_BYTES = 1 << 20
MAX_CONNECTIONS = 16


class Provider:
    """`issuer` is the public name that tokens carry. `inner_url` is the same URL as reached from this process.

    Nothing is fetched until it is needed. Keys are then read again every `key_refresh_seconds`, which bounds how long a
    removed key works, and on an unknown key id; after a fetch in vain, not for `key_refetch_seconds`.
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
    ) -> None:
        self.issuer = issuer
        public, self._inner = issuer.rstrip("/"), (inner_url or issuer).rstrip("/")
        self._rewrites = [(public, self._inner), (_origin(public), _origin(self._inner))]
        self._timeout = timeout
        self._http = httpx.AsyncClient(
            transport=transport,
            verify=ssl.create_default_context(cafile=ca_file) if ca_file else True,
            timeout=timeout,
            limits=httpx.Limits(max_connections=MAX_CONNECTIONS),
            trust_env=False,  # a proxy named in the environment must not see tokens or choose keys
        )
        # Requests queue here because httpx's own queue costs more the longer it is.
        self._connections = asyncio.Semaphore(MAX_CONNECTIONS)
        self._metadata: Mapping[str, Any] | None = None
        self.keys = KeySet(
            self._download_keys, refresh_seconds=key_refresh_seconds, refetch_seconds=key_refetch_seconds
        )

    async def metadata(self) -> Mapping[str, Any]:
        """The discovery document, once it has named the expected issuer (RFC 8414 section 3.3)."""
        if self._metadata is None:
            document = await self._get(f"{self._inner}/.well-known/openid-configuration")
            if document.get("issuer") != self.issuer:
                raise ProviderUnavailable(
                    f"The identity provider calls itself {document.get('issuer')!r:.200}, not {self.issuer!r}."
                )
            self._metadata = MappingProxyType(document)
        return self._metadata

    async def endpoint(self, name: str) -> str:
        """An endpoint such as `token_endpoint`, at the inner address. For a browser, take it from `metadata`."""
        url = (await self.metadata()).get(name)
        if not isinstance(url, str):
            raise ProviderUnavailable(f"The identity provider offers no {name}.")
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
        return header, jws.signed_claims(token, await self.keys.find(header.get("kid"), header["alg"], patient=True))

    async def post(self, endpoint: str, form: Mapping[str, str], auth: tuple[str, str]) -> dict[str, Any]:
        """Send a form to a named endpoint and return its JSON reply, which may be an OAuth error (status 400)."""
        return await self._send("POST", await self.endpoint(endpoint), data=form, auth=auth)

    async def aclose(self) -> None:
        await self.keys.aclose()
        await self._http.aclose()

    async def _download_keys(self) -> dict[str, Any]:
        return await self._get(await self.endpoint("jwks_uri"))

    async def _get(self, url: str) -> dict[str, Any]:
        return await self._send("GET", url, headers={"Connection": "close"})  # too rare to keep a connection for

    async def _send(self, method: str, url: str, **options: Any) -> dict[str, Any]:
        body = bytearray()
        try:
            async with (
                asyncio.timeout(self._timeout),
                self._connections,
                self._http.stream(method, url, **options) as reply,
            ):
                if reply.status_code != 200 and (method, reply.status_code) != ("POST", 400):
                    raise ProviderUnavailable(f"The identity provider answered with status {reply.status_code}.")
                async for chunk in reply.aiter_bytes():
                    body += chunk
                    if len(body) > MAX_REPLY_BYTES:
                        raise ProviderUnavailable("The identity provider's reply is larger than 1 MiB.")
        except (httpx.HTTPError, httpx.InvalidURL, OSError) as error:
            raise ProviderUnavailable(f"The identity provider cannot be reached ({type(error).__name__}).") from error
        try:
            document = json.loads(body)
        except (ValueError, RecursionError):
            document = None
        if not isinstance(document, dict):
            raise ProviderUnavailable("The identity provider's reply is not a JSON object.")
        return document


def _origin(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.query or parts.fragment:
        raise ValueError(f"an issuer is an http or https URL without a query, not {url!r}")
    return f"{parts.scheme}://{parts.netloc}"
