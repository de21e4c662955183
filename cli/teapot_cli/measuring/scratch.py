"""A system that lives for one command, on ports and data of its own."""

import os
import secrets
import shutil
import signal
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from teapot_cli.errors import TeapotError
from teapot_cli.launcher.ports import PUBLIC_PORTS, are_usable
from teapot_cli.system import System

_PORTS = range(9_000, 10_000, PUBLIC_PORTS)
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def free_port() -> int:
    for _ in _PORTS:
        port = secrets.choice(_PORTS)
        if are_usable(port):
            return port
    raise TeapotError(f"No {PUBLIC_PORTS} ports in a row are free from {_PORTS[0]} to {_PORTS[-1]}.")


@contextmanager
def scratch_system(logs_to: Path, say: Callable[[str], None], project: Path | None = None) -> Iterator[System]:
    """Not yet started. However the block ends, no process and no data is left, except the logs."""
    with tempfile.TemporaryDirectory(prefix="teapot-") as folder:
        system = System(folder, say=say, project=project)
        before = {number: signal.getsignal(number) for number in _STOP_SIGNALS}
        for number, handler in before.items():
            if handler != signal.SIG_IGN:  # `nohup` is respected
                signal.signal(number, signal.default_int_handler)
        # Its processes would inherit these, and be measured with tracing on.
        tracing = {name: os.environ.pop(name) for name in list(os.environ) if name.startswith("OTEL_")}
        try:
            yield system
        finally:
            os.environ.update(tracing)
            for number in _STOP_SIGNALS:
                signal.signal(number, signal.SIG_IGN)  # a second Ctrl-C must not leave servers running
            say("Stopping")
            system.down()
            with suppress(OSError):
                shutil.copytree(system.folder.logs, logs_to, dirs_exist_ok=True)
            for number, handler in before.items():
                signal.signal(number, handler)
