"""Where a browser may be sent after signing in."""

import re
from collections.abc import Iterable, Sequence
from urllib.parse import quote, urlencode

MAX_LENGTH = 4096

# A browser reads `//host` and `/\host` as another site, and drops tabs and line breaks before it looks.
_is_local = re.compile(r"/(?![/\\])[^\x00-\x1f\x7f]*").fullmatch
_PRINTABLE = "".join(map(chr, range(0x21, 0x7F)))


def local_address(wanted: str, public_url: str) -> str:
    """`wanted` as a path and query of this site, fit for a Location header; "/" if it is anything else."""
    if wanted.startswith(f"{public_url}/"):
        wanted = wanted.removeprefix(public_url)
    address = quote(wanted, safe=_PRINTABLE, errors="replace")
    return address if _is_local(wanted) and len(address) <= MAX_LENGTH else "/"


def allowed_address(wanted: str, public_url: str, origins: Iterable[str]) -> str:
    """As `local_address`, but an address on one of `origins` stays there."""
    for origin in origins:
        # What follows must end the host: `.evil.example`, `:1` and `@evil.example` would each name another.
        if origin != public_url and wanted.startswith(origin) and wanted[len(origin) :][:1] in ("", "/", "?", "#"):
            return origin + local_address("/" + wanted.removeprefix(origin).removeprefix("/"), public_url)
    return local_address(wanted, public_url)


def login_address(
    wanted: str, prefix: str = "/auth", *, acr_values: Sequence[str] = (), max_age: int | None = None
) -> str:
    """With `acr_values` or `max_age`, the sign-in is a step-up (RFC 9470)."""
    query: dict[str, str | int] = {"next": wanted if len(wanted) <= MAX_LENGTH else "/"}
    if acr_values:
        query["acr_values"] = " ".join(acr_values)
    if max_age is not None:
        query["max_age"] = max_age
    return f"{prefix}/login?{urlencode(query, errors='replace')}"
