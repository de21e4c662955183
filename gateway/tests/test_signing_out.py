"""Logout from the browser, and from the provider by the back channel."""

import secrets
import time

import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from gateway.tests.support.relay import claims_of
from gateway.tests.support.site import PAGE
from teapot_loadtest.signin import Browser
from tests.support import wait_until

EVENT = "http://schemas.openid.net/event/backchannel-logout"


def is_signed_in(site, login):
    return site.first.get("/x", headers=login).status_code == 200


def logout_token(site, changes=None, **header):
    identity, now = claims_of(site.relay.issued[-1]["id_token"]), int(time.time())
    claims = {name: identity[name] for name in ("iss", "aud", "sub", "sid")}
    claims |= {"iat": now, "exp": now + 60, "jti": secrets.token_hex(8), "events": {EVENT: {}}}
    return site.relay.sign(claims | (changes or {}), **{"typ": "logout+jwt"} | header)


def deliver(site, token):
    return site.first.post("/auth/backchannel-logout", data={"logout_token": token})


@pytest.mark.parametrize("by", ["form", "script"])
def test_logout_ends_the_login_here_and_at_keycloak(site, by):
    with Browser() as browser:
        browser.get(site.start(browser))
        cookie = {"Cookie": f"{site.cookie_name}={browser.cookies[site.cookie_name]}"}
        if by == "form":
            address = browser.post(f"{site.url}/auth/logout", headers={"Origin": site.url}).headers["location"]
        else:
            reply = browser.post(f"{site.url}/auth/logout", headers={"X-CSRF": "1", "Accept": "application/json"})
            assert site.relay.issued[-1]["id_token"].split(".")[1] not in reply.text
            address = site.url + reply.json()["redirect"]

        assert not is_signed_in(site, cookie)
        assert site.cookie_name not in browser.cookies
        assert ("revoke", site.relay.issued[-1]["refresh_token"]) in [(e, f.get("token")) for e, f in site.relay.posts]
        landing = browser.get(address, headers=PAGE, follow_redirects=True)
        assert (landing.url, landing.status_code) == (f"{site.url}/goodbye", 200)
        assert "here and at the identity provider" in landing.text
        assert "kc-form-login" in browser.get(f"{site.url}/x", headers=PAGE, follow_redirects=True).text


def test_another_site_cannot_sign_a_user_out(site):
    cookie = {"Cookie": site.sign_in()["Cookie"]}
    for headers in ({}, {"Origin": "https://other.example", "Sec-Fetch-Site": "cross-site"}, {"Origin": "null"}):
        assert site.first.post("/auth/logout", headers=cookie | headers).json()["code"] == "csrf_header_missing"
    assert site.first.get("/auth/logout", headers=cookie).status_code == 200  # only a button
    assert is_signed_in(site, cookie)


def test_logout_holds_while_the_provider_is_away(site):
    login = site.sign_in()
    site.relay.away = True
    assert site.first.post("/auth/logout", headers=login).status_code == 303
    assert not is_signed_in(site, login)


@pytest.mark.parametrize("remembers", [True, False], ids=["the logout is remembered", "the control"])
def test_after_a_logout_that_keycloak_has_missed_it_asks_for_the_password(site, remembers):
    with Browser(headers=PAGE, follow_redirects=False) as browser:
        browser.get(site.start(browser))
        site.relay.away = True
        landing = browser.post(f"{site.url}/auth/logout", headers={"Origin": site.url}, follow_redirects=True)
        assert (landing.url, "did not finish" in landing.text) == (f"{site.url}/goodbye", True)

        site.relay.away = False
        if not remembers:
            del browser.cookies[f"{site.cookie_name}.logout"]
        assert ('type="password"' in browser.get(f"{site.url}/x", follow_redirects=True).text) == remembers


def test_a_made_up_ticket_gives_no_id_token(site):
    for ticket in ("", "A", "AQ", "é", "A" * 200):
        assert (
            "id_token_hint"
            not in site.first.get("/auth/logout/provider", params={"ticket": ticket}).headers["location"]
        )


def test_keycloak_ends_one_login_by_sid(site, admin):
    kept, ended = site.sign_in(), site.sign_in()
    assert site.second.get("/x", headers=ended).status_code == 200
    admin.request("DELETE", f"/sessions/{claims_of(site.relay.issued[-1]['id_token'])['sid']}")

    wait_until(lambda: site.second.get("/x", headers=ended).status_code == 401, timeout=10)
    assert is_signed_in(site, kept)


def test_a_token_with_only_sub_ends_all_of_that_users_logins_and_works_once(site):
    bystander, *logins = site.sign_in("user"), site.sign_in("guest"), site.sign_in("guest")
    token = logout_token(site, {"sid": None})
    assert deliver(site, token).status_code == 200
    assert [is_signed_in(site, login) for login in (bystander, *logins)] == [True, False, False]

    later = site.sign_in("guest")
    assert deliver(site, token).status_code == 400
    assert is_signed_in(site, later)


def test_each_flaw_in_a_logout_token_is_refused(site):
    login, now = site.sign_in(), int(time.time())
    flawed = [
        *(
            logout_token(site, changes)
            for changes in [
                {"iss": "https://other.example"},
                {"aud": "other"},
                {"exp": now - 60},
                {"iat": None},
                {"iat": now + 3600},
                {"iat": now - 3600},
                {"iat": "now"},
                {"jti": None},
                {"events": None},
                {"events": {"other": {}}},
                {"events": [EVENT]},
                {"nonce": "n"},
                {"sid": None, "sub": None},
                {"sid": ["a"]},
            ]
        ),
        logout_token(site, typ="at+jwt"),
        logout_token(site, key=ec.generate_private_key(ec.SECP256R1())),
        *(site.relay.issued[-1][kind] for kind in ("id_token", "access_token", "refresh_token")),
        "",
        "a.b.c",
        "é\x00",
    ]
    for number, token in enumerate(flawed):
        reply = deliver(site, token)
        assert (number, reply.status_code, reply.json()["code"]) == (number, 400, "invalid_logout_token")
    assert deliver(site, "a" * 40_000).status_code == 413
    assert is_signed_in(site, login)

    assert deliver(site, logout_token(site)).status_code == 200
    assert not is_signed_in(site, login)
