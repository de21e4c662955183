"""Who is calling. A mode is one small authenticator."""

import json
from time import perf_counter, time
from typing import Protocol

from teapot_gateway.call import SAFE_METHODS, Call
from teapot_gateway.session import _endings
from teapot_gateway.session.sessions import Sessions
from teapot_gateway.session.store import COOKIE_LENGTH, digest
from teapot_gateway.tokens import TokenVerifier
from teapot_guard import Caller, GuardError, ProofChecker, RequestAuthenticator
from teapot_runtime.problems import Problem

ASKED_ABOUT = "teapot.asked_about"  # In the ASGI scope of a forward-auth call: the method and path that a proof names.
REVERIFY_SECONDS = 5  # How long an open stream outlives the revocation of its token, or of the key that signed it.


class LoginRequired(Problem):
    """A page navigation is sent to sign in; any other call gets this 401. `reason` is why the session ended."""

    def __init__(self, challenge: str = "", prefix: str = "/auth", reason: str | None = None) -> None:
        headers = {"WWW-Authenticate": challenge} if challenge else None
        super().__init__(
            401, "login_required", _endings.WORDS.get(reason or "", f"Sign in at {prefix}/login."), headers
        )
        self.reason = reason if reason in _endings.WORDS else None

    def body(self) -> bytes:
        document = json.loads(super().body()) | ({"reason": self.reason} if self.reason else {})
        return json.dumps(document, separators=(",", ":")).encode()


class Authenticator(Protocol):
    def recall(self, call: Call) -> Caller | None:
        """What `authenticate` would return, if memory alone can tell. Most calls end here, and it never waits."""

    async def authenticate(self, call: Call) -> Caller:
        """The caller, or a `Problem` or `GuardError`."""

    async def confirm(self, call: Call, caller: Caller) -> Caller | None:
        """For a connection that stays open: the same caller as of now, or None if the credential has ended."""

    async def reject(self, call: Call, code: str = "") -> None:
        """Told when a token exchange has refused, with this `code`, a credential that was good here."""


class TokenAuthenticator:
    """Mode `resource-server`: the caller brings an access token. With `proofs`, one bound to a key (RFC 9449)."""

    def __init__(self, verifier: TokenVerifier, *, bearer: bool = True, proofs: ProofChecker | None = None) -> None:
        self._verifier = verifier
        self._checks = verifier.checks
        self._bearer = bearer
        self._guard = RequestAuthenticator(verifier, proofs=proofs, require_proofs=not bearer)
        self.challenge = ", ".join(["Bearer"] * bearer + ["DPoP"] * (proofs is not None))

    def recall(self, call: Call) -> Caller | None:
        if self._bearer and (caller := self._verifier.recall(call.own.get(b"authorization", b""))):
            call.credential, call.checked = "jwt", self._checks
            return caller
        return None

    async def authenticate(self, call: Call) -> Caller:
        token, proof = self._guard.read(call.scope["headers"])
        call.credential = "jwt" if proof is None else "dpop"
        method, path = call.scope.get(ASKED_ABOUT) or (call.method, call.scope["raw_path"])
        try:
            caller = await self._guard.verify(token, proof, [(method, call.site.url + path.decode("latin-1"))])
            call.checked = self._checks if proof is None else f"proof {self._checks}"
        except GuardError as error:
            call.checked = error.checked
            raise
        return caller

    async def confirm(self, call: Call, caller: Caller) -> Caller | None:
        # After a reload the stream may be one that was opened with a kind of credential that no longer counts.
        if time() >= caller.expires_at or call.credential == "cookie" or not (self._bearer or caller.key_thumbprint):
            return None
        if perf_counter() >= call.verified_at + REVERIFY_SECONDS:
            call.verified_at = perf_counter()
            return await self._verifier.verify(caller.token, key_thumbprint=caller.key_thumbprint)
        return call.caller or caller

    async def reject(self, call: Call, code: str = "") -> None:
        """A token leaves nothing here to end."""


class CookieAuthenticator:
    """Mode `client`: the cookie names a session. A caller's own token counts only if `tokens` is given."""

    def __init__(self, logins: Sessions, tokens: TokenAuthenticator | None) -> None:
        self._logins = logins
        self._tokens = tokens
        self._challenge = tokens.challenge if tokens else ""

    def recall(self, call: Call) -> Caller | None:
        if self._tokens and b"authorization" in call.own and _brings_token(call):
            return self._tokens.recall(call)
        # Any other method needs the CSRF check below.
        if call.method in SAFE_METHODS and (caller := self._logins.recall(call.login_cookie)):
            call.credential, call.checked = "cookie", "login"
            return caller
        return None

    async def authenticate(self, call: Call) -> Caller:
        if self._tokens and b"authorization" in call.own and _brings_token(call):
            return await self._tokens.authenticate(call)
        if len(call.login_cookie) == COOKIE_LENGTH:
            call.credential, call.checked = "cookie", "login"
            if caller := await self._logins.caller(call.login_cookie, address=call.client_address):
                if call.method not in SAFE_METHODS:
                    call.checked = "login csrf"
                    check_csrf(call)
                return caller
            reason = await self._logins.why_ended(call.login_cookie, call.client_address)
            raise LoginRequired(self._challenge, call.site.auth, reason)
        raise LoginRequired(self._challenge, call.site.auth)

    async def confirm(self, call: Call, caller: Caller) -> Caller | None:
        if call.credential in ("jwt", "dpop"):
            return await self._tokens.confirm(call, caller) if self._tokens else None
        spoke, call.spoke = call.spoke, False
        return await self._logins.caller(call.login_cookie, as_use=spoke)

    async def reject(self, call: Call, code: str = "") -> None:
        if call.credential == "cookie":
            reason = _endings.of_refusal(code)
            await self._logins.end(session_id_of(call) or "", reason)
            raise LoginRequired(self._challenge, call.site.auth, reason)


def _brings_token(call: Call) -> bool:
    """Beside a session cookie, a scheme such as `Token` or `Basic` is the application's own business."""
    return not call.login_cookie or call.own[b"authorization"].lower().startswith((b"bearer ", b"dpop "))


def session_id_of(call: Call) -> str | None:
    return digest(call.login_cookie) if len(call.login_cookie) == COOKIE_LENGTH else None


def check_csrf(call: Call) -> None:
    """Another origin can make a browser send the cookie, but not `X-CSRF`: that needs a CORS preflight."""
    if call.header(b"x-csrf") == b"1" or (not call.site.needs_csrf_header and call.is_same_origin):
        return
    other_way = "" if call.site.needs_csrf_header else f", or must come from a page of {call.site.url}"
    detail = f"With a cookie, a call that changes something needs `X-CSRF: 1`{other_way}."
    raise Problem(403, "csrf_header_missing", detail)
