"""Requests to the provider as a confidential client. `validation` judges what comes back."""

import asyncio
import base64
import json
import logging
import re
import ssl
import time
from contextlib import aclosing
from functools import lru_cache
from pathlib import Path
from typing import Any

import httpx
from authlib.common.urls import add_params_to_uri
from authlib.oauth2.rfc7636 import create_s256_code_challenge

from teapot_gateway import _dpop, tokens
from teapot_gateway.session.credentials import Credentials
from teapot_gateway.session.pending import Attempt
from teapot_gateway.settings import ClientSettings, _fapi2
from teapot_gateway.settings.file import naming
from teapot_guard import Diagnosis, InvalidToken, Provider, ProviderUnavailable
from teapot_guard._calls import provider_call
from teapot_runtime.problems import Problem

log = logging.getLogger(__name__)

MAX_REPLY_BYTES = 256 * 1024
MAX_CONNECTIONS = 32  # for sign-ins. Refreshes have their own, so that strangers cannot crowd them out.
REVOCATION_SECONDS = 3
REACHABLE_SECONDS = 3
USERINFO_SECONDS = 5  # It is asked under the refresh lock, which must outlast it.

_HEADERS = {"Accept": "application/json, application/jwt", "User-Agent": f"python-httpx/{httpx.__version__}"}
_parsed = lru_cache(maxsize=16)(httpx.URL)

# These speak of the user's grant. Any other error, invalid_client say, is no reason to sign a user out.
_GRANT_ERRORS = ("invalid_grant", "invalid_token", "access_denied", "login_required", "interaction_required")
# Only as the answer to a refresh. Dex and ZITADEL say invalid_request, Ory token_inactive; the rest need the user.
_DEAD_TOKEN_ERRORS = (
    *("invalid_request", "token_inactive", "expired_token"),
    *("consent_required", "mfa_required", "unauthorized", "admin_policy_enforced"),
)
_OUTAGE_ERRORS = ("server_error", "temporarily_unavailable", "slow_down", "too_many_requests")
_MENDED_BY = {
    "invalid_scope": ("client.scope",),
    "invalid_target": ("client.resource",),
    "invalid_resource": ("client.resource", "client.scope"),
    "invalid_request": ("client.extra_parameters", "client.pushed_requests", "client.profile", "public_url"),
    "unauthorized_client": ("client.id",),
    "invalid_dpop_proof": ("client.dpop", "inner_url"),
}


class GrantRefused(Exception):
    """The provider no longer honours this code or refresh token."""


class RequestRefused(ProviderUnavailable):
    """The provider answered with an OAuth error that is not about the user's grant."""


class ClientRefused(RequestRefused):
    """The provider does not accept this client's id or credentials."""


def refresh_seconds(timeout: float) -> float:
    """A refresh goes on long after its callers have stopped waiting: its reply holds the only refresh token."""
    return max(3 * timeout, timeout + 10)


def error_code(error: object) -> str:
    """An OAuth error code as it may be logged. The description never is: providers quote tokens in it."""
    return error if isinstance(error, str) and re.fullmatch(r"[\w.:-]{1,60}", error, re.ASCII) else "(no code)"


def log_refusal(place: str, error: object) -> None:
    code = error_code(error)
    why = Diagnosis("refused", f"The provider's {place} answered {code}.", _MENDED_BY.get(code, ()))
    log.warning("The provider refused a sign-in", extra={"error": code, "cause": why.explain()})


class Client:
    """Holds no user's state: one instance serves every session."""

    def __init__(
        self, provider: Provider, settings: ClientSettings, public_url: str, ca_file: Path | None, timeout: float
    ) -> None:
        self._provider = provider
        self._settings = settings
        self._public_url = public_url
        self.redirect_uri = f"{public_url}/auth/callback"
        self.pushes_requests = settings.pushed_requests
        self._resource = {"resource": settings.resource} if settings.resource else {}
        self._timeout = timeout
        self._credentials = Credentials(settings, provider.issuer)
        self._nonces = _dpop.Nonces()
        tls = ssl.create_default_context(cafile=ca_file) if ca_file else provider.new_tls_context()
        if settings.certificate_file:
            with naming("client.certificate_file"):
                tls.load_cert_chain(settings.certificate_file, password="")
        # Not a whole client, whose cookie jar would let one user's reply mark another's request.
        self._http = httpx.AsyncHTTPTransport(
            verify=tls,
            proxy=provider.proxy,
            # No queue here, where waiting would use up a request's time. Callers take turns before they ask.
            limits=httpx.Limits(max_connections=None, max_keepalive_connections=MAX_CONNECTIONS, keepalive_expiry=2),
        )

    def new_dpop_key(self) -> str | None:
        """The key that a sign-in's tokens are to be bound to, with `client.dpop`."""
        return _dpop.new_key() if self._settings.dpop else None

    async def authorization_url(self, attempt: Attempt, login_hint: str | None) -> str:
        parameters = {
            **attempt.parameters(self._settings.extra_parameters),
            "response_type": "code",
            "client_id": self._settings.id,
            "redirect_uri": attempt.redirect_uri or self.redirect_uri,
            "scope": self._settings.scope,
            "state": attempt.state,
            "nonce": attempt.nonce,
            "code_challenge": create_s256_code_challenge(attempt.code_verifier),
            "code_challenge_method": "S256",
            **self._resource,
            **({"login_hint": login_hint} if login_hint else {}),
            **({"dpop_jkt": _dpop.thumbprint(attempt.dpop_key)} if attempt.dpop_key else {}),  # binds the code too
        }
        if self.pushes_requests:
            parameters = {"client_id": self._settings.id, "request_uri": await self._push(parameters, attempt.dpop_key)}
        endpoint = (await self._provider.metadata()).get("authorization_endpoint")
        if not isinstance(endpoint, str) or not all(isinstance(value, str) for value in parameters.values()):
            raise ProviderUnavailable("The identity provider gave no address to sign in at.")
        return str(add_params_to_uri(self._protected("authorization_endpoint", endpoint), parameters))

    async def redeem(self, code: str, attempt: Attempt) -> dict[str, Any]:
        if self._settings.dpop and not attempt.dpop_key:
            raise GrantRefused("started_without_dpop")  # before the setting was turned on
        redirect_uri = attempt.redirect_uri or self.redirect_uri
        form = {"code": code, "code_verifier": attempt.code_verifier, "redirect_uri": redirect_uri}
        form = {"grant_type": "authorization_code", **form, **self._resource}
        return await self._post("token_endpoint", form, attempt.dpop_key)

    async def refresh(self, refresh_token: str, dpop_key: str | None = None) -> dict[str, Any]:
        form = {"grant_type": "refresh_token", "refresh_token": refresh_token}
        return await self._post("token_endpoint", form | self._resource, dpop_key, is_refresh=True)

    async def userinfo(self, access_token: str, dpop_key: str | None = None) -> dict[str, Any] | str:
        """OpenID Connect Core section 5.3: the claims, or a JWT that holds them. Neither is checked here."""
        seconds = min(self._timeout, USERINFO_SECONDS)
        with provider_call("userinfo_endpoint"):
            reply, body = await self._ask("userinfo_endpoint", seconds, dpop_key, access_token=access_token)
            if reply.is_success:
                is_jwt = reply.headers.get("content-type", "").lower().startswith("application/jwt")
                return body.decode(errors="replace").strip() if is_jwt else _json_object(body)
            why = Diagnosis(
                "userinfo", f"The provider's userinfo_endpoint answered {reply.status_code}.", ("userinfo",)
            )
            is_refused = reply.status_code in (401, 403) and not _demands_nonce(reply, body)
            refusal = InvalidToken if is_refused else ProviderUnavailable
            raise refusal("The identity provider did not say who the user is.", diagnosis=why)

    async def revoke(self, refresh_token: str, dpop_key: str | None = None) -> None:
        """RFC 7009. A logout goes on if this fails: the token was never outside the gateway."""
        if not self._settings.revoke_at_logout:
            return
        try:
            async with asyncio.timeout(REVOCATION_SECONDS):
                if "revocation_endpoint" in await self._provider.metadata():
                    form = {"token": refresh_token, "token_type_hint": "refresh_token"}
                    await self._post("revocation_endpoint", form, dpop_key)  # The provider may have bound it.
        except (ProviderUnavailable, GrantRefused, TimeoutError) as error:
            log.warning("A refresh token could not be revoked", extra={"cause": cause_of(error)})

    async def logout_url(self, id_token: str | None, goodbye: str | None = None, state: str | None = None) -> str:
        """OpenID Connect RP-Initiated Logout. Without an ID token the provider asks the user to confirm."""
        if (endpoint := await self._logout_endpoint()) is None:
            return goodbye or "/goodbye"
        goodbye = goodbye or f"{self._public_url}/goodbye"
        parameters = {
            **{name: value.replace("{goodbye}", goodbye) for name, value in self._settings.logout_parameters.items()},
            "client_id": self._settings.id,
            "post_logout_redirect_uri": goodbye,
            **({"id_token_hint": id_token} if id_token else {}),
            **({"state": state} if state else {}),
        }
        return str(add_params_to_uri(endpoint, parameters))

    async def ends_sessions(self) -> bool:
        """Whether a logout goes on to the provider."""
        return await self._logout_endpoint() is not None

    async def is_reachable(self) -> bool:
        """Asks now, whatever is cached."""
        try:
            reply, _ = await self._send("GET", self._provider.discovery_url, REACHABLE_SECONDS)
        except ProviderUnavailable:
            return False
        return not reply.is_server_error

    async def aclose(self) -> None:
        await self._http.aclose()

    async def _logout_endpoint(self) -> str | None:
        endpoint = self._settings.logout_url or (await self._provider.metadata()).get("end_session_endpoint")
        return self._protected("end_session_endpoint", endpoint) if isinstance(endpoint, str) else None

    async def _push(self, parameters: dict[str, str], dpop_key: str | None) -> Any:
        try:
            return (await self._post("pushed_authorization_request_endpoint", parameters, dpop_key)).get("request_uri")
        except GrantRefused as refusal:
            log_refusal("pushed_authorization_request_endpoint", str(refusal))
            raise Problem(400, "login_failed", "The identity provider refused to start the sign-in.") from None

    async def _post(
        self, endpoint: str, form: dict[str, str], dpop_key: str | None = None, *, is_refresh: bool = False
    ) -> dict[str, Any]:
        seconds = refresh_seconds(self._timeout) if is_refresh else self._timeout
        with provider_call(endpoint, form.get("grant_type")):
            reply, body = await self._ask(endpoint, seconds, dpop_key, form=form)
            return self._judged(endpoint, reply, body, is_refresh)

    def _judged(self, endpoint: str, reply: httpx.Response, body: bytearray, is_refresh: bool) -> dict[str, Any]:
        document, status = _json_object(body), reply.status_code
        # Some providers send an error with status 200, and so does a proxy's maintenance page.
        if reply.is_success and not document.get("error") and (document or not is_refresh):
            return document
        code = error_code(document.get("error"))
        is_oauth_error = (
            "error" in document and status < 500 and status not in (408, 429) and code not in _OUTAGE_ERRORS
        )
        # Auth0 answers a wrong client secret with 401 access_denied.
        about_client = status == 401 and code not in ("invalid_grant", "invalid_token", "token_inactive")
        if (
            is_oauth_error
            and not about_client
            and (code in _GRANT_ERRORS or (is_refresh and code in _DEAD_TOKEN_ERRORS))
        ):
            raise GrantRefused(code)
        refusal, settings = RequestRefused if is_oauth_error else ProviderUnavailable, _MENDED_BY.get(code, ())
        if about_client or code in ("invalid_client", "unauthorized_client"):
            refusal, settings = ClientRefused, self._credentials.settings
        detail = f"The identity provider's {endpoint} answered {reply.status_code} {code}."
        why = Diagnosis("client_credentials" if refusal is ClientRefused else "reply", detail, settings)
        log.warning("The provider refused a request", extra={"error": code, "cause": why.explain()})
        raise refusal(detail, diagnosis=why)

    async def _ask(
        self,
        endpoint: str,
        seconds: float,
        dpop_key: str | None,
        *,
        form: dict[str, str] | None = None,
        access_token: str | None = None,
    ) -> tuple[httpx.Response, bytearray]:
        """Posts a `form` as the client, or gets with an `access_token`. All attempts together have `seconds`."""
        metadata, url = await self._provider.metadata(), await self._url(endpoint)
        # UserInfo is a resource server, whose nonces are not the authorization server's (RFC 9449 section 9).
        method, server = ("GET", "resource") if access_token else ("POST", "authorization")
        headers = {"Authorization": f"{'DPoP' if dpop_key else 'Bearer'} {access_token}"} if access_token else {}
        nonce, deadline = self._nonces.of(server), time.monotonic() + seconds
        for _ in range(_dpop.MAX_ATTEMPTS):
            data, auth = self._credentials.added_to(form, metadata) if form else (None, None)
            if auth:
                headers["Authorization"] = f"Basic {base64.b64encode(':'.join(auth).encode()).decode()}"
            if dpop_key:
                headers["DPoP"] = _dpop.proof(dpop_key, method, url, access_token, nonce)
            left = deadline - time.monotonic()
            reply, body = await self._send(method, url, left, headers, data)
            nonce = self._nonces.note(server, reply.headers.get("dpop-nonce"))
            if not (dpop_key and nonce and _demands_nonce(reply, body)):
                break
        return reply, body

    async def _send(
        self,
        method: str,
        url: str,
        seconds: float,
        headers: dict[str, str] | None = None,
        form: dict[str, str] | None = None,
    ) -> tuple[httpx.Response, bytearray]:
        body, headers, limits = bytearray(), _HEADERS | (headers or {}), {"timeout": {"connect": self._timeout}}
        try:
            request = httpx.Request(method, _parsed(url), headers=headers, data=form, extensions=limits)
            async with asyncio.timeout(seconds), aclosing(await self._http.handle_async_request(request)) as reply:
                async for chunk in reply.aiter_bytes():
                    body += chunk
                    if len(body) > MAX_REPLY_BYTES:
                        raise ProviderUnavailable("The identity provider's reply is too large.")
        except (httpx.HTTPError, httpx.InvalidURL, OSError) as error:
            raise self._provider.unreachable(error, url) from None
        return reply, body

    async def _url(self, endpoint: str) -> str:
        url, metadata = await self._provider.endpoint(endpoint), await self._provider.metadata()
        aliases = metadata.get("mtls_endpoint_aliases")
        if self._settings.certificate_file and isinstance(aliases, dict):
            # RFC 8705 section 5. An alias that only repeats the public address keeps its inner form.
            alias = aliases.get(endpoint)
            if isinstance(alias, str) and alias != metadata[endpoint]:
                url = alias
        return self._protected(endpoint, url)

    def _protected(self, endpoint: str, url: str) -> str:
        if self._settings.profile and not _fapi2.is_protected(url):
            why = Diagnosis("discovery", f"The provider's {endpoint} is {url!a:.200}.", ("client.profile",))
            raise ProviderUnavailable(f"The identity provider's {endpoint} does not use TLS.", diagnosis=why)
        return url


def cause_of(error: BaseException) -> str:
    """For the log: more than the user is told."""
    diagnosis = getattr(error, "diagnosis", None)
    return tokens.explain(diagnosis) if diagnosis else str(error) or type(error).__name__


def _demands_nonce(reply: httpx.Response, body: bytearray) -> bool:
    in_challenge = _dpop.demands_nonce(reply.status_code, reply.headers.get_list("www-authenticate"))
    return in_challenge or (reply.is_client_error and _json_object(body).get("error") == _dpop.NONCE_ERROR)


def _json_object(body: bytearray) -> dict[str, Any]:
    try:
        document = json.loads(body)
    except (ValueError, RecursionError):
        return {}
    return document if isinstance(document, dict) else {}
