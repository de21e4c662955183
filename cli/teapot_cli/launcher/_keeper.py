"""Runs a project's command in the project's folder, and ends all that the command started when it ends.

A command such as `npm start` leaves the work to a child. The supervisor watches only its own child, so that one would
keep the port after a crash, and outlive `teapot down`.
"""

import ctypes
import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil

GRACE_SECONDS = 15  # less than the supervisor waits before it kills this process
_PR_SET_CHILD_SUBREAPER = 36


def _left() -> list[psutil.Process]:
    """Descendants, and the orphans that are still in this process group."""
    found = set(psutil.Process().children(recursive=True))
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            if pid != os.getpid() and os.getpgid(pid) == os.getpid():
                found.add(psutil.Process(pid))
    return list(found)


def _end_the_rest() -> None:
    for number, seconds in ((signal.SIGTERM, GRACE_SECONDS), (signal.SIGKILL, 1)):
        for process in (left := _left()):
            with suppress(psutil.Error):
                process.send_signal(number)
        psutil.wait_procs(left, seconds)


def main(description: Path) -> int:
    process = json.loads(description.read_bytes())
    description.with_suffix(".pid").write_text(str(os.getpid()))
    if sys.platform == "linux":  # a child that makes itself a daemon then stays our descendant
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    status, program = None, process["command"][0]
    try:
        environment = os.environ | {"PWD": process["folder"]} | process["environment"]
        child = subprocess.Popen(process["command"], cwd=process["folder"], env=environment, stdin=subprocess.DEVNULL)
        while (ended := os.wait())[0] != child.pid:
            pass  # an orphan that was handed to us
        status = os.waitstatus_to_exitcode(ended[1])
        print(f"{program} ended with status {status}.", file=sys.stderr)
    except OSError as error:
        print(f"{program} cannot be run in {process['folder']}: {error.strerror}.", file=sys.stderr)
    except KeyboardInterrupt:
        pass
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        _end_the_rest()
    return 0 if status == 0 else 1


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
