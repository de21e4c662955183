"""The gateway's routes: the services' prefixes, and the rules of the project's requests."""

import re
from collections import defaultdict

from teapot_cli._placeholders import fill_some
from teapot_cli._project import PLAIN_PATH, Project, Request, covers
from teapot_cli.configuration import Configuration, Table, merge
from teapot_cli.errors import TeapotError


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
            found += [route] if is_open else _with_rules(project, route)
    return [_finished(project, configuration, route) for route in (*found, *configuration.gateway.get("routes", []))]


def _finished(project: Project, configuration: Configuration, route: Table) -> Table:
    route = merge(configuration.each_route, route)
    if route.get("public"):
        route.pop("exchange_for", None)  # there is no token to exchange
    service = route.get("service")
    return dict(fill_some(route, project.names(service if service in list(project.services) else None)))


def _with_rules(project: Project, route: Table) -> list[Table]:
    """The route of one of a service's prefixes, split up by the paths and methods that have rules of their own.

    A rule also holds for the paths below its own, so a request that the file forgot is no easier to make than its
    neighbour. Only `public` holds for the one path alone, unless the request has a `prefix`.
    """
    rules, public_paths = _rules(project, route["prefix"], route["service"])
    everybodys = route.pop("public_paths", [])
    prefixes = sorted({route["prefix"].rstrip("/"), *(prefix for prefix, _ in (*rules, *public_paths))})
    found = []
    for prefix in prefixes:
        shared = [path for path in everybodys if _nearest(prefixes, path) == prefix]
        rest = route | {"prefix": prefix or "/"} | ({"public_paths": shared} if shared else {})
        for method in sorted({method for _, method in (*rules, *public_paths)}):
            ruled = [each for each, its_method in rules if its_method == method]
            own = dict(rules.get((_nearest(ruled, prefix), method), {}))
            if paths := public_paths.get((prefix, method)):
                own["public_paths"] = sorted({*shared, *paths})
            if own:
                found.append(rest | {"methods": [method]} | own)
        found.append(rest)
    return found


def _nearest(prefixes: list[str], path: str) -> str:
    return max((prefix for prefix in prefixes if covers(prefix, path)), key=len, default="?")


def _rules(
    project: Project, prefix: str, service: str
) -> tuple[dict[tuple[str, str], Table], dict[tuple[str, str], list[str]]]:
    """Rules and public paths, each by a prefix without its last slash and a method."""
    has_guard = project.services[service].has_guard
    rules: dict[tuple[str, str], Table] = {}
    public_paths: dict[tuple[str, str], list[str]] = defaultdict(list)
    for number, request in enumerate(project.requests, 1):
        if request.service or project.route_of(request.bare_path) != (prefix, service):
            continue
        key, where = f"{project.file}: requests[{number}]", request.prefix or request.bare_path
        place, rule = (where.rstrip("/"), request.method), _rule(request, has_guard=has_guard)
        if not re.fullmatch(PLAIN_PATH, where, re.ASCII):
            if rule:
                raise TeapotError(f"{key}.path: the gateway's rules need a plain path; give the request a prefix")
        elif request.public and not request.prefix:
            public_paths[place].append(where)
        elif rules.setdefault(place, rule) != rule:
            advice = "take `prefix` from the public one" if has_guard else "let the service decide (checks_tokens)"
            raise TeapotError(
                f"{key}: an earlier request has another rule for {request.method} {where}, and the gateway can hold "
                f"only one. Make them agree, or {advice}."
            )
    # "Any account" is the default, so it needs a route only as an exception to a rule above it.
    strict = [place for place, rule in rules.items() if rule]
    return {
        (where, method): rule
        for (where, method), rule in rules.items()
        if any(method == its_method and covers(above, where) for above, its_method in strict)
    }, public_paths


def _rule(request: Request, *, has_guard: bool) -> Table:
    # The roles of a service that has a guard are left to it, so that `teapot check` sees whether it checks them.
    if request.roles and not has_guard:
        return {"roles": sorted({f"realm:{role}" for role in request.roles})}
    return {"public": True} if request.public else {}
