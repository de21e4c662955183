"""`teapot faults`."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console

from teapot_cli.commands.output import output_folder, say
from teapot_cli.configuration import configurations
from teapot_cli.errors import TeapotError

DEFAULT = ("client", "resource-server")


def faults(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[CONFIG]...", help="The configurations to test, or `all`. Default: client resource-server."
        ),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the results go.")] = Path("results/faults"),
    short: Annotated[bool, typer.Option("--short", help="Inject fewer faults, each for a shorter time.")] = False,
    only: Annotated[
        str, typer.Option(metavar="TEXT", help="Inject only the faults whose name contains this text, such as valkey.")
    ] = "",
) -> None:
    """Inject faults into a separate system under load. Fails if a guarantee is broken, such as by a lost write."""
    from teapot_cli.measuring.drills import Drills, applies
    from teapot_cli.measuring.scratch import scratch_system
    from teapot_loadtest.bench import machine
    from teapot_loadtest.bench.errors import STOPPERS
    from teapot_loadtest.faults import summary
    from teapot_loadtest.faults.catalogue import catalogue

    names = list(configurations()) if "all" in (names or []) else list(dict.fromkeys(names or DEFAULT))
    if unknown := [name for name in names if name not in configurations()]:
        raise TeapotError(f"{unknown[0]!r} is not a configuration. Choose from: all, {', '.join(configurations())}.")
    control, *every = (fault for fault in catalogue(short=short) if applies(fault, names))
    if not (chosen := [fault for fault in every if only.casefold() in fault.name.casefold()]):
        raise TeapotError(f"No fault has {only!r} in its name. There are: {'; '.join(each.name for each in every)}.")
    setting, records = machine.describe(), []
    with scratch_system(output_folder(out) / "logs", say) as system:
        drills = Drills(system, names, short, say)
        try:
            for record in drills.run(control, chosen):
                records.append(record)
                say(f"{record.title}: {'; '.join(record.broken_promises()) or 'all promises kept'}")
        except STOPPERS as error:
            raise TeapotError(f"The run stopped: {error}") from None
        finally:
            if records:
                facts = {"configurations": names, "short": short, "machine": setting | {"servers": drills.servers}}
                summary.write(records, facts | {"complete": drills.complete, "left_out": drills.left_out}, out)
                Console(width=None if sys.stdout.isatty() else 180).print(summary.table(records).terminal())
                print(f"The table, the details and the logs are in {out.resolve()}")
            for name, reason in drills.left_out.items():
                print(f"Left out: {name}, since {reason}.")
    if broken := summary.broken_promises(records):
        raise TeapotError("\n".join(["Broken promises:", *broken]))
    if not records:
        raise TeapotError("None of these faults can be made here.")
