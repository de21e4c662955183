"""A refusal as its caller can use it: a page for a person, and for a machine client where to get a token."""

from starlette.responses import Response

from teapot_gateway import notices, resource_metadata, tokens
from teapot_gateway._step_up import StepUpRequired, page_of
from teapot_gateway.call import Call
from teapot_gateway.session.next import login_address
from teapot_guard import GuardError
from teapot_runtime.problems import Problem, refusal

_TITLES = {401: "You are not signed in", 403: "You may not do this", 404: "There is no such page"}


def problem_of(call: Call, error: Problem | GuardError) -> Problem:
    """What the caller is told. What the guard has found beyond that goes to the log."""
    call.refusal = error.code
    if isinstance(error, Problem):
        return error
    tokens.log_refusal(error, call.request_id.decode())
    if call.credential == "dpop" and (error.status == 403 or error.checked in ("audience", "authentication")):
        error.scheme = "DPoP"  # RFC 9449 section 7.1: the scheme that the caller used
    return refusal(error)


def wants_page(call: Call, problem: Problem) -> bool:
    """Some HTTP libraries accept HTML too, so where tokens are in play only the browser's own word counts."""
    about_tokens = b"authorization" in call.own or (problem.status == 401 and not call.site.has_sessions)
    return call.fills_a_tab and not (about_tokens and not call.header(b"sec-fetch-mode"))


def page(call: Call, problem: Problem) -> Response:
    site, links = call.site, {}
    title = "This is unavailable at the moment" if problem.status >= 500 else "This request was refused"
    title = _TITLES.get(problem.status, title)
    if isinstance(problem, StepUpRequired):
        title, links["Sign in again"] = "Confirm who you are", problem.headers["Location"]
    elif problem.status == 401 and site.has_sessions:
        links["Sign in"] = login_address(page_of(call), site.auth)
    elif problem.status == 403 and call.credential == "cookie":
        links["Sign out"] = f"{site.auth}/logout"
    elif (problem.status >= 500 or problem.status == 429) and call.is_navigation:
        links["Try again"] = ""  # the address in the tab
        if problem.code == "provider_unavailable" and call.credential == "cookie":
            # Some providers answer a dead refresh token with a 500, which looks like an outage.
            links["Sign in again"] = login_address(call.address, site.auth)
    links["Go to the start page"] = "/"
    return notices.page(title, problem.detail, links, problem)


def response(call: Call, error: Problem | GuardError) -> Response:
    """For the gateway's own routes."""
    problem = resource_metadata.with_pointer(problem_of(call, error), call.site, b"/")
    return page(call, problem) if wants_page(call, problem) else notices.as_response(problem)
