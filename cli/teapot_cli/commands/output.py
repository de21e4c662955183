"""What the commands share: progress on standard error, a tidy end, and the files that they write."""

import signal
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

from teapot_cli.errors import TeapotError


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def interrupt_on_termination() -> None:
    """Treat `kill` and a closed terminal as Ctrl-C, so that what was started is taken down."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)


def output_folder(path: Path) -> Path:
    """Made and tried before the work starts, so that no run is lost to a wrong `--out`."""
    path = path.expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise TeapotError(f"Results cannot be written to {path}: {error.strerror}.") from None
    return path


def write_new_files(files: Mapping[Path, str], if_present: str) -> None:
    """All of them or none, and never over a file that is there."""
    written: list[Path] = []
    try:
        for path, text in files.items():
            with path.open("x", encoding="utf-8") as file:
                written.append(path)
                file.write(text)
    except OSError as error:
        for each in written:
            each.unlink()
        cause = (
            f"exists. {if_present}" if isinstance(error, FileExistsError) else f"cannot be written: {error.strerror}."
        )
        raise TeapotError(f"{path} {cause}") from None
