"""Step-up authentication (RFC 9470) for a caller with a session, whom the gateway must send to sign in again."""

import re

from teapot_gateway.authenticators import LoginRequired
from teapot_gateway.call import Call
from teapot_gateway.headers import Headers
from teapot_gateway.routes import Rule
from teapot_gateway.session.next import allowed_address, login_address
from teapot_guard import InsufficientUserAuthentication
from teapot_guard.scopes import is_scope
from teapot_runtime.problems import Problem

_MAX_CHALLENGE_BYTES = 4096

_parameters = re.compile(r'([\w-]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,"]*))').findall


class StepUpRequired(Problem):
    """The guard's challenge. `Location` tells a script where to send the browser."""

    def __init__(self, call: Call, demand: InsufficientUserAuthentication) -> None:
        self.demand = demand
        headers = {"WWW-Authenticate": demand.challenge, "Location": _address(call, demand, page_of(call))}
        super().__init__(demand.status, demand.code, demand.detail, headers)


def sign_in_address(call: Call, refusal: Problem, back: str, *rules: Rule) -> str | None:
    """Where a browser can mend this refusal, if it can. One sign-in asks for all that the route's `rules` need."""
    if isinstance(refusal, StepUpRequired):
        return _address(call, refusal.demand, back)
    if not isinstance(refusal, LoginRequired):
        return None
    demands = [InsufficientUserAuthentication(r.acr_values, r.max_age) for r in rules if r.acr_values or r.max_age]
    return _address(call, demands[0], back) if demands else login_address(back, call.site.auth)


def follow_challenge(call: Call, rule: Rule, headers: Headers) -> None:
    """For an upstream's 401. If it asks for a step-up, a person is sent to sign in and a script is told where."""
    if call.credential != "cookie" or not (demand := _demand_in(headers, rule)):
        return
    if call.fills_a_tab:
        raise StepUpRequired(call, demand)  # If the service is never content, /auth/login ends the loop.
    headers[:] = [header for header in headers if header[0] != b"location"]
    headers.append((b"location", _address(call, demand, page_of(call)).encode()))


def _demand_in(headers: Headers, rule: Rule) -> InsufficientUserAuthentication | None:
    """What the service leaves open is as the route has it, or the new sign-in could be too weak for the route."""
    challenge = b",".join(value for name, value in headers if name == b"www-authenticate")[:_MAX_CHALLENGE_BYTES]
    said = [(name.lower(), quoted or plain) for name, quoted, plain in _parameters(challenge.decode("latin-1"))]
    if ("error", InsufficientUserAuthentication.code) not in said:
        return None
    acr_values, max_age = dict(said).get("acr_values", "").split(), dict(said).get("max_age", "")
    if not all(map(is_scope, acr_values)) or not re.fullmatch(r"[0-9]{0,9}", max_age):
        return None
    return InsufficientUserAuthentication(acr_values or rule.acr_values, int(max_age) if max_age else rule.max_age)


def page_of(call: Call) -> str:
    """A script's or a form's address is no page to come back to, so take the one that it was called from."""
    referer = call.header(b"referer").decode(errors="replace")
    return allowed_address(referer, call.site.url, map(bytes.decode, call.site.origins))


def _address(call: Call, demand: InsufficientUserAuthentication, back: str) -> str:
    return login_address(back, call.site.auth, acr_values=demand.acr_values, max_age=demand.max_age)
