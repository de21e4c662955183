"""`report_hops`: the gateway's entry in `Server-Timing`, from which the demo's SPA draws a request's way."""

from time import perf_counter

from teapot_gateway.call import Call

# In the ASGI scope, since only a refusal sets them.
REFUSED = "teapot.refused"  # The last of `call.checked` failed, or could not be made.
NEXT_HOP = "teapot.next_hop"

_UNANSWERED = ("upstream_unavailable", "upstream_timeout", "upstream_broken")


def report(call: Call) -> bytes:
    milliseconds, checked = (perf_counter() - call.started) * 1000, call.checked.strip()
    entry = f'gateway;dur={milliseconds:.2f};credential="{call.credential}";checked="{checked}"'
    if checked and REFUSED in call.scope:
        entry += f';failed="{checked.rpartition(" ")[2]}"'
    if call.refusal in _UNANSWERED:
        entry += f';unanswered="{call.scope.get(NEXT_HOP) or "upstream"}"'
    return entry.encode()
