"""Who did what: one log line for each sign-in, sign-out and ended session. `request_log` writes the refusals."""

import logging
from typing import TYPE_CHECKING, Literal

from teapot_runtime.logs import RESERVE

if TYPE_CHECKING:
    from teapot_gateway.call import Call

Event = Literal["sign_in", "sign_in_failed", "sign_out", "session_ended"]
Naming = Literal["events", "requests", "off"]

MAX_TEXT = 256  # A subject has at most 255 characters (OpenID Connect Core, section 2).

# Places in the log's queue that request lines cannot take. Anybody can fail to sign in, so that event gets only half.
_RESERVED_LINES = 10_000

log = logging.getLogger("teapot_gateway.audit")

naming: Naming = "events"


def name_subjects(wanted: Naming) -> None:
    """The setting `log_subjects`. Like the log's level, it holds for the whole process."""
    global naming
    naming = wanted


def shown(subject: str | None) -> str | None:
    return subject[:MAX_TEXT] if subject and naming != "off" else None


def audit(event: Event, subject: str | None, call: "Call | None" = None, **details: str) -> None:
    """`details` are such as `cause` and `code`. They must not name the user, or `log_subjects` could not hide that."""
    fields: dict[str, object] = {"event": event, "subject": shown(subject)}
    fields |= {name: text[:MAX_TEXT] for name, text in details.items()}
    if call:
        fields |= {"client": call.client_address[:64], "request_id": call.request_id.decode()}
    fields[RESERVE] = _RESERVED_LINES // 2 if event == "sign_in_failed" else _RESERVED_LINES
    log.info(event, extra=fields)
