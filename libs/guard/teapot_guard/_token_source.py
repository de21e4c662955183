"""Access tokens from the token endpoint, each fetched once and kept until shortly before it expires."""

import logging
import math
import re
import threading
import time
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

from teapot_guard._client import Client
from teapot_guard._loops import SingleFlight
from teapot_guard.caller import Caller, numeric_date
from teapot_guard.diagnosis import Diagnosis, shown
from teapot_guard.errors import GuardError, InvalidToken, ProviderUnavailable, TokenRequestRefused
from teapot_guard.jws import MAX_TOKEN_LENGTH
from teapot_guard.scopes import words

ACCESS_TOKEN = "urn:ietf:params:oauth:token-type:access_token"
ASSUMED_SECONDS = 60  # for a reply without `expires_in`
MARGIN_SECONDS = 30  # leaves a token time to travel; at most a fifth of its life
LOG_PAUSE_SECONDS = 1
_OF_A_SIGN_IN = {"openid", "offline_access"}  # They ask for an ID token and a refresh token.
_OF_CLAIMS = {"profile", "email", "address", "phone"}  # They add claims about the user, and no rights.

_is_token = re.compile(rf"[!-~]{{1,{MAX_TOKEN_LENGTH}}}").fullmatch
# RFC 8693 section 2.2.2 gives a dead subject token the same error as a wrong request, so only the words can tell.
_blames_the_token = re.compile(r"invalid token|subject[ _]token(?![ _]type)", re.IGNORECASE).search
_is_of_a_wrong_kind = re.compile(
    r"(not |un)supported|supports", re.IGNORECASE
).search  # A new token would be refused too.

log = logging.getLogger(__name__)


class TokenSource:
    """`caller` is the user whose token is exchanged, or None for the client's own token."""

    def __init__(
        self, client: Client, form: Mapping[str, str | None], cache_size: int, *, keep_scopes: bool = False
    ) -> None:
        if cache_size < 0:
            raise ValueError("cache_size cannot be negative")
        self._client = client
        self._form = {name: value for name, value in form.items() if value}
        self._size = cache_size
        self._keep_scopes = keep_scopes
        # Never by the subject alone: two tokens of one user can differ in scopes and session.
        self._tokens: OrderedDict[tuple[str, str] | None, tuple[str, float]] = OrderedDict()
        self._fetches: SingleFlight[str] = SingleFlight(4 * client.provider.timeout)
        self._quiet_until = 0.0
        self._lock = threading.Lock()

    def cached(self, caller: Caller | None) -> str | None:
        token, until = self._tokens.get(_key(caller), ("", 0))
        return token if time.time() < until else None

    async def fetch(self, caller: Caller | None) -> str:
        return await self._fetches.run(lambda: self._fetch(caller), _key(caller))

    def drop(self, caller: Caller | None, token: str) -> None:
        with self._lock:
            if self.cached(caller) == token:  # Another request may have replaced it already.
                del self._tokens[_key(caller)]

    async def _fetch(self, caller: Caller | None) -> str:
        if token := self.cached(caller):  # Another thread's fetch has just ended.
            return token
        asked_at = time.time()
        try:
            token, seconds = self._read(await self._ask(caller), caller)
        except GuardError as error:
            self._log(error)
            raise
        until = min(asked_at + seconds - min(MARGIN_SECONDS, seconds / 5), caller.expires_at if caller else math.inf)
        with self._lock:
            self._tokens.pop(_key(caller), None)
            self._tokens[_key(caller)] = token, until
            while self._tokens and (len(self._tokens) > self._size or next(iter(self._tokens.values()))[1] < asked_at):
                self._tokens.popitem(last=False)
        return token

    def _log(self, error: GuardError) -> None:
        """The caller's reply says little, so only the log tells of a wrong secret. Every request may fail alike."""
        if error.diagnosis and time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + LOG_PAUSE_SECONDS
            log.warning("Got no token. %s", error.diagnosis.explain())

    async def _ask(self, caller: Caller | None) -> dict[str, Any]:
        form, auth = await self._client.credentials("token_endpoint")
        if caller:
            form |= {"subject_token": caller.token, "subject_token_type": ACCESS_TOKEN}
            if self._keep_scopes and (scopes := caller.scopes - _OF_A_SIGN_IN):
                form["scope"] = " ".join(sorted(scopes))
        subject = caller.subject if caller else None
        return await self._client.provider.post("token_endpoint", self._form | form, auth, subject=subject)

    def _read(self, reply: dict[str, Any], caller: Caller | None) -> tuple[str, float]:
        if error := reply.get("error"):
            reason = str(reply.get("error_description", ""))
            is_dead = _blames_the_token(reason) and not _is_of_a_wrong_kind(reason)
            if caller and is_dead and error in ("invalid_request", "invalid_grant", "invalid_token"):
                dead = InvalidToken("The identity provider no longer accepts the token.", checked="exchange")
                dead.scheme = "DPoP" if caller.key_thumbprint else "Bearer"
                raise dead
            reason = reason.replace(caller.token, "...") if caller else reason
            finding = f"The provider refuses the client {self._client.id!r} with {shown(error)}: {shown(reason)}."
            raise TokenRequestRefused(str(error), diagnosis=Diagnosis("token_request", finding))
        token, kind = reply.get("access_token"), str(reply.get("token_type", "Bearer"))
        if not (isinstance(token, str) and _is_token(token) and kind.lower() == "bearer"):
            raise ProviderUnavailable("The identity provider's reply holds no bearer token.")
        if caller and self._keep_scopes:
            self._check_scopes(reply, caller)
        seconds = reply.get("expires_in")
        seconds = numeric_date(int(str(seconds)) if re.fullmatch(r"[0-9]{1,10}", str(seconds)) else seconds)
        return token, ASSUMED_SECONDS if seconds is None else seconds

    def _check_scopes(self, reply: dict[str, Any], caller: Caller) -> None:
        """Keycloak adds the exchanging client's default scopes, which would let a reader write."""
        if gained := set(words(reply.get("scope"))) - caller.scopes - _OF_A_SIGN_IN - _OF_CLAIMS:
            finding = (
                f"The exchange adds scopes that the caller lacks: {shown(' '.join(sorted(gained)))}. "
                f"Make them optional scopes of the client {self._client.id!r}."
            )
            raise TokenRequestRefused("invalid_scope", diagnosis=Diagnosis("token_request", finding))


def _key(caller: Caller | None) -> tuple[str, str] | None:
    return (caller.subject, caller.token) if caller else None
