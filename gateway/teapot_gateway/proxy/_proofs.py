"""The DPoP proofs that go to an upstream with a session's bound token."""

from teapot_gateway import _dpop
from teapot_gateway.call import Call
from teapot_gateway.headers import Headers
from teapot_gateway.proxy.body import HELD_BYTES
from teapot_gateway.routes import Route
from teapot_gateway.session._caller import SessionCaller
from teapot_runtime.problems import Problem, unavailable


class Proofs:
    """For the attempts of one request."""

    def __init__(self, call: Call, route: Route, key: str, token: str) -> None:
        self._asked_by: str | None = None  # the instance that has demanded a nonce
        self._nonce: str | None = None  # Other requests may overwrite the remembered one meanwhile.
        self._call, self._route, self._key, self._token = call, route, key, token

    def choose(self, tried: tuple[str, ...]) -> str | None:
        """A nonce may be good only at the instance that gave it."""
        if self._asked_by and self._asked_by not in tried:
            return self._asked_by
        return self._route.upstream.instances.choose(tried)

    def for_instance(self, origin: str) -> str:
        """The proof names the address that the upstream is asked under: its own, or with `pass_host` the public one."""
        call, route = self._call, self._route
        base, path = origin, route.target(call.scope["raw_path"], b"")
        if route.rewriter.pass_host:
            base, path = call.site.url, call.scope["raw_path"]
        nonce = self._nonce if origin == self._asked_by else route.upstream.nonces.of(origin)
        return _dpop.proof(self._key, call.method, base + path.decode("latin-1"), self._token, nonce)

    def must_repeat(self, origin: str, status: int, reply: Headers) -> bool:
        """Notes a reply's nonce, and says whether the request was refused for the lack of it."""
        nonce = self._route.upstream.nonces.note(origin, dict(reply).get(b"dpop-nonce", b"").decode("latin-1").strip())
        challenges = (value.decode("latin-1") for name, value in reply if name == b"www-authenticate")
        if not (nonce and _dpop.demands_nonce(status, challenges)):
            return False
        self._asked_by, self._nonce = origin, nonce
        return True


def proofs_for(call: Call, route: Route, credentials: Headers) -> Proofs | None:
    bound = _key_and_token(call, credentials)
    return Proofs(call, route, *bound) if bound else None


def for_another_proxy(call: Call, credentials: Headers, request: tuple[str, bytes] | None) -> Headers:
    """For forward auth: the proof names the public address of `request`, a method and a path.

    If the question does not tell which request is meant, there can be no proof, and the token is left out.
    """
    if not (bound := _key_and_token(call, credentials)):
        return credentials
    if request is None:
        return [header for header in credentials if header[0] != b"authorization"]
    (key, token), (method, path) = bound, request
    return [*credentials, (b"dpop", _dpop.proof(key, method, call.site.url + path.decode("latin-1"), token).encode())]


def not_repeated(*, streamed: bool = False) -> Problem:
    """Not the upstream's 401, which would send the user to sign in."""
    why = f"a body over {HELD_BYTES} bytes is not kept" if streamed else f"it refused {_dpop.MAX_ATTEMPTS} in a row"
    detail = f"The service wants a new DPoP nonce, and {why}. It has not acted on the request. Send it again."
    return unavailable("dpop_nonce_needed", detail)


def _key_and_token(call: Call, credentials: Headers) -> tuple[str, str] | None:
    """None unless the upstream is sent a token that is bound to a session's key."""
    caller = call.caller
    if (
        isinstance(caller, SessionCaller)
        and caller.dpop_key
        and (b"authorization", caller.authorization) in credentials
    ):
        return caller.dpop_key, caller.token
    return None
