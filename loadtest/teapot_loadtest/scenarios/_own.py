"""The scenarios for a project: its requests, in place of the kitchen's."""

import random
from itertools import accumulate
from typing import ClassVar

from teapot_loadtest._project.description import Request
from teapot_loadtest._project.workload import Workload
from teapot_loadtest.bench.results import Scenario
from teapot_loadtest.scenarios import _scripted
from teapot_loadtest.scenarios.connection import Connection, WrongReply
from teapot_loadtest.scenarios.crowd import Crowd
from teapot_loadtest.scenarios.user import TeapotUser, header_lines, shared_login

_proven: set[str] = set()  # the gateways at which every request has succeeded once


def users(workload: Workload) -> dict[Scenario, type[TeapotUser]]:
    """From here on, this process works for the project."""
    TeapotUser.accounts, TeapotUser.greeting, TeapotUser.public_client = workload.accounts, "/auth/me", workload.client
    _Mixing.requests = workload.requests
    _Mixing.weights = list(accumulate(request.weight for request in workload.requests))
    user = _scripted.user_class(workload.locustfile, workload.urls) if workload.locustfile else Requests
    paced = type("Steady", (user,), {"pace": 5})
    return {"sequential": user, "saturation": user, "steady": paced, "crowd": OwnCrowd}


class _Connection(Connection):
    is_head = False

    def on_headers_complete(self) -> None:
        if self.is_head:  # the parser would wait for the body, so the connection ends here
            self._complete, self._keep_alive = True, False


class _Mixing(TeapotUser):
    """Draws requests by their weights. A user draws the same ones in every configuration."""

    abstract = True
    operation_name = "requests"
    requests: ClassVar[list[Request]]
    weights: ClassVar[list[int]]

    def connect(self) -> Connection:
        self._own_connection = _Connection(self.gateway)
        self._dice = random.Random(self.number)  # noqa: S311 - an order, not a secret
        return self._own_connection

    def draw(self) -> Request:
        return self._dice.choices(self.requests, cum_weights=self.weights)[0]

    def make(self, request: Request, headers: str) -> None:
        self._own_connection.is_head = request.method == "HEAD"
        try:
            status = self.connection.request(request.method, request.path, headers, request.json).status
        finally:
            self._own_connection.is_head = False
        if not (status == request.status if request.status else 200 <= status < 300):
            raise WrongReply(f"{request} got status {status}")


class Requests(_Mixing):
    """A request that the user's own account may not make is made by one that may."""

    def prepare(self) -> None:
        super().prepare()
        self._logins = {}
        for request in self.requests:
            may = self.people or self.account in request.accounts
            account = self.account if may else request.accounts[self.number % len(request.accounts)]
            self._logins[id(request)] = login = shared_login(self.gateway, account)
            login.renew(after=0.5)
            if self.gateway not in _proven:  # so that a wrong path stops the run at its start
                self.make(request, header_lines(login))
        _proven.add(self.gateway)

    def wait_until_free(self) -> None:
        self._next = self.draw()
        self.login = self._logins[id(self._next)]
        super().wait_until_free()

    def operation(self) -> None:
        self.make(self._next, header_lines(self.login))


class OwnCrowd(_Mixing, Crowd):
    def send(self, name: str, credential: str) -> None:
        self.make(self.draw(), credential)
