"""/auth/verify, behind real proxies with the example's configurations."""

from contextlib import ExitStack
from itertools import product

import httpx
import pytest

from gateway.tests.support.processes import port, secret_file
from gateway.tests.support.proxies import PROXIES, front_proxy
from gateway.tests.support.site import PAGE, client_site
from teapot_loadtest.signin import Browser
from tests.support import wait_until

PROXY_SECRET = "known-to-the-proxy"
IDENTITY = ["X-Forwarded-User", "X-Forwarded-Preferred-Username", "X-Forwarded-Groups", "X-Forwarded-Email"]


def spellings(name):
    """Some frameworks read an underscore as a hyphen."""
    return map("".join, product(*("-_" if letter == "-" else letter for letter in name)))


@pytest.fixture(scope="module")
def asked(system, admin, folder, valkey, routes):
    """A gateway whose public address is a proxy's."""
    with ExitStack() as stack:
        yield client_site(
            *(stack, system, admin, folder, valkey, routes),
            public_url=f"http://localhost:{port()}",
            trusted_proxies=["127.0.0.1"],
            forward_auth={"secret_file": secret_file(folder, "proxy.secret", PROXY_SECRET)},
        )


@pytest.fixture(params=PROXIES)
def url(request, asked, upstream, tmp_path):
    with front_proxy(request.param, tmp_path, httpx.URL(asked.url).port, asked.first.port, upstream.port):
        wait_until(lambda: httpx.get(f"{asked.url}/x", trust_env=False).status_code == 401)  # it has read its routes
        yield asked.url


def test_a_browser_signs_in_through_the_proxy_and_the_service_learns_who_it_is(url, new_user):
    user = new_user("realm:tea_user", emailVerified=False)
    with Browser() as browser:
        landing = browser.get(browser.authorize(f"{url}/x?a=1&b=2", user.username), follow_redirects=True)
        assert landing.json()["target"] == "/x?a=1&b=2"

        forged = {spelling: "forged" for name in [*IDENTITY, "Authorization"] for spelling in spellings(name)}
        headers = browser.get(f"{url}/x", headers=forged).json()["headers"]
        assert [name for name, value in headers if "forged" in value or name == "cookie"] == []
        assert dict(headers)["x-forwarded-preferred-username"] == user.username
        assert not dict(headers).get("x-forwarded-email")

        harmless = {"X-Forwarded-Method": "GET", "X-Original-Method": "GET"}
        assert browser.post(f"{url}/x", headers=harmless).status_code == 403
        assert browser.post(f"{url}/x", headers={"X-CSRF": "1"}, content=b"tea").json()["body"] == "tea"
        for path in ("/admin", "/ADMIN", "/x/%2e%2e/admin"):
            assert browser.get(url + path, headers={"X-Forwarded-Uri": "/x", "X-Original-URI": "/x"}).status_code == 403
        for origin, status in ((url, 200), ("https://other.example", 403)):
            assert browser.get(f"{url}/x", headers={"Sec-WebSocket-Key": "a", "Origin": origin}).status_code == status
        assert "x-forwarded-user" not in browser.get(f"{url}/auth/verify").headers  # its answer is for the proxy alone

        browser.post(f"{url}/auth/logout", headers={"X-CSRF": "1"})
        assert browser.get(f"{url}/x").status_code == 401


@pytest.mark.parametrize("url", ["nginx"], indirect=True)
def test_the_token_goes_only_to_a_proxy_that_knows_the_secret(asked, url):
    gateway, login = asked.first, asked.sign_in()
    for guess in ({}, {"X-Teapot-Proxy-Secret": "guess"}):
        reply = gateway.get("/auth/verify", headers=login | guess)
        assert (reply.status_code, "authorization" in reply.headers) == (200, False)
    reply = gateway.get("/auth/verify", headers=login | {"X-Teapot-Proxy-Secret": PROXY_SECRET})
    assert reply.headers["authorization"] == f"Bearer {asked.relay.issued[-1]['access_token']}"


def test_redirects_and_roles_with_the_address_in_a_header_or_appended(site):
    gateway, cookie = site.first, {"Cookie": site.sign_in()["Cookie"]}
    login = f"{site.url}/auth/login?next=%2Fx%3Fa%3D1"

    described = {"X-Forwarded-Uri": "/x?a=1", "X-Forwarded-Method": "GET"}
    for reply in (
        gateway.get("/auth/verify?redirect=true", headers=PAGE | described),
        gateway.get("/auth/verify/x?a=1", headers=PAGE),
    ):
        assert (reply.status_code, reply.headers["location"]) == (302, login)

    assert gateway.get("/auth/verify?role=realm:other&role=realm:tea_user", headers=cookie).status_code == 200
    assert gateway.get("/auth/verify?role=realm:tea_admin", headers=cookie).status_code == 403
    assert gateway.get("/auth/verify/admin?role=realm:tea_user", headers=cookie).status_code == 403
    assert gateway.http.delete("/auth/verify/x", headers=cookie).json()["code"] == "csrf_header_missing"
    upgrade = {"Sec-WebSocket-Key": "a", "Origin": "https://other.example"}
    assert gateway.get("/auth/verify", headers=cookie | upgrade).json()["code"] == "origin_not_allowed"
