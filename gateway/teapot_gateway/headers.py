"""Which headers cross the gateway, in each direction, and which it writes itself."""

import re
from enum import Enum, auto
from functools import lru_cache
from urllib.parse import quote

from teapot_guard import Caller

Headers = list[tuple[bytes, bytes]]

HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-authenticate proxy-authorization proxy-connection te trailer transfer-encoding "
    b"upgrade http2-settings".split()
)
READ_HERE = frozenset(
    b"authorization connection content-length cookie dpop host traceparent transfer-encoding x-request-id".split()
)
_NEVER_PASSED = HOP_BY_HOP | READ_HERE | {b"expect", b"proxy", b"x-teapot-proxy-secret"}  # `Proxy`: httpoxy
# What a service may take for a proxy's word on who is calling, from where, or for which address.
_CLAIMS_TO_KNOW = re.compile(
    rb"(x-)?(forwarded|original|envoy|teapot|auth-request|authenticated|remote|webauth|ssl-client|client-cert)(-.*)?"
    rb"|(x-|true-|cf-|fastly-|x-cluster-)?(real|client|connecting|originating)-ip"
    rb"|x-(auth-)?(users?|username|email|groups|roles|subject)(-id|-name|-email|-roles|-groups)?"
    rb"|x-(rewrite-url|host|scheme|url-scheme)|oidc-.*"
)
# What the gateway writes, and what would have a service take the request for another than the one that was admitted.
_NEVER_KEPT = re.compile(
    rb"x-forwarded-(for|proto|host|prefix|user|preferred-username|groups|email)"
    rb"|x-(original|forwarded|rewrite|envoy-original)-(ur[il]|path|method|host)|forwarded|x-host"
)
_SERVICE_MAY_NOT_SAY = HOP_BY_HOP | {
    b"x-request-id",
    # The gateway alone decides on CORS: a lax service would otherwise undo the CSRF rule.
    b"access-control-allow-origin",
    b"access-control-allow-credentials",
}
# Browsers send a host's cookies to all of its ports, so the cookies of gateways beside this one are dropped as well.
COOKIE_FAMILY = (b"teapot_", b"__Host-teapot_")
# What a route's rule and `identity` read, and so all that a session keeps in memory.
IDENTITY_CLAIMS = ("email", "email_verified", "acr", "auth_time", "aud", "iat")
IDENTITY = (b"x-forwarded-user", b"x-forwarded-preferred-username", b"x-forwarded-groups", b"x-forwarded-email")


class Kind(Enum):
    PASSED = auto()
    PROXY_ONLY = auto()
    DROPPED = auto()


def proper_spelling(name: bytes) -> bytes:
    """CGI, WSGI and PHP read X_Forwarded.User as X-Forwarded-User."""
    return re.sub(rb"[^a-z0-9]", b"-", name)


def can_be_kept(name: bytes) -> bool:
    """Whether `keep_headers` may name it."""
    spelling = proper_spelling(name)
    return name == b"authorization" or not (spelling in _NEVER_PASSED or _NEVER_KEPT.fullmatch(spelling))


@lru_cache(maxsize=512)
def kind_of(name: bytes) -> Kind:
    """What becomes of a header that the gateway does not read itself."""
    spelling = proper_spelling(name)
    if spelling in _NEVER_PASSED:
        return Kind.DROPPED
    if _CLAIMS_TO_KNOW.fullmatch(spelling):
        # A proxy overwrites only the proper spelling, so any other came from its caller.
        return Kind.PROXY_ONLY if spelling == name else Kind.DROPPED
    return Kind.PASSED


# The headers that browsers send, judged in advance. This saves a call to `kind_of` for each, and decides nothing.
USUALLY_PASSED = frozenset(
    name
    for name in b"accept accept-encoding accept-language cache-control content-type if-modified-since if-none-match "
    b"origin pragma priority referer sec-ch-ua sec-ch-ua-mobile sec-ch-ua-platform sec-fetch-dest sec-fetch-mode "
    b"sec-fetch-site sec-fetch-user upgrade-insecure-requests user-agent x-csrf".split()
    if kind_of(name) is Kind.PASSED
)


def without_named_in(connection: bytes, headers: Headers) -> Headers:
    """RFC 9110 section 7.6.1: the headers that Connection names are hop-by-hop too."""
    named = {name.strip() for name in connection.lower().split(b",")}
    return [header for header in headers if header[0] not in named]


def for_caller(headers: Headers, reserved_cookies: tuple[bytes, ...]) -> Headers:
    """The headers of a service's reply that go on. A service cannot set the gateway's cookies."""
    kept = []
    connection = b""
    for header in headers:
        name = header[0]
        if name in _SERVICE_MAY_NOT_SAY:
            if name == b"connection" and header[1] != b"keep-alive":
                connection += header[1] + b","
        elif name != b"set-cookie" or not header[1].lstrip(b"= \t").startswith(reserved_cookies):
            kept.append(header)
    return without_named_in(connection, kept) if connection else kept


def identity(caller: Caller) -> Headers:
    """Who is calling, for services that read no token. Percent-encoded, since a user may choose the name."""
    values = {
        b"x-forwarded-user": _encoded(caller.subject),
        b"x-forwarded-preferred-username": _encoded(caller.name),
        b"x-forwarded-groups": b",".join(sorted(map(_encoded, caller.roles))),
    }
    if email := caller.email:  # Services look accounts up by address, so only a verified one is passed on.
        values[b"x-forwarded-email"] = _encoded(email)
    return list(values.items())


def _encoded(text: str) -> bytes:
    return quote(text, safe="@:+/|", errors="backslashreplace").encode()
