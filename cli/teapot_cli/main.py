"""The `teapot` command."""

import sys
from typing import Annotated

import typer

from teapot_cli.commands import _export, _init, bench, check, faults, peers, running
from teapot_cli.errors import TeapotError
from teapot_policy._commands import policy
from teapot_runtime import __version__

app = typer.Typer(
    help="Run, test and compare ways to secure microservices with OAuth 2 and OpenID Connect.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"teapot {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


for command in (
    _init.init,
    running.up,
    running.down,
    running.status,
    running.logs,
    running.token,
    running.restart,
):
    app.command()(command)
app.command(context_settings={"ignore_unknown_options": True})(running.gateway)
for tool in (bench.bench, check.check, _export.export, faults.faults, peers.peers):
    app.command()(tool)
app.add_typer(policy.app, name="policy")


def main() -> None:
    try:
        app()
    except TeapotError as error:
        sys.exit(str(error))
