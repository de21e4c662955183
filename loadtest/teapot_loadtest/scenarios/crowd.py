"""Many people, each with a token and a refresh of their own."""

import random

from teapot_loadtest.bench.crowd import REQUESTS_PER_TOKEN, account_name
from teapot_loadtest.scenarios.user import TeapotUser, header_lines, shared_login


class Crowd(TeapotUser):
    """One token lifetime without the waiting: each person's first request needs a refresh, and the others follow.

    A Locust user is one connection, and sends the requests of its share of the people in a shuffled order.
    """

    operation_name = "/hellotea/{name}"
    first_person = 0

    def prepare(self) -> None:
        self.connection.request("GET", "/auth/config").expect(200)

    def wait_until_free(self) -> None:
        pass

    def on_start(self) -> None:
        super().on_start()
        self._order = (
            list(range(self.first_person + self.number, self.first_person + self.people, self.window.joined))
            * REQUESTS_PER_TOKEN
        )
        random.Random(self.number).shuffle(self._order)  # noqa: S311 - an order, not a secret
        # Kept here, since the crowd at another gateway refreshes the same people's tokens.
        self._credentials: dict[int, str] = {}

    def operation(self) -> None:
        person = self._order.pop()
        name = account_name(person)
        if person not in self._credentials:
            self._credentials[person] = self.refreshed(name)
        self.send(name, self._credentials[person])

    def refreshed(self, name: str) -> str:
        """The credential for `send`."""
        login = shared_login(self.gateway, name)
        login.renew(after=0)  # behind a cookie, the gateway finds the token expired
        return header_lines(login)

    def send(self, name: str, credential: str) -> None:
        self.connection.request("GET", f"/hellotea/{name}", credential).expect(200, name)
