"""`teapot policy`: work on policy files without a running system."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from teapot_cli.errors import TeapotError

if TYPE_CHECKING:
    from teapot_policy import Request, Rules

app = typer.Typer(help="Check policy files, try a request on them, or turn them into Rego.", no_args_is_help=True)

Files = Annotated[list[Path], typer.Argument(help="Sentence files, or RestACL's domain and policy JSON.")]
Host = Annotated[str, typer.Option(help="The scheme and host for a RestACL domain that names none.")]
ClosedWorld = Annotated[bool, typer.Option("--closed-world", help="A template covers only listed resources.")]


@app.command()
def check(files: Files, host: Host = "") -> None:
    """Find mistakes, requirements without a policy and policies without a requirement. Exits with 1 for any."""
    from teapot_policy import Engine, find_gaps

    with _reported():
        rules = _read(files, host)
        Engine(*rules)
    policies = [policy for each in rules for policy in each.policies]
    requirements = sum(len(each.requirements) for each in rules)
    gaps = list(find_gaps(*rules))
    # Someone who keeps no requirements at all is told so, but has made no mistake.
    untraced = sum(policy.priority is None and policy.requirement is None for policy in policies)
    failed = len(gaps) > (0 if requirements else untraced)
    for gap in gaps:
        typer.echo(f"{gap.position}: {'' if failed else 'note: '}{gap.detail}", err=True)
    if failed:
        raise typer.Exit(1)
    resources = len({resource.uri for each in rules for resource in each.resources})
    typer.echo(f"OK: policies {len(policies)}, requirements {requirements}, resources {resources}")


@app.command()
def decide(
    files: Files,
    method: Annotated[str, typer.Option("--method", "-X")] = "GET",
    uri: Annotated[str | None, typer.Option("--uri", "--path", help="Such as /recipes/7.")] = None,
    attribute: Annotated[
        list[str] | None, typer.Option("--attribute", "-a", help="CATEGORY.NAME=VALUE; the value is JSON or text.")
    ] = None,
    request: Annotated[Path | None, typer.Option(help="A RestACL request, in place of the options above.")] = None,
    explain: Annotated[bool, typer.Option("--explain", help="Add which policy decided and what was missing.")] = False,
    as_filter: Annotated[bool, typer.Option("--filter", help="Print a list's MongoDB query instead.")] = False,
    host: Host = "",
    closed_world: ClosedWorld = False,
) -> None:
    """Print the decision as JSON. Exits with 0 for Permit, 3 for Deny or Undetermined, 1 for a bad file."""
    from teapot_policy import Address, Engine, Request, read_request

    if (request is None) == (uri is None) or (request and attribute):
        raise typer.BadParameter("give either --uri, with any attributes, or --request")
    with _reported():
        engine = Engine(*_read(files, host), closed_world=closed_world)
        question: Request
        if request:
            question = read_request(_content(request), str(request))
        else:
            question = Request(method, Address.parse(uri or ""), _attributes(attribute or []))
    result: dict[str, Any]
    if as_filter:
        result = {"filter": engine.filter(question)}
        permitted = result["filter"] is not None
    else:
        explanation = engine.explain(question)
        result, permitted = {"decision": explanation.decision.value}, bool(explanation)
        if explain:
            result |= {name: getattr(explanation, name) for name in ("policy", "passed_over", "missing", "error")}
    typer.echo(json.dumps(result))
    raise typer.Exit(0 if permitted else 3)


@app.command()
def rego(
    files: Files,
    package: Annotated[str, typer.Option(help="The module's package.")] = "teapot.policy",
    host: Host = "",
    closed_world: ClosedWorld = False,
) -> None:
    """Print the policies as a Rego v1 module for Open Policy Agent."""
    from teapot_policy import Engine, to_rego

    with _reported():
        typer.echo(to_rego(Engine(*_read(files, host), closed_world=closed_world), package), nl=False)


@contextmanager
def _reported() -> Iterator[None]:
    from teapot_policy import PolicyError

    try:
        yield
    except PolicyError as error:
        raise TeapotError(str(error)) from None


def _content(path: Path) -> bytes:
    from teapot_policy import MAX_JSON_BYTES

    try:
        with path.open("rb") as file:
            return file.read(MAX_JSON_BYTES + 1)
    except OSError as error:
        raise TeapotError(f"{path}: {error.strerror}") from None


def _read(files: list[Path], host: str) -> list[Rules]:
    from teapot_policy import read_restacl, read_sentences

    rules = []
    for path in files:
        content = _content(path)
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"{\\rtf")):
            raise TeapotError(f"{path}:1:1: expected plain text, found a word processor's document: save it as text")
        # Past any byte order mark and the zero bytes of UTF-16.
        is_json = path.suffix.lower() == ".json" or re.match(rb"[\s\0\xef\xbb\xbf\xfe\xff]*+[{\[]", content)
        rules.append(read_restacl(content, str(path), host=host) if is_json else read_sentences(content, str(path)))
    return rules


def _attributes(pairs: list[str]) -> dict[str, dict[str, Any]]:
    attributes: dict[str, dict[str, Any]] = {}
    for pair in pairs:
        if not (match := re.fullmatch(r"([^.=]+)\.([^=]+)=(.*)", pair, re.DOTALL)):
            raise typer.BadParameter(f"expected CATEGORY.NAME=VALUE, such as subject.team=Cellar, found {pair!r}")
        category, name, text = match.groups()
        try:
            value = json.loads(text)
        except (ValueError, RecursionError):
            # A list as a sentence writes it, or as it arrives when the shell has eaten the quotes.
            is_list = text.startswith("[") and text.endswith("]")
            value = [item.strip() for item in text[1:-1].split(",")] if is_list else text
        entity = attributes.setdefault(category, {})
        if name in entity:
            raise typer.BadParameter(f"{category}.{name} is given twice; write a list as [a, b]")
        entity[name] = value  # RestACL's designators may hold dots; in a sentence, dots nest
        *parents, last = name.split(".")
        for parent in parents:
            if not isinstance(entity := entity.setdefault(parent, {}), dict):
                raise typer.BadParameter(f"{category}.{name} lies inside an attribute that has a value already")
        entity[last] = value
    return attributes
