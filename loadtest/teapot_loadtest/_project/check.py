"""Runs a project's security tests, and gives the content of check.json."""

import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from teapot_loadtest._project import access, bad_tokens, trials
from teapot_loadtest._project.access import Place
from teapot_loadtest._project.description import Description, Request, Service, Stack
from teapot_loadtest._project.lab import PERSON, AccountLab
from teapot_loadtest._project.loopback import Reach
from teapot_loadtest._project.trials import GATEWAY, REFUSALS, Trial, is_error, is_success
from teapot_loadtest.defences import leftovers
from teapot_loadtest.defences.lab import Headers, bearer
from teapot_loadtest.defences.target import Client, Target
from teapot_loadtest.keycloak import KeycloakAdmin

VERSION = 1
_MAX_WAITING = 64
# The gateway answers this itself, so no service's check stands behind its own.
_AT_GATEWAY = Request(GATEWAY, "GET", "/auth/me")


def run(
    project: Description,
    admin: KeycloakAdmin,
    page: Client,
    *,
    ca_file: Path | None = None,
    quick: bool = False,
    writes: bool = False,
) -> dict[str, Any]:
    """`quick` leaves out the case that waits for a clock. `writes` also tries unlisted operations that change data."""
    started, clock = datetime.now(UTC), time.monotonic()
    services = [service for stack in project.stacks for service in stack.services]
    reach = Reach([admin.url, *(stack.gateway for stack in project.stacks), *(each.url for each in services)])
    leftovers.remove(admin)
    with ExitStack() as cleanup, ThreadPoolExecutor(_MAX_WAITING) as pool:
        labs = {account: AccountLab(account, admin, page, ca_file, cleanup, reach) for account in project.accounts}
        for lab in labs.values():
            lab.service_audiences = tuple(project.audiences)
        check = _Check(project, labs, pool, quick=quick, writes=writes)
        for stack in project.stacks:
            check.configuration(stack)
        done = check.done + [future.result() for future in check.waiting]
    return {
        "version": VERSION,
        "project": project.name,
        "started": started.isoformat(timespec="seconds"),
        "seconds": round(time.monotonic() - clock, 1),
        "passed": not any(trial.outcome == "failed" for trial in done),
        "configurations": [stack.name for stack in project.stacks],
        "findings": trials.findings(done),
        "trials": [
            {key: getattr(trial, key) for key in ("kind", "configuration", "where", "subject", "caller", "sent")}
            | {"status": trial.status, "got": trial.got, "outcome": trial.outcome}
            | {"finding": trial.broken and {"id": trial.broken.id, "where": trial.culprit or trial.where}}
            for trial in done
        ],
    }


class _Check:
    def __init__(
        self,
        project: Description,
        labs: Mapping[str, AccountLab],
        pool: ThreadPoolExecutor,
        *,
        quick: bool,
        writes: bool,
    ) -> None:
        self._project, self._labs, self._pool, self._quick, self._writes = project, labs, pool, quick, writes
        self._first = next(iter(labs.values()))
        self.done: list[Trial] = []
        self.waiting: list[Future[Trial]] = []

    def configuration(self, stack: Stack) -> None:
        gateway = self._gateway(stack)
        services = {service.name: self._service(stack, service) for service in stack.services}
        guarded: dict[str, list[Request]] = {name: [] for name in services}
        for request in self._project.requests:
            outer = access.as_each_caller(gateway, request) if request.routed else []
            inner = access.as_each_caller(services[request.service], request) if request.service in services else []
            self.done += (access.passed_on(outer, inner) if outer and inner else outer) + inner
            if inner and not request.public and inner[0].outcome != "failed":  # the first has no credential
                guarded[request.service].append(request)
            if not (outer or inner):
                note = "the service has no `prefix`, and does not check the provider's tokens"
                self.done.append(Trial("access", stack.name, request.service, str(request), str(request), note=note))
        if stack.mode != "client":  # that one takes cookies, and no token
            self._bad_tokens(self._first, gateway, _AT_GATEWAY)
        for service in stack.services:
            place, listed = services[service.name], [r for r in self._project.requests if r.service == service.name]
            for refused, trial in access.unlisted_operations(place, service, listed, writes=self._writes):
                self.done.append(trial)
                if refused and refused.is_safe:
                    guarded[service.name].append(refused)
            if door := self._find_door(place, guarded[service.name]):
                self._bad_tokens(self._labs[door[0]], place, door[1])
            else:
                self._no_door(place)
        if not any(each.configuration == stack.name and each.outcome != "skipped" for each in self.done):
            note = "nothing goes through this gateway. List a request under [[requests]]"
            self.done.append(Trial("access", stack.name, GATEWAY, "Requests", "nothing", None, trials.NOT_TESTED, note))

    def _gateway(self, stack: Stack) -> Place:
        target = Target(stack.name, stack.mode, (stack.gateway,), "", "")

        def credential(account: str) -> Headers:
            return self._labs[account].signed_in(target, PERSON)

        return Place(stack.name, GATEWAY, stack.gateway, self._first.http, self._project.accounts, credential)

    def _service(self, stack: Stack, service: Service) -> Place:
        def credential(account: str) -> Headers:
            return bearer(self._labs[account].access_token(PERSON))

        return Place(stack.name, service.name, service.url, self._first.http, self._project.accounts, credential)

    def _find_door(self, place: Place, guarded: Sequence[Request]) -> tuple[str, Request] | None:
        """An account and a request that it may make. At a route without a guard, every bad token would get in."""
        for is_safe in (True, False):
            let_in = None
            for request in (each for each in guarded if each.is_safe == is_safe):
                for account in request.accounts:
                    if is_success(status := place.ask(request, account)):
                        return account, request
                    if status not in REFUSALS and not is_error(status):
                        let_in = let_in or (account, request)
            if let_in:
                return let_in
        return None

    def _no_door(self, place: Place) -> None:
        note = f"{place.name} has no request that needs a token and takes a good one. List one under [[requests]]"
        is_explained = any(each.where == place.name and each.outcome == "failed" for each in self.done)
        broken = None if is_explained else trials.NOT_TESTED
        trial = Trial("token", place.configuration, place.name, "Bad tokens", "no bad token", None, broken, note)
        self.done.append(trial)

    def _bad_tokens(self, lab: AccountLab, place: Place, request: Request) -> None:
        at_once = [case for case in bad_tokens.CASES if case.pace != "waits"]
        tried = {case: bad_tokens.attempt(case, lab, place, request) for case in at_once}
        self.done += tried.values()
        if not self._quick and not tried[bad_tokens.LONG_EXPIRED].broken:  # or the wait would show nothing new
            waits = [case for case in bad_tokens.CASES if case not in tried]
            self.waiting += [self._pool.submit(bad_tokens.attempt, case, lab, place, request) for case in waits]
