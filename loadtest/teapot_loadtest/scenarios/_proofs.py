"""The SPA's path at a resource server: a token that is bound to a key, and a fresh proof with each request."""

import math
import time
from collections import deque

from teapot_loadtest.bench.results import Scenario
from teapot_loadtest.defences.forgery import ProofKey
from teapot_loadtest.login import Login
from teapot_loadtest.scenarios.connection import Reply
from teapot_loadtest.scenarios.crowd import Crowd
from teapot_loadtest.scenarios.locustfile import Saturation, Steady
from teapot_loadtest.scenarios.user import TeapotUser, shared_login

KEY = ProofKey()
_FRESH_SECONDS = 10  # a guard takes a proof for 30
_MAX_RATE = 20_000  # requests a second, of all users, for which the proofs suffice
_MAX_STOCK = 500


def _lines(token: str, proof: str) -> str:
    return f"Authorization: DPoP {token}\r\nDPoP: {proof}\r\n"


class _Proving(TeapotUser):
    """Signs a turn's proofs before the turn: the generator would otherwise be what is measured."""

    abstract = True

    def sign_in(self) -> Login:
        self._stock: deque[tuple[float, str, str]] = deque()  # when each was made, its token, and the header lines
        self._path = f"/hellotea/guest-{self.number}"
        return shared_login(self.gateway, self.account, KEY.proof)

    def before_turn(self) -> None:
        window, stock, token = self._window, self._stock, self.login.access_token
        while stock and (stock[0][0] < time.monotonic() - _FRESH_SECONDS or stock[0][1] != token):
            stock.popleft()
        wanted = window.count or math.ceil(window.seconds * (window.pace or _MAX_RATE / window.joined)) + 1
        while len(stock) < min(wanted, _MAX_STOCK):
            stock.append((time.monotonic(), token, self._prove("GET", self._path)))

    def call(self, method: str, path: str, body: object = None, login: Login | None = None) -> Reply:
        lines = self._stock.popleft()[2] if self._stock and path == self._path else self._prove(method, path)
        return self.connection.request(method, path, lines, body)

    def _prove(self, method: str, path: str) -> str:
        token = self.login.access_token
        return _lines(token, KEY.proof(method, self.gateway + path, token))


class ProvingSaturation(_Proving, Saturation):
    pass


class ProvingSteady(_Proving, Steady):
    pass


class ProvingCrowd(Crowd):
    """A proof names the token, which is refreshed within the turn. The headline takes no latency from the crowd."""

    def refreshed(self, name: str) -> str:
        login = shared_login(self.gateway, name, KEY.proof)
        login.renew(after=0)
        return login.access_token

    def send(self, name: str, credential: str) -> None:
        super().send(name, _lines(credential, KEY.proof("GET", f"{self.gateway}/hellotea/{name}", credential)))


USERS: dict[Scenario, type[TeapotUser]] = {
    "sequential": ProvingSaturation,
    "saturation": ProvingSaturation,
    "steady": ProvingSteady,
    "crowd": ProvingCrowd,
}
