"""A benchmark of a system that runs under Docker Compose."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing

from docker.models.containers import Container

from teapot_cli.configuration import configurations
from teapot_cli.measuring import cgroups
from teapot_cli.measuring.project import INNER_PORT, SERVICE_LABEL, published, running
from teapot_loadtest.bench.errors import BenchError
from teapot_loadtest.bench.meters import ContainerMeter, KeycloakCalls, Meter
from teapot_loadtest.bench.results import Part
from teapot_loadtest.bench.runner import Run, Target


def measure(run: Run, project: str) -> None:
    run.results.settings["system"] = f"the Compose project {project}, as it was running"
    run.results.notes.append(
        "Under Compose the system is measured as it runs, request logs included. Left out, since they need other "
        "settings: the caches off, refreshes, the security tests and the code."
    )
    with running(project) as found, ExitStack() as stack:
        targets = {
            subject: target(found.containers, subject.configuration, cgroups.meter) for subject in run.results.subjects
        }
        for name in (subject.configuration for subject in targets):
            if (pair := found.running_as(name)) != name:
                run.results.notes.append(f"The row {name} shows the pair {pair}, which was running in its place.")
        management = _published(_named(found.containers, lambda name: name == "keycloak"), 9000)
        calls = stack.enter_context(closing(KeycloakCalls(f"{management}/metrics"))) if management else None
        run.load(targets, calls)
        run.logins(targets, calls, refresh=False)


def target(
    containers: Sequence[Container], configuration: str, meter: Callable[[Sequence[Container]], Meter] = ContainerMeter
) -> Target:
    """In docker-compose.yml a gateway has its configuration's name, and the services have it as their prefix."""
    names = sorted(configurations(), key=len, reverse=True)

    def is_service(name: str) -> bool:
        return configuration == next((each for each in names if name.startswith(f"{each}-")), None) != name

    parts: dict[Part, list[Container]] = {
        "gateway": _named(containers, lambda name: name == configuration),
        "services": _named(containers, is_service),
        "keycloak": _named(containers, lambda name: name in ("keycloak", "postgres")),
        "stores": _named(containers, lambda name: name in ("valkey", "mongodb")),
    }
    if not (url := _published(parts["gateway"], INNER_PORT)):
        raise BenchError(f"{configuration} is not running. `docker compose up {configuration}` starts it.")
    return Target(url, {part: meter(members) for part, members in parts.items() if members})


def _named(containers: Sequence[Container], wanted: Callable[[str], bool]) -> list[Container]:
    return [each for each in containers if wanted(each.labels.get(SERVICE_LABEL, ""))]


def _published(containers: Sequence[Container], port: int) -> str | None:
    return next(filter(None, (published(each, port) for each in containers)), None)
