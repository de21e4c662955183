"""`teapot peers`: our gateway's speed beside that of other gateways."""

import json
from contextlib import ExitStack
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import httpx
import typer

from teapot_cli.commands.output import interrupt_on_termination, output_folder, say
from teapot_cli.commands.running import DataDir
from teapot_cli.errors import TeapotError
from teapot_cli.launcher.folder import cache_folder
from teapot_cli.programs import valkey
from teapot_cli.programs.opa_and_envoy import ensure_envoy
from teapot_cli.system import System
from teapot_loadtest.keycloak import KeycloakError
from teapot_loadtest.signin import SignInError


def peers(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[PEER]...",
            help="The gateways to compare with: oauth2-proxy, mod_auth_openidc, spring, envoy or haproxy. "
            "Default: all.",
        ),
    ] = None,
    out: Annotated[Path, typer.Option(help="The folder for peers.json and peers.md.")] = Path("results"),
    users: Annotated[
        int, typer.Option(min=1, max=5000, help="How many users send requests. A single user is measured too.")
    ] = 1000,
    rounds: Annotated[int, typer.Option(min=1, max=100, help="How many times each gateway is measured.")] = 9,
    seconds: Annotated[int, typer.Option(min=1, max=60, help="How long each gateway is under load in a round.")] = 1,
    jvm_warm_up: Annotated[
        int, typer.Option(min=0, max=3600, help="The longest warm-up for Spring's JVM, in seconds.")
    ] = 900,
    soak: Annotated[
        int,
        typer.Option(
            min=0, help="How many requests to send while watching the memory of Teapot's gateway. 0 skips this."
        ),
    ] = 1_000_000,
    stored_logins: Annotated[
        int,
        typer.Option(
            min=0,
            max=1_000_000,
            help="How many sessions (5 kB each) to store for the test with a full store. 0 skips it.",
        ),
    ] = 100_000,
    data_dir: DataDir = None,
    only_workloads: Annotated[
        bool, typer.Option("--only-workloads", help="Measure only the four workloads with bearer tokens.")
    ] = False,
) -> None:
    """Compare the speed of Teapot's gateway with that of others, each on one core. Fails if any request fails."""
    from teapot_loadtest import peers as comparison
    from teapot_loadtest.bench.machine import describe
    from teapot_loadtest.peers.tools import haproxy

    chosen = tuple(dict.fromkeys(names or comparison.PEERS))
    if not names:
        try:
            haproxy()
        except comparison.PeerError as error:
            say(f"Leaving HAProxy out: {error}")
            chosen = tuple(name for name in chosen if name != "haproxy")
    plan = comparison.Plan(chosen, users, rounds, seconds, jvm_warm_up, soak, stored_logins, only_workloads)
    out, system = output_folder(out), System(data_dir, say=say)
    interrupt_on_termination()
    try:
        with ExitStack() as stack:
            programs = comparison.prepare(plan, cache_folder() / "peers", valkey().path, lambda: ensure_envoy(say), say)
            if not system.running:
                system.up([])
                stack.callback(system.down)
            if system.ca_file:
                raise TeapotError("The peers run without TLS. Stop the system, or start it without --tls.")
            started, machine = datetime.now(UTC).isoformat(timespec="seconds"), describe()["processor"]
            results = comparison.Results(plan, started, machine, {name: t.version for name, t in programs.items()})
            try:
                comparison.measure(results, programs, stack.enter_context(system.admin()), say)
            finally:
                if results.measured:
                    verdicts = [asdict(target) for target in comparison.targets(results)]
                    (out / "peers.json").write_text(json.dumps(asdict(results) | {"targets": verdicts}, indent=1))
                    (out / "peers.md").write_text(table := comparison.markdown(results), encoding="utf-8")
                    print(table)
    except (comparison.PeerError, KeycloakError, SignInError, httpx.HTTPError) as error:
        raise TeapotError(str(error)) from None
    if failing := {str(series.entry) for series in results.measured if series.failed}:
        raise TeapotError(f"Requests failed at {', '.join(sorted(failing))}, so those figures do not count.")
