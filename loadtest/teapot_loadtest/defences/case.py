"""A case: a good and a bad request, and the verdict on the two answers."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import asdict, dataclass
from typing import Any, Literal

import httpx

from teapot_loadtest.defences.lab import Lab
from teapot_loadtest.defences.target import Target

Outcome = Literal["refused", "open", "failed", "not-applicable"]
Pace = Literal["quick", "waits", "timed"]  # "waits" runs beside the others; "timed" runs when all else is done


@dataclass(frozen=True)
class Attempt:
    where: str
    good: int  # the status of each request
    bad: int
    served: bool  # the good one did what it should
    refused: bool  # the bad one got the refusal that it should; a 500 is none
    note: str = ""


def pair(
    where: str, good: httpx.Response, bad: httpx.Response, refusal: Collection[int] = (401,), note: str = ""
) -> Attempt:
    return Attempt(where, good.status_code, bad.status_code, good.is_success, bad.status_code in refusal, note)


Trial = Callable[[Lab, Target], Iterable[Attempt]]


@dataclass(frozen=True)
class Case:
    id: str
    group: str
    title: str
    reference: str
    pace: Pace
    trial: Trial


class Group:
    """Collects a module's cases. `applies` says which configurations have the thing that they try."""

    def __init__(self, name: str, applies: Callable[[Target], object] = lambda _: True) -> None:
        self.name, self._applies = name, applies
        self.cases: list[Case] = []

    def case(self, title: str, reference: str, pace: Pace = "quick") -> Callable[[Trial], Trial]:
        def add(trial: Trial) -> Trial:
            def where_it_applies(lab: Lab, target: Target) -> Iterable[Attempt]:
                return trial(lab, target) if self._applies(target) else ()

            case_id = trial.__name__.replace("_", "-")
            self.cases.append(Case(case_id, self.name, title, reference, pace, where_it_applies))
            return trial

        return add


def verdict(attempts: list[Attempt], *, is_control: bool, error: str = "") -> dict[str, Any]:
    faults = [error] if error else []
    for attempt in attempts:
        if not attempt.served:
            faults.append(f"{attempt.where}: the good request failed ({attempt.good}), so a refusal proves nothing")
        elif is_control and not 200 <= attempt.bad < 300:
            faults.append(f"{attempt.where}: the control got {attempt.bad}, so something other than security stops it")
        elif not is_control and not attempt.refused:
            faults.append(f"{attempt.where}: the bad request was not refused as it should be ({attempt.bad})")
    outcome: Outcome = "failed" if faults else "not-applicable" if not attempts else "open" if is_control else "refused"
    return {
        "outcome": outcome,
        "seen": "/".join(dict.fromkeys(str(attempt.bad) for attempt in attempts)),
        "detail": "; ".join(dict.fromkeys(faults + [attempt.note for attempt in attempts if attempt.note])),
        "attempts": [asdict(attempt) for attempt in attempts],
    }
