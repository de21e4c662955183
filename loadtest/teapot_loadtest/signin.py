"""Signs in as a person does: the code flow with PKCE, through Keycloak's own form."""

import base64
import hashlib
import html
import re
import secrets
import ssl
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import httpx

DEMO_PASSWORD = "green-tea-42!"
DEMO_ACCOUNTS = ("tea-admin", "client-admin", "privileged", "user", "guest")
PAGE_CLIENT = "teapot-page"
_MAX_STEPS = 10


class SignInError(Exception):
    """Keycloak or the gateway did not let the account in."""


@dataclass(frozen=True)
class Tokens:
    access_token: str = field(repr=False)
    refresh_token: str = field(repr=False)
    id_token: str = field(repr=False)
    expires_at: float

    @property
    def headers(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {self.access_token}"}


@cache
def _system_trust() -> ssl.SSLContext:
    return httpx.create_ssl_context()  # reading the roots costs more than a request


def trust(ca_file: Path | None) -> ssl.SSLContext:
    """For httpx's `verify`."""
    return ssl.create_default_context(cafile=ca_file) if ca_file else _system_trust()


class Browser(httpx.Client):
    """An HTTP client that keeps cookies as a browser does, and can fill in Keycloak's form."""

    def __init__(self, *, ca_file: Path | None = None, **options: Any) -> None:
        options.setdefault("verify", trust(ca_file))
        options.setdefault("timeout", 60)
        super().__init__(trust_env=False, **options)
        self.event_hooks["response"].append(self._treat_localhost_as_secure)

    def _treat_localhost_as_secure(self, _: httpx.Response) -> None:
        # Keycloak's cookies are Secure even on http://localhost. Browsers send them there; Python's jar does not.
        for cookie in self.cookies.jar:
            if cookie.domain in ("localhost.local", "localhost", "127.0.0.1"):
                cookie.secure = False

    def authorize(self, url: str | httpx.URL, username: str, password: str = DEMO_PASSWORD) -> httpx.URL:
        """Go to `url`, sign in if asked to, and return the address that Keycloak sends the browser back to.

        That address holds `code` or `error`. It is not visited.
        """
        reply = self.get(url, headers={"Accept": "text/html"})
        submitted = False
        for _ in range(_MAX_STEPS):
            if reply.next_request:
                target = reply.next_request.url
                if "code" in target.params or "error" in target.params:
                    return target
                reply = self.get(target, headers={"Accept": "text/html"})
            elif not submitted and (form := re.search(r'id="kc-form-login"[^>]*\saction="([^"]+)"', reply.text)):
                reply = self.post(html.unescape(form[1]), data={"username": username, "password": password})
                submitted = True
            else:
                break
        raise SignInError(f"{username} could not sign in: {_complaint(reply)}")


def _complaint(reply: httpx.Response) -> str:
    shown = re.search(r'(?:kc-feedback-text|class="instruction")[^>]*>\s*([^<]+)', reply.text)
    return html.unescape(shown[1]).strip() if shown else f"status {reply.status_code} at {reply.url.path}"


def authorization_url(
    issuer: str, redirect_uri: str, verifier: str, *, client_id: str = PAGE_CLIENT, **parameters: str
) -> httpx.URL:
    challenge = base64.urlsafe_b64encode(hashlib.sha256(verifier.encode()).digest()).rstrip(b"=").decode()
    query = {
        "response_type": "code",
        "client_id": client_id,
        "redirect_uri": redirect_uri,
        "scope": "openid",
        "state": secrets.token_urlsafe(16),
        "code_challenge": challenge,
        "code_challenge_method": "S256",
    }
    return httpx.URL(f"{issuer}/protocol/openid-connect/auth", params=query | parameters)


def sign_in(
    issuer: str,
    redirect_uri: str,
    username: str,
    password: str = DEMO_PASSWORD,
    *,
    client_id: str = PAGE_CLIENT,
    ca_file: Path | None = None,
    token_headers: Mapping[str, str] | None = None,
    transport: httpx.BaseTransport | None = None,
) -> Tokens:
    """Tokens of a public client. `token_headers` go to the token endpoint, such as a DPoP proof."""
    verifier = secrets.token_urlsafe(32)
    with Browser(ca_file=ca_file, transport=transport) as browser:
        url = authorization_url(issuer, redirect_uri, verifier, client_id=client_id)
        answer = browser.authorize(url, username, password).params
        if "code" not in answer or answer.get("state") != url.params["state"]:
            raise SignInError(f"{username} could not sign in: {answer.get('error_description', 'wrong state')}")
        grant = {
            "grant_type": "authorization_code",
            "client_id": client_id,
            "code": answer["code"],
            "redirect_uri": redirect_uri,
            "code_verifier": verifier,
        }
        return _tokens(browser.post(f"{issuer}/protocol/openid-connect/token", data=grant, headers=token_headers))


def refresh(
    issuer: str,
    tokens: Tokens,
    *,
    client_id: str = PAGE_CLIENT,
    ca_file: Path | None = None,
    token_headers: Mapping[str, str] | None = None,
) -> Tokens:
    """New tokens. The old refresh token is spent: using it again ends the session."""
    grant = {"grant_type": "refresh_token", "client_id": client_id, "refresh_token": tokens.refresh_token}
    with Browser(ca_file=ca_file) as browser:
        return _tokens(browser.post(f"{issuer}/protocol/openid-connect/token", data=grant, headers=token_headers))


def _tokens(reply: httpx.Response) -> Tokens:
    if not reply.is_success:
        raise SignInError(f"The token endpoint answered {reply.status_code}: {reply.text[:200]}")
    body = reply.json()
    return Tokens(
        body["access_token"], body.get("refresh_token", ""), body.get("id_token", ""), time.time() + body["expires_in"]
    )


def sign_in_at_gateway(
    gateway: str,
    username: str,
    password: str = DEMO_PASSWORD,
    *,
    ca_file: Path | None = None,
    transport: httpx.BaseTransport | None = None,
) -> dict[str, str]:
    """Sign in at a gateway in mode `client`. Returns the headers of its calls: the session cookie, and `X-CSRF`."""
    with Browser(ca_file=ca_file, transport=transport) as browser:
        reply = browser.get(browser.authorize(f"{gateway}/auth/login", username, password))
    cookies = "; ".join(f"{cookie.name}={cookie.value}" for cookie in reply.cookies.jar)
    if not (reply.is_redirect and cookies):
        raise SignInError(f"{username} could not sign in: the gateway's callback answered {reply.status_code}")
    return {"Cookie": cookies, "X-CSRF": "1"}
