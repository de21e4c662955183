"""The route table: which upstream serves a request, and who may make it."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Self

from teapot_gateway import paths
from teapot_gateway._emails import folded, read_emails
from teapot_gateway._rate_limits import RateLimit
from teapot_gateway.methods import Methods
from teapot_gateway.proxy.rewriting import Rewriter
from teapot_gateway.proxy.upstreams import Upstream
from teapot_gateway.settings import OWN_PREFIXES, RouteSettings
from teapot_guard import Caller, InsufficientScope, InsufficientUserAuthentication, MissingRole
from teapot_guard._step_up import fits_sign_in
from teapot_runtime.problems import Problem

KEPT_PATHS, KEPT_PATH_BYTES = 1024, 256  # The latest paths that are this short are not read again.


@dataclass(frozen=True, slots=True)
class Rule:
    """Who may call a route, and what its upstream is told. Copied from the settings, whose fields are slow to read."""

    public: bool
    public_paths: frozenset[str]
    roles: frozenset[str]
    service: str | None
    pass_token: bool
    pass_identity: bool
    scopes: frozenset[str] = frozenset()
    email_domains: frozenset[str] = frozenset()
    emails: frozenset[str] | None = None  # An empty set admits nobody.
    acr_values: tuple[str, ...] = ()
    max_age: int | None = None
    audience: str | None = None
    optional: bool = False
    rate_limit: RateLimit | None = None
    exchange_for: str | None = None
    pass_id_token: bool = False
    checks: str = field(init=False)  # their names; empty if every caller who is signed in passes

    def __post_init__(self) -> None:
        asked = {
            " role": self.roles,
            " scope": self.scopes,
            " email": self.email_domains or self.emails is not None,
            " authentication": self.acr_values or self.max_age is not None,
        }
        object.__setattr__(self, "checks", "".join(name for name in asked if asked[name]))

    def is_public(self, path: str) -> bool:
        return self.public or path in self.public_paths

    def check(self, caller: Caller) -> None:
        """Raises unless the caller has one of the roles, all of the scopes, a listed address and a fit sign-in."""
        if self.roles and caller.roles.isdisjoint(self.roles):
            raise MissingRole(self.roles)
        if self.scopes and not self.scopes <= caller.scopes:
            raise InsufficientScope(self.scopes)
        if self.email_domains or self.emails is not None:
            address = folded(caller.email or "")
            if address.partition("@")[2] not in self.email_domains and address not in (self.emails or ()):
                key = "email_domains" if self.emails is None else "emails or routes.emails_file"
                raise Problem(403, "email_not_allowed", f"This needs a verified e-mail address in routes.{key}.")
        # Last, so that nobody signs in again only to be refused.
        if not fits_sign_in(caller.claims, self.acr_values, self.max_age):
            raise InsufficientUserAuthentication(self.acr_values, self.max_age)

    @property
    def is_plain(self) -> bool:
        """Whether it asks for a sign-in and no more, and relays the caller's own token."""
        return self.pass_token and not (self.checks or self.audience or self.rate_limit or self.exchange_for)

    @classmethod
    def of(cls, route: RouteSettings) -> Self:
        """Reads `emails_file`, and raises `ValueError` or `FileError` if that cannot be used."""
        from_file = read_emails(route.emails_file) if route.emails_file else frozenset()
        return cls(
            public=route.public,
            public_paths=frozenset(route.public_paths),
            roles=frozenset(route.roles),
            service=route.service,
            pass_token=route.pass_token,
            pass_identity=route.pass_identity,
            scopes=frozenset(route.scopes),
            email_domains=frozenset(route.email_domains),
            emails=from_file.union(route.emails) if route.emails or route.emails_file else None,
            acr_values=route.acr_values,
            max_age=route.max_age_seconds,
            audience=route.audience,
            optional=route.optional,
            rate_limit=RateLimit.of(route),
            exchange_for=route.exchange_for,
            pass_id_token=route.pass_id_token,
        )


#: For the gateway's own routes: any caller who is signed in, and no upstream to tell.
SIGNED_IN = Rule(False, frozenset(), frozenset(), service=None, pass_token=False, pass_identity=False)


@dataclass(frozen=True, slots=True)
class Route:
    settings: RouteSettings
    upstream: Upstream
    methods: Methods | None = None  # If set, this stands for all routes of its prefix, and the method picks one.
    rule: Rule = field(init=False)
    rewriter: Rewriter = field(init=False)
    prefix: str = field(init=False)  # These two are read for every request, and the settings' fields are slow.
    timeout_seconds: float = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "rule", Rule.of(self.settings))
        object.__setattr__(self, "rewriter", Rewriter(self.settings))
        object.__setattr__(self, "prefix", self.settings.prefix)
        object.__setattr__(self, "timeout_seconds", self.settings.timeout_seconds)

    @property
    def variants(self) -> Sequence["Route"]:
        """The route for each method."""
        return self.methods.routes if self.methods else (self,)

    def target(self, raw_path: bytes, query: bytes) -> bytes:
        """The request target for the upstream."""
        if self.rewriter.moves_path:
            raw_path = self.rewriter.path(raw_path)
        return raw_path + b"?" + query if query else raw_path


class RouteTable:
    """The longest prefix wins, by whole segments: /api covers /api and /api/x, and not /apiary."""

    def __init__(self, routes: Iterable[Route], own: Iterable[str] = OWN_PREFIXES) -> None:
        self.routes = tuple(routes)
        by_prefix = defaultdict(list)
        for route in self.routes:
            by_prefix[route.prefix.rstrip("/")].append(route)
        # The gateway's own paths lead to no route, also under a route for `/`.
        self._strict: dict[str, Route | None] = dict.fromkeys(own)
        self._strict |= {prefix: _as_one(sharing) for prefix, sharing in by_prefix.items()}
        self._loose = {paths.loosest_reading(prefix).rstrip("/"): route for prefix, route in self._strict.items()}
        self._all_plain = self._strict.keys() == self._loose.keys()
        self._longest = max(map(len, [*self._strict, *self._loose]), default=0)
        self._recall = lru_cache(maxsize=KEPT_PATHS)(self._read)

    def find(self, raw_path: bytes) -> tuple[str, Route | None]:
        """The decoded path and its route. Raises a 400 problem for a path that could lead to two routes."""
        return self._recall(raw_path) if len(raw_path) <= KEPT_PATH_BYTES else self._read(raw_path)

    def find_at_another_proxy(self, raw_path: bytes) -> tuple[str, Route | None]:
        """As `find`, for forward auth. There the gateway has no paths of its own, and one without a route is served."""
        path, route = self._without_own.find(raw_path)
        if route is None:
            if self._match(self._guarded, paths.loosest_reading(path)):
                raise paths.ambiguous("is another spelling of a guarded route")
            if paths.may_hide_separator(raw_path):
                paths.check_stays(raw_path.decode(), self._guarded)
        return path, route

    @cached_property
    def _without_own(self) -> "RouteTable":
        return RouteTable(self.routes, own=())

    @cached_property
    def _guarded(self) -> dict[str, Route | None]:
        """The routes that ask for more than a sign-in, or tell their upstream less than the token."""
        return {
            paths.loosest_reading(prefix).rstrip("/"): route
            for prefix, route in self._strict.items()
            if route and (route.methods or not route.rule.is_plain)
        }

    def _read(self, raw_path: bytes) -> tuple[str, Route | None]:
        if self._all_plain and raw_path and paths.is_plain(raw_path):
            path = raw_path.decode()
            return path, self._match(self._strict, path)
        try:
            path = paths.strict_reading(raw_path)
            loosest = paths.loosest_reading(path)
        except Problem as refusal:
            return self._read_leniently(raw_path, refusal)
        if route := self._match(self._strict, path):
            self._check_spelling(loosest, route)
            if paths.may_hide_separator(raw_path):
                self._check_stays(raw_path.decode(), route)
        return path, route

    def _read_leniently(self, raw_path: bytes, refusal: Problem) -> tuple[str, Route]:
        """The prefix must stand as the settings spell it. The path stays undecoded, so it is never a public one."""
        paths.check_readable(raw_path)
        path = raw_path.decode()
        if (route := self._match(self._strict, path)) is None:
            raise refusal
        if not all(each.settings.lenient_paths for each in route.variants):
            raise Problem(400, refusal.code, f"{refusal.detail} See routes.lenient_paths.")
        loosest = paths.loosest_reading(path, with_dots=True)
        self._check_spelling(loosest, route)
        public = [paths.loosest_reading(path) for each in route.variants for path in each.rule.public_paths]
        if loosest in public:
            raise paths.ambiguous("is another spelling of a public path")
        self._check_stays(path, route, public)
        return path, route

    def _check_spelling(self, loosest: str, route: Route) -> None:
        if self._match(self._loose, loosest) is not route:
            raise paths.ambiguous("is another spelling of a different route")

    def _check_stays(self, path: str, route: Route, public: Iterable[str] = ()) -> None:
        prefix = paths.loosest_reading(route.prefix).rstrip("/")
        below = [other.removeprefix(prefix) for other in (*self._loose, *public) if other.startswith(f"{prefix}/")]
        paths.check_stays("/".join(["", *path.split("/")[route.prefix.rstrip("/").count("/") + 1 :]]), below)

    def _match(self, routes: dict[str, Route | None], path: str) -> Route | None:
        path = path[: self._longest + 1]  # Bounds the walk, whatever the number of segments.
        while path and path not in routes:
            path = path.rpartition("/")[0]
        return routes.get(path)


def _as_one(routes: list[Route]) -> Route:
    """Of the routes with one prefix, those that name the host replace those that do not."""
    routes = [route for route in routes if route.settings.host] or routes
    if not any(route.settings.methods for route in routes):
        return routes[0]
    one = copy(routes[0])  # A new one would read `emails_file` again, and forward auth builds its table late.
    object.__setattr__(one, "methods", Methods(routes))
    return one
