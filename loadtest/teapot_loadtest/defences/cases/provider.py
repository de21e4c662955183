"""Keycloak's side of signing in, asked as the client that the configuration uses."""

import secrets
from collections.abc import Iterator
from dataclasses import replace

import httpx

from teapot_loadtest.defences.case import Attempt, Group, pair
from teapot_loadtest.defences.lab import Lab
from teapot_loadtest.defences.oauth import SetupError, Visitor
from teapot_loadtest.defences.target import Client, Target

group = Group("The provider", lambda target: not target.is_control)

ELSEWHERE = "https://elsewhere.invalid"  # only ever a parameter; no request goes there


def _parties(lab: Lab, target: Target) -> tuple[Client, Visitor]:
    if not target.client:
        raise SetupError("the gateway's settings name no client")
    return target.client, lab.visitor("drinker", "grants")


def _grants(reply: httpx.Response) -> bool:
    address = httpx.URL(reply.headers.get("Location", ""))
    return bool({"code", "access_token", "id_token"} & {*address.params, *httpx.QueryParams(address.fragment)})


def _asking(lab: Lab, target: Target, *wrong: dict[str, str]) -> Iterator[Attempt]:
    client, visitor = _parties(lab, target)
    lab.provider.code_grant(client, visitor)  # signed in, so that a request that is let through gets its answer at once
    good = lab.provider.ask(client, visitor, secrets.token_urlsafe(32))
    for changes in wrong:
        bad = lab.provider.ask(client, visitor, secrets.token_urlsafe(32), **changes)
        location = bad.headers.get("Location", "")
        sent_back = location.startswith((f"{client.redirect_uri}?", f"{client.redirect_uri}#")) and "error=" in location
        refused = bad.status_code in (400, 401) or (sent_back and not _grants(bad))
        yield Attempt("Keycloak", good.status_code, bad.status_code, _grants(good), refused)


def _token_request(lab: Lab, client: Client, form: dict[str, str]) -> httpx.Response:
    return lab.provider.post("token", client, form)


@group.case("A wrong redirect_uri", "RFC 9700 §4.1.3")
def wrong_redirect_uri(lab: Lab, target: Target) -> Iterator[Attempt]:
    right = _parties(lab, target)[0].redirect_uri
    return _asking(lab, target, *({"redirect_uri": uri} for uri in (ELSEWHERE, f"{right}/more", f"{target.gateway}/")))


@group.case("No PKCE, or the plain method", "RFC 9700 §2.1.1")
def no_pkce(lab: Lab, target: Target) -> Iterator[Attempt]:
    return _asking(lab, target, {"code_challenge": "", "code_challenge_method": ""}, {"code_challenge_method": "plain"})


@group.case("The implicit grant", "RFC 9700 §2.1.2")
def implicit_grant(lab: Lab, target: Target) -> Iterator[Attempt]:
    kinds = ("token", "id_token token", "code token")
    return _asking(lab, target, *({"response_type": kind, "nonce": secrets.token_urlsafe(16)} for kind in kinds))


@group.case("The password grant", "RFC 9700 §2.4")
def password_grant(lab: Lab, target: Target) -> Iterator[Attempt]:
    client, visitor = _parties(lab, target)
    good = _token_request(lab, client, lab.provider.code_grant(client, visitor))
    form = {"grant_type": "password", "username": visitor.username, "password": visitor.password}
    yield pair("Keycloak", good, _token_request(lab, client, form), (400, 401))


@group.case("A wrong PKCE verifier", "RFC 9700 §4.5.3.1")
def wrong_verifier(lab: Lab, target: Target) -> Iterator[Attempt]:
    client, visitor = _parties(lab, target)
    good = _token_request(lab, client, lab.provider.code_grant(client, visitor))
    form = lab.provider.code_grant(client, visitor) | {"code_verifier": secrets.token_urlsafe(32)}
    yield pair("Keycloak", good, _token_request(lab, client, form), (400,))


@group.case("A code used twice", "RFC 9700 §4.2.4")
def code_used_twice(lab: Lab, target: Target) -> Iterator[Attempt]:
    client, visitor = _parties(lab, target)
    form = lab.provider.code_grant(client, visitor)
    yield pair("Keycloak", _token_request(lab, client, form), _token_request(lab, client, form), (400,))


@group.case("A refresh token used twice", "RFC 9700 §4.14.2")
def refresh_used_twice(lab: Lab, target: Target) -> Iterator[Attempt]:
    client, visitor = _parties(lab, target)
    form = {"grant_type": "refresh_token", "refresh_token": lab.provider.tokens(client, visitor)["refresh_token"]}
    yield pair("Keycloak", _token_request(lab, client, form), _token_request(lab, client, form), (400,))


@group.case("The gateway's code without the gateway's key", "RFC 9700 §2.5")
def unauthenticated_client(lab: Lab, target: Target) -> Iterator[Attempt]:
    client, visitor = _parties(lab, target)
    if client.confidential:
        form = lab.provider.code_grant(client, visitor)
        bad = _token_request(lab, replace(client, private_key=None, secret=None), form)
        yield pair("Keycloak", _token_request(lab, client, form), bad, (400, 401))


@group.case("An outside address to land on after logout", "OpenID Connect RP-Initiated Logout §3")
def outside_logout_redirect(lab: Lab, target: Target) -> Iterator[Attempt]:
    client, visitor = _parties(lab, target)
    id_token, goodbye = lab.provider.tokens(client, visitor)["id_token"], f"{target.gateway}/goodbye"
    bad = lab.provider.sign_out(id_token, post_logout_redirect_uri=ELSEWHERE)
    good = lab.provider.sign_out(id_token, post_logout_redirect_uri=goodbye)
    landed = good.headers.get("Location") == goodbye
    yield Attempt("Keycloak", good.status_code, bad.status_code, landed, bad.status_code == 400)
