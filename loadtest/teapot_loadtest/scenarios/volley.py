"""A burst for which the load generator is not the limit."""

import time
from collections import defaultdict

from teapot_loadtest.scenarios.connection import Connection, Reply, WrongReply
from teapot_loadtest.scenarios.user import FAILURES, TeapotUser, header_lines, shared_login

_ACCEPT_QUEUE = 100
# By gateway. Opening a connection costs more than its request, so a burst takes over those of the last.
_connections: defaultdict[str, list[Connection]] = defaultdict(list)


def close_connections() -> None:
    while _connections:
        for connection in _connections.popitem()[1]:
            connection.close()


class Volley(TeapotUser):
    """`Burst`, with one Locust user for all callers: waking a user takes longer than the gateway takes to answer it.

    It writes every request, then reads the replies in the same order, and checks them when the clock has stopped.
    """

    operation_name = "/helloauth"
    together = True
    callers = 1

    def prepare(self) -> None:
        super().prepare()
        connections = _connections[self.gateway]
        connections += [Connection(self.gateway) for _ in range(self.callers - len(connections))]
        logins = [shared_login(self.gateway, account) for account in self.accounts]
        for login in logins:
            login.renew(after=0.5)
        self._calls: list[tuple[Connection, bytes, str]] = []
        self._answers: list[tuple[Reply | Exception, float]] = []
        for number, connection in enumerate(connections[: self.callers]):
            login = logins[number % len(logins)]
            connection.open()
            # The answer shows that the server has accepted the connections so far; and it does a refresh that is due.
            if number % _ACCEPT_QUEUE < len(logins) or number == self.callers - 1:
                connection.request("GET", self.greeting, header_lines(login)).expect(200)
            self._calls.append((connection, connection.message("GET", self.greeting, header_lines(login)), login.name))

    def operation(self) -> None:
        for connection, message, _ in self._calls:
            try:  # noqa: SIM105 - `suppress` would cost a fifth of the send
                connection.send(message)
            except OSError:
                pass  # the connection is closed, which reading it reports
        for connection, _, _ in self._calls:
            try:
                self._answers.append((connection.receive(), time.perf_counter()))
            except FAILURES as error:
                self._answers.append((error, time.perf_counter()))

    def record(self, seconds: float, failure: Exception | None) -> None:
        if failure:
            super().record(seconds, failure)

    def after_turn(self) -> None:
        for (_, _, name), (answer, arrived) in zip(self._calls, self._answers, strict=False):
            failure = answer if isinstance(answer, Exception) else None
            if isinstance(answer, Reply):
                try:
                    answer.expect(200, f'"{name}"')
                except WrongReply as error:
                    failure = error
            super().record(arrived - self.window.start, failure)
        self._answers.clear()
