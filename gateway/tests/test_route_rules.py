"""Step-up, audiences, optional routes, listed addresses and the ID token, as a caller meets them."""

import asyncio
import re
import time
from urllib.parse import parse_qsl, urlsplit

import httpx
import jwt
import pytest

from gateway.tests.providers.driving import client_settings, sign_in
from gateway.tests.providers.mock import MockProvider
from gateway.tests.support.admission import HOST, STYLES, World, route
from gateway.tests.support.in_process import URL, ask, gateway_of
from gateway.tests.support.processes import Gateway, port
from gateway.tests.support.site import PAGE
from teapot_gateway import SettingsError


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    with MockProvider() as provider, asyncio.Runner() as loop:
        provider.lifetime = 3600
        yield World(provider, tmp_path_factory.mktemp("rules"), loop)


def get(world, target, who="nobody", headers=(), method="GET"):
    sent = HOST | world.credentials(who, method, target) | dict(headers)
    return world.run(ask(world.gateway, method, target, sent))


def bearer(world, **claims):
    return {"Authorization": f"Bearer {world.provider.sign({'aud': 'shop-api'} | claims, 'at+jwt')}"}


def asked_for(location):
    assert urlsplit(location).path == "/auth/login"
    return dict(parse_qsl(urlsplit(location).query))


STEP_UP = [route("/pay", acr_values=["gold", "platinum"], max_age_seconds=36000)]
DEMAND = {"acr_values": "gold platinum", "max_age": "36000"}


@pytest.mark.parametrize(("who", "scheme"), [("bearer plain", "Bearer"), ("dpop plain", "DPoP")])
def test_a_weak_token_gets_the_challenge_and_is_not_sent_to_sign_in(world, who, scheme):
    world.use(STEP_UP)
    reply = get(world, "/pay", who, {"Accept": "text/html"})
    assert (reply.status, "location" in reply.headers) == (401, False)
    assert reply.headers["www-authenticate"].startswith(f'{scheme} error="insufficient_user_authentication"')
    assert 'acr_values="gold platinum", max_age="36000"' in reply.headers["www-authenticate"]


@pytest.mark.parametrize(
    ("acr", "age", "status"),
    [("gold", 0, 200), ("platinum", 30000, 200), ("gold", 36100, 401), ("gold", None, 401), (["gold"], 0, 401)],
)
def test_the_level_and_the_age_must_both_fit(world, acr, age, status):
    world.use(STEP_UP)
    token = bearer(world, acr=acr, auth_time=None if age is None else int(time.time()) - age)
    assert get(world, "/pay", headers=token).status == status


@pytest.mark.parametrize("who", ["cookie plain", "nobody"])
def test_a_navigation_is_sent_to_one_sign_in_that_asks_for_enough(world, who):
    world.use(STEP_UP)
    for style in (None, *STYLES):
        method, way, described = STYLES[style]("GET", "/pay?sum=1") if style else ("GET", "/pay?sum=1", {})
        reply = get(world, way, who, PAGE | described, method)
        assert reply.status == (401 if style == "nginx" else 302)
        assert asked_for(reply.headers["location"]) == {"next": "/pay?sum=1"} | DEMAND


def test_a_script_learns_where_to_send_the_browser(world):
    world.use(STEP_UP)
    for referer, back in ((f"{URL}/basket?a=1", "/basket?a=1"), ("http://elsewhere.localhost/x", "/")):
        reply = get(world, "/pay", "cookie plain", {"Referer": referer, "X-CSRF": "1"}, "POST")
        assert (reply.status, reply.code) == (401, "insufficient_user_authentication")
        assert asked_for(reply.headers["location"]) == {"next": back} | DEMAND
    # The example's nginx redirects to any Location.
    assert "location" not in get(world, "/auth/verify", "cookie plain", {"X-Original-URI": "/pay"}).headers


def test_nobody_signs_in_again_only_to_be_refused(world):
    world.use([route("/pay", acr_values="gold", roles="realm:admin")])
    assert get(world, "/pay", "cookie plain", PAGE).status == 403


@pytest.fixture(scope="module")
def served(folder, upstream):
    """A gateway process in mode `client`, and a session's cookie."""
    routes = [
        {"prefix": "/", "upstream": upstream.url},
        {"prefix": "/maybe", "upstream": upstream.url, "strip_prefix": True, "optional": True, "pass_identity": True},
        {"prefix": "/down", "upstream": f"http://127.0.0.1:{port()}", "service": "milk"},
        {"prefix": "/admin", "upstream": upstream.url, "roles": "realm:admin", "scopes": "openid"},
    ]
    more = {"trusted_proxies": ["127.0.0.1"], "allowed_origins": ["http://spa.localhost"], "report_hops": True}
    with (
        MockProvider() as provider,
        Gateway(folder, client_settings(folder, provider, upstream, routes=routes, **more)) as gateway,
    ):
        yield gateway, {"Cookie": sign_in(gateway)["Cookie"]}


@pytest.mark.parametrize(
    ("challenge", "demand"),
    [
        ('Bearer error="insufficient_user_authentication", acr_values="a b"', {"acr_values": "a b"}),
        ("Basic realm=x, Bearer ERROR=insufficient_user_authentication,max_age=0", {"max_age": "0"}),
        ('Bearer error="invalid_token", error_description="error=insufficient_user_authentication"', None),
        ('Bearer error="insufficient_user_authentication", max_age="soon"', None),
    ],
)
def test_a_services_own_challenge_leads_to_a_sign_in_too(served, challenge, demand):
    gateway, cookie = served
    by_script = gateway.get("/challenge", params={"say": challenge}, headers=cookie)
    by_link = gateway.get("/challenge", params={"say": challenge}, headers=cookie | PAGE)
    assert (by_script.status_code, by_script.headers["www-authenticate"]) == (401, challenge)
    if demand is None:
        assert by_link.status_code == 401 and "location" not in by_script.headers
    else:
        assert asked_for(by_script.headers["location"]) == {"next": "/"} | demand
        assert asked_for(by_link.headers["location"]) == {"next": by_link.url.raw_path.decode()} | demand


def test_a_form_that_needs_a_step_up_gets_a_page_with_the_way_there(served):
    gateway, cookie = served
    say = 'Bearer error="insufficient_user_authentication", acr_values="gold"'
    form = cookie | PAGE | {"Sec-Fetch-Site": "same-origin", "Referer": f"{gateway.url}/basket"}
    reply = gateway.post("/challenge", params={"say": say}, headers=form)
    assert reply.status_code == 401 and 'href="/auth/login?next=%2Fbasket&amp;acr_values=gold"' in reply.text


AUDIENCES = [route("/"), route("/a", audience=f"{URL}/a"), route("/notes", audience="notes")]


@pytest.mark.parametrize("introspects", [False, True])
def test_each_route_takes_only_its_own_tokens_also_once_they_are_cached(world, introspects):
    provider = world.settings["provider"]
    if introspects:
        asking = {"client_id": "shop", "client_secret_file": world.settings["client"]["secret_file"]}
        provider = provider | {"introspection": asking | {"cache_seconds": 600}}
        world.provider.at_introspect = lambda form, _: (
            200,
            jwt.decode(form["token"], options={"verify_signature": False}) | {"active": True, "token_type": "Bearer"},
        )
    world.use(AUDIENCES, provider=provider)
    takes = {"/": "shop-api", "/auth/me": "shop-api", "/a": f"{URL}/a", "/notes": "notes"}
    for audience in (*takes.values(), "another", f"{URL}/a/"):
        token = bearer(world, aud=audience)
        for target in [*takes] * 2:
            assert get(world, target, headers=token).code == (None if takes[target] == audience else "invalid_token")
    assert bool(world.provider.forms("introspect")) == introspects


def test_a_session_needs_the_audience_in_its_access_token_and_is_not_sent_round_in_a_loop(world):
    world.use(AUDIENCES)
    assert get(world, "/notes", "cookie writer").status == 200
    assert get(world, "/notes", "cookie plain").code == "wrong_audience"
    assert get(world, "/notes", "cookie plain", PAGE).status == 403


def test_forward_auth_with_an_extra_role_takes_the_routes_audience_and_with_two_addresses_needs_both(world):
    world.use(AUDIENCES)
    token = bearer(world, aud="notes", realm_access={"roles": ["admin"]}) | {"X-Original-URI": "/notes"}
    assert get(world, "/auth/verify?role=realm:admin", headers=token).status == 200
    assert get(world, "/auth/verify", headers=token | {"X-Forwarded-Uri": "/a"}).code == "invalid_token"


def test_the_metadata_names_the_audience_that_the_route_takes(world):
    async def resource(path):
        async with httpx.AsyncClient(transport=httpx.ASGITransport(world.gateway), base_url=URL) as client:
            pointer = re.search('resource_metadata="(.*?)"', (await client.get(path)).headers["www-authenticate"])[1]
            return (await client.get(pointer)).json()["resource"]

    world.use(AUDIENCES)
    expected = {"/a": f"{URL}/a", "/a/tools": f"{URL}/a", "/notes": f"{URL}/notes", "/x": f"{URL}/x"}
    assert {path: world.run(resource(path)) for path in expected} == expected


def test_an_optional_route_tells_strangers_from_users_and_refuses_bad_credentials(world):
    world.use([route("/", optional=True, pass_identity=True)])
    ended = {"Cookie": re.sub(r"=.{8}", "=AAAAAAAA", world.fixed["cookie plain"]["Cookie"])}
    assert get(world, "/x").headers == get(world, "/x", headers=ended | PAGE).headers == {}
    assert get(world, "/x", "cookie plain").headers["x-forwarded-user"] == "plain"
    assert get(world, "/x", "forged").code == get(world, "/x", headers=bearer(world, exp=1)).code == "invalid_token"
    assert get(world, "/x", "cookie plain", method="POST").code == "csrf_header_missing"


def test_forward_auth_admits_strangers_to_an_optional_route_only_where_the_proxy_writes_the_address(world):
    world.use([route("/", optional=True)], forward_auth={})
    assert world.ask("nginx", "GET", "/x", "nobody")[0] == "login_required"


def test_a_stranger_cannot_claim_an_identity_even_through_a_listed_proxy(served):
    gateway, cookie = served
    names = ["X-Forwarded-User", "X-Forwarded-Email", "X-Forwarded-Groups", "X-Forwarded-Preferred-Username"]
    forged = dict.fromkeys([*names, "X_Forwarded_User", "Authorization"], "forged")
    for caller in ({}, cookie):
        assert "forged" not in gateway.get("/maybe/x", headers=forged | caller).text


def test_the_replies_of_an_optional_route_are_not_cached_for_others(served):
    gateway, cookie = served
    for caller in ({}, cookie | {"X-CSRF": "1"}):
        reply = gateway.post("/maybe/headers", json=[["cache-control", "s-maxage=60, max-age=60"]], headers=caller)
        assert reply.headers["cache-control"] == "private, max-age=60"
        assert {"cookie", "authorization"} <= set(reply.headers.get_list("vary", split_commas=True))


@pytest.mark.parametrize(
    ("email", "verified", "admitted"),
    [
        ("kim@example.com", True, True),
        ("KIM@Example.COM", True, True),
        ("ann_example.com#EXT#@example.net", True, True),
        ("listed@example.com", True, True),
        ("anybody@example.org", True, True),
        ("kim@example.com", False, False),
        ("kim@example.com", None, False),
        ("\u212aim@example.com", True, False),
        ("kim@example.com.example", True, False),
        ("gone@example.com", True, False),
        (None, True, False),
    ],
)
def test_only_listed_and_verified_addresses_get_in(world, tmp_path, email, verified, admitted):
    text = "# staff\r\n Kim@example.com\t# since May\r\n\r\n#gone@example.com\r\nann_example.com#EXT#@example.net"
    (file := tmp_path / "emails").write_bytes(text.encode("utf-16"))
    world.use([route("/", emails_file=file, emails="listed@example.com", email_domains="example.org")])
    reply = get(world, "/", headers=bearer(world, email=email, email_verified=verified))
    assert reply.code == (None if admitted else "email_not_allowed")


def test_a_reload_reads_the_file_again_and_an_empty_one_admits_nobody(world, tmp_path):
    for text, status in (("a@example.com", 200), ("", 403)):
        (file := tmp_path / "emails").write_text(text)
        world.use([route("/", emails_file=file)])
        assert get(world, "/", "cookie writer").status == status


@pytest.mark.parametrize(
    "line", ["a@example.com, b@example.com", "Ann <a@example.com>", "*@example.com", "email", "a\u200b@example.com"]
)
def test_a_line_that_is_not_one_address_stops_the_start(world, tmp_path, line):
    (file := tmp_path / "emails").write_text(f"b@example.com\n{line}\n")
    with pytest.raises(SettingsError, match=r"routes\[2\]\.emails_file: .*line 2 is not one e-mail address"):
        world.use([route("/a"), route("/", emails_file=file)])


def test_the_id_token_goes_only_to_the_route_that_asks_and_never_comes_from_a_caller(world):
    world.use([route("/"), route("/dashboard", pass_id_token=True)])
    issued = world.provider.issued[0]
    assert get(world, "/dashboard", "cookie plain").headers["authorization"] == f"Bearer {issued['id_token']}"
    assert get(world, "/", "cookie plain").headers["authorization"] == f"Bearer {issued['access_token']}"
    assert get(world, "/dashboard", headers=bearer(world, id_token="mine")).code == "session_required"
    assert "authorization" not in get(world, "/auth/verify/dashboard", "cookie plain").headers  # no proxy's secret


def test_forward_auth_keeps_the_callers_own_token_from_a_route_that_exchanges_it(world):
    world.use([route("/", exchange_for="notes")])
    assert "authorization" in get(world, "/auth/verify/x", "bearer plain").headers["x-envoy-auth-headers-to-remove"]
    told = world.ask(None, "GET", "/x", "dpop plain")[1]
    assert told == {"authorization": "Bearer internal.plain.notes"}


@pytest.mark.parametrize(
    ("rule", "changes", "message"),
    [
        *(
            ({"rate_limit": rate}, {}, 'rate_limit\n.*like "100/minute"')
            for rate in (100, "0/day", "1/week", "1.5/hour")
        ),
        *(({"max_age_seconds": age}, {}, "max_age_seconds") for age in (0, -1, True, 1.5)),
        *(({"acr_values": levels}, {}, "acr_values") for levels in ([], "a b", ['"'])),
        *(({"emails": emails}, {}, "emails") for emails in ([], "example.com", "@example.com", "a@b,c@d")),
        ({"emails_file": "/absent"}, {}, "there is no file"),
        ({"audience": ""}, {}, "audience"),
        ({"audience": "shop"}, {}, "audience: client.id is the audience of ID tokens"),
        ({"audience": "a"}, {"provider": {"issuer": URL}, "login": {"key_file": __file__}}, "needs provider.audience"),
        ({"optional": True, "roles": "realm:a"}, {}, "an optional route cannot need roles"),
        ({"optional": True, "max_age_seconds": 5}, {}, "an optional route cannot need max_age_seconds"),
        ({"pass_id_token": True, "pass_token": True}, {}, "pass_id_token fills Authorization"),
        ({"pass_id_token": True, "exchange_for": "a"}, {}, "pass_id_token fills Authorization"),
        ({"pass_id_token": True}, {"mode": "resource-server"}, 'pass_id_token: needs mode "client"'),
        ({"exchange_for": "a", "pass_token": False}, {}, "exchange_for .* needs pass_token"),
        ({"rate_limit": "1/day"}, {"mode": "resource-server", "dpop": "off", "workers": 2}, "rate_limit: needs the"),
        ({"rate_limit": "1/day"}, {"mode": "none"}, 'rate_limit: mode "none"'),
        *(
            case
            for key, value in {
                **{"acr_values": "a", "max_age_seconds": 5, "audience": "a", "exchange_for": "a", "optional": True},
                **{"emails": "a@example.com", "emails_file": __file__, "pass_id_token": True},
            }.items()
            for case in [
                ({key: value, "public": True}, {}, f"a public route .* {key}"),
                ({key: value}, {"mode": "none"}, rf'routes\[1\].{key}: mode "none"'),
            ]
        ),
    ],
)
def test_a_wrong_value_or_a_senseless_combination_stops_the_start(world, rule, changes, message):
    with pytest.raises(ValueError, match=message):
        gateway_of(world.settings | changes | {"routes": [route("/", **rule)]})


def test_the_methods_of_one_prefix_share_their_audience(world):
    with pytest.raises(ValueError, match=r"routes\[2\].audience: all methods"):
        world.use([route("/a", methods="GET", audience="a"), route("/a")])


def test_a_script_may_read_the_headers_that_the_upstream_exposes_and_the_gateways(served):
    gateway, cookie = served
    said = [["access-control-expose-headers", "Mcp-Session-Id"], ["access-control-allow-origin", "*"]]
    for origin, allowed in (("http://spa.localhost", ["http://spa.localhost"]), ("http://other.localhost", [])):
        reply = gateway.post("/headers", json=said, headers=cookie | {"Origin": origin, "X-CSRF": "1"})
        exposed = reply.headers.get_list("access-control-expose-headers", split_commas=True)
        assert reply.headers.get_list("access-control-allow-origin") == allowed
        assert not allowed or {"Mcp-Session-Id", "x-request-id"} <= set(exposed)


@pytest.mark.parametrize(
    ("method", "path", "ending"),
    [
        ("GET", "/x", 'checked="login"'),
        ("GET", "/status/403", 'checked="login"'),
        ("GET", "/admin", 'checked="login role";failed="role"'),
        ("POST", "/x", 'checked="login csrf";failed="csrf"'),
        ("GET", "/down", 'checked="login";unanswered="milk"'),
    ],
)
def test_the_hop_report_says_where_a_request_ended(served, method, path, ending):
    gateway, cookie = served
    assert gateway.http.request(method, path, headers=cookie).headers["server-timing"].endswith(ending)


def test_the_hop_report_does_not_call_a_session_good_that_could_not_be_looked_up(world):
    away = {"routes": [route("/")], "report_hops": True, "valkey": {"url": f"valkey://127.0.0.1:{port()}"}}
    reply = world.run(ask(gateway_of(world.settings | away), "GET", "/", world.fixed["cookie plain"]))
    assert reply.status == 503 and reply.headers["server-timing"].endswith('checked="login";failed="login"')
