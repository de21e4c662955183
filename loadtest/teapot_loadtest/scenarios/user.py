"""What the users of all scenarios share: signing in, keeping a schedule, and reporting to Locust."""

import time
from typing import ClassVar, NoReturn

import gevent
import httpx
from gevent import monkey
from locust import User, task
from locust.exception import StopUser

from teapot_loadtest.login import Login
from teapot_loadtest.scenarios.connection import Connection, Reply, WrongReply
from teapot_loadtest.scenarios.window import Window
from teapot_loadtest.signin import SignInError

ACCOUNTS = ("user", "privileged", "tea-admin", "client-admin")
FAILURES = (WrongReply, OSError, SignInError, httpx.HTTPError)
# Multiples of this, modulo 1, spread evenly however many there are: users' turns interleave without a count of them.
_GOLDEN_RATIO = 0.6180339887
_TIMER_STEP = 0.0015
_sleep_without_yielding = monkey.get_original("time", "sleep")

# A login costs Keycloak as much as a thousand requests cost the gateway, so users share one for each account.
_logins: dict[tuple[str, str], Login] = {}


def shared_login(gateway: str, account: str) -> Login:
    if (gateway, account) not in _logins:
        _logins[gateway, account] = Login(gateway, account)
    return _logins[gateway, account]


class TeapotUser(User):
    abstract = True
    window: ClassVar[Window] = Window()
    operation_name: ClassVar[str]
    pace: ClassVar[float | None] = None
    """Operations a second. Without it, the next begins when the last has ended."""
    together: ClassVar[bool] = False
    """All users do one operation, at the same instant."""

    def prepare(self) -> None:
        """Everything that is not to be timed."""
        self.login = shared_login(self.gateway, self.account)
        self.login.renew(after=0.5)
        self.connection.open()
        # The answer shows that the server has accepted the connections so far; and it does a refresh that is due.
        if self.number % 100 < len(ACCOUNTS) or self.number == self._window.joined - 1:
            self.call("GET", "/helloauth").expect(200)

    def wait_until_free(self) -> None:
        """Before each operation, and not timed."""
        self.login.renew(after=0.8)

    def operation(self) -> None:
        """Raises WrongReply unless each reply has the right content."""
        raise NotImplementedError

    def call(self, method: str, path: str, body: object = None, login: Login | None = None) -> Reply:
        headers = "".join([f"{name}: {value}\r\n" for name, value in (login or self.login).headers.items()])
        return self.connection.request(method, path, headers, body)

    def on_start(self) -> None:
        self._window = window = self.window
        self.number = window.join()
        self.gateway = str(self.host).rstrip("/")
        self.account = ACCOUNTS[self.number % len(ACCOUNTS)]
        self.connection = Connection(self.gateway)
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
            self._leave()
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
        self._report(self.operation_name, now - self._due, failure)
        self._due = self._due + self._interval if self._interval else now
        self._done += 1
        if self.together or self._done == self._window.count:
            self._leave()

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

    def _leave(self) -> NoReturn:
        self._window.leave()
        self._window.emptied.wait()  # closing a connection costs the gateway time, which the others would feel
        raise StopUser

    def _report(self, name: str, seconds: float, failure: Exception | None) -> None:
        self.environment.events.request.fire(
            request_type=type(self).__name__,
            name=name,
            response_time=seconds * 1000,
            response_length=0,
            exception=failure,
            context={},
        )
