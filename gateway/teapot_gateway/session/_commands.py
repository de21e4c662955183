"""`teapot-gateway sessions`: lists and ends sessions in the store that the replicas share."""

import argparse
import asyncio
import json
import os
import sys
import time
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from teapot_gateway import SettingsError, _audit, load
from teapot_gateway.session.parts import report_end, sealer_of
from teapot_gateway.session.storage import Session
from teapot_gateway.session.store import SessionStore
from teapot_gateway.settings import Settings
from teapot_gateway.settings.file import given, naming
from teapot_runtime import logs, store
from teapot_runtime.problems import Problem

_COLUMNS = {"subject": "SUBJECT", "name": "NAME", "id": "SESSION", "started_at": "STARTED", "used_at": "LAST USED"}
_WIDEST = 64  # One long name must not widen every row.


def add_to(parser: argparse.ArgumentParser) -> None:
    group = parser.add_subparsers(dest="command").add_parser("sessions", help="list or end the sessions in the store")
    actions = group.add_subparsers(dest="action", required=True)
    listing = actions.add_parser("list", help="list the sessions of one subject, or of all")
    listing.add_argument("--json", action="store_true", help="print one JSON object for each session")
    ending = actions.add_parser("end", help="end all sessions of one subject, on every replica")
    for each in (group, listing, ending):  # With a default, it would undo a --config that came before the command.
        each.add_argument(
            "--config", type=Path, default=argparse.SUPPRESS, metavar="FILE", help="the settings file (TOML)"
        )
    for each in (listing, ending):
        subject = each.add_mutually_exclusive_group(required=each is ending)
        subject.add_argument("named", nargs="?", metavar="SUBJECT", help="the user's `sub`, as the list shows it")
        subject.add_argument("--subject", help="another way to give SUBJECT")


def run(arguments: argparse.Namespace) -> None:
    settings = load(arguments.config, os.environ)
    if settings.mode != "client":
        raise SettingsError(f'mode: only a gateway in mode "client" has sessions, and this one\'s is "{settings.mode}"')
    if settings.valkey is None:
        raise SettingsError(
            "valkey: without [valkey], sessions are in the gateway's own memory, where no command can reach them. "
            "Sign the user out at the provider, or restart the gateway, which ends everybody's."
        )
    logs.configure("gateway")
    _audit.name_subjects(settings.log_subjects)
    try:
        asyncio.run(_run(settings, arguments))
    except Problem as problem:
        raise SystemExit(f"valkey: {problem.detail} The command did not finish; --probe says more.") from None
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    finally:
        logs.flush()


async def _run(settings: Settings, arguments: argparse.Namespace) -> None:
    wanted, sealer = given(settings.valkey), sealer_of(settings)
    with naming("valkey"):
        valkey = store.connect(wanted.url, wanted.password_file, wanted.ca_file or settings.tls.ca_file)
    sessions = SessionStore(valkey, sealer, settings.name, given(settings.login))
    subject = arguments.named if arguments.subject is None else arguments.subject
    try:
        await (
            _end(sessions, subject) if arguments.action == "end" else _list(sessions, settings, subject, arguments.json)
        )
    finally:
        await valkey.aclose()


async def _end(sessions: SessionStore, subject: str) -> None:
    """It needs no key to delete, so it also ends sessions that this file's keys do not open."""
    ended = 0

    def count(*_: object) -> None:
        nonlocal ended
        ended += 1
        report_end(subject, "operator")

    sessions.on_end = count
    await sessions.delete_by("sub", subject, "operator")
    if not ended:
        raise SystemExit(f"{_as_text(subject)} has no session. `sessions list` shows each user's subject.")
    print(f"Ended {ended} session{'s' * (ended > 1)} of {_as_text(subject)}.")


async def _list(sessions: SessionStore, settings: Settings, subject: str | None, as_json: bool) -> None:
    login, rows, sealed = given(settings.login), [], 0
    async for session_id, session, idle_in in sessions.sessions(subject):
        if session is None:
            sealed += 1
        elif time.time() < session.started_at + login.absolute_seconds:
            rows.append(_row(session_id, session, time.time() + idle_in - login.idle_seconds))
    rows.sort(key=lambda row: (row["subject"], row["started_at"]))
    for line in map(json.dumps, rows) if as_json else _table(rows):
        print(line, flush=True)
    if sealed:
        print(f"{sealed} more cannot be read with this file's login.key_file and provider.issuer.", file=sys.stderr)


def _row(session_id: str, session: Session, used_at: float) -> dict[str, str]:
    name: Any = session.claims.get("preferred_username") or session.claims.get("email")
    return {
        "subject": session.subject,
        "name": name if isinstance(name, str) else "",
        "id": session_id[:12],  # of the cookie's digest
        "started_at": _date(session.started_at),
        "used_at": _date(max(used_at, session.started_at)),
    }


def _date(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _table(rows: list[dict[str, str]]) -> list[str]:
    if not rows:
        return ["No sessions."]
    cells = [[_as_text(row[key]) for key in _COLUMNS] for row in (_COLUMNS, *rows)]
    widths = [min(max(map(len, column)), _WIDEST) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in cells]


def _as_text(text: str) -> str:
    """Users choose their names, and a terminal obeys escape sequences, line breaks and marks of direction."""
    shown = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
    encoding = sys.stdout.encoding or "ascii"
    return shown.encode(encoding, "backslashreplace").decode(encoding)
