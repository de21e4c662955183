"""Whether a browser's logout has reached the provider: a cookie holds its `state` until the provider returns it."""

import re
import secrets
from typing import Literal

from starlette.responses import Response

from teapot_gateway import notices
from teapot_gateway.call import Call
from teapot_gateway.session._cookies import SideCookie

UNFINISHED_SECONDS = 400 * 24 * 60 * 60  # The provider may remember the user for long. Browsers keep no cookie longer.
FINISHED_SECONDS = 5 * 60  # The user may sign in at the provider again, through another application.

_COOKIE = SideCookie("logout")
_FINISHED = "finished"
_is_state = re.compile(r"[\w-]{43}", re.ASCII).fullmatch


def outcome(call: Call) -> Literal["finished", "unfinished"] | None:
    value = _COOKIE.read(call)
    return "finished" if value == _FINISHED else "unfinished" if _is_state(value) else None


def state_for(call: Call) -> str:
    """The same until it has come back, so that either of two tabs or clicks can finish the logout."""
    return _COOKIE.read(call) if outcome(call) == "unfinished" else secrets.token_urlsafe(32)


def begin(response: Response, call: Call, state: str) -> None:
    _COOKIE.write(response, call, state, UNFINISHED_SECONDS)


def forget(response: Response, call: Call) -> None:
    _COOKIE.clear(response, call)


def take_state(call: Call, state: str) -> Response:
    """Leads on to the plain address, which can be reloaded."""
    response = Response(status_code=303, headers={"Location": f"{call.site.root}/goodbye"})
    if _is_state(state) and secrets.compare_digest(state.encode(), _COOKIE.read(call).encode()):
        _COOKIE.write(response, call, _FINISHED, FINISHED_SECONDS)
    return response


def page(call: Call, *, is_signed_in: bool) -> Response:
    links, logout = {"Go to the start page": "/"}, f"{call.site.auth}/logout"
    if is_signed_in:
        return notices.page("You are still signed in", "Your session here goes on.", links, button=("Sign out", logout))
    if outcome(call) == "unfinished":
        text = (
            "You are signed out here, but the identity provider has not confirmed that your session there has ended. "
            "The next sign-in here in this browser will ask for the password. Other applications may still let you in."
        )
        return notices.page("Signing out did not finish", text, links, button=("Try again", logout))
    if outcome(call) == "finished":
        return notices.page("You are signed out", "Your session has ended, here and at the identity provider.", links)
    text = "Your session here has ended. You may still be signed in at the identity provider."
    return notices.page("You are signed out", text, links)
