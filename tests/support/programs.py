"""A program that runs for the length of a block."""

import subprocess
from contextlib import contextmanager


@contextmanager
def running(command, **options):
    process = subprocess.Popen(list(map(str, command)), stdin=subprocess.DEVNULL, **options)
    try:
        yield process
    finally:
        process.kill()
        process.wait()
