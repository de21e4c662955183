"""/auth/verify: another proxy carries the traffic, and asks here whether a request may pass.

A caller can add headers that the proxy does not overwrite. So where they name several addresses, methods or hosts,
the request must meet the rule of each.
"""

import hmac
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import RedirectResponse

from teapot_gateway import headers, notices, refusals, resource_metadata
from teapot_gateway._rate_limits import RateLimited
from teapot_gateway._step_up import StepUpRequired, sign_in_address
from teapot_gateway.authenticators import ASKED_ABOUT, LoginRequired
from teapot_gateway.call import SAFE_METHODS, Call, call_of
from teapot_gateway.gate import Gate
from teapot_gateway.hosts import Hosts
from teapot_gateway.proxy._proofs import for_another_proxy
from teapot_gateway.proxy.websocket import check_origin
from teapot_gateway.routes import SIGNED_IN, RouteTable, Rule
from teapot_guard import GuardError
from teapot_runtime.problems import Problem

MAX_CLAIMS = 4  # addresses, or methods

_METHODS = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"]


@dataclass(frozen=True)
class _Original:
    """The request that the proxy holds, as far as the question describes it."""

    addresses: list[bytes]
    methods: list[str]
    hosts: list[bytes]


def router(
    gate: Gate | None,
    table: RouteTable,
    proxy_secret: str | None,
    prefix: str = "/auth",
    hosts: Hosts | None = None,
    *,
    admit_public: bool = False,
) -> APIRouter:
    routes = APIRouter(prefix=f"{prefix}/verify", tags=["signing in"])

    async def decide(call: Call, original: _Original, roles: list[str], redirect: bool) -> Response:
        if gate is None:
            return _answer(call, [], [])
        tables = [host.routes for host in hosts.possible(original.hosts)] if hosts else [table]
        # A path without a route needs a sign-in. It names no audience, so there is no internal token for it.
        no_route = replace(SIGNED_IN, pass_token=not gate.exchanges_tokens)
        try:
            _take_the_place_of(original, call)
            rules = dict.fromkeys(_rules(call, original, tables, no_route, admit_public))
            if call.header(b"sec-websocket-key"):
                check_origin(call)
        except Problem as refusal:
            raise Problem(403, refusal.code, refusal.detail) from None  # nginx takes only 2xx, 401 and 403 from here
        address = original.addresses[0] if original.addresses else b"/"
        try:
            told = [await gate.admit(call, rule) for rule in rules]
            if roles:
                audience = next((rule.audience for rule in rules if rule.audience), None)
                await gate.admit(call, replace(SIGNED_IN, roles=frozenset(roles), audience=audience))
        except RateLimited as refusal:
            raise Problem(429 if redirect else 403, refusal.code, refusal.detail, refusal.headers) from None
        except (LoginRequired, StepUpRequired, GuardError) as error:
            problem, scopes = refusals.problem_of(call, error), {scope for rule in rules for scope in rule.scopes}
            sign_in = sign_in_address(call, problem, address.decode(errors="replace"), *rules)
            if sign_in and call.is_navigation:
                return _to_sign_in(problem, call.site.url + sign_in, redirect)
            if not redirect and not call.fills_a_tab:
                problem.headers.pop("Location", None)  # nginx would redirect to it, and a script cannot sign in.
            raise resource_metadata.with_pointer(problem, call.site, address.partition(b"?")[0], scopes) from None
        # Where several upstreams may be meant, the proxy gets only a token that each of them would get.
        token = told[0] if all(each == told[0] for each in told) else []
        # A page's script can call this route too, and must not get the token.
        trusted = proxy_secret and hmac.compare_digest(call.header(b"x-teapot-proxy-secret"), proxy_secret.encode())
        exchanged = gate.exchanges_tokens or any(rule.exchange_for for rule in rules)
        stops_here = call.credential in ("jwt", "dpop") and (exchanged or not token)
        token = for_another_proxy(call, token, call.scope.get(ASKED_ABOUT)) if trusted else []
        return _answer(call, token, [b"authorization", b"dpop"] if stops_here else [])

    @routes.get("")
    @routes.api_route("", methods=_METHODS[1:], include_in_schema=False)
    async def verify(
        request: Request, role: Annotated[list[str] | None, Query(max_length=32)] = None, redirect: bool = False
    ) -> Response:
        """200 with the caller's identity in headers, or 401 or 403. The caller needs one `role`, if any is given."""
        call = call_of(request)
        original = _Original(
            addresses=_all(call, b"x-original-uri", b"x-forwarded-uri"),
            methods=_stated_methods(call),
            hosts=_all(call, b"x-forwarded-host") or _all(call, b"host"),
        )
        return await decide(call, original, role or [], redirect)

    async def verify_appended(request: Request) -> Response:
        """Envoy appends the request's own path and query, so no parameter is read from them."""
        call = call_of(request)
        original = _Original(
            addresses=[b"/" + call.address.encode().split(b"/", prefix.count("/") + 2)[-1]],
            methods=[call.method, *_stated_methods(call)],
            hosts=_all(call, b"host", b"x-forwarded-host"),
        )
        return await decide(call, original, [], redirect=True)

    # With no list of methods it takes all, such as WebDAV's.
    routes.add_route(f"{routes.prefix}/{{path:path}}", verify_appended, methods=[], include_in_schema=False)
    return routes


def _take_the_place_of(original: _Original, call: Call) -> None:
    """From here on `call` stands for the original request, in the CSRF rule and in a DPoP proof."""
    if max(len(original.addresses), len(original.methods)) > MAX_CLAIMS:
        raise Problem(400, "repeated_header", f"The headers name over {MAX_CLAIMS} addresses or methods.")
    for method in original.methods:
        if method not in SAFE_METHODS:
            call.method = method
            call.check()
    if len(set(original.addresses)) == len(set(original.methods)) == 1:
        call.scope[ASKED_ABOUT] = original.methods[0], original.addresses[0].partition(b"?")[0]


def _rules(
    call: Call, original: _Original, tables: list[RouteTable], no_route: Rule, admit_public: bool
) -> Iterator[Rule]:
    """Every rule that could be the request's. A question that names no address is one about `/`."""
    admit_public = admit_public and bool(original.addresses)
    for table, address in product(tables, original.addresses or [b"/"]):
        raw_path, _, query = address.partition(b"?")
        path, route = table.find_at_another_proxy(raw_path)
        if route is None:
            yield no_route
            continue
        call.asked_route, variants = route.prefix, route.variants
        if route.methods and original.methods:
            variants = [route.methods.choose(method, call.scope["headers"], query) for method in original.methods]
        for rule in (variant.rule for variant in variants):
            if rule.is_public(path):
                # A public path gets no token. A question with no address is about any path, as one without a route.
                pass_token = rule.pass_token and no_route.pass_token and not original.addresses
                # Behind a proxy that leaves the address to the caller, anybody could name a public one.
                rule = replace(rule, public=admit_public, service=None, pass_token=pass_token, pass_id_token=False)
            yield replace(rule, public_paths=frozenset(), pass_identity=False, optional=rule.optional and admit_public)


def _to_sign_in(refusal: Problem, login: str, redirect: bool) -> Response:
    if redirect:
        return RedirectResponse(login, 302)
    response = notices.as_response(refusal)
    response.headers["Location"] = login  # for nginx to redirect to
    return response


def _answer(call: Call, token: headers.Headers, unwanted: list[bytes]) -> Response:
    """Envoy leaves in place the caller's headers that the answer lacks, so the answer names those too."""
    given = [*token, *(headers.identity(call.caller) if call.caller else [])]
    unwanted = [*unwanted, *headers.IDENTITY]
    if call.header(b"sec-teapot-cookies"):  # Browsers let no script send a header whose name starts with Sec-.
        given += [header for header in call.passed if header[0] == b"cookie"]
        unwanted.append(b"cookie")
    response = Response()
    response.raw_headers += given
    if unwanted := [name for name in unwanted if name not in dict(given)]:
        response.raw_headers.append((b"x-envoy-auth-headers-to-remove", b",".join(unwanted)))
    return response


def _stated_methods(call: Call) -> list[str]:
    return [value.decode("latin-1") for value in _all(call, b"x-original-method", b"x-forwarded-method")]


def _all(call: Call, *names: bytes) -> list[bytes]:
    return [value for name, value in call.scope["headers"] if name in names]
