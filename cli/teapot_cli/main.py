"""The `teapot` command."""

import importlib
import sys

import typer

from teapot_cli.commands import running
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
for name in ("bench", "check", "faults", "peers", "policy"):
    try:
        module = importlib.import_module(f"teapot_cli.commands.{name}")
    except Exception:
        continue
    if name == "policy":
        app.add_typer(module.app, name="policy")
    else:
        app.command()(getattr(module, name))


def main() -> None:
    try:
        app()
    except TeapotError as error:
        sys.exit(str(error))
