"""What a service may believe, what a caller cannot make it believe, and CORS."""

import re

import pytest

from gateway.tests.providers.driving import client_settings
from gateway.tests.support.in_process import scope_of
from gateway.tests.support.processes import Gateway
from teapot_gateway import Settings
from teapot_gateway.call import Call, Site

FORGED = [
    "X-Forwarded-For",
    "X_Forwarded_For",
    "x-forwarded.host",
    "X-FORWARDED-PROTO",
    "X-Forwarded-User",
    "X-Forwarded_Email",
    "X-Forwarded-Prefix",
    "Forwarded",
    "X-Real-IP",
    "True-Client-IP",
    "X-Original-URL",
    "X-Rewrite-URL",
    "X-Auth-Request-User",
    "Remote-User",
    "Remote_Groups",
    "X-User-Id",
    "X-Teapot-Location",
    "X-Envoy-Original-Path",
    "OIDC_CLAIM_sub",
    "Transfer_Encoding",
    "Content_Length",
    "Proxy",
]


def seen(reply):
    assert reply.status_code == 200, reply.text
    return [tuple(header) for header in reply.json()["headers"]]


def test_forwarding_and_identity_headers_are_dropped_in_any_spelling(proxy, token_of):
    forged = dict.fromkeys(FORGED, "forged") | {"Host": "forged"}
    for path, headers in (("/open", {}), ("/x", token_of("tea_user"))):
        arrived = seen(proxy.get(path, headers=forged | headers))
        assert [name for name, value in arrived if "forged" in value] == []
        assert dict(arrived)["x-forwarded-for"] == "127.0.0.1"
        assert dict(arrived)["x-forwarded-host"] == f"localhost:{proxy.port}"


def test_a_listed_proxy_is_believed_but_not_over_the_gateways_own_word(folder, proxy, token_of):
    settings = {name: proxy.settings[name] for name in ("mode", "provider", "routes")}
    with Gateway(folder, settings | {"trusted_proxies": ["127.0.0.0/8"]}) as gateway:
        sent = {"X-Forwarded-For": "192.0.2.1", "X-Forwarded-Proto": "https", "X-Forwarded-User": "forged"}
        arrived = seen(gateway.get("/x", headers=sent | {"X_Forwarded_For": "forged"} | token_of("tea_user")))

    assert [value for name, value in arrived if name == "x-forwarded-for"] == ["192.0.2.1, 127.0.0.1"]
    assert [value for name, value in arrived if name == "x-forwarded-proto"] == ["https"]
    assert [name for name, value in arrived if "forged" in value] == []


@pytest.mark.parametrize(
    ("peer", "written", "address"),
    [
        ("10.0.0.1", "198.51.100.9, 192.0.2.1:50123", "192.0.2.1"),
        ("10.0.0.1", "192.0.2.1:1, 10.0.0.2:443", "192.0.2.1"),
        ("10.0.0.1", "[2001:DB8:0::1]:50123", "2001:db8::1"),
        ("10.0.0.1", "[2001:db8::1]", "2001:db8::1"),
        ("10.0.0.1", "2001:db8::1:80", "2001:db8::1:80"),
        ("::ffff:10.0.0.1", "::ffff:192.0.2.1", "192.0.2.1"),
        ("10.0.0.1", "198.51.100.9, unknown", "10.0.0.1"),
        ("::ffff:192.0.2.1", "198.51.100.9", "192.0.2.1"),
    ],
)
def test_a_callers_address_has_one_spelling_and_no_port(peer, written, address):
    site = Site(Settings(mode="none", public_url="http://localhost", trusted_proxies=["10.0.0.0/8"]))
    assert Call(scope_of("GET", "/", {"X-Forwarded-For": written}, client=peer), site).client_address == address


def test_a_proxy_may_be_listed_as_a_socket_for_both_families_names_it():
    site = Site(Settings(mode="none", public_url="http://localhost", trusted_proxies=["::ffff:10.0.0.0/104"]))
    assert (site.is_proxy("::ffff:10.0.0.1"), site.is_proxy("::ffff:192.0.2.1")) == (True, False)


def test_the_limit_on_sign_ins_holds_when_the_proxy_adds_the_callers_port(folder, issuer, upstream):
    settings = client_settings(folder, issuer, upstream, trusted_proxies=["127.0.0.1"], login={"starts_per_minute": 2})
    with Gateway(folder, settings) as gateway:  # Of five starts, three fall into one minute.
        starts = [gateway.get("/auth/login", headers={"X-Forwarded-For": f"192.0.2.1:{n}"}) for n in range(5)]
        assert 429 in [start.status_code for start in starts]
        assert gateway.get("/auth/login", headers={"X-Forwarded-For": "192.0.2.2:1"}).status_code == 302


def test_a_users_name_stays_text_in_the_identity_headers(site, new_user):
    user = new_user("realm:tea_user", username="jürgen-茶", emailVerified=False)
    arrived = dict(seen(site.first.get("/x", headers=site.sign_in(user.username))))

    assert arrived["x-forwarded-user"] == user.id
    assert arrived["x-forwarded-preferred-username"] == "j%C3%BCrgen-%E8%8C%B6"
    assert "realm:tea_user" in arrived["x-forwarded-groups"].split(",")
    assert "x-forwarded-email" not in arrived


def test_hop_by_hop_headers_end_here_and_cannot_remove_the_gateways_own(proxy, token_of):
    sent = {
        "Connection": "X-Private, authorization, x-forwarded-for, x-forwarded-user",
        "X-Private": "1",
        "Keep-Alive": "timeout=1",
        "TE": "trailers",
        "Proxy-Authorization": "Basic a",
        "Upgrade": "h2c",
    }
    arrived = dict(seen(proxy.get("/x", headers=sent | token_of("tea_user"))))
    assert not {name.lower() for name in sent} & set(arrived)
    assert {"authorization", "x-forwarded-for", "x-forwarded-user"} <= set(arrived)

    back = proxy.post("/public/headers", json=[["connection", "x-inner"], ["x-inner", "1"], ["keep-alive", "1"]])
    assert not {"connection", "x-inner", "keep-alive"} & set(back.headers)


def test_repeated_headers_and_odd_bytes_pass_in_both_directions(proxy):
    sent = [(b"x-tag", b"a"), (b"x-tag", b"caf\xe9"), (b"x_custom", b"")]
    arrived = seen(proxy.get("/open", headers=sent))
    assert [pair for pair in arrived if pair[0] in ("x-tag", "x_custom")] == [
        ("x-tag", "a"),
        ("x-tag", "café"),
        ("x_custom", ""),
    ]
    cookies = ["a=1; Expires=Wed, 21 Oct 2099 07:28:00 GMT", "b=2"]
    back = proxy.post("/public/headers", json=[["set-cookie", cookie] for cookie in cookies])
    assert back.headers.get_list("set-cookie") == cookies


def test_no_cookie_of_one_reply_reaches_another_request(proxy):
    proxy.post("/public/headers", json=[["set-cookie", "session=mine; Path=/"]])
    assert "cookie" not in dict(seen(proxy.get("/public/x")))


def test_a_service_neither_sees_nor_sets_login_cookies(site):
    login = site.sign_in()
    cookies = f"a=1; {login['Cookie']};teapot_neighbour=x; b=2"
    assert dict(seen(site.first.get("/x", headers={"Cookie": cookies})))["cookie"] == "a=1; b=2"

    planted = [["set-cookie", text] for text in (f"{site.cookie_name}=x", f"={site.cookie_name}=x", "own=1")]
    assert site.first.post("/headers", headers=login, json=planted).headers.get_list("set-cookie") == ["own=1"]


def test_the_request_id_and_the_trace_go_on_if_they_are_well_formed(proxy):
    trace = "0af7651916cd43dd8448eb211c80319c"
    sent = {"X-Request-Id": "order-17", "traceparent": f"00-{trace}-b7ad6b7169203331-01", "tracestate": "a=1"}
    reply = proxy.get("/open", headers=sent)
    arrived = dict(seen(reply))
    assert arrived["x-request-id"] == reply.headers["x-request-id"] == "order-17"
    assert arrived["traceparent"] == sent["traceparent"]
    assert arrived["tracestate"] == "a=1"

    arrived = dict(seen(proxy.get("/open", headers=sent | {"X-Request-Id": 'a"b', "traceparent": "00-0-0-01"})))
    assert re.fullmatch("[0-9a-f]{32}", arrived["x-request-id"])
    assert "traceparent" not in arrived
    assert "tracestate" not in arrived


def test_a_preflight_is_answered_before_authentication_for_listed_origins_only(proxy):
    asking = {"Access-Control-Request-Method": "PUT", "Access-Control-Request-Headers": "authorization,x-csrf"}
    allowed = proxy.http.options("/admin", headers=asking | {"Origin": "https://app.example"})
    assert allowed.status_code == 204
    assert allowed.headers["access-control-allow-origin"] == "https://app.example"
    assert allowed.headers["access-control-allow-methods"] == "PUT"
    assert allowed.headers["access-control-allow-headers"] == "authorization,x-csrf"

    for origin in ("https://app.example.other.example", "http://app.example", "null"):
        refused = proxy.http.options("/public/x", headers=asking | {"Origin": origin})
        assert (refused.status_code, "access-control-allow-origin" in refused.headers) == (403, False)


@pytest.mark.parametrize(
    ("path", "status"), [("/open", 200), ("/x", 401), ("/auth/me", 401), ("/a//b", 400), ("/away", 503)]
)
def test_cors_headers_are_on_errors_too(proxy, path, status):
    reply = proxy.get(path, headers={"Origin": "https://app.example"})
    assert (reply.status_code, reply.headers["access-control-allow-origin"]) == (status, "https://app.example")
    assert "origin" in reply.headers["vary"]


def test_a_service_cannot_open_itself_to_other_origins(proxy):
    lax = [["access-control-allow-origin", "https://other.example"], ["access-control-allow-credentials", "true"]]
    reply = proxy.post("/public/headers", json=lax, headers={"Origin": "https://other.example"})
    assert not [name for name in reply.headers if name.startswith("access-control")]
