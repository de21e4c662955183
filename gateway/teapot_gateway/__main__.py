"""The command `teapot-gateway`, which `teapot gateway` and `python -m teapot_gateway` run too."""

import argparse
import sys
from pathlib import Path

from teapot_gateway import SettingsError, probe, serving
from teapot_gateway._schema import schema_text
from teapot_gateway.probe.token_input import read_token
from teapot_gateway.session import _commands
from teapot_runtime import __version__


def main() -> None:
    parser = argparse.ArgumentParser(prog="teapot-gateway", description="An OpenID Connect gateway.")
    parser.add_argument("--config", type=Path, metavar="FILE", help="the settings file (TOML)")
    parser.add_argument("--check", action="store_true", help="check the settings and the files they name, then exit")
    parser.add_argument(
        "--probe",
        action="store_true",
        help="test the connections to the provider, the store and each upstream, then exit",
    )
    parser.add_argument(
        "--token",
        metavar="-",
        help="like --probe, and also explain why the token on standard input is accepted or refused",
    )
    parser.add_argument("--schema", action="store_true", help="print a JSON Schema of the settings file, then exit")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    _commands.add_to(parser)
    arguments = parser.parse_args()
    if arguments.command and (arguments.check or arguments.probe or arguments.token or arguments.schema):
        parser.error("sessions cannot be used with --check, --probe, --token or --schema")
    if arguments.schema:
        print(schema_text())
        return
    if arguments.config is None:
        parser.error("the following arguments are required: --config")
    if arguments.token not in (None, "-"):
        parser.error("--token takes only -, for standard input: an argument shows in ps and in the shell's history")
    try:
        if arguments.command:
            _commands.run(arguments)
        elif arguments.probe or arguments.token:
            settings, _ = serving.prepare(arguments.config)
            if not probe.run(settings, _token() if arguments.token else None):
                raise SystemExit(1)
        elif arguments.check:
            settings, _ = serving.prepare(arguments.config)
            print(f"{arguments.config}: mode {settings.mode}, {len(settings.routes)} routes, no mistakes")
        else:
            serving.serve(arguments.config)
    except SettingsError as error:
        raise SystemExit(str(error)) from None


def _token() -> str:
    if sys.stdin is None:
        raise SystemExit("--token: standard input is closed")
    if sys.stdin.isatty():
        print("Paste the token, then press Enter and Ctrl-D. Pipe a long one: terminals cut lines.", file=sys.stderr)
    try:
        return read_token(sys.stdin.buffer)
    except ValueError as error:
        raise SystemExit(f"--token: {error}") from None


if __name__ == "__main__":
    main()
