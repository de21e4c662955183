"""Who gets what: each request as each account, and each operation of an OpenAPI document without a credential."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import httpx

from teapot_loadtest._project import openapi, trials
from teapot_loadtest._project.description import Request, Service
from teapot_loadtest._project.lab import status_of
from teapot_loadtest._project.trials import GATEWAY, REFUSALS, Rule, Trial, is_error, is_refusal, is_success
from teapot_loadtest.defences.lab import Headers

ANONYMOUS = "no credential"
_DOCUMENT_SECONDS = 30
_REPEATED_WRITE = (404, 409, 410)


@dataclass(frozen=True)
class Place:
    """The gateway or a service, in one configuration."""

    configuration: str
    name: str
    url: str
    http: httpx.Client
    accounts: Mapping[str, Sequence[str]]
    credential: Callable[[str], Headers]

    def ask(self, request: Request, caller: str) -> int:
        return status_of(self.http, self.url, request, {} if caller == ANONYMOUS else self.credential(caller))

    def describe(self, request: Request, carrying: str) -> str:
        return f"{request} {carrying}, {'at the gateway' if self.name == GATEWAY else f'straight at {self.name}'}"


def as_each_caller(place: Place, request: Request) -> list[Trial]:
    callers: dict[str, Sequence[str] | None] = {ANONYMOUS: None, **place.accounts}
    may = {caller: request.public or caller in request.accounts for caller in callers}
    # Those who may not go first, while the thing that a DELETE names is still there.
    got = {caller: place.ask(request, caller) for caller in sorted(callers, key=may.__getitem__)}
    allowed = [status for caller, status in got.items() if may[caller]]

    def judge(caller: str, status: int) -> tuple[Rule | None, str]:
        if may[caller]:
            return _judge_allowed(request, status), ""
        if is_refusal(status, allowed):
            if caller == ANONYMOUS and request.roles and len(allowed) == len(place.accounts):
                return trials.EVERYBODY_MAY, ""
            return None if allowed or caller != ANONYMOUS else trials.NOBODY_MAY, ""
        if is_error(status):
            return trials.ERROR, ""
        guarded = is_refusal(got[ANONYMOUS], allowed) or is_error(got[ANONYMOUS])
        return trials.MISSING_ROLE if guarded else trials.NO_GUARD, _no_refusal(status)

    def trial(caller: str, roles: Sequence[str] | None) -> Trial:
        who = "without a credential" if roles is None else f"as {caller} (roles: {', '.join(roles) or 'none'})"
        sent, status = place.describe(request, who), got[caller]
        broken, note = judge(caller, status)
        return Trial("access", place.configuration, place.name, str(request), sent, status, broken, note, caller)

    return [trial(caller, roles) for caller, roles in callers.items()]


def _judge_allowed(request: Request, status: int) -> Rule | None:
    if status in REFUSALS:
        return trials.GOOD_TOKEN_REFUSED if status == 401 and not request.public else trials.LOCKED_OUT
    if status == request.status:
        return None
    if is_error(status):
        return trials.ERROR
    if request.status and (request.is_safe or status not in _REPEATED_WRITE):
        return trials.WRONG_STATUS
    return trials.NOT_SERVED if status >= 400 else None


def _no_refusal(status: int) -> str:
    return "" if is_success(status) else "a guard would answer 401 or 403 first, unless the service has no such route"


def passed_on(at_gateway: Sequence[Trial], straight: Sequence[Trial]) -> list[Trial]:
    """What goes wrong at both places is the service's fault, and one finding."""
    return [
        replace(outer, broken=inner.broken, culprit=inner.where)
        if outer.broken and outer.outcome == inner.outcome  # the service's warning must not hide a failure
        else outer
        for outer, inner in zip(at_gateway, straight, strict=True)
    ]


def unlisted_operations(
    place: Place, service: Service, listed: Sequence[Request], *, writes: bool
) -> Iterator[tuple[Request | None, Trial]]:
    """Those that the project file lists have been tried already, or are public."""
    if service.openapi is None:
        return

    def trial(subject: str, sent: str, status: int | None, broken: Rule | None, note: str) -> Trial:
        return Trial("operation", place.configuration, place.name, subject, sent, status, broken, note)

    try:
        document = _document(place, service.openapi)
    except openapi.DocumentError as error:
        yield None, trial("The OpenAPI document", "nothing for its operations", None, trials.NOT_TESTED, str(error))
        return
    for path in document.unread:
        cause = "it is described in another file, which Teapot does not read: bundle the document into one"
        yield None, trial(path, f"nothing for {path}", None, trials.NOT_TESTED, cause)
    covered = {str(document.operation_of(request.method, request.path)) for request in listed}
    for operation in document.operations:
        if str(operation) in covered:
            continue
        request = Request(service.name, operation.method, operation.path, list(place.accounts), json=operation.json)
        sent = place.describe(request, "without a credential")
        if not (request.is_safe or writes):
            yield None, trial(str(operation), sent, None, None, "it could change data: list it, or pass --writes")
            continue
        status = place.ask(request, ANONYMOUS)
        allowed = (place.ask(request, account) for account in place.accounts if request.is_safe)
        if is_refusal(status, allowed):
            yield request, trial(str(operation), sent, status, None, "")
        elif is_error(status):
            yield None, trial(str(operation), sent, status, trials.ERROR, "")
        else:
            yield None, trial(str(operation), sent, status, trials.NO_GUARD, _no_refusal(status))


def _document(place: Place, source: str | Path) -> openapi.Document:
    if isinstance(source, Path):
        return openapi.read(source)
    name, status = f"{source} at {place.name}", 0
    for account in (None, *place.accounts):  # the document may be behind the guard too
        headers = {"Accept-Encoding": "identity"} | (place.credential(account) if account else {})
        try:
            with place.http.stream("GET", place.url + source, headers=headers) as reply:
                if (status := reply.status_code) == 200:
                    return openapi.parse(_body(reply, name).decode("utf-8-sig", errors="replace"), name)
        except (httpx.TransportError, httpx.InvalidURL) as error:
            raise openapi.DocumentError(f"{name} gave no answer ({type(error).__name__})") from None
        if status not in REFUSALS:
            break
    raise openapi.DocumentError(f"{name} answered {status}. Correct `openapi`: no redirect is followed")


def _body(reply: httpx.Response, name: str) -> bytearray:
    body, deadline = bytearray(), time.monotonic() + _DOCUMENT_SECONDS
    for chunk in reply.iter_raw():
        body += chunk
        if len(body) > openapi.MAX_BYTES or time.monotonic() > deadline:
            raise openapi.DocumentError(f"{name} is over {openapi.MAX_BYTES} bytes, or took {_DOCUMENT_SECONDS} s")
    return body
