"""One request as the gateway sees it: its headers are sorted once, and every later step reads the result."""

import re
from binascii import hexlify
from functools import lru_cache
from ipaddress import IPv6Address, ip_address
from random import getrandbits
from time import perf_counter
from urllib.parse import urlsplit

from starlette.requests import HTTPConnection
from starlette.types import Scope

from teapot_gateway.headers import COOKIE_FAMILY, READ_HERE, USUALLY_PASSED, Headers, Kind, kind_of, without_named_in
from teapot_gateway.settings import Settings
from teapot_guard import Caller
from teapot_runtime._spans import TRACEPARENT
from teapot_runtime.problems import Problem

SAFE_METHODS = frozenset({"GET", "HEAD", "OPTIONS"})
NEVER_FORWARDED = frozenset({"TRACE", "CONNECT"})  # An answer to TRACE would show the caller the relayed token.

_is_request_id = re.compile(rb"[\w.:-]{1,64}").fullmatch
_traceparent = TRACEPARENT.fullmatch
_PASSED, _PROXY_ONLY = Kind.PASSED, Kind.PROXY_ONLY  # Enum lookups are slow.
_with_port = re.compile(r"\[(.*)\](?::\d+)?|([\d.]+):\d+").fullmatch
_MAX_ADDRESS = 64
_SEMICOLON = ord(";")
_JOINED_BY = {b"cookie": b"; ", b"connection": b",", b"traceparent": b",", b"x-request-id": b","}


class Site:
    """What is the same for every call to one public address: the cookie's name, and whose word counts."""

    def __init__(self, settings: Settings, url: str | None = None) -> None:
        self.url = url or settings.public_url
        self.root = settings.own_prefix or ""  # of /healthz, /readyz and /goodbye
        self.auth = settings.own_prefix or "/auth"  # of the gateway's other routes
        self.asking = f"{self.auth}/verify/".encode()  # Envoy appends the path that it asks about.
        self.probes = (f"{self.root}/healthz", f"{self.root}/readyz")
        self.has_sessions = settings.mode == "client"
        self.takes_tokens = settings.takes_tokens
        self.needs_csrf_header = bool(settings.login and settings.login.csrf == "header")
        self.secure = self.url.startswith("https:")
        name = (settings.login and settings.login.cookie_name) or f"teapot_{settings.name}"
        # With this prefix a browser takes the cookie from this host alone, and only over TLS.
        self.cookie_name = f"__Host-{name}" if self.secure else name
        self.cookie_key = self.cookie_name.encode()
        self.reserved_cookies = (*COOKIE_FAMILY, f"{self.cookie_name}=".encode(), f"{self.cookie_name}.".encode())
        self.origins = frozenset(origin.encode() for origin in (self.url, *settings.allowed_origins))
        parts = urlsplit(self.url)
        self.host = parts.netloc.encode()
        self.forwarded = [(b"x-forwarded-proto", parts.scheme.encode()), (b"x-forwarded-host", self.host)]
        # Where the host picks the rule, an upstream must hear of that host and no other, even from a listed proxy.
        self.always_written = (b"x-forwarded-for", *[b"x-forwarded-host"] * bool(settings.other_urls))
        self._proxies = settings.trusted_proxies
        self.has_proxies = bool(self._proxies)
        self.is_proxy = lru_cache(maxsize=4096)(self._is_proxy)

    def _is_proxy(self, address: str) -> bool:
        if not (plain := _plain_address(address)):
            return False
        spellings = [plain] if ":" in plain else [plain, f"::ffff:{plain}"]
        return any(ip_address(each) in network for each in spellings for network in self._proxies)


class Call:
    __slots__ = (
        "asked_route",
        "caller",
        "checked",
        "credential",
        "login_cookie",
        "method",
        "own",
        "passed",
        "path",
        "peer",
        "refusal",
        "repeated",
        "request_id",
        "scope",
        "site",
        "spoke",
        "started",
        "status",
        "trace_id",
        "traceparent",
        "verified_at",
    )

    def __init__(self, scope: Scope, site: Site) -> None:
        self.started = self.verified_at = perf_counter()  # An open stream verifies its token again.
        self.scope = scope
        self.site = site
        self.method: str = scope.get("method", "GET")
        self.peer: str = scope["client"][0] if scope["client"] else "unknown"
        self.path = ""  # decoded; set by routing
        self.caller: Caller | None = None  # set by the gate
        self.status = 0  # of the reply, once it has begun
        self.refusal: str | None = None  # the code of the gateway's own problem, for the log
        self.asked_route = ""  # the prefix of the route that forward auth is asked about, for the log
        self.credential = "none"  # this and `checked` go into the hop report
        self.checked = ""
        self.spoke = False  # over a WebSocket, since the session was last confirmed
        self.repeated = b""
        self.own: dict[bytes, bytes] = {}  # headers that end here
        self.passed: Headers = []  # headers that go on
        self.login_cookie = b""
        self._sort_headers()
        self._trace()

    def _sort_headers(self) -> None:
        own, passed = self.own, self.passed
        for header in self.scope["headers"]:
            name, value = header
            if name in USUALLY_PASSED:
                passed.append(header)
            elif name in READ_HERE:
                if name not in own:
                    own[name] = value
                elif name in _JOINED_BY:
                    own[name] += _JOINED_BY[name] + value
                else:
                    self.repeated = name
            elif (kind := kind_of(name)) is _PASSED or (kind is _PROXY_ONLY and self.site.is_proxy(self.peer)):
                passed.append(header)
        if own.get(b"connection", b"keep-alive") != b"keep-alive":
            self.passed = without_named_in(own[b"connection"], passed)
        if b"cookie" in own:
            self._sort_cookies(own[b"cookie"])

    def _sort_cookies(self, header: bytes) -> None:
        name, _, value = header.partition(b"=")
        if name == self.site.cookie_key and _SEMICOLON not in value:  # The session cookie alone needs no sorting.
            self.login_cookie = value
            return
        others, found = [], False
        key, reserved = self.site.cookie_key, self.site.reserved_cookies
        for pair in header.split(b";"):
            pair = pair.strip()
            if pair.startswith(reserved) or pair == key:
                name, _, value = pair.partition(b"=")
                if name == key:
                    # Of two, one was planted, by a sibling host say, and nothing tells which.
                    self.login_cookie, found = b"" if found else value, True
            elif pair:
                others.append(pair)
        if others:
            self.passed.append((b"cookie", b"; ".join(others)))

    def _trace(self) -> None:
        """Pass the caller's W3C trace on as it is. These ids are not secrets.

        An invented parent would be a span that nobody exports, and its flag would overrule the upstream's sampler.
        With tracing on, the header names the gateway's own span by now.
        """
        given = self.own.get(b"traceparent")
        if given and (match := _traceparent(given)):
            self.traceparent, self.trace_id = given, match["trace"]
            self.passed.append((b"traceparent", given))
        else:
            self.traceparent, self.trace_id = b"", hexlify((getrandbits(128) | 1).to_bytes(16))  # for the log
            if given:  # The state of a trace that is not continued goes too.
                self.passed = [header for header in self.passed if header[0] != b"tracestate"]
        given = self.own.get(b"x-request-id")
        self.request_id = given if given and _is_request_id(given) else self.trace_id

    def check(self) -> None:
        if self.method in NEVER_FORWARDED:
            raise Problem(405, "method_not_allowed", f"The gateway does not forward {self.method}.")
        if self.repeated:
            raise Problem(400, "repeated_header", f"The header {self.repeated.decode()} was sent more than once.")

    def header(self, name: bytes) -> bytes:
        """The first value as it came, or b"". For the gateway's own decisions, not for passing on."""
        return next((value for key, value in self.scope["headers"] if key == name), b"")

    @property
    def cookies(self) -> Headers:
        """The gateway's own, which no upstream sees."""
        pairs = (pair.strip() for pair in self.own.get(b"cookie", b"").split(b";"))
        return [pair.partition(b"=")[::2] for pair in pairs if pair.startswith(self.site.reserved_cookies)]

    @property
    def address(self) -> str:
        """Path and query as the caller wrote them."""
        query: bytes = self.scope["query_string"]
        return bytes(self.scope["raw_path"] + (b"?" + query if query else b"")).decode(errors="replace")

    @property
    def is_same_origin(self) -> bool:
        """Whether the browser says that one of this origin's pages made the request. No script can set these."""
        if site := self.header(b"sec-fetch-site"):
            return site == b"same-origin"
        return self.header(b"origin") == self.site.url.encode()  # Over plain HTTP, browsers send only this.

    @property
    def is_navigation(self) -> bool:
        """Whether a browser is loading a page, and so can follow a redirect to the provider."""
        return self.method in ("GET", "HEAD") and self.fills_a_tab

    @property
    def fills_a_tab(self) -> bool:
        """Whether a person will see the reply: after a link, or after a form."""
        if self.scope["type"] != "http":
            return False
        if mode := self.header(b"sec-fetch-mode"):
            return mode == b"navigate"
        return b"text/html" in self.header(b"accept")

    @property
    def client_address(self) -> str:
        """The nearest address that is not a listed proxy's. What stands further left is the caller's own claim."""
        if not (self.site.has_proxies and self.site.is_proxy(self.peer)):
            return self.peer.removeprefix("::ffff:") if "." in self.peer else self.peer
        chain = b",".join(value for name, value in self.passed if name == b"x-forwarded-for").decode("latin-1")
        written = (entry.strip()[:_MAX_ADDRESS] for entry in reversed(chain.split(",")))
        nearest = next((entry for entry in written if entry and not self.site.is_proxy(entry)), "")
        return _plain_address(nearest) or self.peer  # A proxy may write "unknown"; its callers then count as one.

    def for_upstream(self, credentials: Headers) -> Headers:
        """The caller's headers that go on, then the gateway's own."""
        passed, forwarded, chain = self.passed, self.site.forwarded, self.peer.encode()
        if self.site.has_proxies and self.site.is_proxy(self.peer):
            chain = b", ".join([*(value for name, value in passed if name == b"x-forwarded-for"), chain])
            replaced = {*self.site.always_written, *(name for name, _ in credentials)}
            if b"x-forwarded-user" in replaced:
                replaced.add(b"x-forwarded-email")  # An identity is replaced whole.
            passed = [header for header in passed if header[0] not in replaced]
            forwarded = [header for header in forwarded if header[0] not in dict(passed)]
        return [
            *passed,
            *credentials,
            *forwarded,
            (b"x-forwarded-for", chain),
            (b"x-request-id", self.request_id),
        ]


@lru_cache(maxsize=4096)
def _plain_address(written: str) -> str:
    """One spelling for each address, or "" if it is none. Azure's proxies add the port, which a caller can vary."""
    match = _with_port(written)
    try:
        address = ip_address((match[1] or match[2] or "") if match else written)
    except ValueError:
        return ""
    return str(address.ipv4_mapped or address if isinstance(address, IPv6Address) else address)


def call_of(request: HTTPConnection) -> Call:
    """The call behind a request to one of the gateway's own routes."""
    call: Call = request.scope["teapot.call"]
    return call
