"""/auth/verify, behind a real nginx with the example's configuration."""

import os
import shutil
from contextlib import ExitStack

import pytest

from gateway.tests.support.processes import Server, port, secret_file
from gateway.tests.support.site import PAGE, client_site
from teapot_loadtest.signin import Browser
from tests.support import ROOT

PROXY_SECRET = "known-to-the-proxy"


@pytest.fixture(scope="module")
def behind_nginx(system, admin, tmp_path_factory, valkey, routes, upstream):
    nginx = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")
    if not nginx and not os.environ.get("CI"):
        pytest.skip("nginx is not installed")
    assert nginx, "nginx is not installed"
    folder, number = tmp_path_factory.mktemp("nginx"), port()
    with ExitStack() as stack:
        site = client_site(
            *(stack, system, admin, folder, valkey, routes),
            public_url=f"http://localhost:{number}",
            trusted_proxies=["127.0.0.1"],
            forward_auth={"secret_file": secret_file(folder, "proxy.secret", PROXY_SECRET)},
        )
        locations = (ROOT / "examples/own-service/nginx.conf").read_text()
        locations = locations.replace(":8080", f":{site.first.port}").replace(":3000", f":{upstream.port}")
        paths = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
        (folder / "nginx.conf").write_text(
            "daemon off; master_process off; pid nginx.pid; events {}\n"
            f"http {{ access_log off; {paths} server {{ listen 127.0.0.1:{number};\n{locations} }} }}"
        )
        stack.enter_context(Server(folder, number, [nginx, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]))
        yield site


def test_a_browser_signs_in_through_nginx_and_the_service_learns_who_it_is(behind_nginx):
    url = behind_nginx.url
    with Browser() as browser:
        assert browser.get(f"{url}/x").status_code == 401
        landing = browser.get(browser.authorize(f"{url}/x?a=1&b=2", "user"), follow_redirects=True)
        assert landing.json()["target"] == "/x?a=1&b=2"

        headers = dict(browser.get(f"{url}/x", headers={"X-Forwarded-Preferred-Username": "forged"}).json()["headers"])
        assert headers["x-forwarded-preferred-username"] == "user"
        assert "cookie" not in headers

        assert browser.post(f"{url}/x", headers={"X-Forwarded-Method": "GET"}).status_code == 403
        assert browser.post(f"{url}/x", headers={"X-CSRF": "1"}, content=b"tea").json()["body"] == "tea"
        for path in ("/admin", "/ADMIN", "/x/%2e%2e/admin"):
            assert browser.get(url + path, headers={"X-Forwarded-Uri": "/x"}).status_code == 403

        browser.post(f"{url}/auth/logout", headers={"X-CSRF": "1"})
        assert browser.get(f"{url}/x").status_code == 401


def test_the_token_goes_only_to_a_proxy_that_knows_the_secret(behind_nginx):
    gateway, login = behind_nginx.first, behind_nginx.sign_in()
    for guess in ({}, {"X-Teapot-Proxy-Secret": "guess"}):
        reply = gateway.get("/auth/verify", headers=login | guess)
        assert (reply.status_code, "authorization" in reply.headers) == (200, False)
    reply = gateway.get("/auth/verify", headers=login | {"X-Teapot-Proxy-Secret": PROXY_SECRET})
    assert reply.headers["authorization"] == f"Bearer {behind_nginx.relay.issued[-1]['access_token']}"


def test_the_requests_that_traefik_caddy_and_envoy_send(site):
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
