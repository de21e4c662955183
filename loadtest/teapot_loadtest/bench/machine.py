"""Where a run took place."""

import contextlib
import os
import platform
import resource
from importlib import metadata
from pathlib import Path

import psutil

from teapot_loadtest.bench.errors import BenchError

_PACKAGES = ("teapot", "locust", "uvicorn", "fastapi", "pyreqwest", "PyJWT", "cryptography", "pymongo")


def describe() -> dict[str, str]:
    return {
        "processor": f"{_processor()}, {os.cpu_count()} logical cores",
        "memory": f"{psutil.virtual_memory().total / 2**30:.0f} GiB",
        "system": f"{platform.system()} {platform.release()}",
        "CPU in use before the run": f"{psutil.cpu_percent(interval=0.3):.0f}%",
        "Python": f"{platform.python_implementation()} {platform.python_version()}",
        "packages": ", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES),
    }


def _processor() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def allow_connections(count: int) -> None:
    """Raise the limit on open files, for this process and for those that it starts from now on."""
    needed = count + 1024
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
    except (ValueError, OSError) as error:
        raise BenchError(f"{count} users need {needed} open files, and the limit (ulimit -Hn) is {hard}") from error
