"""`teapot-policy serve`: the engine as a policy decision point for any language."""

from pathlib import Path
from typing import Annotated

import typer

from teapot_policy._user_error import TeapotError


def serve(
    files: Annotated[list[Path], typer.Argument(help="Rule files, or RestACL's domain and policy JSON.")],
    names: Annotated[
        Path | None, typer.Option(help="A file that maps AuthZEN's resource types and actions to methods and paths.")
    ] = None,
    subjects: Annotated[
        Path | None, typer.Option(help="A JSON file with each subject's attributes, by its id.")
    ] = None,
    listen: Annotated[
        str, typer.Option(help="The host and port. Any host but loopback needs --key-file or --issuer.")
    ] = "127.0.0.1:8099",
    public_url: Annotated[
        str | None, typer.Option(help="The URL that callers use, if the server is behind a proxy.")
    ] = None,
    key_file: Annotated[
        Path | None, typer.Option(help="Callers must send the secret in this file as a bearer token.")
    ] = None,
    issuer: Annotated[str | None, typer.Option(help="Callers must send an access token of this issuer.")] = None,
    audience: Annotated[str | None, typer.Option(help="The audience that their tokens must name.")] = None,
    role: Annotated[
        list[str] | None, typer.Option(help="A role, as NAMESPACE:ROLE. A caller needs one of the roles given.")
    ] = None,
    tls_certificate_file: Annotated[Path | None, typer.Option(help="Serve HTTPS with this PEM certificate.")] = None,
    tls_key_file: Annotated[
        Path | None, typer.Option(help="The certificate's private key, if it is in another file.")
    ] = None,
    strict: Annotated[bool, typer.Option(help="Refuse files that have likely mistakes, or only warn of them.")] = True,
    host: Annotated[str, typer.Option(help="The scheme and host for a RestACL domain that names none.")] = "",
    closed_world: Annotated[
        bool, typer.Option("--closed-world", help="Let a path template match only the resources that are listed.")
    ] = False,
) -> None:
    """Answer OpenID AuthZEN and RestACL requests over HTTP, and reload the files when they change."""
    try:
        from teapot_policy._server import decisions, start
    except ModuleNotFoundError as error:
        advice = "install teapot-policy with its extra [server], as in: pip install './libs/policy[server]'"
        raise TeapotError(f"The server needs {error.name}, which is missing: {advice}") from None
    except ImportError as error:
        raise TeapotError(str(error)) from None

    admit = start.authentication(key_file, issuer, audience, role or [])
    sources = decisions.Sources(files, names, subjects, host, closed_world, strict)
    start.serve(sources, admit, listen, public_url, tls_certificate_file, tls_key_file)
