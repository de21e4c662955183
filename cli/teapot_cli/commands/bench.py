"""`teapot bench`."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console

from teapot_cli._project import KITCHEN, read_project
from teapot_cli.commands.output import output_folder
from teapot_cli.configuration import configuration, configurations, is_file
from teapot_cli.errors import TeapotError

if TYPE_CHECKING:
    from teapot_cli.measuring._own_bench import OwnBench
    from teapot_loadtest.bench.results import Results

INTERRUPTED = 130
_PAIRS = ("client+policy",)  # in `all`: a cookie in the browser, and rules about objects in the services


def bench(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[CONFIG]...",
            help="The configurations to measure, pairs such as client+policy, or `all`. "
            "Default: client resource-server. "
            "The configuration none is always measured, as the baseline.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where the report goes.", show_default="results/bench")
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Run for a minute or two, only to show that measuring works.")
    ] = False,
    rounds: Annotated[
        int | None,
        typer.Option(min=2, max=100, help="How many rounds to measure. More give narrower confidence intervals."),
    ] = None,
    compose: Annotated[
        str | None, typer.Option(metavar="PROJECT", help="Measure this running Compose project, such as teapot.")
    ] = None,
    redraw: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Measure nothing; draw the report from a results.json.")
    ] = None,
    project: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Measure this project file's requests, by default in every configuration that applies to it.",
        ),
    ] = None,
    locustfile: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="With --project: run this Locust scenario in place of the project's requests."
        ),
    ] = None,
) -> None:
    """Measure configurations side by side, on a separate system, and write a report."""
    from teapot_loadtest.bench import results as files
    from teapot_loadtest.bench.errors import STOPPERS

    if redraw and (names or quick or rounds or compose or project or locustfile):
        raise TeapotError("--redraw measures nothing, and goes only with --out.")
    if compose and project:
        raise TeapotError("--project and --compose exclude each other.")
    if locustfile and not project:
        raise TeapotError("--locustfile goes only with --project.")
    if files_named := [name for name in names or () if is_file(name)]:
        raise TeapotError(f"{files_named[0]}: the benchmark measures only the configurations that come with Teapot.")
    own = read_project(project) if project else None
    try:
        if redraw:
            _report(files.load(redraw), output_folder(out or (redraw if redraw.is_dir() else redraw.parent)))
        elif own and (locustfile or own.file != KITCHEN):
            from teapot_cli.measuring._own_bench import OwnBench

            measured = OwnBench(own, None if names == ["all"] else names, locustfile)
            _measure(measured.names, output_folder(out or Path("results/bench")), quick, rounds, None, measured)
        else:
            _measure(
                _choose(names, pairs=not compose), output_folder(out or Path("results/bench")), quick, rounds, compose
            )
    except STOPPERS as error:
        raise TeapotError(str(error) if redraw else f"The benchmark stopped: {error}") from None


def _choose(names: list[str] | None, *, pairs: bool = True) -> list[str]:
    from teapot_loadtest.bench.results import BASELINE

    known = configurations()
    every = [*known, *(_PAIRS if pairs else ())]
    chosen = every if names == ["all"] else names or [name for name in known if known[name].default]
    for name in chosen:
        configuration(*name.split("+", 1) if pairs else [name])  # it raises for a wrong one
    return list(dict.fromkeys([BASELINE, *chosen]))


def _measure(
    names: list[str], out: Path, quick: bool, rounds: int | None, project: str | None, own: "OwnBench | None" = None
) -> None:
    from teapot_cli.measuring import compose, native
    from teapot_loadtest.bench.plan import Plan
    from teapot_loadtest.bench.runner import Run

    subjects = [
        subject
        for subject in native.subjects(names, quick=quick, dpop=not (project or own))
        if subject.cache or not project
    ]
    plan = Plan.quick(rounds) if quick else Plan.full(len(subjects), rounds)
    run = Run(replace(plan, visits=not own, no_bursts=own.no_bursts if own else ()), subjects, out)
    if quick:
        run.results.notes.append("This is a quick run. It shows that the measuring works; its figures mean little.")
    try:
        with run:
            if own:
                own.measure(run, out, quick=quick)
            elif project:
                compose.measure(run, project)
            else:
                native.measure(run, out, quick=quick)
    except KeyboardInterrupt:
        print("Interrupted.", "What was measured is kept." * bool(run.results.samples), file=sys.stderr)
        raise typer.Exit(INTERRUPTED) from None
    finally:
        if run.results.samples:
            _report(run.results, out)
    if any(sample.load.failures for sample in run.results.samples):
        raise TeapotError("Some requests failed. The report says which.")
    if run.results.defences and not run.results.defences.passed:
        raise TeapotError("A configuration failed a security test. The report says which.")


def _report(results: "Results", out: Path) -> None:
    from teapot_loadtest.report import contents, document
    from teapot_loadtest.report.findings import findings

    report = document.write(results, out)
    console = Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 180)
    table = contents.headline(results)
    console.print((table.transposed() if len(table.rows) < len(table.headers) - 3 else table).terminal())
    for sentence in [*(results.notes if results.project else ()), *findings(results)]:
        console.print(f"- {sentence}")
    console.print(f"\nThe report: {report.resolve()}", soft_wrap=True)
