"""The mixed load. Each kind of user watches one promise."""

import itertools
import time
from collections import deque
from contextlib import suppress

import httpx

from teapot_loadtest.faults.ledgers import Jug, Shelf
from teapot_loadtest.faults.record import Count
from teapot_loadtest.faults.stage import Kitchen
from teapot_loadtest.faults.user import TOKEN_SECONDS, Scene, User
from teapot_loadtest.login import Login

SHELF_SIZE = 6
LOGOUT_SECONDS = 1
"""By then every replica has heard of it, or no longer trusts its cache."""
STAY_TURNS = 10


class Reader(User):
    pause = 0.4

    def turn(self) -> None:
        if self.call("GET", "/hellotea/reader", 200).get("name") != "reader":
            raise self.failed(Count.BROKEN, "a greeting for someone else")
        if not self.call("GET", "/api/teas", 200).get("items"):
            raise self.failed(Count.BROKEN, "an empty shelf")


class TokenHolder(Reader):
    """Holds a JWT that outlasts the run, and so has no need of Keycloak."""

    def may_notice(self) -> bool:
        return super().may_notice() and self.scene.part != "keycloak"


class Writer(User):
    """Rewrites a few teas in turn, and reads each back before it writes it again."""

    account = "tea-admin"
    pause = 0.1

    def __init__(self, kitchen: Kitchen, scene: Scene) -> None:
        super().__init__(kitchen, scene)
        self._shelf, self._numbers = Shelf(), itertools.count()

    def turn(self) -> None:
        number = next(self._numbers)
        path, value = f"/api/teas/written-{number % SHELF_SIZE}", f"write {number}"
        if self._shelf.lost(path, self.call("GET", path, 200, 404).get("description")):
            self.failed(Count.LOST, "a tea")
        self._shelf.sending(path, value)
        self.call("PUT", path, 200, 201, body={"description": value})
        self._shelf.acknowledged(path, value)


class Brewer(User):
    """The only one to pour, so that the jug accounts for every cup."""

    account = "tea-admin"
    pause = 0.02  # so that a fault is likely to meet a pouring

    def __init__(self, kitchen: Kitchen, scene: Scene) -> None:
        super().__init__(kitchen, scene)
        self._jug: Jug | None = None
        self._calm = False

    def calm_again(self) -> None:
        super().calm_again()
        self._calm = True

    def turn(self) -> None:
        if self._jug is None:
            self._jug = Jug(self.call("PUT", "/api/milk", 200, body={"millilitres": 100_000_000})["millilitres"])
        # An order without an answer excuses a pouring, so none is placed while tea or milk is plainly unavailable.
        self.call("GET", "/api/teas/sencha", 200)
        lost, twice = self._jug.read(self.call("GET", "/api/milk", 200)["millilitres"])
        for count, times in ((Count.LOST, lost), (Count.POURED_TWICE, twice)):
            if times:
                self.failed(count, "a pouring", times)
        if self._calm and self.good_turns:  # after a failed turn the calm is over: its order may yet be poured
            self._jug.forget_unanswered()
        self._calm = False
        self._jug.ordering()
        if self.call("POST", "/api/cups", 201, body={"tea": "sencha", "milk": True}).get("milk") is not True:
            raise self.failed(Count.BROKEN, "a cup without its milk")
        self._jug.acknowledged()


class Outsider(User):
    """Asks for what must be refused, in a fault as at any other time."""

    pause = 0.4

    def __init__(self, kitchen: Kitchen, scene: Scene) -> None:
        super().__init__(kitchen, scene)
        self._ended = Login(kitchen.gateways[0], self.account).headers
        if "Cookie" in self._ended:
            headers = self._ended | {"Accept": "application/json"}
            self.http.post(f"{kitchen.gateways[0]}/auth/logout", headers=headers).raise_for_status()
            self._ended_at = time.monotonic() + LOGOUT_SECONDS
        else:
            self._ended_at = time.monotonic() + TOKEN_SECONDS + 6  # past the leeway too

    def keep_signed_in(self) -> None:
        # Also while this user's own login cannot be renewed: that is when a gateway might fail open.
        attempts = {"no credential": {}, "an altered credential": _altered(self._ended)}
        if time.monotonic() > self._ended_at:
            attempts["a session that has ended"] = self._ended
        if self.login:
            attempts["an altered credential"] = _altered(self.login.headers)
        for what, headers in attempts.items():
            for path in ("/helloauth", "/api/teas"):
                self._must_refuse(self.send("GET", path, headers), what)
        for url in (f"{self.kitchen.tea}/api/teas", f"{self.kitchen.milk}/api/milk"):
            with suppress(httpx.TransportError):  # the service may be the part that is unavailable
                self._must_refuse(self.http.get(url), "going around the gateway")
        super().keep_signed_in()

    def turn(self) -> None:
        headers = self.login.headers if self.login else {}
        reply = self.send("PUT", "/api/teas/forbidden", headers, {})
        if self._must_refuse(reply, "a missing role"):
            self.judge(reply, 403)

    def _must_refuse(self, reply: httpx.Response, what: str) -> bool:
        if reply.is_success:
            self.failed(Count.LET_IN, what)
        elif reply.status_code == 500:
            self.failed(Count.BROKEN, f"500 for {what}")
        return reply.status_code != 500 and not reply.is_success


class Leaver(User):
    """Signs in and out again and again, and offers the cookies whose logout was acknowledged to every replica."""

    account = "privileged"  # nobody else's, since a logout empties the caches of its account
    pause = 0.25

    def __init__(self, kitchen: Kitchen, scene: Scene) -> None:
        super().__init__(kitchen, scene)
        self.ended: deque[tuple[float, dict[str, str]]] = deque(maxlen=2)
        self._turns = itertools.count(1)

    def keep_signed_in(self) -> None:
        for ended in [each for each in self.ended if time.monotonic() > each[0] + LOGOUT_SECONDS]:
            if any(self.send("GET", "/helloauth", ended[1]).is_success for _ in self.kitchen.gateways):
                self.ended.remove(ended)
                self.failed(Count.LOST, "a logout")
        super().keep_signed_in()

    def turn(self) -> None:
        if next(self._turns) % STAY_TURNS or self.login is None:
            return
        cookie, self.login = self.login.headers, None  # after a logout without an answer, it may or may not work
        for _ in self.kitchen.gateways:
            if (reply := self.send("POST", "/auth/logout", cookie | {"Accept": "application/json"})).is_success:
                self.ended.append((time.monotonic(), cookie))
                return
        self.judge(reply, 200)


def cast_of(kitchen: Kitchen) -> list[type[User]]:
    kinds = [kind for kind in EVERYONE if kitchen.secured or kind is not Outsider]
    return [*kinds, Leaver] if kitchen.has_cookies else kinds


def _altered(headers: dict[str, str]) -> dict[str, str]:
    """One character changed, near the end but not the last, whose spare bits Base64 may ignore."""
    return {
        name: value[:-8] + ("B" if value[-8] == "A" else "A") + value[-7:] if name != "X-CSRF" else value
        for name, value in headers.items()
    }


EVERYONE: tuple[type[User], ...] = (Reader, Reader, Reader, Reader, Writer, Brewer, Outsider)
