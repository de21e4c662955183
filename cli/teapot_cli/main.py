"""The `teapot` command."""

import sys

import typer

from teapot_cli.commands import bench, check, faults, peers, policy, running
from teapot_cli.errors import TeapotError

app = typer.Typer(
    help="OAuth 2 and OpenID Connect on microservices: each place for security, running side by side.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    running.up,
    running.down,
    running.status,
    running.logs,
    running.token,
    running.restart,
    running.gateway,
):
    app.command()(command)
for tool in (bench.bench, check.check, faults.faults, peers.peers):
    app.command()(tool)
app.add_typer(policy.app, name="policy")


def main() -> None:
    try:
        app()
    except TeapotError as error:
        sys.exit(str(error))
