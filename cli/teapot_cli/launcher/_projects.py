"""What a project needs on this machine: a data folder and ports of its own, and its programs."""

import hashlib
import os
import re
import shutil
from pathlib import Path

from teapot_cli._project import Project
from teapot_cli.errors import TeapotError
from teapot_cli.launcher import ports
from teapot_cli.launcher.folder import DEFAULT_PORT, DataFolder, State

_PORTS = range(DEFAULT_PORT + 100, DEFAULT_PORT + 800, 10)  # clear of the kitchen's


def folder_of(base: DataFolder, file: Path) -> DataFolder:
    """Named by the file's place, so that two projects of one name are apart, and a broken file still finds its own."""
    label = re.sub(r"[^a-z0-9]+", "-", file.parent.name.lower())[:30].strip("-") or "project"
    name = f"{label}-{hashlib.sha256(os.fsencode(file)).hexdigest()[:10]}"
    return base if base.path.name == name else DataFolder(base.path / "projects" / name)


def folders_in(base: DataFolder) -> list[DataFolder]:
    """The kitchen's and the projects', of those that were ever started. The one that changed last comes first."""
    states = [*base.path.glob("state.json"), *base.path.glob("projects/*/state.json")]
    return [DataFolder(file.parent) for file in sorted(states, key=lambda file: -file.stat().st_mtime)]


def choose_port(state: State) -> int:
    """Last time's while it is free, since a new port is a new issuer."""
    for port in ([state.port] if state.project else []) + list(_PORTS):
        if ports.are_usable(port):
            return port
    raise TeapotError(f"No {ports.PUBLIC_PORTS} ports in a row are free from {_PORTS[0]} up. Choose some with --port.")


def require_runnable(project: Project, *, tls: bool) -> None:
    """What can be known before Keycloak has taken its time to start."""
    for name, service in project.services.items():
        if tls and service.unmodified:
            raise TeapotError(f"--tls needs services that are built on teapot_service, and {name} is not.")
        if not service.command or "${" in (program := service.command[0]) or "PATH" in service.env:
            continue
        if not shutil.which(project.folder / program if "/" in program else program):
            cause = f"is no executable file in {project.folder}" if "/" in program else "is not on PATH"
            raise TeapotError(f"{project.file}: services.{name}.command: {program} {cause}.")
