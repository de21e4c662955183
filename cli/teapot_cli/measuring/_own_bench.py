"""`teapot bench --project`: the kitchen's benchmark, with a project's services and requests."""

from collections.abc import Sequence
from pathlib import Path

from teapot_cli._plan import plan, why_not
from teapot_cli._project import Project
from teapot_cli.commands.output import say
from teapot_cli.configuration import configuration, sound_configurations
from teapot_cli.errors import TeapotError
from teapot_cli.measuring import native
from teapot_cli.measuring._own_check import requests_of
from teapot_cli.measuring.scratch import free_port, scratch_system
from teapot_cli.programs.keycloak import VERSION as KEYCLOAK_VERSION
from teapot_loadtest._project.workload import Workload
from teapot_loadtest.bench.generator import Generator
from teapot_loadtest.bench.results import BASELINE, CONTROL, Subject
from teapot_loadtest.bench.runner import Run
from teapot_loadtest.login import PublicClient
from teapot_loadtest.signin import PAGE_CLIENT

_MAX_NAMED = 5  # requests in the report's caption


class OwnBench:
    def __init__(self, project: Project, names: Sequence[str] | None, locustfile: Path | None) -> None:
        """Finds the mistakes that can be found before anything starts. Without `names`, all that apply are measured."""
        if not project.accounts:
            raise TeapotError(f"{project.file}: accounts: the benchmark needs one to sign in with, such as ada = [].")
        self._project = project
        self._workload = Workload(
            accounts=list(project.accounts),
            roles=project.roles,
            requests=[] if locustfile else [each for each in requests_of(project) if each.weight and each.routed],
            locustfile=locustfile.expanduser().absolute() if locustfile else None,
        )
        if locustfile:
            with Generator(self._workload):  # it loads the file
                pass
        elif not self._workload.requests:
            raise TeapotError(f"{project.file}: requests: there is none to measure. Add one, or pass --locustfile.")
        if unmade := [each for each in self._workload.requests if not each.accounts]:
            raise TeapotError(f"{project.file}: no account may make {unmade[0]}. Add one, or give it weight = 0.")
        self.names = [BASELINE]
        for name in dict.fromkeys(names or sound_configurations()):
            if reason := why_not(project, configuration(name)):
                if names:
                    raise TeapotError(f"{name} does not apply to {project.name}: {reason}.")
                say(f"Leaving out {name}: {reason}.")
            elif name != BASELINE:
                self.names.append(name)
        gateways = {name: plan(project, configuration(name)).gateway for name in self.names}
        self.no_bursts = tuple(name for name in gateways if "introspection" in gateways[name].get("provider", {}))

    def measure(self, run: Run, out: Path, *, quick: bool) -> None:
        project, results = self._project, run.results
        results.machine["Keycloak"] = f"{KEYCLOAK_VERSION}, on H2"
        results.settings |= {
            "system": "local processes, one of each service; the gateway's request log and hop reports off",
            "project": project.name,
            "requests": self._caption(),
        }
        checking = [name for name, service in project.services.items() if service.checks_tokens and service.unmodified]
        if checking:
            results.notes.append(
                f"These services check tokens themselves: {', '.join(checking)}. They do so in {BASELINE} too, so that "
                "cost is in the baseline, and the ratios show only what the gateway adds."
            )
        with scratch_system(out / "logs", run.say, project.file) as system:
            subjects = [*results.subjects, Subject(configuration=CONTROL)]
            callers = [name for name, own in project.services.items() if project.calls(name) and not own.unmodified]
            system.up([native.variant(each, callers=callers) for each in subjects], port=free_port(), brief=quick)
            results.machine["servers"] = system.site.state.program_list
            urls = [system.site.keycloak_url, *map(system.url, system.stacks)]
            client = PublicClient(system.issuer, PAGE_CLIENT, system.redirect_uri) if checking else None
            run.workload = self._workload.model_copy(update={"urls": urls, "client": client})
            native.cost(run, system, quick=quick, crowd=not self._workload.locustfile)

    def _caption(self) -> str:
        if file := self._workload.locustfile:
            return f"The requests of {file.name}"
        weighed = [request for request in self._project.requests if request.weight and not request.service]
        if len(weighed) == 1:
            return weighed[0].label
        total, heaviest = sum(each.weight for each in weighed), sorted(weighed, key=lambda each: -each.weight)
        named = [f"{each.label} ({each.weight / total:.0%})" for each in heaviest[:_MAX_NAMED]]
        return ", ".join(named) + (f" and {len(weighed) - _MAX_NAMED} more" if len(weighed) > _MAX_NAMED else "")
