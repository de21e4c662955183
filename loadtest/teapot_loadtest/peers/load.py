"""Loads one contender with wrk, and makes sure that it is doing the work."""

import json
import subprocess
from pathlib import Path

import httpx
import psutil

from teapot_loadtest.peers.contenders import REPLY, Contender
from teapot_loadtest.peers.results import Sample
from teapot_loadtest.peers.rig import Rig, pinned
from teapot_loadtest.peers.tools import PeerError

CONNECTIONS = 32
_SCRIPT = Path(__file__).with_name("wrk.lua")


def require_guarded(contender: Contender) -> None:
    """A gateway that lets everyone in would be fast for the wrong reason."""

    def served(line: str | None) -> bool:
        name, _, value = (line or "").partition(": ")
        headers = {name: value} if line else {}
        reply = httpx.get(contender.origin + contender.path, headers=headers, trust_env=False, timeout=60)
        return reply.status_code == 200 and reply.text == REPLY

    good = contender.headers[0] if contender.headers else None
    if not served(good):
        log = contender.server.log.read_text(errors="replace")[-2000:]
        raise PeerError(f"{contender.entry} does not serve a signed-in user.\n{log}")
    if contender.entry.credential != "none" and good and (served(None) or served(good[:-24] + "A" * 12 + good[-12:])):
        raise PeerError(f"{contender.entry} serves a request with a missing or damaged credential.")


def load(rig: Rig, contender: Contender, users: int, seconds: int) -> Sample:
    server = contender.server
    headers = rig.folder / f"{server.port}-{contender.entry.credential}.headers"
    headers.write_text("".join(f"{line}\n" for line in contender.headers[:users]))
    command = [
        *rig.tools["wrk"].command,
        *("--threads=1", f"--connections={CONNECTIONS}", f"--duration={seconds}", "--timeout=10"),
        *(f"--script={_SCRIPT}", f"http://127.0.0.1:{server.port}{contender.path}"),
        *("--", f"localhost:{server.port}", str(headers), REPLY),
    ]
    cpu, idle = server.cpu_seconds(), _idle_seconds(rig.load_core)
    done = subprocess.run(
        pinned(rig.load_core, command), capture_output=True, text=True, timeout=seconds + 60, check=False
    )
    cpu, idle = server.cpu_seconds() - cpu, _idle_seconds(rig.load_core) - idle
    if done.returncode:
        raise PeerError(f"wrk failed on {contender.entry}: {done.stdout}{done.stderr}")
    counted = json.loads(done.stdout.splitlines()[-1])
    elapsed = counted["microseconds"] / 1e6
    return Sample(
        seconds=elapsed,
        served=counted["replies"] - counted["wrong"],
        failed=counted["wrong"] + counted["lost"],
        p50_ms=counted["p50"] / 1000,
        p99_ms=counted["p99"] / 1000,
        cpu_seconds=cpu,
        memory_mb=server.memory_mb(),
        load_core_busy=max(0.0, 1 - idle / elapsed),
    )


def _idle_seconds(core: int) -> float:
    return float(psutil.cpu_times(percpu=True)[core].idle)
