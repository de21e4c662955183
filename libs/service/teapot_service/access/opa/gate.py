"""The gate: the Rego module that Envoy asks. It reads the token and the path, and puts the question to the rules."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

from starlette.routing import compile_path

from teapot_guard.roles import KEYCLOAK
from teapot_guard.scopes import SCOPE_CLAIMS
from teapot_service.access.scopes import Scopes
from teapot_service.settings import PolicySettings, ProviderSettings

METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
_NOT_TEXT = r"[\x00-\x1f\x7f\x{fffd}]"
_ROUTERS_DIFFER = r"[\\;]|//|/\.\.?(/|$)"


@dataclass(frozen=True, slots=True)
class Route:
    """What the gate must know about one route. The first route that fits a request counts."""

    method: str
    path: str  # Such as /fleets/{id}.
    public: bool = False  # The token is not looked at.
    on_object: bool = False  # The service asks again once it has the object.
    objects: str | None = None  # The object is OPA's `data.objects[objects][the path's first variable]`.
    search: tuple[str, ...] = ()  # For a list: the attributes by which the service's query parameters narrow it.
    parameters: tuple[str, ...] = ()  # With `search`: the caller's query parameters that are passed on.


ANY_ROUTE = tuple(Route(method, "/{path:path}") for method in METHODS)


def gate_path(name: str) -> str:
    """The gate's address in OPA's API."""
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,62}", name):
        raise ValueError(f"{name!r} cannot name a gate: use a-z, 0-9 and _, and begin with a letter")
    return f"/v0/data/gate/{name}"


def beyond_the_gate(provider: ProviderSettings) -> list[str]:
    """The settings under which only teapot_guard can read a token."""
    beyond = {
        "access_token_types": provider.access_token_types != ["at+jwt"],
        "required_claims": provider.required_claims,
        "role_separators": provider.role_separators,
        "role_claims": set(SCOPE_CLAIMS) & set((provider.role_claims or {}).values()),
    }
    return [name for name, is_beyond in beyond.items() if is_beyond]


def gate_module(
    name: str,
    rules: str,
    provider: ProviderSettings,
    routes: Sequence[Route] = ANY_ROUTE,
    *,
    policy: PolicySettings | None = None,
    scopes: Scopes | None = None,
    require_scopes: bool = False,
    guarded: bool = False,
) -> str:
    """The gate `name` for the package `rules`, which `to_rego` made.

    `guarded` is for a Teapot service, which asks about objects itself and takes what the gate cannot decide.
    """
    gate_path(name)
    if not re.fullmatch(r"\w+(\.\w+)*", rules, re.ASCII):
        raise ValueError(f"expected a package name such as teapot.policy, found {rules!r}")
    beyond, policy = beyond_the_gate(provider), policy or PolicySettings()
    if not guarded and (needs := beyond + ["on_object"] * any(route.on_object for route in routes)):
        raise ValueError(f"{needs[0]} works only in front of a Teapot service")
    table = _route_table(routes, scopes)
    values = {
        "guarded": guarded,
        "unmodified": not guarded,
        "unknown_route": "undecided" if guarded else "refused",
        "odd_path": _NOT_TEXT if guarded else f"{_NOT_TEXT}|{_ROUTERS_DIFFER}",
        "route_starts": f"^(?:{'|'.join(map(re.escape, table))})",
        "reads_tokens": not beyond,
        "issuers": [provider.issuer, *provider.other_issuers],
        "audiences": [provider.audience, *provider.other_audiences],
        "audience_claim": provider.audience_claim,
        "leeway": provider.leeway_seconds,
        "accept_stock_tokens": provider.accept_stock_tokens,
        "scopes": [scopes.read, scopes.write] if scopes else [],
        "scopes_are_optional": not require_scopes,
        "location": policy.location,
        "trusted_proxies": [str(network) for network in policy.trusted_proxies],
    }
    settings = {name: json.dumps(value) for name, value in values.items()} | _role_mapping(provider)
    # A Teapot service reads the token again. For any other, a token that the gate cannot read in full is invalid.
    settings["caller_is_readable"] = "true" if guarded else "readable"
    rows = "".join(f"\t{json.dumps(start)}: {json.dumps(found)},\n" for start, found in table.items())
    return f"package gate.{name}\n\nimport data.{rules} as rules\n\n{_filled_in(settings)}\nroutes := {{\n{rows}}}\n"


def _filled_in(settings: Mapping[str, str]) -> str:
    """gate.rego with each `settings.NAME` replaced by Rego, so that OPA looks up no setting for a request."""
    template = Path(__file__).with_name("gate.rego").read_text("utf-8")
    return re.sub(r"\bsettings\.(\w+)", lambda found: settings[found[1]], template).replace("\n\ttrue\n", "\n")


def _route_table(routes: Sequence[Route], scopes: Scopes | None) -> dict[str, dict[str, list[dict[str, Any]]]]:
    """The routes that could fit a request, in their order: by the longest start that the path has, and by method.

    A start is a route's text before its first variable. The longest come first.
    """
    entries = [(route.path.partition("{")[0], route.method.upper(), _entry(route, scopes)) for route in routes]
    table: dict[str, dict[str, list[dict[str, Any]]]] = {}
    for start in sorted({start for start, _, _ in entries} | {""}, key=lambda start: (-len(start), start)):
        table[start] = {}
        for own, method, entry in entries:
            if start.startswith(own):
                table[start].setdefault(method, []).append(entry)
    return table


def _entry(route: Route, scopes: Scopes | None) -> dict[str, Any]:
    return {
        "pattern": compile_path(route.path)[0].pattern,
        "scope": scopes and (scopes.read if route.method.upper() in ("GET", "HEAD", "OPTIONS") else scopes.write),
        "public": route.public,
        "on_object": route.on_object,
        "objects": route.objects,
        "search": route.search,
        "parameters": [name for name in route.parameters if name not in route.search],
    }


def _role_mapping(provider: ProviderSettings) -> dict[str, str]:
    """The Rego that follows each namespace's path through the claims."""

    def follow(value: str, names: list[str]) -> str:
        return reduce(lambda inner, name: f"member({inner}, {json.dumps(name)})", names, value)

    claims = KEYCLOAK if provider.role_claims is None else provider.role_claims
    paths = {namespace: path.split(".") for namespace, path in claims.items()}
    sets = [
        "client_roles" if namespace == "*" else f"named({json.dumps(namespace)}, {follow('claims', names)})"
        for namespace, names in paths.items()
    ]
    clients = paths.get("*", ["*"])
    return {
        "roles": " | ".join(sets) or "set()",
        "namespaces": json.dumps(list(paths)),
        "clients": follow("claims", clients[: clients.index("*")]),
        "roles_of_client": follow("access", clients[clients.index("*") + 1 :]),
    }
