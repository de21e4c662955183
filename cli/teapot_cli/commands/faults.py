"""`teapot faults`."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console

from teapot_cli.commands.output import output_folder, say
from teapot_cli.configuration import configuration, configurations
from teapot_cli.errors import TeapotError
from teapot_cli.system import Variant


def faults(
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[CONFIG]...", help="Secured configurations. Default: client resource-server."),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the results go.")] = Path("results/faults"),
    short: Annotated[bool, typer.Option("--short", help="Fewer and briefer faults, for CI.")] = False,
    only: Annotated[
        str, typer.Option(metavar="TEXT", help="Only the faults with this in their name, such as valkey.")
    ] = "",
) -> None:
    """Kill, freeze and overload a system of its own under load, and count the promises that it breaks."""
    from teapot_cli.measuring.scratch import free_port, scratch_system
    from teapot_cli.measuring.stage import SystemStage
    from teapot_loadtest.bench import machine
    from teapot_loadtest.bench.errors import STOPPERS
    from teapot_loadtest.faults import summary
    from teapot_loadtest.faults.catalogue import catalogue
    from teapot_loadtest.faults.drill import drill

    secured = [name for name, each in configurations().items() if each.gateway["mode"] != "none"]
    names = list(dict.fromkeys(names or [name for name in secured if configuration(name).default]))
    if unfit := [name for name in names if name not in secured]:
        raise TeapotError(f"{unfit[0]!r} is no secured configuration. Choose from: {', '.join(secured)}.")
    control, *every = catalogue(short=short)
    if not (chosen := [fault for fault in every if only.casefold() in fault.name.casefold()]):
        raise TeapotError(f"No fault has {only!r} in its name. There are: {'; '.join(each.name for each in every)}.")
    setting = machine.describe()
    facts = {"configurations": names, "short": short, "machine": setting}
    records = []
    try:
        with scratch_system(output_folder(out) / "logs", say) as system, system.http(timeout=2) as http:
            system.up([Variant(name, replicas=2) for name in names], port=free_port(), brief=short)
            setting["servers"] = system.site.state.program_list
            with system.admin() as admin:
                for record in drill(SystemStage(system, names, admin, http), [control, *chosen]):
                    records.append(record)
                    say(f"{record.fault}: {'; '.join(record.broken_promises()) or 'all promises kept'}")
    except STOPPERS as error:
        raise TeapotError(f"The run stopped: {error}") from None
    finally:
        if records:
            summary.write(records, facts | {"complete": len(records) > len(chosen)}, out)
            Console(width=None if sys.stdout.isatty() else 180).print(summary.table(records).terminal())
            print(f"The table, the details and the logs are in {out.resolve()}")
    if broken := summary.broken_promises(records):
        raise TeapotError("\n".join(["Broken promises:", *broken]))
