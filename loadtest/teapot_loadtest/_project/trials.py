"""What was tried, the rules that an answer can break, and the findings that follow."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from teapot_loadtest._project.lab import NO_ANSWER

GATEWAY = "gateway"
REFUSALS = (401, 403)

Outcome = Literal["passed", "failed", "warning", "skipped"]


@dataclass(frozen=True)
class Rule:
    id: str
    title: str
    text: str
    fix: str
    is_warning: bool = False


@dataclass(frozen=True)
class Trial:
    kind: Literal["access", "token", "operation"]
    configuration: str
    where: str  # the gateway, or a service that was called straight
    subject: str  # a request, a bad token or an operation
    sent: str
    status: int | None = None  # None if it was not sent
    broken: Rule | None = None
    note: str = ""
    caller: str = ""
    culprit: str = ""  # if not `where`: the gateway only passed on what a service answered

    @property
    def outcome(self) -> Outcome:
        if self.broken:
            return "warning" if self.broken.is_warning else "failed"
        return "skipped" if self.status is None else "passed"

    @property
    def got(self) -> str:
        status = {None: "", NO_ANSWER: "no answer"}.get(self.status, str(self.status))
        return ": ".join(filter(None, (status, self.note)))


def is_error(status: int) -> bool:
    """A rate limit's 429 says as little about a guard as a crash does."""
    return status in (NO_ANSWER, 429) or status >= 500


def is_success(status: int) -> bool:
    return 200 <= status < 300


def is_refusal(status: int, allowed: Iterable[int]) -> bool:
    """A 404 or a redirect counts only if an allowed caller is served: a route without a guard gives those too."""
    return status in REFUSALS or ((status == 404 or 300 <= status < 400) and any(map(is_success, allowed)))


def findings(trials: Iterable[Trial]) -> list[dict[str, Any]]:
    """One for each rule that a service or the gateway breaks, however many requests show it. Failures come first."""
    grouped: dict[tuple[Rule, str], dict[tuple[str, str], list[str]]] = {}
    for trial in sorted(trials, key=lambda each: bool(each.culprit)):  # first what the culprit itself answered
        if trial.broken:
            evidence = grouped.setdefault((trial.broken, trial.culprit or trial.where), {})
            evidence.setdefault((trial.sent, trial.got), []).append(trial.configuration)
    return [
        {
            "id": rule.id,
            "where": where,
            "outcome": "warning" if rule.is_warning else "failed",
            "title": rule.title,
            "evidence": [{"sent": sent, "got": got, "configurations": names} for (sent, got), names in seen.items()],
            "rule": rule.text,
            "fix": rule.fix,
        }
        for (rule, where), seen in sorted(grouped.items(), key=lambda item: item[0][0].is_warning)
    ]


NO_GUARD = Rule(
    "no-guard",
    "A route does not ask for a credential",
    "A route that the project file does not call public refuses a call without a credential (RFC 6750 §3).",
    "Put the guard on this route, or better on the whole application. If anybody may call it, list it under "
    "[[requests]] with public = true, and with `service` if the gateway does not forward its path.",
)
MISSING_ROLE = Rule(
    "missing-role",
    "An account gets in without the role",
    "An account that has none of the request's `roles` gets 403 (RFC 6750 §3.1).",
    "After the token is verified, look for the role in its claim realm_access.roles. An account without roles has no "
    "such claim.",
)
GOOD_TOKEN_REFUSED = Rule(
    "good-token-refused",
    "A good credential is refused",
    "An account that is signed in does not get 401.",
    "Give the service ${issuer} and ${audience} in `env`, and let it accept the type at+jwt. `teapot logs` may say "
    "which check failed.",
)
LOCKED_OUT = Rule(
    "locked-out",
    "A permitted caller is refused",
    "A request is open to the callers that its `roles` or `public` name.",
    "Make the project file and the service agree on who is permitted. Roles are in the claim realm_access.roles.",
)
WRONG_STATUS = Rule(
    "wrong-status",
    "A request gets another status than the project file says",
    "A permitted caller gets the request's `status`.",
    "Correct the request's `path`, `json` or `status`.",
)
NOT_SERVED = Rule(
    "not-served",
    "A request is let in, but does not succeed",
    "A permitted caller gets a status below 400, unless the request has a `status`.",
    "Give the request a `path` and `json` that the service accepts. A write may fail because it is sent several times.",
    is_warning=True,
)
NOBODY_MAY = Rule(
    "nobody-may",
    "No account may make a request",
    "A refusal proves something only beside a caller who is served.",
    "Give one of the request's `roles` to an account under [accounts].",
    is_warning=True,
)
EVERYBODY_MAY = Rule(
    "everybody-may",
    "A request's roles are not tested",
    "Only an account without the role can show that the role is checked.",
    "Add an account that has none of the request's `roles`, such as bob = [].",
    is_warning=True,
)
ERROR = Rule(
    "error",
    "A request gets a server error, a 429 or no answer",
    "A request is served or refused. A missing or bad token gets 401 (RFC 6750 §3.1).",
    "`teapot logs` shows the error. Catch every error of the token library, also that for an unknown key. "
    "Raise a rate limit for the check.",
)
NOT_TESTED = Rule(
    "not-tested",
    "A test could not be run",
    "A test that did not run does not count as passed.",
    "Remove the cause, and run the check again.",
)
