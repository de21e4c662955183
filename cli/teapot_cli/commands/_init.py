"""`teapot init`."""

import os
import shlex
import tomllib
from pathlib import Path
from typing import Annotated

import typer
from pydantic import ValidationError

from teapot_cli import _toml
from teapot_cli._project import Project
from teapot_cli.commands.output import write_new_files
from teapot_cli.errors import TeapotError


def init(
    command: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[-- COMMAND...]",
            help="The command that starts your service. Without it, a small example service is written.",
        ),
    ] = None,
    openapi: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The service's OpenAPI 3 document, as JSON or YAML.")
    ] = None,
    project: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path("teapot.toml"),
) -> None:
    """Write a first project file for your own service."""
    from teapot_cli import _first_project as first
    from teapot_loadtest._project import openapi as documents

    file = project.expanduser()
    folder, document, relative = file.absolute().parent.resolve(), None, ""
    if openapi:
        if openapi.parts[:1] in (("http:",), ("https:",)):
            raise TeapotError("--openapi takes a file, and fetches nothing. Save the document first.")
        try:
            document = documents.read(openapi := openapi.expanduser())
        except documents.DocumentError as error:
            raise TeapotError(str(error)) from None
        relative = os.path.relpath(openapi.resolve(), folder)  # one that begins with / would be a path at the service
    name = first.name_from(document.title if document else "") or first.name_from(folder.name) or "project"
    text = first.text(name, command or (), document, relative)
    try:
        Project.model_validate(tomllib.loads(text) | {"file": folder / file.name})
    except ValidationError as error:
        raise _toml.mistakes(f"{file} is not written", error, ()) from None
    except tomllib.TOMLDecodeError:
        raise TeapotError(f"{file} is not written: the command or the document's name is not UTF-8.") from None

    files = {file: text} | ({} if command else {file.with_name(first.STAND_IN_FILE): first.STAND_IN})
    write_new_files(files, "Teapot overwrites nothing: move it away, or give --project a file in another folder.")
    print(f"Wrote {' and '.join(map(str, files))}.")
    if not command:
        print(f"{first.STAND_IN_FILE} stands in for your service, until `command` in {file} names yours.")
    print(f"Next: teapot up --project {shlex.quote(str(file))}")
