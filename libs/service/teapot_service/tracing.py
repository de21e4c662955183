"""What one service knows and reports about its part in a request."""

import re
import secrets
from dataclasses import dataclass, field

from teapot_runtime._spans import TRACEPARENT, trace_headers

_REQUEST_ID = re.compile(rb"[A-Za-z0-9._:=+/-]{1,128}")
_TRACE_ID = re.compile(r"[0-9a-f]{32}")
_TRACESTATE = re.compile(rb"[ -~]{1,512}")


@dataclass(slots=True)
class Hop:
    request_id: str
    trace_id: str
    trace_flags: str = "00"
    trace_state: str | None = None
    credential: str = "none"  # none, jwt or internal-token
    checked: list[str] = field(default_factory=list)  # Words for the checks that really ran.
    behind: list[str] = field(default_factory=list)  # The Server-Timing values of services that this one called.
    traceparent: str | None = None  # the caller's, if it is well formed

    @classmethod
    def begin(cls, request_id: bytes, traceparent: bytes, tracestate: bytes = b"") -> "Hop":
        """Continue the caller's ids if they are well formed, else start new ones."""
        known_id = request_id.decode() if _REQUEST_ID.fullmatch(request_id) else secrets.token_hex(16)
        if (parent := TRACEPARENT.fullmatch(traceparent)) is None:
            # The gateway makes its request id from its log's trace id, so all logs then show the same one.
            return cls(known_id, known_id if _TRACE_ID.fullmatch(known_id) else secrets.token_hex(16))
        state = tracestate.decode() if _TRACESTATE.fullmatch(tracestate) else None
        return cls(known_id, parent["trace"].decode(), parent["flags"].decode(), state, traceparent=parent[0].decode())

    def onward_headers(self) -> dict[str, str]:
        """The next service's parent is the current span, or else the caller's. None is invented: nobody exports it."""
        headers = {"x-request-id": self.request_id}
        if self.traceparent:
            headers["traceparent"] = self.traceparent
        if self.trace_state:
            headers["tracestate"] = self.trace_state
        return headers | trace_headers()

    def report(self, service: str, seconds: float) -> list[str]:
        """`Server-Timing` values: this hop's, then those from behind it."""
        checked = " ".join(dict.fromkeys(self.checked))
        return [f'{service};dur={seconds * 1000:.1f};credential="{self.credential}";checked="{checked}"', *self.behind]
