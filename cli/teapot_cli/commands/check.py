"""`teapot check`: the security tests. Every address comes from the data folder, or from the Compose project."""

import json
import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from urllib.parse import quote, urlsplit

import httpx
import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

from teapot_cli._project import read_project
from teapot_cli.commands.output import interrupt_on_termination, output_folder, say
from teapot_cli.commands.running import Compose, DataDir, ProjectFile, running_system
from teapot_cli.configuration import configuration, read_toml
from teapot_cli.errors import TeapotError
from teapot_cli.launcher.processes import clean_environment
from teapot_cli.launcher.readiness import READY_SECONDS
from teapot_cli.system import System
from teapot_loadtest.keycloak import KeycloakError
from teapot_loadtest.signin import PAGE_CLIENT
from teapot_runtime.files import read_secret

if TYPE_CHECKING:
    from teapot_loadtest.defences import Target

_CELLS = {"refused": ("{}", "green"), "open": ("open {}", "yellow"), "failed": ("FAILED {}", "bold red")}


def check(
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[CONFIG]...", help="The configurations to test. Default: all that are running."),
    ] = None,
    out: Annotated[Path, typer.Option(help="The folder for check.json, and a project's junit.xml.")] = Path("results"),
    quick: Annotated[
        bool, typer.Option("--quick", help="Skip the slow tests, such as waiting for a token to expire.")
    ] = False,
    data_dir: DataDir = None,
    compose: Compose = None,
    project: ProjectFile = None,
    writes: Annotated[
        bool, typer.Option("--writes", help="Also try a project's unlisted operations that could change data.")
    ] = False,
) -> None:
    """Run the security tests on the running configurations. Fails if a secured one accepts a bad request."""
    if compose and project:
        raise TeapotError("--project and --compose exclude each other.")
    if not compose and not (system := running_system(data_dir, project)).project.demo:
        _check_project(system, names, out, quick=quick, writes=writes)
        return
    if writes:
        raise TeapotError("--writes goes only with --project.")
    with ExitStack() as stack:
        if compose:
            from teapot_cli.measuring import compose_check
            from teapot_cli.measuring.project import running

            found = stack.enter_context(running(compose))
            names = _choose(found.configurations, names, "make compose-up")
            run = partial(compose_check.check, found, names, quick=quick)
        else:
            names = _running(system, names)
            run = partial(check_system, system, names, quick=quick)
        file = output_folder(out) / "check.json"
        interrupt_on_termination()
        say(f"Checking {', '.join(names)}")
        with _needing_keycloak():
            results = run()
    file.write_text(json.dumps(results, indent=1, ensure_ascii=False), encoding="utf-8")
    _show(results)
    say(f"Wrote {file}")
    if not results["passed"]:
        raise typer.Exit(1)


def _check_project(system: System, names: list[str] | None, out: Path, *, quick: bool, writes: bool) -> None:
    from teapot_cli.measuring import _own_check
    from teapot_loadtest._project import junit

    if not (secured := [name for name in _running(system, names) if system.mode(name) != "none"]):
        raise TeapotError("The configuration none has no security to test. Start another, such as client.")
    project, out = read_project(system.project.file), output_folder(out)
    files = out / "check.json", out / "junit.xml"
    for file in files:
        file.unlink(missing_ok=True)  # if this run stops, CI must not read the last one's
    interrupt_on_termination()
    say(f"Checking {project.name} in {', '.join(secured)}")
    with _needing_keycloak():
        results = _own_check.run(system, project, secured, quick=quick, writes=writes)
    files[0].write_text(json.dumps(results, indent=1), encoding="utf-8")
    files[1].write_bytes(junit.document(results))
    _own_check.show(results)
    say(f"Wrote {files[0]} and {files[1]}")
    if not results["passed"]:
        raise typer.Exit(1)


def check_system(system: System, names: Sequence[str] | None = None, *, quick: bool = False) -> dict[str, Any]:
    """The content of check.json."""
    from teapot_loadtest import defences

    names, page = _running(system, names), defences.Client(PAGE_CLIENT, system.redirect_uri)
    with _needing_keycloak(), ExitStack() as stack:
        admin = stack.enter_context(system.admin())
        targets = [_target(system, name, stack) for name in names]
        return defences.run(targets, admin, page, ca_file=system.ca_file, quick=quick)


@contextmanager
def _needing_keycloak() -> Iterator[None]:
    try:
        yield
    except (KeycloakError, httpx.HTTPError) as error:
        raise TeapotError(f"Keycloak's admin API is needed for throw-away users and clients: {error}") from None


def _running(system: System, names: Sequence[str] | None) -> list[str]:
    return _choose(list(system.status()["stacks"]), names, "teapot up")


def _choose(running: list[str], names: Sequence[str] | None, starter: str) -> list[str]:
    if not running:
        raise TeapotError(f"No configuration is running. `{starter}` starts them.")
    if absent := [name for name in names or () if name not in running]:
        raise TeapotError(f"{absent[0]!r} is not running. Choose from: {', '.join(running)}.")
    return list(dict.fromkeys(names or running))


def _target(system: System, name: str, stack: ExitStack) -> "Target":
    from teapot_loadtest.defences import Client, Target, Trade

    def secret(table: dict[str, Any], key: str) -> str | None:
        return read_secret(Path(table[key])) if key in table else None

    promised = configuration(system.stacks[name].configuration, system.stacks[name].services_of)
    settings, mode = read_toml(system.folder.run / name / "gateway.toml"), system.mode(name)
    gateways, client, trade = system.urls(name), None, None
    if table := settings.get("client"):
        client = Client(
            table["id"],
            gateways[0] + ("/auth/callback" if mode == "client" else "/signed-in"),
            table.get("pushed_requests", False),
            secret(table, "private_key_file"),
            secret(table, "secret_file"),
        )
    if table := settings.get("token_exchange") or settings.get("trade"):
        trade = Trade(table["url"], read_secret(Path(table["secret_file"])))
        if len(gateways) == 1:
            gateways = [*gateways, stack.enter_context(_second_gateway(system, name))]
    return Target(
        name,
        mode,
        tuple(gateways),
        system.url(name, "tea"),
        system.url(name, "milk"),
        client,
        trade,
        has_books="books" in promised.features,
        hears_logouts=name == promised.name,
        valkey_of_tea=None if system.site.state.own.valkey else _valkey_url(system.process(f"{name}/tea").environment),
        relays_proofs=mode == "resource-server" and settings.get("dpop", "off") != "off",
        introspects=promised.services.get("access") == "introspection",
        exchanges="exchange_for" in promised.each_route,
    )


def _valkey_url(variables: dict[str, str]) -> str | None:
    if "TEAPOT_VALKEY__PASSWORD_FILE" not in variables:
        return None
    url, password = (
        urlsplit(variables["TEAPOT_VALKEY__URL"]),
        read_secret(Path(variables["TEAPOT_VALKEY__PASSWORD_FILE"])),
    )
    return url._replace(netloc=f"{url.username or ''}:{quote(password, safe='')}@{url.hostname}:{url.port}").geturl()


@contextmanager
def _second_gateway(system: System, name: str) -> Iterator[str]:
    """A replica for the length of the check: some security tests matter only between two."""
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        port, metrics_port = first.getsockname()[1], second.getsockname()[1]
    model, url = system.process(f"{name}/gateway"), system.site.public_url(port)
    own = {"TEAPOT_GATEWAY_LISTEN": f"127.0.0.1:{port}", "TEAPOT_GATEWAY_METRICS_LISTEN": f"127.0.0.1:{metrics_port}"}
    environment, log_file = clean_environment() | model.environment | own, system.folder.logs / "check-gateway.log"
    with (
        log_file.open("wb") as log,
        subprocess.Popen(model.command, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log) as replica,
        system.http() as http,
    ):
        try:
            deadline = time.monotonic() + READY_SECONDS
            while not _is_ready(http, url):
                if replica.poll() is not None or time.monotonic() > deadline:
                    raise TeapotError(f"A second gateway for {name} did not start. {log_file} says why.")
                time.sleep(0.1)
            yield url
        finally:
            replica.kill()


def _is_ready(http: httpx.Client, url: str) -> bool:
    with suppress(httpx.TransportError):
        return http.get(f"{url}/readyz").is_success
    return False


def _show(results: dict[str, Any]) -> None:
    console, names = Console(markup=False, highlight=False), results["configurations"]
    if not console.is_terminal:
        console.width = 200

    def table(*head: str) -> Table:
        made = Table()
        for title in head:
            made.add_column(title, overflow="fold")
        return made

    def cell(result: dict[str, Any]) -> Text:
        pattern, style = _CELLS.get(result["outcome"], ("-", "dim"))
        return Text(pattern.format(result["seen"]), style)

    cases, group = table("bad request", "specification", *names), None
    for case in results["cases"]:
        if any(result["outcome"] != "not-applicable" for result in case["results"].values()):
            if group != (group := case["group"]):
                cases.add_section()
                cases.add_row(Text(group, "bold"))
            cases.add_row(case["title"], case["reference"], *(cell(case["results"][name]) for name in names))
    cases.caption = (
        "A number is the status of the refusal. open: accepted, as expected without security. -: does not apply."
    )
    tradeoffs = table("trade-off", *names)
    for tradeoff in results["tradeoffs"]:
        tradeoffs.add_row(tradeoff["title"], *(tradeoff["results"][name]["answer"] for name in names))
    console.print(cases, tradeoffs)

    for case in results["cases"]:
        for name, result in case["results"].items():
            if result["detail"]:
                style = "red" if result["outcome"] == "failed" else None
                console.print(f"{name}: {case['title']}: {result['detail']}", style=style, soft_wrap=True)
    for tradeoff in results["tradeoffs"]:
        for name, finding in tradeoff["results"].items():
            if finding["answer"] == "not measured":
                console.print(f"{name}: {tradeoff['title']} {finding['detail']}", style="yellow", soft_wrap=True)
    for name, counts in results["summary"].items():
        console.print(f"{name}: {counts['refused']} refused, {counts['open']} open, {counts['failed']} failed")
