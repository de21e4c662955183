"""Waits until processes answer, and says why when one does not."""

import socket
import time
from collections import deque
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import urlsplit

import httpx

from teapot_cli.errors import TeapotError
from teapot_cli.launcher.processes import Process, Supervisor
from teapot_loadtest.signin import trust

READY_SECONDS = 300
_QUOTED_CHARACTERS = 8000


def wait_until_ready(supervisor: Supervisor, names: Iterable[str], ca_file: Path | None) -> None:
    waiting = [supervisor.describe(name) for name in names]
    first_pids = supervisor.pids()
    started = time.monotonic()
    with httpx.Client(verify=trust(ca_file), timeout=5, trust_env=False) as http:
        while waiting := [each for each in waiting if each.ready and not answers(http, each.ready)]:
            pids = supervisor.pids()
            for process in waiting:
                name, log = process.name, supervisor.log_file(process.name)
                first_pids[name] = first_pids.get(name) or pids.get(name, 0)
                unseen = process.folder and not first_pids[name] and name in supervisor.failing()
                if unseen or (first_pids[name] and pids.get(name) != first_pids[name]):
                    raise TeapotError(f"{name} stopped while starting. {_last_words(log)}")
                if time.monotonic() > started + (process.start_seconds or READY_SECONDS):
                    raise TeapotError(f"{name} {_lateness(process)} {_last_words(log)}")
            time.sleep(0.25)


def _lateness(process: Process) -> str:
    if not process.start_seconds or not process.ready:
        return "was not ready in time."
    within = f"within {process.start_seconds:g} s (its start_seconds)"
    if process.ready.startswith("tcp://"):
        address = urlsplit(process.ready).netloc
        return f"did not listen on {address} {within}. It gets that port as PORT, and as ${{port}} in its command."
    return f"did not answer {process.ready} with 200 {within}."


def answers(http: httpx.Client, url: str) -> bool:
    try:
        if url.startswith("tcp://"):
            socket.create_connection((urlsplit(url).hostname, urlsplit(url).port or 0), timeout=5).close()
            return True
        return http.get(url).status_code == 200
    except (OSError, httpx.TransportError):
        return False


def _last_words(log_file: Path) -> str:
    with log_file.open(errors="replace") as log:
        words = "".join(deque(log, maxlen=12)).rstrip()[-_QUOTED_CHARACTERS:]
    return f"The end of {log_file}:\n{words}" if words else f"It wrote nothing to {log_file}."
