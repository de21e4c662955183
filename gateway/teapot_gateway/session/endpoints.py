"""The gateway's own routes that exist in mode `client`."""

import logging
from contextlib import suppress
from dataclasses import replace
from typing import Annotated
from urllib.parse import parse_qs

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse, RedirectResponse

from teapot_gateway import notices, refusals
from teapot_gateway._audit import audit
from teapot_gateway.authenticators import LoginRequired, check_csrf, session_id_of
from teapot_gateway.call import Call, call_of
from teapot_gateway.proxy.body import RequestBody
from teapot_gateway.session import _goodbye, _step_up, pending
from teapot_gateway.session._cookies import set_cookie
from teapot_gateway.session.flow import Flow, stale
from teapot_gateway.session.next import allowed_address, login_address
from teapot_guard import Caller, GuardError, ProviderUnavailable
from teapot_runtime.problems import Problem, unavailable

log = logging.getLogger(__name__)

MAX_LOGOUT_BODY_BYTES = 33 * 1024  # a token of 32 KiB, in a form
MAX_SID_LENGTH = 1024

_LOGOUT_FORM = {"type": "object", "required": ["logout_token"], "properties": {"logout_token": {"type": "string"}}}
_LOGOUT_BODY = {"requestBody": {"content": {"application/x-www-form-urlencoded": {"schema": _LOGOUT_FORM}}}}


def router(flow: Flow, body_seconds: float, prefix: str = "/auth") -> APIRouter:
    routes = APIRouter(prefix=prefix, tags=["signing in"])

    @routes.get("/login", status_code=302, response_class=RedirectResponse)
    async def login(
        request: Request,
        next: str = "/",
        login_hint: Annotated[str | None, Query(max_length=256)] = None,
        acr_values: str = "",
        max_age: str = "",
    ) -> Response:
        """Start the code flow. `next` is where to land: here or on an allowed origin; anything else becomes `/`.

        `acr_values` and `max_age` demand a step-up (RFC 9470), and the callback checks that they were met.
        """
        call = call_of(request)
        wanted = allowed_address(next, call.site.url, map(bytes.decode, call.site.origins))
        attempt = pending.Attempt(wanted, redirect_uri=f"{call.site.url}{prefix}/callback")
        try:
            _require_a_person(call)
            attempt = _step_up.demanding(attempt, acr_values, max_age)
            await flow.pending.count_start(call)
            attempt = replace(attempt, dpop_key=flow.client.new_dpop_key())
            if await _needs_prompt(flow, call, attempt):
                attempt = replace(attempt, prompt="login")
            rounds = _step_up.Rounds.with_another(call, attempt) if attempt.is_step_up else None
            response = RedirectResponse(await flow.start(attempt, login_hint, call.client_address), 302)
            set_cookie(response, call, *await flow.pending.add(call, attempt), pending.LIFETIME_SECONDS)
        except _step_up.StepUpFailed as loop:
            return _failed(flow, call, loop, attempt)
        except (Problem, GuardError) as error:
            return _way_on(call, error, attempt)
        if rounds:
            rounds.keep(response, call)
        return response

    @routes.get("/callback", status_code=303, response_class=RedirectResponse)
    async def callback(
        request: Request, state: str = "", code: str | None = None, error: str | None = None, iss: str | None = None
    ) -> Response:
        """End the code flow, set the cookie, and go on to `next`."""
        call = call_of(request)
        attempt = spent_cookie = None
        try:
            _require_a_person(call)
            attempt, spent_cookie = await flow.pending.take(call, state)
            # Keycloak sends this error to a tab whose form is out of date, as when another tab has signed in.
            is_late = attempt is None or error == "temporarily_unavailable"
            if is_late and (onward := await _onward(flow, call, state, attempt)):
                response = _see_other(onward)
            elif attempt is None:
                raise stale()
            else:
                cookie = await flow.finish(attempt, code, error, iss, call.client_address, call)
                if earlier := session_id_of(call):
                    with suppress(Problem):  # It is ended later, and the new session must not be lost over it.
                        await flow.logins.end(earlier, "replaced")
                response = _see_other(attempt.next)
                set_cookie(response, call, call.site.cookie_name, cookie)
                _goodbye.forget(response, call)
            _step_up.note_return(response, call)
        except (Problem, GuardError) as failure:
            response = _failed(flow, call, failure, attempt)
        if spent_cookie:
            set_cookie(response, call, spent_cookie, "", 0)
        return response

    @routes.get("/logout", response_class=HTMLResponse)
    async def offer_logout() -> Response:
        """A page with a button, for an application to link to. A GET must not sign out: any site can cause one."""
        text = "This ends your session here and at the identity provider."
        return notices.page("Sign out?", text, {"Go to the start page": "/"}, button=("Sign out", f"{prefix}/logout"))

    @routes.post("/logout", status_code=303, response_class=RedirectResponse)
    async def logout(request: Request) -> Response:
        """End the session here and at the provider. With `Accept: application/json`: `{"redirect": where to go}`."""
        call = call_of(request)
        if not call.is_same_origin:  # Whatever `login.csrf` says: the button's form cannot add a header.
            check_csrf(call)
        state = _goodbye.state_for(call)
        try:
            id_token = await flow.sign_out(session_id_of(call), call.client_address, call)
        except Problem as problem:  # The session's cookie stays, since another try needs it.
            response = refusals.response(call, problem)
            _goodbye.begin(response, call, state)
            return response
        try:
            has_logout = await flow.client.ends_sessions()
        except ProviderUnavailable:
            has_logout = True  # for all that is known
        goes_on = has_logout and await flow.provider_answers()
        if b"application/json" in call.header(b"accept"):
            onward = f"{prefix}/logout/provider?ticket={flow.ticket_for(id_token)}"
            response = JSONResponse({"redirect": onward if goes_on else f"{call.site.root}/goodbye"})
        else:
            response = await _to_provider(flow, call, id_token, state) if goes_on else _see_other(_goodbye_url(call))
        if has_logout:
            _goodbye.begin(response, call, state)
        else:
            _goodbye.forget(response, call)
        set_cookie(response, call, call.site.cookie_name, "", 0)
        return response

    @routes.get("/logout/provider", status_code=303, response_class=RedirectResponse)
    async def logout_at_provider(request: Request, ticket: str) -> Response:
        """Where a script sends the browser after `POST /auth/logout`."""
        call = call_of(request)
        return await _to_provider(flow, call, flow.id_token_in(ticket), _goodbye.state_for(call))

    @routes.post("/backchannel-logout", openapi_extra=_LOGOUT_BODY)
    async def backchannel_logout(request: Request) -> Response:
        """Take the provider's logout token, and end the sessions that its `sid` or `sub` names."""
        body = RequestBody(call_of(request), request.receive, MAX_LOGOUT_BODY_BYTES, body_seconds, is_routed=False)
        tokens = parse_qs((await body.read_whole()).decode("latin-1")).get("logout_token", [])
        if len(tokens) != 1:
            raise Problem(400, "invalid_logout_token", "The form must hold one logout_token.")
        await flow.take_logout_token(tokens[0], call_of(request).client_address)
        return Response()

    async def frontchannel_logout(request: Request, sid: str = "", iss: str | None = None) -> Response:
        """The provider loads this in a frame, to end the sessions with that `sid`. The reply never says if any did."""
        call = call_of(request)
        try:
            # The cookie does not do instead: another site's frame has none, and its link would sign the user out.
            if not 0 < len(sid) <= MAX_SID_LENGTH:
                detail = f"sid: The provider must send its session's id, of up to {MAX_SID_LENGTH} characters."
                raise Problem(400, "invalid_request", detail)
            await flow.take_frontchannel_logout(sid, iss, call.client_address)
        except (Problem, GuardError) as error:
            return notices.framed(refusals.problem_of(call, error))
        return notices.framed()

    if flow.frontchannel_logout:
        routes.add_api_route("/frontchannel-logout", frontchannel_logout, response_class=HTMLResponse)
    return routes


async def _needs_prompt(flow: Flow, call: Call, attempt: pending.Attempt) -> bool:
    """Whether the provider must ask who is there, even if it has a session for this browser."""
    if _goodbye.outcome(call) == "unfinished":
        return True  # Whoever is at this browser now would get the account of the user who signed out.
    if attempt.max_age is None:
        return False
    try:
        return _step_up.needs_prompt(attempt.max_age, await _signed_in(flow, call))
    except ProviderUnavailable:  # A session that cannot be refreshed must not stand in the way of a new one.
        return True


async def _signed_in(flow: Flow, call: Call) -> Caller | None:
    return await flow.logins.caller(call.login_cookie, address=call.client_address) if session_id_of(call) else None


async def _to_provider(flow: Flow, call: Call, id_token: str | None, state: str) -> Response:
    try:
        return RedirectResponse(await flow.client.logout_url(id_token, _goodbye_url(call), state), 303)
    except ProviderUnavailable:
        return _see_other(_goodbye_url(call))


def _require_a_person(call: Call) -> None:
    """A request that the browser makes by itself must not spend an attempt, or push out the one in the user's tab."""
    if b"prefetch" in call.header(b"sec-purpose") + call.header(b"purpose") + call.header(b"x-moz"):
        raise unavailable("login_required", "A sign-in is not prefetched.")  # The browser discards it, and asks again.
    accept = call.header(b"accept")
    is_part_of_a_page = call.header(b"sec-fetch-dest") or accept.startswith(b"image/")
    # A navigation that a service worker has passed on can be told from a script's call only by what it accepts.
    if is_part_of_a_page and not (call.is_navigation or b"text/html" in accept):
        raise LoginRequired(prefix=call.site.auth)


async def _onward(flow: Flow, call: Call, state: str, attempt: pending.Attempt | None) -> str | None:
    """Where a browser belongs that brings a callback once more: after Back, a reload, or a sign-in in another tab."""
    signed_in = await _signed_in(flow, call)
    wanted = attempt.next if attempt else await flow.pending.interrupted(call, state)
    if signed_in:
        return wanted or await flow.pending.finished(state, signed_in.subject) or "/"
    if wanted and attempt is None and call.is_navigation:
        # The first reply, with the cookie, never arrived. The provider knows the user by now, so this shows no form.
        return login_address(wanted, call.site.auth)
    return None


def _see_other(address: str) -> Response:
    return Response(status_code=303, headers={"Location": address})  # not quoted a second time


def _goodbye_url(call: Call) -> str:
    return f"{call.site.url}{call.site.root}/goodbye"


def _failed(flow: Flow, call: Call, failure: Problem | GuardError, attempt: pending.Attempt | None) -> Response:
    flow.events["sign_in_failed"] += 1
    subject = failure.subject if isinstance(failure, _step_up.StepUpFailed) else None
    audit("sign_in_failed", subject, call, code=failure.code, cause=failure.detail)
    return _way_on(call, failure, attempt)


def _way_on(call: Call, error: Problem | GuardError, attempt: pending.Attempt | None) -> Response:
    problem, attempt = refusals.problem_of(call, error), attempt or pending.Attempt("/")
    if not call.is_navigation:
        return notices.as_response(problem)
    again = login_address(attempt.next, call.site.auth, acr_values=attempt.acr_values or (), max_age=attempt.max_age)
    title = "That sign-in was not enough" if problem.code == "step_up_failed" else "That sign-in did not finish"
    response = notices.page(title, problem.detail, {"Sign in again": again, "Go to the start page": "/"}, problem)
    _step_up.forget_rounds(response, call)
    return response
