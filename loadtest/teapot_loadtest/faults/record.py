"""What happened during one fault, and which promises that breaks."""

import threading
from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum

RECOVERY_SECONDS = 5
MAX_DETAILS = 200
CAUSES_SHOWN = 3


class Count(StrEnum):
    REQUESTS = "requests"
    UNAVAILABLE = "unavailable"
    """502, 503, 504, or a token that ran out on the way: the honest answers while a part is unavailable."""
    CUT_OFF = "cut_off"
    """At a gateway when it was killed, or on a connection that it closed to stop. A GET is sent again."""
    REFRESH_CUT_SHORT = "refresh_cut_short"
    LET_IN = "wrongly_let_in"
    LOST = "writes_lost"
    POURED_TWICE = "poured_twice"
    SIGNED_OUT = "signed_out"
    BROKEN = "broken_replies"
    """A 500, a wrong reply, or none."""
    NOTICED = "noticed"
    """A failure that this fault must not cause."""


MUST_BE_ZERO = {
    Count.LET_IN: "requests wrongly let in",
    Count.LOST: "acknowledged writes lost",
    Count.POURED_TWICE: "pourings made twice",
    Count.SIGNED_OUT: "users signed out",
    Count.BROKEN: "replies that were 500, wrong or never came",
    Count.NOTICED: "failures for users who should not have noticed",
}


@dataclass
class Record:
    fault: str
    counts: Counter[Count] = field(default_factory=Counter)
    details: Counter[str] = field(default_factory=Counter)
    recovery_seconds: float | None = None
    """From when the part answered again until the last user was served again. None if that never came."""
    remark: str = ""
    complaints: list[str] = field(default_factory=list)
    """Broken promises of this fault's own."""
    _lock: threading.Lock = field(default_factory=threading.Lock, repr=False)
    configurations: list[str] = field(default_factory=list)

    @property
    def title(self) -> str:
        return f"{self.fault} ({', '.join(self.configurations)})" if self.configurations else self.fault

    def add(self, count: Count, detail: str = "", times: int = 1) -> None:
        with self._lock:
            self.counts[count] += times
            key = f"{count}: {detail}"
            if detail and (key in self.details or len(self.details) < MAX_DETAILS):
                self.details[key] += times

    def broken_promises(self) -> list[str]:
        broken = [self._describe(count) for count in MUST_BE_ZERO if self.counts[count]]
        if self.recovery_seconds is None:
            broken.append("the system did not recover")
        elif self.recovery_seconds >= RECOVERY_SECONDS:
            broken.append(f"recovery took {self.recovery_seconds:.1f} s, not under {RECOVERY_SECONDS}")
        return broken + self.complaints

    def _describe(self, count: Count) -> str:
        with self._lock:
            commonest = [key.partition(": ") for key, _ in self.details.most_common()]
        causes = ", ".join([detail for kind, _, detail in commonest if kind == count][:CAUSES_SHOWN])
        return f"{self.counts[count]} {MUST_BE_ZERO[count]}" + (f" ({causes})" if causes else "")
