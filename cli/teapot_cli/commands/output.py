"""What the measuring commands share: progress on standard error, and the folder for their results."""

import sys
import tempfile
from pathlib import Path

from teapot_cli.errors import TeapotError


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def output_folder(path: Path) -> Path:
    """Made and tried before the work starts, so that no run is lost to a wrong `--out`."""
    path = path.expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise TeapotError(f"Results cannot be written to {path}: {error.strerror}.") from None
    return path
