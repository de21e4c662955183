"""The kitchen's lab, with a project's accounts."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import httpx

from teapot_loadtest._project.description import Request
from teapot_loadtest._project.loopback import Reach
from teapot_loadtest.defences.lab import Headers, Lab
from teapot_loadtest.defences.oauth import Visitor
from teapot_loadtest.defences.target import Client
from teapot_loadtest.keycloak import KeycloakAdmin, User
from teapot_loadtest.signin import DEMO_PASSWORD, Browser

PERSON = "drinker"  # whose tokens the kitchen's cases ask for
NO_ANSWER = 0  # in place of a status


class AccountLab(Lab):
    """Whoever a case asks for, it gets this one account."""

    def __init__(
        self, account: str, admin: KeycloakAdmin, page: Client, ca_file: Path | None, cleanup: ExitStack, reach: Reach
    ) -> None:
        super().__init__(admin, page, ca_file, cleanup)
        self.account, self._reach = account, reach
        reach.confine(self.http)

    def user(self, kind: str) -> User:
        return User("", self.account)

    def new_visitor(self, user: User) -> Visitor:
        browser = self.keep(Browser(ca_file=self._ca_file))
        self._reach.confine(browser)
        return Visitor(user.username, DEMO_PASSWORD, browser)


def send(http: httpx.Client, url: str | httpx.URL, request: Request, headers: Any) -> httpx.Response:
    """The reply's head only: its body may be a stream without end."""
    built = http.build_request(request.method, url, headers=headers, json=request.json)
    with closing(http.send(built, stream=True)) as reply:
        return reply


def status_of(http: httpx.Client, origin: str, request: Request, headers: Headers) -> int:
    try:
        return send(http, origin + request.path, request, headers).status_code
    except httpx.TransportError:
        return NO_ANSWER
