"""`teapot-policy convert` and `optimise`, and the side of `check` and `decide` that reads XACML."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer

from teapot_policy._commands.inputs import content_of, read_attributes, read_rules, reported
from teapot_policy._user_error import TeapotError

if TYPE_CHECKING:
    from teapot_policy import Engine, Request
    from teapot_policy.xacml import Policy

Out = Annotated[Path | None, typer.Option("--out", "-o", help="Write this file instead of printing.")]


class Format(StrEnum):
    XACML = "xacml"
    RESTACL = "restacl"


def convert(
    files: Annotated[list[Path], typer.Argument(help="Rule files and RestACL's JSON, or XACML policies.")],
    to: Annotated[Format, typer.Option(case_sensitive=False, help="The format to convert to.")],
    out: Out = None,
    host: Annotated[str, typer.Option(help="The scheme and host for a RestACL domain that names none.")] = "",
    closed_world: Annotated[
        bool,
        typer.Option("--closed-world", help="To XACML: let a path template match only the resources that are listed."),
    ] = False,
    resource: Annotated[list[str] | None, typer.Option(help="From XACML: a path or template to cover.")] = None,
    method: Annotated[
        list[str] | None, typer.Option(help="From XACML: a method to cover, besides the standard HTTP methods.")
    ] = None,
    lists: Annotated[
        list[str] | None,
        typer.Option("--list", help="From XACML: an attribute with several values, such as subject.role."),
    ] = None,
) -> None:
    """Print the policies as XACML 3.0 or as RestACL's JSON. Fails if that format cannot express them."""
    from teapot_policy import Engine, xacml

    with reported():
        if not among(files):
            rules = read_rules(files, host)
            engine = Engine(*rules, closed_world=closed_world)
            text = _xml(xacml.to_xacml(engine)) if to is Format.XACML else xacml.write_restacl(*rules)
        elif to is Format.XACML:
            text = _xml(_policy(files))
        else:
            converted = xacml.to_rules(_policy(files), resource or (), method or (), lists or ())
            text = xacml.write_restacl(converted)
            typer.echo("note: other resources and methods are Undetermined; --resource and --method add some", err=True)
    _emit(text, out, files)


def optimise(
    files: Annotated[list[Path], typer.Argument(help="XACML policies; other formats are converted first.")],
    out: Out = None,
    rewrites: Annotated[
        bool,
        typer.Option(
            help="Split targets, move shared tests up to the parent, and use first-applicable where it decides "
            "the same."
        ),
    ] = True,
    intervals: Annotated[
        bool, typer.Option(help="Group sibling policies into ranges (intervals) of their addresses.")
    ] = True,
    fan_out: Annotated[int, typer.Option(min=2, help="How many children an interval may have.")] = 10,
    single: Annotated[
        list[str] | None, typer.Option(help="An attribute that never has two values, such as resource.resource-id.")
    ] = None,
) -> None:
    """Print XACML that makes the same decisions with fewer comparisons."""
    from teapot_policy import Engine, xacml

    with reported():
        policy = _policy(files) if among(files) else xacml.to_xacml(Engine(*read_rules(files, "")))
        text = _xml(
            xacml.optimise(policy, rewrites=rewrites, fan_out=fan_out if intervals else None, single=single or ())
        )
    _emit(text, out, files)


def among(files: list[Path]) -> bool:
    """Whether any of the files is XML."""
    return any(map(_is_xml, files))


def check(files: list[Path]) -> None:
    from teapot_policy import xacml

    with reported():
        nodes = list(xacml.nodes_of(_policy(files)))
    rules = sum(isinstance(node, xacml.Rule) for node in nodes)
    obligations = sum(each.obligatory for node in nodes for each in node.directives)
    typer.echo(f"OK: XACML policies and sets {len(nodes) - rules}, rules {rules}, obligations {obligations}")


def decide(
    files: list[Path],
    request: Path | None,
    method: str,
    uri: str | None,
    pairs: list[str],
    *,
    explain: bool,
    as_filter: bool,
) -> NoReturn:
    from teapot_policy import Request, read_request, xacml

    if as_filter:
        raise typer.BadParameter("XACML makes no filters; only rule files do")
    attributes = read_attributes(pairs, set())
    with reported():
        policy = _policy(files)
        if request and _is_xml(request):
            question = xacml.read_request(_xml_content(request), str(request))
        else:
            given = (
                read_request(_xml_content(request), str(request)) if request else Request(method, uri or "", attributes)
            )
            question = xacml.to_xacml_request(given, policy)
    result = xacml.evaluate(policy, question)
    shown: dict[str, Any] = {"decision": result.decision.value}
    shown |= {name: found for name in ("obligations", "advice") if (found := getattr(result, name))}
    if explain:
        shown |= {"xacml": result.outcome, "policy": result.rule, "missing": result.missing, "error": result.error}
        shown |= {"comparisons": result.comparisons}
    typer.echo(json.dumps(shown))
    if result.obligations:  # for a script that reads only the exit code
        names = ", ".join(json.dumps(each["id"]) for each in result.obligations)
        typer.echo(f"note: this {result.outcome} comes with obligations that the caller must fulfil: {names}", err=True)
    raise typer.Exit(0 if result.decision else 3)


def request_for(engine: Engine, path: Path) -> Request:
    """A XACML request, for rule files and RestACL."""
    from teapot_policy import xacml

    return xacml.to_rest_request(xacml.read_request(_xml_content(path), str(path)), engine)


def _is_xml(path: Path) -> bool:
    if path.suffix.lower() in (".xml", ".xacml"):
        return True
    # A pipe can be read only once, so it is not sniffed.
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return bool(re.match(rb"[\s\0\xef\xbb\xbf\xfe\xff]*+<", file.read(4096)))
    return False


def _xml_content(path: Path) -> bytes:
    from teapot_policy.xacml import MAX_XML_BYTES

    return content_of(path, MAX_XML_BYTES)


def _policy(files: list[Path]) -> Policy:
    from teapot_policy import xacml

    contents = {str(path): _xml_content(path) for path in files}
    if other := next((path for path in files if not _is_xml(path)), None):
        raise TeapotError(f"{other}: XACML cannot be mixed with other formats; convert one of them first")
    return xacml.read_policy(contents)


def _xml(policy: Policy) -> str:
    """Read back, so that what comes out is within the limits of what goes in."""
    from teapot_policy import xacml

    text = xacml.write_policy(policy)
    xacml.read_policy({"<the result>": text})
    return text


def _emit(text: str, out: Path | None, sources: list[Path]) -> None:
    if out is None:
        typer.echo(text, nl=False)
    elif out.resolve() in [path.resolve() for path in sources]:
        raise TeapotError(f"{out} is one of the files to read; give --out another name")
    else:
        try:
            out.write_text(text, "utf-8")
        except OSError as error:
            raise TeapotError(f"{out}: {error.strerror}") from None
