"""RFC 9728: tells a client that knows only an address which provider to get a token from, and with which scopes."""

import re
from collections.abc import Collection
from typing import Any

from fastapi import APIRouter, Request

from teapot_gateway.call import Site, call_of
from teapot_gateway.hosts import Hosts
from teapot_gateway.routes import RouteTable
from teapot_gateway.settings import Settings
from teapot_gateway.settings.file import given
from teapot_gateway.settings.values import covers
from teapot_guard import DEFAULT_ALGORITHMS
from teapot_runtime import problems
from teapot_runtime.problems import Problem

PATH = "/.well-known/oauth-protected-resource"

_fits_a_challenge = re.compile(rb"(?=.{,200}$)(/[\w~@:+-][\w.~@:+-]*)+/?").fullmatch


def is_served(settings: Settings) -> bool:
    """An application that publishes its own keeps the address, if the settings name it or protect nothing."""
    routes = settings.routes
    named = any(covers(PATH, path) for route in routes for path in (route.prefix, *route.public_paths))
    named = named or any(route.prefix.rstrip("/") == "/.well-known" for route in routes)
    return settings.takes_tokens and not named and not (routes and all(route.public for route in routes))


def with_pointer(problem: Problem, site: Site, raw_path: bytes, scopes: Collection[str] = ()) -> Problem:
    """Adds `resource_metadata` to the problem's challenge (section 5.1), and the scopes to ask for."""
    challenge = problem.headers.get("WWW-Authenticate")
    if not challenge or not site.takes_tokens or "resource_metadata=" in challenge:
        return problem
    # Section 3.3: the client compares the document's `resource` with the address that it called.
    added = f'resource_metadata="{site.url}{PATH}{raw_path.decode() if _fits_a_challenge(raw_path) else ""}"'
    if scopes and problem.status == 401:
        added += f', scope="{" ".join(sorted(scopes))}"'
    if "=" in challenge:
        challenge += f", {added}"
    else:
        challenge = ", ".join(f"{scheme} {added}" for scheme in challenge.split(", "))
    problem.headers["WWW-Authenticate"] = challenge
    return problem


def router(settings: Settings, hosts: Hosts) -> APIRouter:
    routes = APIRouter(prefix=PATH, tags=["signing in"])

    @routes.get("")
    @routes.get("/{path:path}", include_in_schema=False)
    async def protected_resource(request: Request) -> dict[str, Any]:
        """Which provider issues this gateway's tokens. With a path appended, the scopes are that path's alone."""
        call = call_of(request)
        path, table = call.scope["raw_path"].removeprefix(PATH.encode()), hosts.of(call.scope).routes
        covered = table.routes
        if path not in (b"", b"/"):
            if not _fits_a_challenge(path):
                raise problems.not_found()
            covered = tuple(route.variants) if (route := table.find(path)[1]) else ()
        document: dict[str, Any] = {
            "resource": _audience_at(table, path or b"/") or call.site.url + path.decode(),
            "authorization_servers": [given(settings.provider).issuer],
            "bearer_methods_supported": ["header"],
        }
        if scopes := sorted({scope for route in covered for scope in route.rule.scopes}):
            document["scopes_supported"] = scopes
        if settings.takes_proofs:
            document["dpop_signing_alg_values_supported"] = list(DEFAULT_ALGORITHMS)
        if settings.needs_proofs:
            document["dpop_bound_access_tokens_required"] = True
        return document

    return routes


def _audience_at(table: RouteTable, path: bytes) -> str | None:
    """Clients ask for a token for `resource` (RFC 8707). It must be a URL, so a plain name cannot stand there."""
    route = table.find(path)[1]
    audiences = [variant.rule.audience or "" for variant in route.variants] if route else []
    return next((audience for audience in audiences if audience.startswith(("https://", "http://"))), None)
