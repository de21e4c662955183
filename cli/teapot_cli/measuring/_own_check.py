"""`teapot check --project`: describes the running system to the security tests, and shows what they found."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from teapot_cli._project import Project, Service
from teapot_cli.commands.output import say
from teapot_cli.configuration import configuration
from teapot_cli.errors import TeapotError
from teapot_cli.system import System
from teapot_loadtest._project import check, description
from teapot_loadtest._project.junit import printable
from teapot_loadtest._project.trials import GATEWAY
from teapot_loadtest.defences import Client
from teapot_loadtest.defences.oauth import SetupError
from teapot_loadtest.signin import PAGE_CLIENT, SignInError

Json = dict[str, Any]

_MAX_EVIDENCE = 6  # lines of one finding on the screen; check.json has all
_CELLS = {"passed": ("{}", "green"), "warning": ("{} (warning)", "yellow"), "failed": ("FAILED {}", "bold red")}


def requests_of(project: Project) -> list[description.Request]:
    return [
        description.Request(
            project.service_of(request),
            request.method,
            request.path,
            [name for name, account in project.accounts.items() if request.allows(account)],
            request.public,
            request.body,
            request.status,
            request.weight,
            routed=not request.service,
            roles=request.roles,
        )
        for request in project.requests
    ]


def run(system: System, project: Project, names: Sequence[str], *, quick: bool, writes: bool) -> Json:
    """The content of check.json. Every address comes from the data folder."""
    _require_as_started(project, system.project)
    if not project.accounts:
        raise TeapotError(f"{project.file}: accounts: the tests need one to sign in with, such as ada = [].")
    # The port of a process that has ended could be another program's by now.
    running = system.pids()
    if stopped := [each for name in names for each in system.stacks[name].processes if each not in running]:
        raise TeapotError(f"{stopped[0]} is not running. `teapot logs` says why.")
    described = description.Description(
        project.name,
        {name: account.roles for name, account in project.accounts.items()},
        [project.audience(name) for name in project.services],
        requests_of(project),
        [_stack(system, project, name) for name in names],
    )
    with system.admin() as admin:
        page = Client(PAGE_CLIENT, system.redirect_uri)
        try:
            return check.run(described, admin, page, ca_file=system.ca_file, quick=quick, writes=writes)
        except (SetupError, SignInError) as error:
            raise TeapotError(f"The tests could not sign in: {error}") from None


def _require_as_started(now: Project, started: Project) -> None:
    """Requests can be added between two checks. What Keycloak and the launcher were given cannot."""
    restart = f"`teapot up --project {now.file}` applies the change"
    changed = [f"accounts.{name}" for name, account in now.accounts.items() if started.accounts.get(name) != account]
    changed += [f"services.{name}" for name, service in now.services.items() if started.services.get(name) != service]
    if changed or now.name != started.name:
        raise TeapotError(f"{now.file}: {[*changed, 'name'][0]}: has changed since the system started. {restart}.")
    if now != started:
        say(f"{now.file} has changed since the system started, and the gateways keep their routes. {restart}.")


def _stack(system: System, project: Project, name: str) -> description.Stack:
    # With internal tokens, a service on teapot_service takes none of the provider's.
    stack = system.stacks[name]
    is_internal = (
        configuration(stack.file or stack.configuration, stack.services_of).services.get("access") == "internal-token"
    )
    services = [
        description.Service(key, system.url(name, key), _document(project, service))
        for key, service in project.services.items()
        if service.has_guard and (service.unmodified or not is_internal)
    ]
    return description.Stack(name, system.mode(name), system.url(name), services)


def _document(project: Project, service: Service) -> str | Path | None:
    if service.openapi is None or service.openapi.startswith("/"):
        return service.openapi
    return project.folder / service.openapi


def show(results: Json) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    by_kind: dict[str, list[Json]] = {"access": [], "token": [], "operation": []}
    for trial in results["trials"]:
        by_kind[trial["kind"]].append(trial)
    tables = (
        ("Who got what", ("request", "at"), by_kind["access"], "caller"),
        ("Bad tokens, each beside a good one", ("bad token",), by_kind["token"], "where"),
        ("Other operations, without a credential", ("operation", "at"), by_kind["operation"], "kind"),
    )
    for title, heads, trials, column in tables:
        if sent := [trial for trial in trials if trial["status"] is not None]:
            console.print(_table(title, heads, sent, column))

    def line(text: str, style: str | None = None) -> None:
        console.print(printable(text), style=style, soft_wrap=True)

    skipped = (each for each in results["trials"] if each["outcome"] == "skipped")
    for text in dict.fromkeys(f"Not tried at {each['where']}: {each['subject']}: {each['got']}." for each in skipped):
        line(text, "dim")
    for finding in results["findings"]:
        label, style = ("FAILED", "bold red") if finding["outcome"] == "failed" else ("Warning", "yellow")
        line("")
        line(f"{label}: {finding['where']}: {finding['title']}", style)
        for each in finding["evidence"][:_MAX_EVIDENCE]:
            line(f"  Sent: {each['sent']} ({', '.join(dict.fromkeys(each['configurations']))})")
            line(f"  Got:  {each['got']}")
        if more := finding["evidence"][_MAX_EVIDENCE:]:
            line(f"  check.json has {len(more)} more.")
        line(f"  Rule: {finding['rule']}")
        line(f"  Fix:  {finding['fix']}")
    counts = Counter(trial["outcome"] for trial in results["trials"])
    line("")
    words = {"passed": "passed", "failed": "failed", "warning": "with a warning", "skipped": "not tried"}
    line(", ".join(f"{counts[outcome]} {word}" for outcome, word in words.items()))


def _table(title: str, heads: Sequence[str], trials: list[Json], column: str) -> Table:
    """A service's answers are the same in each configuration, as a rule, and then share a cell."""
    rows: dict[tuple[str, ...], dict[str, dict[tuple[int, str], None]]] = {}
    columns: dict[str, None] = {}
    for trial in trials:
        place = f"{GATEWAY} ({trial['configuration']})" if trial["where"] == GATEWAY else trial["where"]
        name = {"caller": trial["caller"], "where": place, "kind": "status"}[column]
        cells = rows.setdefault((trial["subject"], place)[: len(heads)], {})
        cells.setdefault(name, {})[trial["status"], trial["outcome"]] = columns[name] = None
    table = Table(title=title, title_justify="left")
    for head in (*heads, *columns):
        table.add_column(head, overflow="fold")
    subjects = {subject: number for number, subject in enumerate(dict.fromkeys(key[0] for key in rows))}
    for key in sorted(rows, key=lambda key: (subjects[key[0]], not key[-1].startswith(f"{GATEWAY} "))):
        answers = (Text("/").join(_cell(*answer) for answer in rows[key].get(name, ())) for name in columns)
        table.add_row(*map(printable, key), *(answer or Text("-", "dim") for answer in answers))
    return table


def _cell(status: int, outcome: str) -> Text:
    pattern, style = _CELLS[outcome]
    return Text(pattern.format(status or "no answer"), style)
