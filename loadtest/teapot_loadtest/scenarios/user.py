"""What the users of all scenarios share: signing in, keeping a schedule, and reporting to Locust."""

import time
from collections.abc import Callable, Sequence
from typing import ClassVar

import gevent
import httpx
from gevent import monkey
from locust import User, task
from locust.exception import StopUser

from teapot_loadtest.bench.crowd import account_name
from teapot_loadtest.login import Login, PublicClient, valid_at
from teapot_loadtest.scenarios.connection import Connection, Reply, WrongReply
from teapot_loadtest.scenarios.window import Window
from teapot_loadtest.signin import SignInError

ACCOUNTS = ("user", "privileged", "tea-admin", "client-admin")
FAILURES = (WrongReply, OSError, SignInError, httpx.HTTPError)
# Multiples of this, modulo 1, spread evenly however many there are: users' turns interleave without a count of them.
_GOLDEN_RATIO = 0.6180339887
_TIMER_STEP = 0.0015
_sleep_without_yielding = monkey.get_original("time", "sleep")

# A sign-in costs Keycloak as much as a thousand requests cost the gateway, so each account signs in once.
_logins: dict[tuple[str, str, bool], Login] = {}


def shared_login(gateway: str, account: str, prove: Callable[[str, str], str] | None = None) -> Login:
    if (key := (valid_at(gateway), account, bool(prove))) not in _logins:
        _logins[key] = Login(gateway, account, client=TeapotUser.public_client, prove=prove)
    return _logins[key]


def header_lines(login: Login) -> str:
    return "".join([f"{name}: {value}\r\n" for name, value in login.headers.items()])


class TeapotUser(User):
    abstract = True
    window: Window = Window()
    people = 0
    """How many accounts of the crowd the users share out. With 0 they share the demo accounts."""
    accounts: ClassVar[Sequence[str]] = ACCOUNTS
    greeting: ClassVar[str] = "/helloauth"
    """A path at which the gateway itself answers with the caller's name."""
    public_client: ClassVar[PublicClient | None] = None
    operation_name: ClassVar[str]
    pace: ClassVar[float | None] = None
    """Operations a second. Without it, the next begins when the last has ended."""
    together: ClassVar[bool] = False
    """All users do one operation, at the same instant."""

    def connect(self) -> Connection:
        return Connection(self.gateway)

    def sign_in(self) -> Login:
        return shared_login(self.gateway, self.account)

    def before_turn(self) -> None:
        """Before the clock starts."""

    def prepare(self) -> None:
        """Everything that is not to be timed."""
        self.login = self.sign_in()
        self.login.renew(after=0.5)
        self.connection.open()
        # The answer shows that the server has accepted the connections so far; and it does a refresh that is due.
        if self.number % 100 < len(self.accounts) or self.number == self._window.joined - 1:
            self.call("GET", self.greeting).expect(200)

    def wait_until_free(self) -> None:
        """Before each operation, and not timed."""
        self.login.renew(after=0.8)

    def operation(self) -> None:
        """Raises WrongReply unless each reply has the right content."""
        raise NotImplementedError

    def call(self, method: str, path: str, body: object = None, login: Login | None = None) -> Reply:
        return self.connection.request(method, path, header_lines(login or self.login), body)

    def record(self, seconds: float, failure: Exception | None) -> None:
        """Tell Locust of an operation."""
        self._report(self.operation_name, seconds, failure)

    def after_turn(self) -> None:
        """When the clock has stopped."""

    def on_start(self) -> None:
        self._window = window = self.window
        self.number = window.join()
        self.gateway = str(self.host).rstrip("/")
        in_turn = self.accounts[self.number % len(self.accounts)]
        self.account = account_name(self.number % self.people) if self.people else in_turn
        self.connection = self.connect()
        self._done = 0
        try:
            with window.turnstile:
                self.prepare()
        except FAILURES as error:
            self._report("getting ready", 0, error)
            window.leave()
            raise StopUser from error
        finally:
            window.report_prepared()
        window.before_turn.append(self.before_turn)
        ready = time.perf_counter()
        if window.gated or self.together:
            window.opened.wait()
        self._due = max(window.start, ready)
        pace = self.pace and (window.pace or self.pace)
        self._interval = 1 / pace if pace else 0
        self._due += self._interval * (self.number * _GOLDEN_RATIO % 1)

    def on_stop(self) -> None:
        self.connection.close()

    @task
    def work(self) -> None:
        if self._due >= self._window.start + self._window.seconds - 1e-6:  # sums of intervals are inexact
            self._end_turn()
            return
        failure = None
        try:
            self.wait_until_free()
            if self._interval:
                self._sleep_until_due()
            elif not self.together:
                self._due = time.perf_counter()
            self.operation()
        except FAILURES as error:
            failure = error
        now = time.perf_counter()
        # From when it was due: a slow reply holds up this user's next requests, and that wait is latency too.
        self.record(now - self._due, failure)
        self._due = self._due + self._interval if self._interval else now
        self._done += 1
        if self.together or self._done == self._window.count:
            self._end_turn()

    def _sleep_until_due(self) -> None:
        if (remaining := self._due - time.perf_counter()) <= 0:
            return
        # gevent's timers tick in milliseconds, about what a whole request takes. Short naps cover the last stretch;
        # between them the other users' replies are read.
        if remaining > _TIMER_STEP:
            gevent.sleep(remaining - _TIMER_STEP)
        while (remaining := self._due - time.perf_counter()) > 0:
            if remaining > 1e-4:
                _sleep_without_yielding(5e-5)
                gevent.idle()
        if self._window.gated:
            self._window.late_seconds.append(-remaining)

    def _end_turn(self) -> None:
        window = self._window
        ahead = self._due - (window.start + window.seconds)
        window.leave()
        self.after_turn()
        if not window.wait_for_turn():
            raise StopUser
        # A schedule stands still between turns.
        self._due, self._done = window.start + (max(ahead, 0) if self._interval else 0), 0

    def _report(self, name: str, seconds: float, failure: Exception | None) -> None:
        self.environment.events.request.fire(
            request_type=type(self).__name__,
            name=name,
            response_time=seconds * 1000,
            response_length=0,
            exception=failure,
            context={},
        )
