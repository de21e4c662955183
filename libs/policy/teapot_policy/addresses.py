"""One spelling for each address, so that no other spelling gets past a Deny."""

import re
from functools import lru_cache
from typing import NamedTuple, Self
from urllib.parse import parse_qsl, unquote, urlsplit

from teapot_policy.errors import PolicyError

MAX_URI_LENGTH = 16_384
_URI = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*://[^/?#]+)?(/[^?#]*)?(?:\?([^#]*))?(?:#.*)?")
_DEFAULT_PORTS = {"http": 80, "https": 443, "coap": 5683, "coaps": 5684}


class Address(NamedTuple):
    """A request's URI, split into host, path and query.

    In `path` only `%` and a slash inside a segment are escaped. `host` is empty for a relative address.
    """

    host: str
    path: str
    query: tuple[tuple[str, str], ...] = ()

    @classmethod
    def parse(cls, uri: str) -> Self:
        """Normalise as RFC 3986 section 6.2.2 does. Letter case in the path and a trailing slash count."""
        match = _URI.fullmatch(uri) if len(uri) <= MAX_URI_LENGTH else None
        if not match or not (match[1] or match[2]):
            raise PolicyError(f"expected /path or scheme://host/path, of at most {MAX_URI_LENGTH} characters")
        host, path, query = match.groups("")
        try:
            if "%" in path or "/." in path:
                path = _normal_path(path)
            return cls(host and _normal_host(host), path or "/", _pairs(query) if query else ())
        except ValueError as error:
            raise PolicyError(f"expected a valid address: {error}") from None

    @classmethod
    def routed(cls, path: str, query: str = "") -> Self:
        """The address exactly as a router matched it: pass ASGI's `scope["path"]`, which is already decoded.

        Normalising it again would let the engine judge one resource while the router serves another.
        """
        if path.endswith("\n"):
            # Starlette serves /admin%0A as /admin, since `$` matches before a line end. No policy covers "".
            return cls("", "")
        return cls("", path.replace("%", "%25"), _pairs(query) if query else ())

    @property
    def segments(self) -> list[str]:
        segments = self.path.split("/")[1:]
        return [unquote(segment) for segment in segments] if "%" in self.path else segments


def _pairs(query: str) -> tuple[tuple[str, str], ...]:
    return tuple(parse_qsl(query, keep_blank_values=True))


@lru_cache(maxsize=256)
def _normal_host(host: str) -> str:
    parts = urlsplit(host)
    name = (parts.hostname or "").lower().removesuffix(".")
    if ":" in name:
        name = f"[{name}]"
    port = "" if parts.port in (None, _DEFAULT_PORTS.get(parts.scheme)) else f":{parts.port}"
    return f"{parts.scheme}://{name}{port}"


def _normal_path(path: str) -> str:
    kept: list[str] = []
    segment = ""
    for raw in path.split("/")[1:]:
        segment = unquote(raw, errors="strict")
        if segment == "..":
            del kept[-1:]
        elif segment != ".":
            kept.append(segment.replace("%", "%25").replace("/", "%2F"))
    if segment in (".", ".."):
        kept.append("")
    return "/" + "/".join(kept)
