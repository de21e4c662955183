"""Keeps processes running, through supervisord."""

import http.client
import json
import os
import resource
import shlex
import subprocess
import sys
import time
import xmlrpc.client
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import psutil

from teapot_cli.errors import TeapotError
from teapot_cli.launcher.folder import DataFolder, write_atomically

STOP_SECONDS = 20  # between SIGTERM and SIGKILL: longer than the services take to drain
_LOG_BYTES = 20 * 1024 * 1024
# Settings that the user's shell holds for other purposes must not reach the children.
_NOT_INHERITED = ("TEAPOT_", "KC_", "KCRAW_", "QUARKUS_", "SUPERVISOR_", "COVERAGE_")


@dataclass
class Process:
    name: str
    command: list[str]
    environment: dict[str, str] = field(default_factory=dict)
    ready: str | None = None  # a URL that answers 200 when it is ready, or tcp://host:port
    folder: str | None = None  # for a project's command, which runs there; Teapot's own run in the data folder
    start_seconds: float | None = None  # how long it may take to be ready, if its project says so


def clean_environment() -> dict[str, str]:
    environment = {name: value for name, value in os.environ.items() if not name.upper().startswith(_NOT_INHERITED)}
    direct = ",".join(filter(None, ["localhost,127.0.0.1", os.environ.get("no_proxy"), os.environ.get("NO_PROXY")]))
    return environment | {"no_proxy": direct, "NO_PROXY": direct, "PYTHONUNBUFFERED": "1"}


def _program(name: str) -> str:
    return name.replace("/", ".")


class _Transport(xmlrpc.client.Transport):
    def make_connection(self, host: Any) -> http.client.HTTPConnection:
        connection = super().make_connection(host)
        connection.timeout = 2 * STOP_SECONDS
        return connection


class Supervisor:
    def __init__(self, folder: DataFolder) -> None:
        self._folder = folder
        self._programs = folder.run / "processes"

    def start(self) -> bool:
        """Start supervisord, with no children, on the block's first port. False if another program got that first."""
        self._programs.mkdir(mode=0o700, exist_ok=True)
        for stale in self._programs.iterdir():
            stale.unlink()
        self._configure()
        _raise_open_file_limit()
        started = subprocess.run(
            [sys.executable, "-P", "-m", "supervisor.supervisord", "--configuration", "run/supervisord.conf"],
            cwd=self._folder.path,
            env=clean_environment(),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=60,
            check=False,
        )
        if started.returncode != 0:
            raise TeapotError(f"The supervisor did not start: {started.stderr.strip()}")
        # It listens only after it has left us, and ends if it cannot.
        deadline = time.monotonic() + 10
        while time.monotonic() < deadline:
            with suppress(TeapotError):
                if self.running and self._call("getPID"):
                    return True
            time.sleep(0.05)
        self.shut_down()
        return False

    @property
    def running(self) -> bool:
        return self._recorded(self._folder.run / "supervisord.pid") is not None

    def shut_down(self) -> bool:
        """End the supervisor, its children, and those of a supervisor that was killed. False if there were none."""
        supervisor = self._recorded(self._folder.run / "supervisord.pid")
        if supervisor:
            with suppress(TeapotError):
                # Services first, so that they can finish their requests and leave the registry.
                self.stop(name for name in self.pids() if "/" in name)
                self.stop(self.pids())
            _end([supervisor])
        orphans = [process for path in self._programs.glob("*.pid") if (process := self._recorded(path))]
        _end(orphans)
        return bool(supervisor or orphans)

    def add(self, processes: Sequence[Process]) -> None:
        for process in processes:
            flags, script = ("-P", "_keeper.py") if process.folder else ("-IS", "launch.py")
            launcher = shlex.join([sys.executable, flags, str(Path(__file__).with_name(script))])
            program = _program(process.name)
            write_atomically(self._programs / f"{program}.json", json.dumps({"version": 1} | asdict(process), indent=2))
            write_atomically(
                self._programs / f"{program}.conf",
                f"[program:{program}]\ncommand={launcher.replace('%', '%%')} run/processes/{program}.json\n"
                # A child that keeps failing within five seconds is tried again after ever longer pauses.
                "autostart=false\nautorestart=true\nstartsecs=5\nstartretries=1000000\n"
                # The keeper passes SIGTERM on, and many programs take a second one to mean "at once".
                f"stopasgroup={not process.folder}\nkillasgroup=true\n"
                f"stopwaitsecs={STOP_SECONDS}\nredirect_stderr=true\n"
                f"stdout_logfile=logs/{program}.log\nstdout_logfile_maxbytes={_LOG_BYTES}\nstdout_logfile_backups=1\n",
            )
        self._configure()
        self._call("reloadConfig")
        for process in processes:
            self._call("addProcessGroup", _program(process.name))
        self.resume(process.name for process in processes)

    def remove(self, names: Iterable[str]) -> None:
        known = set(names) & self.pids().keys()
        self.stop(known)
        for name in known:
            self._call("removeProcessGroup", _program(name))
            for suffix in ("conf", "json", "pid"):
                (self._programs / f"{_program(name)}.{suffix}").unlink(missing_ok=True)

    def resume(self, names: Iterable[str]) -> None:
        for name in names:
            self._call("startProcess", _program(name), False, unless="ALREADY_STARTED")

    def stop(self, names: Iterable[str]) -> None:
        names = list(names)
        for name in names:
            self._call("stopProcess", _program(name), False, unless="NOT_RUNNING")
        deadline = time.monotonic() + 2 * STOP_SECONDS
        while any(pid and name in names for name, pid in self.pids().items()) and time.monotonic() < deadline:
            time.sleep(0.05)

    def pids(self) -> dict[str, int]:
        """Every process by name; 0 for one that is not running now."""
        return {info["name"].replace(".", "/"): info["pid"] for info in self._call("getAllProcessInfo")}

    def failing(self) -> set[str]:
        """Those that ended within seconds of their start, and wait for another try."""
        return {it["name"].replace(".", "/") for it in self._call("getAllProcessInfo") if it["statename"] == "BACKOFF"}

    def describe(self, name: str) -> Process:
        process = json.loads((self._programs / f"{_program(name)}.json").read_bytes())
        return Process(**{each.name: process[each.name] for each in fields(Process) if each.name in process})

    def log_file(self, name: str) -> Path:
        return self._folder.logs / f"{_program(name)}.log"

    def _configure(self) -> None:
        # One file, and relative paths: supervisord would read brackets or `%` in the folder's name as syntax.
        write_atomically(
            self._folder.run / "supervisord.conf",
            "[supervisord]\nlogfile=logs/supervisor.log\nlogfile_maxbytes=1MB\nlogfile_backups=1\n"
            "pidfile=run/supervisord.pid\nchildlogdir=logs\nnocleanup=true\numask=077\n"
            f"[inet_http_server]\nport=127.0.0.1:{self._folder.read_state().block}\n"
            f"username=teapot\npassword={self._password()}\n[rpcinterface:supervisor]\n"
            "supervisor.rpcinterface_factory=supervisor.rpcinterface:make_main_rpcinterface\n"
            + "".join(path.read_text(encoding="utf-8") for path in sorted(self._programs.glob("*.conf"))),
        )

    def _password(self) -> str:
        return self._folder.secret("supervisor").read_text()

    def _call(self, method: str, *arguments: Any, unless: str | None = None) -> Any:
        url = f"http://teapot:{self._password()}@127.0.0.1:{self._folder.read_state().block}/RPC2"
        try:
            with xmlrpc.client.ServerProxy(url, _Transport()) as server:
                return getattr(server.supervisor, method)(*arguments)
        except xmlrpc.client.Fault as fault:
            if unless and fault.faultString.startswith(unless):
                return None
            raise TeapotError(f"The supervisor refused {method}: {fault.faultString}") from None
        except (OSError, http.client.HTTPException, xmlrpc.client.ProtocolError):
            raise TeapotError(f"The supervisor does not answer; see {self.log_file('supervisor')}.") from None

    def _recorded(self, pid_file: Path) -> psutil.Process | None:
        """The process that wrote this file, if it lives.

        A pid is used again, so the number alone is not trusted: ours work in the data folder, and have no terminal.
        """
        with suppress(OSError, ValueError, psutil.Error):
            process = psutil.Process(int(pid_file.read_text()))
            if Path(process.cwd()).is_relative_to(self._folder.path) and process.terminal() is None:
                return process
        return None


def _end(processes: Sequence[psutil.Process]) -> None:
    for signal in (psutil.Process.terminate, psutil.Process.kill):
        for process in filter(_alive, processes):
            with suppress(psutil.NoSuchProcess):
                signal(process)
        deadline = time.monotonic() + STOP_SECONDS + 5
        while any(map(_alive, processes)) and time.monotonic() < deadline:
            time.sleep(0.05)


def _alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _raise_open_file_limit() -> None:
    """A connection is a file, and the usual 1,024 would fail a gateway long before its CPU does."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 65_536 if hard == resource.RLIM_INFINITY else min(hard, 65_536)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
