"""The one decision on where a project's security tests and benchmark may connect."""

from collections.abc import Iterable

import httpx

_NAMES = ("localhost", "127.0.0.1", "::1")


class Elsewhere(httpx.TransportError):
    """An address that belongs to no process of this system."""


class Reach:
    """The ports of the processes that Teapot started, on loopback."""

    def __init__(self, urls: Iterable[str]) -> None:
        self._ports = {url.port for url in map(httpx.URL, urls) if url.host in _NAMES and url.port}

    def require(self, host: object, port: object) -> None:
        if host not in _NAMES or port not in self._ports:
            raise Elsewhere(f"{host}:{port} is no process that Teapot started")

    def confine(self, client: httpx.Client) -> None:
        client.event_hooks["request"].append(lambda request: self.require(request.url.host, request.url.port))
