"""`teapot up`, `down`, `status`, `logs`, `token`, `restart` and `gateway`."""

import json
import os
import shlex
import signal
import sys
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlencode

import httpx
import typer
from rich.console import Console
from rich.table import Table

from teapot_cli._plan import why_not
from teapot_cli._project import Project
from teapot_cli.configuration import configuration, is_file, name_of, sound_configurations
from teapot_cli.errors import TeapotError
from teapot_cli.launcher._projects import folders_in
from teapot_cli.launcher.own_servers import OwnServers, address
from teapot_cli.launcher.ports import PUBLIC_PORTS
from teapot_cli.launcher.servers import ADMIN_USER
from teapot_cli.launcher.stack import MAX_REPLICAS, replica_names
from teapot_cli.system import System, Variant
from teapot_loadtest.signin import DEMO_PASSWORD, SignInError

DataDir = Annotated[
    Path | None,
    typer.Option(
        "--data-dir",
        envvar="TEAPOT_DATA_DIR",
        help="The folder that holds the databases, logs and secrets.",
        show_default="~/.local/share/teapot",
    ),
]
Compose = Annotated[
    str | None, typer.Option(metavar="PROJECT", help="Use this running Compose project, such as teapot.")
]
ProjectFile = Annotated[
    Path | None,
    typer.Option(
        "--project",
        metavar="FILE",
        help="A project file that describes your own services, to use in place of the demo.",
    ),
]
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _own_server(name: str, what: str) -> Any:
    return typer.Option(metavar="URL", envvar=f"TEAPOT_{name}_URL", help=what, show_default="an embedded one")


def up(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[CONFIG]...",
            help="The configurations to start, or `all`. Default: client resource-server none. "
            "`client+policy` is the gateway of the first with the services of the second. "
            "A path such as ./mine.toml is a configuration of your own.",
        ),
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(
            min=1024,
            max=65536 - PUBLIC_PORTS,
            help="Keycloak's port; the gateways take the next eight.",
            show_default="last time's, or 8180; for a project, a free one",
        ),
    ] = None,
    detach: Annotated[
        bool, typer.Option("--detach", "-d", help="Return when everything is ready, and leave it running.")
    ] = False,
    replicas: Annotated[
        int, typer.Option(min=1, max=MAX_REPLICAS, help="How many replicas of each service to run.")
    ] = 1,
    tls: Annotated[
        bool, typer.Option("--tls", help="Use HTTPS on every hop, with a local certificate authority.")
    ] = False,
    mongodb_url: Annotated[str | None, _own_server("MONGODB", "A MongoDB of your own, for the services.")] = None,
    valkey_url: Annotated[str | None, _own_server("VALKEY", "A Valkey or Redis of your own.")] = None,
    postgres_url: Annotated[str | None, _own_server("POSTGRES", "A PostgreSQL database, for Keycloak.")] = None,
    data_dir: DataDir = None,
    project: ProjectFile = None,
) -> None:
    """Start Keycloak, the databases and the configurations. Ctrl-C stops them."""
    system = System(data_dir, say=_say, project=project)
    # For a project that runs, a plain `up` restarts it from its files.
    changed = system.running and system.reload(*(system.stacks if project and not names else ()))
    variants, stacks = _variants(_chosen(system.project, names), replicas), system.stacks
    missing = [
        each
        for each in variants
        if each.stack_name not in stacks
        or stacks[each.stack_name].services_of != each.services_of
        or is_file(each.configuration)
    ]
    state, own = system.site.state, OwnServers(mongodb=mongodb_url, valkey=valkey_url, postgres=postgres_url)
    agrees = port in (None, state.port) and (state.tls or not tls) and own in (OwnServers(), state.own)
    joins = bool(system.running and (changed or (names and missing)) and agrees)
    if joins:
        variants = missing if names else []
    # A user's own configuration starts after the others, so that a broken one stops only itself.
    later = [each for each in variants if is_file(each.configuration)] if len(variants) > 1 else []
    first = [each for each in variants if each not in later]
    if joins:
        system.add(*first)
    else:
        for number in _STOP_SIGNALS:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # `nohup` is respected
                signal.signal(number, _interrupt)
        system.up(first, port=port, tls=tls, own=own)
    try:
        failures = _add_each(system, later)
        if failures and not (joins or system.stacks):
            system.down()
            raise TeapotError(failures)
        _welcome(system)
        if not joins:
            print("`teapot down` stops it." if detach else "Ctrl-C stops it.", flush=True)
        if failures and (joins or detach):
            raise TeapotError(failures)
        if failures:
            _say(failures)
        while not (joins or detach) and system.running:
            time.sleep(0.5)
    except KeyboardInterrupt:
        if not joins:
            system.down()


def _chosen(project: Project, names: list[str] | None) -> list[str]:
    known = sound_configurations()
    if not names:
        return [name for name in known if known[name].default]
    every = [name for name in known if not why_not(project, known[name])]
    return [each for name in names for each in (every if name == "all" else [name])]


def _variants(names: list[str], replicas: int) -> list[Variant]:
    variants: dict[str, Variant] = {}
    for name in names:
        gateway, plus, services = (name, "", "") if is_file(name) and Path(name).exists() else name.partition("+")
        variant = Variant(gateway, replicas=replicas, services_of=services if plus else None)
        if variants.setdefault(variant.stack_name, variant) != variant:
            raise TeapotError(
                f"The gateway of {variant.stack_name} is named twice, and it has one port. Choose one of the two."
            )
    return list(variants.values())


def _add_each(system: System, variants: list[Variant]) -> str:
    """Returns why some did not start."""
    failures = []
    for variant in variants:
        try:
            system.add(variant)
        except TeapotError as error:
            failures.append(str(error))
    return "\n".join(failures)


def _interrupt(*_: object) -> None:
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)  # a second Ctrl-C must not cut the stopping short
    raise KeyboardInterrupt


def _print_table(headings: list[str], rows: list[list[str]]) -> None:
    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading, overflow="fold", no_wrap=heading == "address")
    for row in rows:
        table.add_row(*row)
    Console(markup=False, highlight=False, width=None if sys.stdout.isatty() else 200).print(table, "")


def _welcome(system: System) -> None:
    project = system.project
    print(f"\n{'Teapot' if project.demo else project.name} is ready.\n")
    rows = [
        [name, it.urls["gateway"][0], it.description or configuration(it.configuration, it.services_of).description]
        for name, it in system.stacks.items()
    ]
    login = f"User {ADMIN_USER}, password in {system.folder.secrets / 'keycloak-admin'}"
    _print_table(["", "address", ""], [*rows, ["Keycloak", system.site.keycloak_url, login]])
    accounts = project.accounts.items()
    if project.demo:
        _print_table(["demo account", "password", "may"], [[name, DEMO_PASSWORD, it.may] for name, it in accounts])
    else:
        rows = [[name, DEMO_PASSWORD, ", ".join(it.roles), it.may] for name, it in accounts]
        _print_table(["account", "password", "roles", ""], rows)
        _how_to_call(system, project)
    if system.ca_file:
        print(f"The certificates are signed by {system.ca_file}: trust it in your browser, or use curl --cacert.")


def _how_to_call(system: System, project: Project) -> None:
    for name, each in sound_configurations().items():
        if reason := why_not(project, each):
            print(f"{name} does not apply: {reason}.")
    print(f"The issuer is {system.issuer}")
    paths = [request.path for request in project.requests if request.method == "GET" and not request.service]
    path = next(iter(paths + [prefix for service in project.services.values() for prefix in service.prefixes]))
    by_mode = {system.mode(name): system.url(name) for name in reversed(system.stacks)}
    if url := by_mode.get("client"):
        print(f"In a browser: {url}/auth/login?{urlencode({'next': path}, safe='/')}")
    if (url := by_mode.get("resource-server")) and (account := next(iter(project.accounts), None)):
        print(f'With a token: curl -H "Authorization: Bearer $(teapot token {account})" {shlex.quote(url + path)}')


def down(
    data_dir: DataDir = None,
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[CONFIG]...", help="Stop only these configurations.")
    ] = None,
    project: ProjectFile = None,
) -> None:
    """Stop everything, or some configurations. The data stays."""
    system = chosen_system(data_dir, project)
    if not (names and system.running):
        what = (system.site.state.project or {}).get("name", "Teapot") if system.running else "Teapot"
        print(f"{what} has stopped." if not names and system.down() else "Teapot was not running.")
        return
    stacks = [name_of(name if is_file(name) else name.partition("+")[0]) for name in names]
    if unknown := [name for name in stacks if name not in system.stacks]:
        raise TeapotError(f"{unknown[0]} is not running. These are: {', '.join(system.stacks) or 'no configurations'}.")
    system.remove(*stacks)
    print(f"Stopped {', '.join(stacks)}.")


def status(
    as_json: Annotated[bool, typer.Option("--json", help="Print the status as JSON.")] = False,
    data_dir: DataDir = None,
    project: ProjectFile = None,
) -> None:
    """Show the addresses, the processes and the registered instances."""
    system = chosen_system(data_dir, project)
    found = system.status()
    if as_json:
        print(json.dumps(found, indent=2))
        return
    site = system.site
    services = system.project.services
    addresses = {"keycloak": site.keycloak_url, "valkey": address(site.valkey_url)}
    if system.project.needs_mongodb:
        addresses["mongodb"] = address(site.mongodb_url)
    own = site.state.own.model_dump(exclude_none=True)
    addresses |= {name: address(url) for name, url in own.items()}
    pids = dict.fromkeys(own, "your own") | found["pids"]
    in_registry = {}
    for name, stack in system.stacks.items():
        addresses |= dict.fromkeys(stack.processes, "")
        for service, urls in stack.urls.items():
            for process, url in zip(replica_names(service, len(urls)), urls, strict=True):
                addresses[f"{name}/{process}"] = url
                if service != "gateway" and not (service in services and services[service].unmodified):
                    in_registry[url] = "yes" if url in found["instances"].get(name, {}).get(service, ()) else "no"
    _print_table(
        ["process", "pid", "address", "registered"],
        [[name, str(pids.get(name, "down")), url, in_registry.get(url, "")] for name, url in addresses.items()],
    )
    print(f"Issuer: {found['issuer']}\nData: {system.folder.path}")


def logs(
    name: Annotated[str | None, typer.Argument(help="A process such as client/tea, or a configuration.")] = None,
    lines: Annotated[
        int, typer.Option("--lines", "-n", min=0, max=100_000, help="How many lines to print from each log.")
    ] = 50,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Keep printing new lines.")] = False,
    data_dir: DataDir = None,
    project: ProjectFile = None,
) -> None:
    """Print the end of the logs."""
    folder = chosen_system(data_dir, project).folder.logs
    every = {path.stem.replace(".", "/"): path for path in sorted(folder.glob("*.log"))}
    chosen = {process: path for process, path in every.items() if name in (None, process, *process.split("/"))}
    if not chosen:
        raise TeapotError(
            f"There is no log {name!r}. There are: {', '.join(every)}." if every else f"{folder} is empty."
        )
    positions: dict[str, int] = {}
    while True:
        for process, path in chosen.items():
            with suppress(FileNotFoundError), path.open("rb") as log:  # it is away for a moment when it is rotated
                position = positions.get(process, 0)
                log.seek(position if position <= path.stat().st_size else 0)
                for line in log if process in positions else deque(log, maxlen=lines):
                    print(f"{process} | " * (len(chosen) > 1) + line.decode(errors="replace").rstrip(), flush=True)
                positions[process] = log.tell()
        if not follow:
            return
        time.sleep(0.3)


def token(
    user: Annotated[str, typer.Argument(help="A demo account, or one of the project's.")],
    data_dir: DataDir = None,
    compose: Compose = None,
    project: ProjectFile = None,
) -> None:
    """Sign an account in with the authorization code flow, and print its access token."""
    try:
        if compose:
            from teapot_cli.measuring.project import running

            with running(compose) as containers:
                tokens = containers.sign_in(user, DEMO_PASSWORD)
        else:
            tokens = running_system(data_dir, project).sign_in(user, DEMO_PASSWORD)
    except SignInError as error:
        raise TeapotError(str(error)) from None
    except httpx.TransportError as error:
        logs = "docker compose logs keycloak" if compose else "teapot logs keycloak"
        raise TeapotError(f"Keycloak does not answer ({error}). `{logs}` may say why.") from None
    print(tokens.access_token)


def chosen_system(data_dir: Path | None, project: Path | None = None) -> System:
    """Without `project`: the running one of this folder, the running kitchen, or else the one project that runs."""
    asked = System(data_dir, say=_say, project=project)
    started = [System(folder.path, say=_say) for folder in folders_in(asked.folder)]
    if project or all(each.folder.path == asked.folder.path for each in started):
        return asked
    files = {each: Path(known["file"]) for each in started if each.running and (known := each.site.state.project)}
    here = [each for each, file in files.items() if Path.cwd().is_relative_to(file.parent)]
    if len(running := here or ([asked] if asked.running else list(files))) > 1:
        choices = ", ".join(str(files[each]) for each in running)
        raise TeapotError(f"Several projects are running. Name one with --project: {choices}.")
    return (running or started)[0]


def running_system(data_dir: Path | None, project: Path | None = None) -> System:
    """For the commands that also take --compose."""
    if not (system := chosen_system(data_dir, project)).running:
        if project:
            raise TeapotError(f"{project} is not running. `teapot up --project {project}` starts it.")
        raise TeapotError(
            f"Teapot is not running from {system.folder.path}. `teapot up` starts it. "
            "For one in containers, add --compose teapot."
        )
    return system


def restart(
    names: Annotated[list[str], typer.Argument(help="Processes such as client/tea, configurations, or `realm`.")],
    data_dir: DataDir = None,
    project: ProjectFile = None,
) -> None:
    """Restart a process; restart a configuration from its file; or apply the realm files again."""
    system = chosen_system(data_dir, project)
    stacks, names = system.stacks, [name_of(name) if name.endswith(".toml") else name for name in names]
    system.restart(*(name for name in names if name != "realm" and name not in stacks))
    if "realm" in names:
        system.apply_realm()
    if {"realm", *stacks} & {*names}:
        system.reload(*names)


def gateway(
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="The gateway's TOML file.")] = None,
    check: Annotated[bool, typer.Option("--check", help="Check the file, and do not start the gateway.")] = False,
    more: Annotated[
        list[str] | None, typer.Argument(metavar="[ARGUMENT]...", help="Further arguments for `teapot-gateway`.")
    ] = None,
) -> None:
    """Run the gateway alone, in front of your own services."""
    arguments = [*[f"--config={config}"] * bool(config), *["--check"] * check, *(more or ())]
    os.execv(sys.executable, [sys.executable, "-P", "-m", "teapot_gateway", *arguments])  # noqa: S606
