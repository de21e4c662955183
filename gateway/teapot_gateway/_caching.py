"""Keeps a reply that needed a credential out of shared caches, and out of the browser's after a logout."""

import re
from functools import lru_cache

from teapot_gateway.headers import Headers

# nginx and the CDNs obey these before Cache-Control.
_FOR_SHARED_CACHES = frozenset(
    b"akamai-cache-control cdn-cache-control cloudflare-cdn-cache-control edge-control netlify-cdn-cache-control "
    b"surrogate-control vercel-cdn-cache-control x-accel-expires".split()
)
_ABOUT_CACHING = _FOR_SHARED_CACHES | {b"cache-control", b"expires"}
_REVALIDATE = (b"cache-control", b"private, no-cache")

_directives = re.compile(rb'(?:[^,"]|"(?:[^"\\]|\\.)*")+').findall  # A comma in quotes separates nothing.
_MAX_KEPT_BYTES = 256


def keep_private(headers: Headers) -> None:
    """Changes `headers`, unless the upstream says `public`."""
    said = [header for header in headers if header[0] in _ABOUT_CACHING]
    if not said:
        headers.append(_REVALIDATE)
        return
    value = b",".join([value for name, value in said if name == b"cache-control"])
    expires = b"expires" in dict(said)
    if private := _recall(value, expires) if len(value) <= _MAX_KEPT_BYTES else _private(value, expires):
        for header in said:
            if header[0] != b"expires":
                headers.remove(header)
        headers.append((b"cache-control", private))


def keep_apart(headers: Headers) -> None:
    """For an optional route. A stranger's reply must not be shown to a user either, even if it is marked `public`."""
    keep_private(headers)
    headers.append((b"vary", b"authorization, cookie"))


def _private(value: bytes, expires: bool) -> bytes | None:
    given = [directive for directive in map(bytes.strip, _directives(value)) if directive]
    plain = {directive.lower() for directive in given}
    if b"public" in plain and plain.isdisjoint((b"private", b"no-store")):
        return None
    # `private="set-cookie"` would leave the rest of the reply to shared caches.
    kept = [directive for directive in given if _name(directive) not in (b"public", b"private", b"s-maxage")]
    # Without a lifetime a browser guesses one from Last-Modified (RFC 9111 section 4.2.2), and asks nobody.
    has_lifetime = expires or not plain.isdisjoint((b"no-cache", b"no-store")) or b"max-age" in map(_name, kept)
    # `private` also beside `no-store`, which some CDNs ignore.
    return b", ".join([b"private", *kept, *([] if has_lifetime else [b"no-cache"])])


def _name(directive: bytes) -> bytes:
    return directive.partition(b"=")[0].strip().lower()


_recall = lru_cache(maxsize=256)(_private)
