"""Records the lines that a process runs, until it gets SIGUSR1. `code` installs a copy as its `sitecustomize`."""

import os
import signal
from pathlib import Path

import coverage


def _trace(folder: Path) -> None:
    draft = folder / f"draft.{os.getpid()}"
    include = (folder / "include").read_text(encoding="utf-8").splitlines()
    recorder = coverage.Coverage(data_file=draft, include=include, config_file=False)

    def finish(*_: object) -> None:
        recorder.stop()
        recorder.save()
        draft.replace(folder / f"trace.{os.getpid()}")

    signal.signal(signal.SIGUSR1, finish)
    recorder.start()


if __name__ == "sitecustomize":
    _trace(Path(__file__).parent)
