"""Tells the services which policy files to follow."""

from importlib.util import find_spec
from pathlib import Path

from teapot_cli.launcher.stack import Stack

_ALL_SERVICES = "kitchen.policy"  # Release 0.1 had the rules of all its services in this one file.


def extend(stack: Stack) -> None:
    """The project's file, or one in the data folder's `policies/`, replaces a shipped one of its name or is added."""
    project = stack.project
    own = {file.name: file for file in sorted((stack.site.folder.path / "policies").glob("[!.]*.policy"))}
    if project.policy_file:
        own.setdefault(project.policy_file.name, project.policy_file)
    shipped = {name: _shipped(service.module) for name, service in project.services.items() if not service.unmodified}
    added = [file for name, file in own.items() if not any(name in each for each in shipped.values())]
    for service, files in shipped.items():
        if _ALL_SERVICES in own:
            files.pop(f"{service}.policy", None)
        if followed := [*(own.get(name, file) for name, file in files.items()), *added]:
            stack.say(f"{stack.name}/{service} follows {' and '.join(map(str, followed))}")
            for instance in stack.instances_of(service):
                instance.settings.setdefault("policy", {}).setdefault("files", followed)


def _shipped(module: str | None) -> dict[str, Path]:
    package = find_spec(module.partition(".")[0]) if module else None  # found, not imported
    folders = (package.submodule_search_locations or ()) if package else ()
    files = [file for folder in folders for file in Path(folder).rglob("*.policy")]
    return {file.name: file for file in sorted(files, key=lambda file: len(file.parts))}
