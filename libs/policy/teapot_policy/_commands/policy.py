"""`teapot-policy`: work on policy files without a running system."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from teapot_policy import (
    Address,
    Engine,
    Request,
    __version__,
    _cases,
    find_gaps,
    find_shapeless,
    find_slips,
    read_request,
    request_slips,
    to_rego,
)
from teapot_policy._commands import xacml
from teapot_policy._commands.inputs import content_of, number_attributes, read_attributes, read_rules, reported
from teapot_policy._commands.serve import serve

app = typer.Typer(
    help="Check and test policy files, try a request on them, serve or convert them.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

Files = Annotated[
    list[Path], typer.Argument(help="Rule files or RestACL's JSON. `check` and `decide` also take XACML.")
]
Host = Annotated[str, typer.Option(help="The scheme and host for a RestACL domain that names none.")]
ClosedWorld = Annotated[
    bool, typer.Option("--closed-world", help="Let a path template match only the resources that are listed.")
]


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"teapot-policy {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


@app.command()
def check(files: Files, host: Host = "") -> None:
    """Find errors, likely mistakes and gaps in the requirements. Exits with 1 if there are any."""
    if xacml.among(files):
        xacml.check(files)
        return
    with reported(warn=False):
        rules = read_rules(files, host)
        Engine(*rules)
    policies = [policy for each in rules for policy in each.policies]
    requirements = sum(len(each.requirements) for each in rules)
    gaps = list(find_gaps(*rules))
    # Someone who keeps no requirements at all is told so, but has made no mistake.
    untraced = sum(policy.priority is None and policy.requirement is None for policy in policies)
    failed = len(gaps) > (0 if requirements else untraced)
    slips = find_slips(*rules)
    for slip in slips:
        typer.echo(str(slip), err=True)
    for note in find_shapeless(*rules):
        typer.echo(f"{note.position}: note: {note.detail}", err=True)
    for gap in gaps:
        typer.echo(f"{gap.position}: {'' if failed else 'note: '}{gap.detail}", err=True)
    if failed or slips:
        raise typer.Exit(1)
    resources = len({resource.uri for each in rules for resource in each.resources})
    typer.echo(f"OK: policies {len(policies)}, requirements {requirements}, resources {resources}")


@app.command()
def decide(
    files: Files,
    method: Annotated[str, typer.Option("--method", "-X", help="The request's HTTP method.")] = "GET",
    uri: Annotated[
        str | None, typer.Option("--uri", "--path", help="The request's path or URI, such as /recipes/7.")
    ] = None,
    attribute: Annotated[
        list[str] | None,
        typer.Option("--attribute", "-a", help="An attribute, such as subject.team=Cellar. The value is JSON or text."),
    ] = None,
    request: Annotated[
        Path | None, typer.Option(help="A file with a RestACL or XACML request, in place of the options above.")
    ] = None,
    explain: Annotated[
        bool, typer.Option("--explain", help="Also say which policy decided, and which attributes were missing.")
    ] = False,
    as_filter: Annotated[
        bool, typer.Option("--filter", help="Print the MongoDB query for the permitted objects, not a decision.")
    ] = False,
    host: Host = "",
    closed_world: ClosedWorld = False,
) -> None:
    """Print the decision as JSON. Exits with 0 for Permit, 3 for Deny or Undetermined, 1 for a bad file."""
    if (request is None) == (uri is None) or (request and attribute):
        raise typer.BadParameter("give either --uri, with any attributes, or --request")
    if xacml.among(files):
        xacml.decide(files, request, method, uri, attribute or [], explain=explain, as_filter=as_filter)
    with reported():
        rules = read_rules(files, host)
        engine = Engine(*rules, closed_world=closed_world)
        question: Request
        if request and xacml.among([request]):
            question = xacml.request_for(engine, request)
        elif request:
            question = read_request(content_of(request), str(request))
        else:
            question = Request(
                method, Address.parse(uri or ""), read_attributes(attribute or [], number_attributes(rules))
            )
    for detail in request_slips(question, *rules):
        typer.echo(f"warning: {detail}", err=True)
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
def test(
    files: Annotated[list[Path], typer.Argument(help="Rule files, or RestACL's JSON.")],
    cases: Annotated[
        Path, typer.Option(help="A table with the columns method, uri, expect, and one for each attribute.")
    ],
    host: Host = "",
    closed_world: ClosedWorld = False,
) -> None:
    """Decide a table of requests, and name the rules that no case reached. Exits with 1 if a case fails."""
    with reported():
        rules = read_rules(files, host)
        engine = Engine(*rules, closed_world=closed_world)
        table = _cases.read_cases(content_of(cases), str(cases), rules)
    for attribute in table.unread:
        typer.echo(f"warning: no policy reads the column {attribute}", err=True)
    failed, reached = 0, set()
    for case in table.cases:
        found = engine.explain(case.request)
        reached.add(None if found.error else found.policy)
        if failure := case.failure(found):
            typer.echo(f"{cases}:{case.line}: {failure}")
            failed += 1
    policies = [policy for each in rules for policy in each.policies]
    unreached = [policy for policy in policies if policy.id not in reached]
    for policy in unreached:
        typer.echo(f"{policy.position}: note: no case reached the rule {policy.id}")
    counts = f"passed {len(table.cases) - failed} of {len(table.cases)} cases"
    typer.echo(
        f"{'FAILED' if failed else 'OK'}: {counts}, reached {len(policies) - len(unreached)} of {len(policies)} rules"
    )
    raise typer.Exit(1 if failed else 0)


@app.command()
def rego(
    files: Files,
    package: Annotated[str, typer.Option(help="The package name of the Rego module.")] = "teapot.policy",
    host: Host = "",
    closed_world: ClosedWorld = False,
) -> None:
    """Print the policies as a Rego v1 module for Open Policy Agent."""
    with reported():
        typer.echo(to_rego(Engine(*read_rules(files, host), closed_world=closed_world), package), nl=False)


app.command()(serve)
app.command()(xacml.convert)
app.command()(xacml.optimise)
