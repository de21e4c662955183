"""The gateway's routes: the services' prefixes, and the rules of the project's requests."""

import re
from collections import defaultdict
from collections.abc import Mapping

from teapot_cli._placeholders import fill_some
from teapot_cli._project import PLAIN_PATH, Project, Request, covers
from teapot_cli.configuration import Configuration, Table, merge
from teapot_cli.errors import TeapotError

Place = tuple[str, str]  # a prefix without its last slash, and a method


def routes(project: Project, configuration: Configuration) -> list[Table]:
    is_open = configuration.gateway["mode"] == "none"
    found = []
    for name, service in project.services.items():
        for prefix in service.prefixes:
            route: Table = {"prefix": prefix, "service": name}
            if service.unmodified:  # it is not in the registry
                route["upstream"] = f"${{url:{name}}}"
            if is_open and project.checks_tokens_regardless:
                route["keep_headers"] = ["Authorization"]
            if options := service.routes.get(prefix):
                route |= options.model_dump(mode="json", exclude_none=True)
            with_rules = _with_rules(project, dict(route))  # a mistake in them shows in every configuration
            found += [route] if is_open else with_rules
    return [_finished(project, configuration, route) for route in (*found, *configuration.gateway.get("routes", []))]


def _finished(project: Project, configuration: Configuration, route: Table) -> Table:
    route = merge(configuration.each_route, route)
    if route.get("public"):
        route.pop("exchange_for", None)  # there is no token to exchange
    service = route.get("service")
    return dict(fill_some(route, project.names(service if service in list(project.services) else None)))


def _with_rules(project: Project, route: Table) -> list[Table]:
    """The route of one of a service's prefixes, split up by the paths and methods that have rules of their own.

    A rule also holds for the service's paths below its own, so a request that the file forgot is no easier to make
    than its neighbour. Only `public` holds for the one path alone, unless the request has a `prefix`.
    """
    rules, public_paths = _rules(project, route["service"])
    everybodys, here = route.pop("public_paths", []), (route["prefix"], route["service"])
    places = [*rules, *public_paths]
    prefixes = sorted({route["prefix"].rstrip("/"), *(where for where, _ in places if project.route_of(where) == here)})
    found = []
    for prefix in prefixes:
        shared = [path for path in everybodys if _nearest(prefixes, path) == prefix]
        rest = route | {"prefix": prefix or "/"} | ({"public_paths": shared} if shared else {})
        held: dict[str, Table] = {}
        for method in sorted({method for _, method in places}):
            own = held[method] = dict(_rule_at(rules, prefix, method))
            if paths := [path for each in _ruling(method) for path in public_paths.get((prefix, each), ())]:
                own["public_paths"] = sorted({*shared, *paths})
            if own != (held.get("GET", {}) if method == "HEAD" else {}):
                found.append(rest | {"methods": [method]} | own)
        found.append(rest)
    return found


def _nearest(prefixes: list[str], path: str) -> str:
    return max((prefix for prefix in prefixes if covers(prefix, path)), key=len, default="?")


def _ruling(method: str) -> tuple[str, ...]:
    """The methods whose rules hold for this one, its own first. Frameworks answer HEAD with the code for GET."""
    return (method, "GET") if method == "HEAD" else (method,)


def _rule_at(rules: Mapping[Place, Table], path: str, method: str) -> Table:
    """The one with the longest prefix."""
    segments = path.split("/")
    above = (("/".join(segments[:end]), each) for end in range(len(segments), 0, -1) for each in _ruling(method))
    return next((rules[place] for place in above if place in rules), {})


def _rules(project: Project, service: str) -> tuple[dict[Place, Table], dict[Place, list[str]]]:
    """A service's rules, and its public paths."""
    own = project.services[service]
    requests = {
        f"{project.file}: requests[{number}]": request
        for number, request in enumerate(project.requests, 1)
        if not request.service and project.service_of(request) == service
    }
    rules: dict[Place, Table] = {}
    public_paths: dict[Place, list[str]] = defaultdict(list)
    for key, request in requests.items():
        where = request.prefix or request.bare_path
        place, rule = (where.rstrip("/"), request.method), _rule(request, has_guard=own.has_guard)
        if not re.fullmatch(PLAIN_PATH, where, re.ASCII):
            if rule:
                raise TeapotError(f"{key}.path: the gateway's rules need a plain path; give the request a prefix")
        elif request.public and not request.prefix:
            public_paths[place].append(where)
        elif rules.setdefault(place, rule) != rule:
            raise _two_rules(key, "an earlier request", request.method, where, has_guard=own.has_guard)

    # A public path or a longer prefix must not open a request to more callers than the file names for it.
    everybodys = [path for options in own.routes.values() for path in options.public_paths or ()]
    for key, request in requests.items():
        path, rule = request.bare_path, _rule(request, has_guard=own.has_guard)
        if path in everybodys and not request.public:
            raise TeapotError(f"{key}: {path} is in the service's public_paths, so anybody could make this request.")
        is_public = any(path in public_paths.get((path.rstrip("/"), each), ()) for each in _ruling(request.method))
        held = {"public": True} if is_public else _rule_at(rules, path, request.method)
        if held != rule and ("public" in held or "roles" in rule):
            raise _two_rules(key, "another request", request.method, path, has_guard=own.has_guard)

    # "Any account" is the default, so it needs a route only as an exception to a rule above it.
    strict = {place: rule for place, rule in rules.items() if rule}
    return {place: rule for place, rule in rules.items() if _rule_at(strict, *place)}, public_paths


def _two_rules(key: str, other: str, method: str, where: str, *, has_guard: bool) -> TeapotError:
    advice = "narrow what is public" if has_guard else "let the service decide (checks_tokens)"
    return TeapotError(
        f"{key}: {other} has another rule for {method} {where}, and the gateway can hold only one. "
        f"Make them agree, or {advice}."
    )


def _rule(request: Request, *, has_guard: bool) -> Table:
    # The roles of a service that has a guard are left to it, so that `teapot check` sees whether it checks them.
    if request.roles and not has_guard:
        return {"roles": sorted({f"realm:{role}" for role in request.roles})}
    return {"public": True} if request.public else {}
