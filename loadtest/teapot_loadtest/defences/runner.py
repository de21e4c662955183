"""Tries every case on every configuration, and gives the content of check.json."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, get_args

import httpx
import jwt

from teapot_loadtest.defences import leftovers
from teapot_loadtest.defences.case import Attempt, Case, Outcome, verdict
from teapot_loadtest.defences.cases import (
    _caches,
    _exchange,
    _forward_auth,
    _limits,
    access,
    attributes,
    inside,
    login,
    paths,
    proofs,
    provider,
    registry,
    scopes,
    tokens,
)
from teapot_loadtest.defences.catcher import Catcher, on_loopback
from teapot_loadtest.defences.doors import audience_of
from teapot_loadtest.defences.lab import Lab
from teapot_loadtest.defences.oauth import SetupError
from teapot_loadtest.defences.target import Client, Target
from teapot_loadtest.defences.tradeoffs import TRADEOFFS, Finding
from teapot_loadtest.keycloak import KeycloakAdmin, KeycloakError
from teapot_loadtest.signin import SignInError

_MODULES = (access, paths, scopes, tokens, provider, login, proofs, inside, _exchange, registry, attributes)
CASES = [case for module in (*_MODULES, _forward_auth, _caches, _limits) for case in module.group.cases]
# A broken configuration may answer anything. That fails its case, and the others are still tried.
_STRANGE_REPLY = (LookupError, TypeError, ValueError, jwt.PyJWTError)
TROUBLE = (SetupError, SignInError, KeycloakError, httpx.HTTPError, *_STRANGE_REPLY)

Json = dict[str, Any]


def run(
    targets: Sequence[Target],
    admin: KeycloakAdmin,
    page: Client,
    *,
    ca_file: Path | None = None,
    quick: bool = False,
    catcher: Catcher = on_loopback,
) -> Json:
    """`page` is the public client that gets the good tokens. `quick` leaves out the cases that wait for a clock."""
    started, clock = datetime.now(UTC), time.monotonic()
    cases = [case for case in CASES if not (quick and case.pace == "waits")]

    def paced(pace: str) -> list[tuple[Case, Target]]:
        return [(case, target) for case in cases for target in targets if case.pace == pace]

    leftovers.remove(admin)
    with ExitStack() as cleanup:
        lab = Lab(admin, page, ca_file, cleanup, catcher)
        if any(target.exchanges for target in targets):
            lab.service_audiences = (audience_of("tea"), audience_of("milk"))
        with ThreadPoolExecutor(6 * len(targets)) as pool:
            waiting = {(case.id, target.name): pool.submit(_try, lab, case, target) for case, target in paced("waits")}
            findings = {
                (title, target.name): pool.submit(_measure, lab, measure, target)
                for title, measure in TRADEOFFS.items()
                for target in targets
            }
            results = {(case.id, target.name): _try(lab, case, target) for case, target in paced("quick")}
        results |= {key: future.result() for key, future in waiting.items()}
        results |= {(case.id, target.name): _try(lab, case, target) for case, target in paced("timed")}

    names = [target.name for target in targets]
    outcomes = {name: [results[case.id, name]["outcome"] for case in cases] for name in names}
    return {
        "version": 1,
        "started": started.isoformat(timespec="seconds"),
        "seconds": round(time.monotonic() - clock, 1),
        "passed": not any("failed" in seen for seen in outcomes.values()),
        "configurations": names,
        "summary": {name: {kind: seen.count(kind) for kind in get_args(Outcome)} for name, seen in outcomes.items()},
        "cases": [
            {"id": case.id, "group": case.group, "title": case.title, "reference": case.reference}
            | {"results": {name: results[case.id, name] for name in names}}
            for case in cases
        ],
        "tradeoffs": [
            {"id": measure.__name__.replace("_", "-"), "title": title}
            | {"results": {name: asdict(findings[title, name].result()) for name in names}}
            for title, measure in TRADEOFFS.items()
        ],
    }


def _try(lab: Lab, case: Case, target: Target) -> Json:
    attempts: list[Attempt] = []
    try:
        for attempt in case.trial(lab, target):
            attempts.append(attempt)
    except TROUBLE as error:
        return verdict(attempts, is_control=target.is_control, error=f"could not be tried: {cause_of(error)}")
    return verdict(attempts, is_control=target.is_control)


def _measure(lab: Lab, measure: Callable[[Lab, Target], Finding], target: Target) -> Finding:
    try:
        return measure(lab, target)
    except TROUBLE as error:
        return Finding("not measured", None, cause_of(error))


def cause_of(error: Exception) -> str:
    if isinstance(error, httpx.RequestError):  # without the query, which may hold a code or a token
        return f"no answer from {error.request.url.netloc.decode()} ({type(error).__name__})"
    return f"a reply was not as expected ({type(error).__name__})" if isinstance(error, _STRANGE_REPLY) else str(error)
