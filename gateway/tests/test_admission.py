"""The proxy, a WebSocket and every style of forward auth give one verdict, and the same credentials."""

import asyncio
from collections import Counter
from functools import partial
from itertools import product
from urllib.parse import unquote

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from gateway.tests.providers.mock import MockProvider
from gateway.tests.support.admission import HOST, STYLES, USERS, Exchange, World, route
from gateway.tests.support.in_process import URL, answer, ask, scope_of

PREFIXES = ["/", "/admin", "/admin/open", "/Notes"]
GUARDS = {
    *"methods roles scopes email_domains emails acr_values max_age_seconds audience rate_limit exchange_for".split()
}
SPELLINGS = [
    str.swapcase,
    lambda path: f"{path}.",
    lambda path: f"{path};x",
    lambda path: f"/%25{ord(path[1]):x}{path[2:]}",
    lambda path: f"/%{ord(path[1]):x}{path[2:]}",
    lambda path: f"/{path}",
    lambda path: f"/x/%252e%252e{path}",
    lambda path: f"/%255chost{path}",
]

rules = st.sampled_from(
    [
        *({}, {"public": True}, {"optional": True}, {"roles": "realm:admin"}, {"scopes": "write"}),
        *({"email_domains": "example.com"}, {"emails": "A@example.com"}),
        *({"acr_values": "gold"}, {"max_age_seconds": 36000}),
        *({"exchange_for": "notes", "pass_token": True}, {"pass_id_token": True, "pass_token": False}),
    ]
)


@st.composite
def tables(draw):
    routes = []
    for number, prefix in enumerate(draw(st.lists(st.sampled_from(PREFIXES), unique=True, min_size=1))):
        audience = draw(st.sampled_from([{}, {}, {}, {"audience": "notes"}]))
        for methods in draw(st.sampled_from([[{}], [{}], [{"methods": "GET"}], [{"methods": "GET"}, {}]])):
            route = {"prefix": prefix, "upstream": "http://127.0.0.1:1", "service": f"service-{number}"} | methods
            route |= {"pass_token": draw(st.booleans()), "lenient_paths": draw(st.booleans()), "pass_identity": True}
            route |= {"public_paths": [f"{prefix.rstrip('/')}/about"] * draw(st.booleans())}
            route |= draw(rules) | draw(st.sampled_from([{}, {}, {"rate_limit": "1/day"}]))
            routes.append(route if route.get("public") else route | audience)
    return routes


requests = st.tuples(
    st.sampled_from(["GET", "GET", "GET", "HEAD", "POST", "PROPFIND", "TRACE"]),
    st.sampled_from([*PREFIXES[1:], "/other"]),
    st.sampled_from([str] * 8 + SPELLINGS),
    st.sampled_from(["", "/users", "/about", "/a%2Fb", "/x?_method=PUT"]),
    st.sampled_from(["nobody", "forged", *(f"{how} {who}" for how in ("cookie", "bearer", "dpop") for who in USERS)]),
    st.sampled_from([URL, URL, URL, "http://elsewhere.localhost"]),
)


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    with MockProvider() as provider, asyncio.Runner() as loop:
        provider.lifetime = 3600
        yield World(provider, tmp_path_factory.mktemp("admission"), loop)


def is_guarded(routes, path):
    return any(
        f"{path}/".startswith(f"{route['prefix']}/") and (not route["pass_token"] or route.keys() & GUARDS)
        for route in routes
    )


def test_every_way_in_gives_the_same_verdict_and_the_same_credentials(world):
    met = Counter()

    def from_state(buckets, *request, **options):
        """The outcome, and the rate limits' buckets that it has drawn on, when they were as in `buckets` before."""
        now = world.gateway.carried.buckets
        now.clear()
        now.update(buckets)
        return *world.ask(*request, **options), sorted(now)

    @settings(derandomize=True, database=None, deadline=None, max_examples=80, phases=[Phase.generate])
    @given(tables(), st.booleans(), st.lists(requests, min_size=15, max_size=15))
    def check(routes, exchanges, asked):
        world.use(routes, Exchange() if exchanges else None)
        for method, meant, spelt, tail, who, origin in asked:
            request, page = (method, spelt(meant) + tail, who), {"Origin": origin}
            ask_as = partial(from_state, dict(world.gateway.carried.buckets))
            by_proxy = ask_as(None, *request, page)
            first, *others = (ask_as(style, *request, page) for style in STYLES)
            assert others == [first] * len(others)
            if by_proxy[0] == "not_found":  # no route covers it
                met["no route", first[0] == "admitted"] += 1
                assert first[0] != "admitted" or not (is_guarded(routes, meant) or who in ("nobody", "forged"))
                continue
            met[by_proxy[0]] += 1
            assert first == by_proxy
            if method == "GET":
                by_socket = ask_as(None, *request, page, kind="websocket")
                met[by_socket[0]] += 1
                assert by_socket == by_proxy or (origin != URL and by_socket[0] == "origin_not_allowed")
                handshake = page | {"Sec-WebSocket-Key": "a"}
                assert [ask_as(style, *request, handshake) for style in STYLES] == [by_socket] * len(STYLES)

    check()
    refusals = "ambiguous_method ambiguous_path csrf_header_missing email_not_allowed insufficient_scope invalid_token"
    refusals += " login_required method_not_allowed missing_role origin_not_allowed"
    refusals += " insufficient_user_authentication rate_limited session_required wrong_audience"
    assert met.keys() == {"admitted", ("no route", True), ("no route", False), *refusals.split()}


def verdicts(world, target, who="cookie plain", **headers):
    [one] = {world.ask(style, "GET", target, who, headers)[0] for style in STYLES}
    return one


def test_a_path_without_a_route_needs_a_sign_in_unless_it_could_be_read_as_a_guarded_one(world):
    world.use([route("/admin", roles="realm:admin"), route("/admin/open"), route("/api")])
    for target in ("/ADMIN/users", "/admin./users", "/%2561dmin/users", "/ADMIN/%256fpen", "/%255chost/admin"):
        assert verdicts(world, target) == verdicts(world, target, "cookie admin") == "ambiguous_path"
    for target in ("/", "/other", "/administrator", "/API/x", "/auth/users"):
        assert (verdicts(world, target), verdicts(world, target, "nobody")) == ("admitted", "login_required")


def test_behind_another_proxy_the_gateways_own_paths_are_the_applications(world):
    world.use([route("/", roles="realm:admin")])
    for target in ("/auth/users", "/healthz/x", "/healthz", "/goodbye", "/.well-known/oauth-protected-resource/x"):
        assert (verdicts(world, target), verdicts(world, target, "cookie admin")) == ("missing_role", "admitted")
    assert world.ask(None, "GET", "/auth/verify", "cookie plain")[0] == "missing_role"  # It names no address.


def test_a_public_address_counts_only_where_the_settings_say_that_the_proxy_wrote_it(world):
    routes = [route("/", public=True), route("/closed", public_paths=["/closed/about"])]
    world.use(routes)
    assert verdicts(world, "/x", "nobody") == verdicts(world, "/closed/about", "nobody") == "admitted"
    assert world.ask(None, "GET", "/auth/verify", "nobody")[0] == "login_required"
    assert world.ask("Envoy", "GET", "/closed", "nobody", {"X-Original-URI": "/x"})[0] == "login_required"
    assert world.ask("nginx", "GET", "/closed", "nobody", {"X-Forwarded-Uri": "/x"})[0] == "login_required"

    world.use(routes, forward_auth={"secret_file": world.settings["forward_auth"]["secret_file"]})
    for target in ("/x", "/closed/about"):
        assert verdicts(world, target, "nobody") == "login_required"
        verdict, told = world.ask("nginx", "GET", target, "cookie plain")
        assert (verdict, told["x-forwarded-user"], "authorization" in told) == ("admitted", "plain", False)


def test_a_question_that_could_mean_two_upstreams_gets_only_a_token_that_both_would_get(world):
    world.use([route("/"), route("/also"), route("/quiet", pass_token=False)])
    for other, expected in (("/also", True), ("/quiet", False)):
        verdict, told = world.ask("nginx", "GET", other, "cookie plain", {"X-Forwarded-Uri": "/x"})
        assert (verdict, "authorization" in told) == ("admitted", expected)

    world.use([route("/a", service="a")], Exchange())
    assert world.ask("nginx", "GET", "/a", "cookie plain")[1]["authorization"] == "Bearer internal.plain.a"
    assert "authorization" not in world.ask("nginx", "GET", "/no-route", "cookie plain")[1]


@pytest.mark.parametrize("way", ["/admin", "/auth/verify/admin"])
def test_the_challenge_of_a_403_names_the_scheme_that_the_caller_used(world, way):
    world.use([route("/admin", roles="realm:admin")])
    for who, scheme in (("dpop plain", "DPoP"), ("bearer plain", "Bearer")):
        reply = world.run(ask(world.gateway, "GET", way, HOST | world.credentials(who, "GET", "/admin")))
        assert (reply.status, reply.headers["www-authenticate"].split()[0]) == (403, scheme)


def test_a_question_of_envoys_is_never_answered_by_the_demos_page(world, tmp_path, monkeypatch):
    (tmp_path / "index.html").touch()
    monkeypatch.setattr("teapot_gateway.demo.spa.FOLDER", tmp_path)
    world.use([route("/", roles="realm:admin")], demo={})
    for target in ("/a%0Ab", "/a%0Ab%2F..%2F..%2F..%2Findex.html"):
        scope = scope_of("GET", f"/auth/verify{target}", HOST)
        assert world.run(answer(world.gateway, scope | {"path": unquote(scope["path"])})).code == "ambiguous_path"


def test_the_answer_to_a_preflight_is_never_taken_for_an_admission(world):
    """Traefik with `preserveRequestMethod` asks with OPTIONS, and passes the request on after any 2xx."""
    world.use([route("/", roles="realm:admin")], allowed_origins=["http://spa.localhost"])
    preflight = HOST | {"Origin": "http://spa.localhost", "Access-Control-Request-Method": "GET"}
    described = {"X-Forwarded-Uri": "/users", "X-Forwarded-Method": "OPTIONS"}
    assert world.run(ask(world.gateway, "OPTIONS", "/auth/verify", preflight | described)).status == 401
    for way in ("/users", "/auth/verify/users"):  # Envoy admits on 200 alone, and gives this reply to the browser.
        assert world.run(ask(world.gateway, "OPTIONS", way, preflight)).status == 204


def test_a_public_route_costs_a_signed_in_caller_nothing_at_another_proxy(world):
    class OnlyForTheGateway:
        async def exchange(self, caller, audience):
            assert audience == "gateway", "The identity service need not know the service of a public route."
            return "internal"

    secret = {"secret_file": world.settings["forward_auth"]["secret_file"]}
    world.use([route("/", public=True, service="pages")], OnlyForTheGateway(), forward_auth=secret)
    assert verdicts(world, "/x") == "admitted"
    assert "authorization" not in world.ask(None, "GET", "/auth/verify", "cookie plain")[1]

    world.use([route("/", public=True)], forward_auth=secret)
    assert "authorization" in world.ask(None, "GET", "/auth/verify", "cookie plain")[1]  # It names no address.


def test_forward_auth_follows_the_host_the_own_prefix_and_a_stripped_prefix_as_the_proxy_does(world):
    other = "wiki.localhost"
    routes = [route("/", host=other, roles="realm:admin"), route("/auth", strip_prefix=True, scopes="write")]
    world.use(routes, other_urls=[f"http://{other}"], own_prefix="/_teapot", trusted_proxies=["127.0.0.1"])
    met = set()
    hosts, targets = (HOST["Host"], other, f"{other.upper()}.:80"), ("/auth/verify", "/auth/me", "/AUTH/x", "/healthz")
    for host, target, user in product(hosts, targets, USERS):
        sent = {"Host": host, "X-Forwarded-Host": host} | world.fixed[f"bearer {user}"]
        if (by_proxy := world.run(ask(world.gateway, "GET", target, sent)).code) != "not_found":
            met.add(by_proxy)
            for style in STYLES.values():
                method, way, described = style("GET", target)
                way = way.replace("/auth", "/_teapot", 1)
                assert world.run(ask(world.gateway, method, way, sent | described)).code == by_proxy
    assert met == {None, "missing_role", "insufficient_scope", "ambiguous_path"}
