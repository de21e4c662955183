"""What a configuration allows by design. These are measured, and never fail the check."""

import re
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import httpx

from teapot_loadtest.defences.doors import gateway_door, service_doors, token_for
from teapot_loadtest.defences.forgery import ProofKey
from teapot_loadtest.defences.lab import Headers, Lab, bearer, cookies_set_by
from teapot_loadtest.defences.oauth import SetupError, Visitor, expect
from teapot_loadtest.defences.target import Target
from teapot_loadtest.defences.watch import until_refused

WATCH_SECONDS = 2
_JWT = re.compile(r"eyJ[\w-]+\.[\w-]+\.[\w-]+")


@dataclass(frozen=True)
class Finding:
    answer: str
    value: bool | float | None
    detail: str


def script_gets_token(lab: Lab, target: Target) -> Finding:
    """Do what a script in the SPA could: read what the browser shows it, and run a silent sign-in of its own."""
    if target.is_control:
        return Finding("no tokens", None, "Nobody signs in.")
    visitor = lab.new_visitor(lab.user("drinker"))
    lab.provider.code_grant(lab.page, visitor)  # signed in at the provider
    if not _silent_token(lab, visitor, lab.page.redirect_uri):
        raise SetupError("a silent sign-in fails even where it should work")
    if any(_silent_token(lab, visitor, target.gateway + path) for path in ("/silent.html", "/signed-in")):
        return Finding("yes", True, "A silent sign-in that returns to the SPA's origin gave an access token.")
    if target.has_cookie and (leak := _leak(lab, target, visitor)):
        return Finding("yes", True, f"A script can read {leak}.")
    return Finding("no", False, "No reply or cookie that a script can read holds one, and a silent sign-in is refused.")


def _leak(lab: Lab, target: Target, visitor: Visitor) -> str | None:
    callback, pending = lab.start_login(target, visitor)
    landed = expect(lab.http.get(callback, headers=pending))
    if any("httponly" not in line.lower() for line in landed.headers.get_list("Set-Cookie")):
        return "the session cookie"
    headers = cookies_set_by(landed) | {"X-CSRF": "1", "Accept": "application/json"}
    paths = ("/auth/me", "/auth/config", "/helloauth", "/hellotea/check", "/api/milk")
    for method, path in (*(("GET", path) for path in paths), ("POST", "/auth/logout")):
        reply = expect(lab.http.request(method, target.gateway + path, headers=headers))
        if _JWT.search(" ".join([reply.text, *reply.headers.values()])):
            return f"a token in the reply to {path}"
    return None


def _silent_token(lab: Lab, visitor: Visitor, redirect_uri: str) -> bool:
    client, verifier = replace(lab.page, redirect_uri=redirect_uri), secrets.token_urlsafe(32)
    answer = lab.provider.ask(client, visitor, verifier, prompt="none").headers.get("Location", "")
    if not (code := httpx.URL(answer).params.get("code")):
        return False
    form = {"grant_type": "authorization_code", "code": code, "redirect_uri": redirect_uri, "code_verifier": verifier}
    return lab.provider.post("token", client, form).is_success


def token_works_elsewhere(lab: Lab, target: Target) -> Finding:
    tea, milk = service_doors(lab, target)
    expect(tea.show(tea.token))
    if lab.http.get(milk.url).is_success:
        return Finding("none is needed", True, "Milk answers without a token.")
    reply = milk.show(tea.token)
    detail = f"Milk answered {reply.status_code} to a token of the kind that tea receives."
    return Finding("yes" if reply.is_success else "no", reply.is_success, detail)


def stolen_spa_token(lab: Lab, target: Target) -> Finding:
    """The SPA's own token, as a log or a browser extension could leak it: without a key that is not extractable."""
    if target.is_control or target.has_cookie:
        return Finding("no tokens", None, "The browser holds none.")
    bound = bool(expect(lab.http.get(f"{target.gateway}/auth/config")).json().get("dpop"))
    return _opens(lab, target, lab.access_token("drinker", bound=bound), "a bound token" if bound else "a bearer token")


def stolen_service_token(lab: Lab, target: Target) -> Finding:
    """The worst that tea is ever handed. Where bearer tokens are taken, that is one of them."""
    if target.is_control:
        return Finding("none is needed", True, "Everything answers without a token.")
    kind = "an internal token" if target.trade else "an exchanged token" if target.exchanges else "a bearer token"
    return _opens(lab, target, token_for(lab, target, "tea"), kind)


def _opens(lab: Lab, target: Target, token: str, kind: str) -> Finding:
    opened, thief = [], ProofKey()
    for door in (gateway_door(lab, target), *service_doors(lab, target)):
        proof = thief.proof("GET", target.gateway + httpx.URL(door.url).path, token)
        ways = (bearer(token), {"Authorization": f"DPoP {token}", "DPoP": proof})
        statuses = [lab.http.get(door.url, headers=headers).status_code for headers in ways]
        if not set(statuses) <= {200, 401}:
            raise SetupError(f"{door.where} answered {statuses}")
        opened += [door.where] * (200 in statuses)
    detail = f"A copy of {kind} was shown to the gateway, tea and milk, alone and with a proof by another key."
    return Finding(f"at {', '.join(opened)}" if opened else "nowhere", bool(opened), detail)


def outlives_logout(lab: Lab, target: Target) -> Finding:
    """A copy of the caller's credential is used on after they have signed out."""
    visitor = lab.new_visitor(lab.user("drinker"))
    if target.has_cookie:
        headers = lab.sign_in(target, visitor)
        sign_out = partial(lab.http.post, f"{target.gateway}/auth/logout", headers=headers)
    else:
        tokens = lab.provider.tokens(lab.page, visitor)
        headers, sign_out = bearer(tokens["access_token"]), partial(lab.provider.sign_out, tokens["id_token"])
    return _lasting(lab, target, headers, lambda: expect(sign_out()))


def outlives_role(lab: Lab, target: Target) -> Finding:
    user = lab.new_user("drinker")
    headers = lab.sign_in(target, lab.new_visitor(user))
    if not target.trade:
        return _lasting(lab, target, headers, lambda: lab.admin.revoke(user, "realm:tea_user"))
    url, administrator = f"{target.gateway}/api/identity/users/{user.id}", lab.signed_in(target, "administrator")
    demote = partial(lab.http.patch, url, json={"role": "guest"}, headers=administrator)
    return _lasting(lab, target, headers, lambda: expect(demote()))


def _lasting(lab: Lab, target: Target, headers: Headers, end: Callable[[], object]) -> Finding:
    call = partial(lab.http.get, f"{target.gateway}/api/teas", headers=headers)
    expect(call())
    expires_at = expect(lab.http.get(f"{target.gateway}/auth/me", headers=headers)).json()["expires_at"]
    end()
    ended_at = time.time()
    reply, seconds = until_refused(call, WATCH_SECONDS)
    if reply.status_code in (401, 403):
        answer = f"{seconds:.2f} s" if seconds else "ends at once"
        return Finding(answer, round(seconds, 2), f"Refused with {reply.status_code}.")
    if not reply.is_success:
        raise SetupError(f"/api/teas got {reply.status_code}")
    if lab.http.get(f"{target.gateway}/api/teas").is_success:
        return Finding("never ends", None, "No credential is needed.")
    if expires_at is None:
        raise SetupError("access went on, and the gateway does not know when the token expires")
    left = round(expires_at - ended_at)
    detail = f"Still let in after {seconds:.1f} s. The token then had {left} s to live; that was not waited out."
    return Finding(f"up to {left} s", left, detail)


TRADEOFFS: dict[str, Callable[[Lab, Target], Finding]] = {
    "Can the SPA's JavaScript get a token?": script_gets_token,
    "Does one service's token work at another?": token_works_elsewhere,
    "Where does a copy of the SPA's token work?": stolen_spa_token,
    "Where does a copy of a token that tea received work?": stolen_service_token,
    "How long does access outlive a logout?": outlives_logout,
    "How long does access outlive a lost role?": outlives_role,
}
