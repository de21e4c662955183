"""Puts a token to the gateway's own verifier, and reports each step. The token itself is never printed."""

import time
from collections.abc import Iterable, Mapping
from typing import Any

import jwt

from teapot_gateway import tokens
from teapot_gateway._audiences import Audiences
from teapot_gateway.probe import _rules
from teapot_gateway.probe.lines import Line
from teapot_gateway.routes import Rule
from teapot_gateway.settings import ProviderSettings, RouteSettings, Settings
from teapot_gateway.settings.file import given
from teapot_guard import Caller, GuardError
from teapot_guard.caller import numeric_date
from teapot_guard.diagnosis import shown
from teapot_runtime.problems import Problem


async def explain(settings: Settings, verifier: tokens.TokenVerifier | None, token: str) -> list[Line]:
    if verifier is None:
        setting = "mode" if settings.mode == "none" else "provider.audience"
        return [Line("FAILED", "token", f"These settings check no access token. See {setting}.")]
    wanted = given(settings.provider)
    header, claims = _unverified(token)
    # There is no request, and so no DPoP proof: the token is judged as if a good one came with it.
    key = claims["cnf"].get("jkt") if isinstance(claims.get("cnf"), dict) else None
    try:
        caller = await verifier.verify(token, key_thumbprint=key)
    except GuardError as error:
        steps = error.checked.split()
        failed = f"token {steps.pop()}" if steps else "token"
        verdict = "It cannot be judged" if error.status == 503 else "It is refused"
        return [
            *_passed(steps, header, claims, wanted),
            Line.of(failed, tokens.diagnosis_of(error)),
            Line("FAILED", "token", f"{verdict}. A caller gets {error.status} {error.code}: {error.detail}"),
        ]
    audiences = Audiences.of(settings)
    return [
        *_passed(verifier.checks.split(), header, caller.claims, wanted),
        *_gives(caller),
        *(line for route in settings.routes if (line := _at_route(route, caller, audiences))),
        *await _rules.exchanges(settings, verifier.provider, caller),
        _verdict(settings, caller),
    ]


def _unverified(token: str) -> tuple[dict[str, Any], dict[str, Any]]:
    try:
        decoded = jwt.decode_complete(token, options={"verify_signature": False})
    except (jwt.PyJWTError, ValueError, TypeError, RecursionError):
        return {}, {}
    return decoded["header"], decoded["payload"]


def _passed(
    steps: list[str], header: Mapping[str, Any], claims: Mapping[str, Any], wanted: ProviderSettings
) -> list[Line]:
    def values(source: Mapping[str, Any], *names: str) -> str:
        return ", ".join(f"{name} is {shown(source[name])}" for name in names if name in source) or "As required"

    seconds = (numeric_date(claims.get("exp")) or 0) - time.time()
    life = f"It expires in {seconds:.0f} s" if seconds > 0 else "Within the leeway"
    if issued_at := numeric_date(claims.get("iat")):
        life += f", and by this machine's clock is {time.time() - issued_at:.0f} s old"
    texts = {
        "signature": values(header, "alg", "kid"),
        "introspection": "The provider calls it active",
        "type": values({**claims, **header}, "typ", "token_type", *wanted.required_claims),
        "issuer": values(claims, "iss"),
        "audience": values(claims, wanted.audience_claim),
        "expiry": life,
    }
    return [Line("ok", f"token {step}", f"{texts[step]}.") for step in steps]


def _gives(caller: Caller) -> list[Line]:
    no_roles = f"None. The token's claims are {', '.join(caller.claims)}. See provider.role_claims."
    no_email = "It is not marked as verified, and is not passed on. See provider.trust_email."
    return [
        Line("note", "subject", f"{caller.subject}, named {caller.name}"),
        Line("note", "roles", _listed(caller.roles) or no_roles),
        Line("note", "scopes", _listed(caller.scopes) or "None."),
        *([Line("note", "e-mail", caller.email or no_email)] if "email" in caller.claims else []),
    ]


def _at_route(route: RouteSettings, caller: Caller, audiences: Audiences | None) -> Line | None:
    """None for a route that takes every valid token."""
    name, rule = " ".join(["route", *route.methods, route.prefix]), Rule.of(route)
    if rule.public or not (rule.checks or audiences or rule.pass_id_token):
        return None
    try:
        if audiences:
            audiences.check(caller, rule.audience)
        rule.check(caller)
    except (GuardError, Problem) as error:
        return Line("note", name, f"Refused with {error.status} {error.code}: {error.detail}")
    return Line("note", name, "Admitted only with a session, for its ID token." if rule.pass_id_token else "Admitted.")


def _verdict(settings: Settings, caller: Caller) -> Line:
    if settings.token_exchange:
        text = "It is valid. A caller needs a DPoP proof with it, and the token exchange has conditions of its own."
        return Line("ok", "token", text)
    if caller.key_thumbprint and settings.takes_proofs:
        return Line("ok", "token", "It is accepted with a DPoP proof.")
    if caller.key_thumbprint:
        text = "It is refused: it is bound to a key, and these settings take no DPoP proof. See dpop."
        return Line("FAILED", "token", text)
    if settings.takes_tokens and settings.needs_proofs:
        return Line("FAILED", "token", "It is refused: it is bound to no key, and these settings need one. See dpop.")
    if settings.mode == "client" and not given(settings.login).accept_bearer:
        return Line("ok", "token", "It is valid for a session. For a caller to send it, see login.accept_bearer.")
    return Line("ok", "token", "It is accepted.")


def _listed(names: Iterable[str]) -> str:
    return ", ".join(sorted(names))
