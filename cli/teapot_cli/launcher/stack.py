"""A stack: a plan's processes on this machine, with their ports, files and secrets."""

import importlib
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import tomlkit

from teapot_cli import _plan
from teapot_cli._placeholders import SECRET_NAME, fill, fill_some
from teapot_cli._project import KITCHEN
from teapot_cli.configuration import Table, configuration, is_file, merge, name_of, sound_configurations
from teapot_cli.errors import TeapotError
from teapot_cli.launcher.deployment import Deployment
from teapot_cli.launcher.folder import StackState, write_atomically
from teapot_cli.launcher.processes import Process

MAX_REPLICAS = 8
KITCHEN_FILE = KITCHEN.with_name("kitchen-gateway.toml")  # the kitchen's routes and accounts, as a gateway reads them


def replica_names(service: str, replicas: int) -> list[str]:
    return [service, *(f"{service}-{number}" for number in range(2, replicas + 1))]


@dataclass(frozen=True)
class Variant:
    """A configuration to run, perhaps changed. Under a `name` of its own it runs beside the original.

    The tables are laid over the configuration's, as in `gateway={"provider": {"cache_size": 0}}`.
    """

    configuration: str  # a shipped one's name, or the path of a user's own
    name: str | None = None
    replicas: int = 1
    gateway: Mapping[str, Any] = field(default_factory=dict)
    services: Mapping[str, Any] = field(default_factory=dict)  # for those that are built on teapot_service
    by_service: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by a service's name
    environment: Mapping[str, str] = field(default_factory=dict)  # plain variables for gateway and services
    services_of: str | None = None  # another configuration, whose services stand behind this one's gateway
    first_gateway: Mapping[str, Any] = field(default_factory=dict)  # laid over `gateway`, for the first replica alone

    def __post_init__(self) -> None:
        if not 1 <= self.replicas <= MAX_REPLICAS:
            raise TeapotError(f"The number of replicas must be from 1 to {MAX_REPLICAS}.")
        if self.name is not None and not re.fullmatch(r"[a-z0-9-]{1,40}", self.name):
            raise TeapotError(f"{self.name!r} cannot name a stack: use up to 40 of a-z, 0-9 and -.")

    @property
    def stack_name(self) -> str:
        return self.name or name_of(self.configuration)


@dataclass
class Instance:
    """One process of a service."""

    service: str  # "orders"
    name: str  # "orders", "orders-2", ...
    module: str  # empty if it has a command
    port: int  # where the process listens
    url: str  # where others reach it; a part that puts a proxy in front changes this
    settings: Table
    ready: str | None  # what `teapot up` waits for


class Stack:
    """The configuration's parts get it before anything is written or started."""

    def __init__(self, site: Deployment, variant: Variant, say: Callable[[str], None]) -> None:
        self.site, self.say, self._variant = site, say, variant
        self.project = site.project
        self.configuration = configuration(variant.configuration, variant.services_of)
        self.name = variant.stack_name
        self.plan = _plan.plan(self.project, self.configuration, self.name)
        self.replicas = variant.replicas
        self.folder = site.folder.run / self.name  # for the files that its processes read
        self.instances: list[Instance] = []
        self.processes: list[Process] = []  # those that are neither gateway nor service
        self.databases: set[tuple[str, str]] = set()  # a user of the embedded server, and a database for it
        self.valkey_users: dict[str, list[str]] = {}  # each service that has one, with the services that it calls

        offset = self.plan.port_offset if self.name == self.configuration.name else None
        self.gateway_ports = [
            site.state.port + offset if name == "gateway" and offset else self.port(name)
            for name in replica_names("gateway", self.replicas)
        ]
        self.url = site.public_url(self.gateway_ports[0])
        self.gateway: Table = merge({"public_url": self.url}, self.plan.gateway)
        for service in self.plan.services.values():
            if service.settings is None:
                self._add_unmodified(service.name)
            else:
                self.add_service(service.name, service.module or "", service.settings)

        self.folder.mkdir(mode=0o700, exist_ok=True)
        for part in self.configuration.parts:
            if not (part.isidentifier() and find_spec(f"teapot_cli.parts.{part}")):
                raise TeapotError(f"{self.configuration.name}.toml: parts: there is no part {part!r}")
            importlib.import_module(f"teapot_cli.parts.{part}").extend(self)

    def port(self, label: str) -> int:
        """An inner port of this stack, the same for the same label."""
        return self.site.port(f"{self.name}/{label}")

    def secret(self, name: str) -> Path:
        return self.site.folder.secret(name)

    def instances_of(self, *services: str) -> list[Instance]:
        return [instance for instance in self.instances if instance.service in services]

    def add_service(self, service: str, module: str, settings: Mapping[str, Any]) -> list[Instance]:
        """A service that reads `teapot_service.settings.ProcessSettings`, once for each replica."""
        for name in replica_names(service, self.replicas):
            port = self.port(name)
            url = self.site.inner_url(port)
            own = self._common_settings(service, name, port) | {
                "configuration": self.name,
                "mongodb": {"url": self.site.bare_mongodb_url, "database": f"{self.name}-{service}"},
            }
            self.instances.append(Instance(service, name, module, port, url, merge(own, settings), f"{url}/readyz"))
        self.valkey_users[service] = self.plan.store_users.get(service, [])
        return self.instances_of(service)

    def _add_unmodified(self, service: str) -> None:
        ready = self.project.services[service].ready
        for name in replica_names(service, self.replicas):
            url = self.site.inner_url(port := self.port(name))
            probe = url + ready if ready else f"tcp://127.0.0.1:{port}"
            self.instances.append(Instance(service, name, "", port, url, {}, probe))

    def add_process(
        self, name: str, command: list[str], *, environment: Mapping[str, str] | None = None, ready: str | None = None
    ) -> None:
        """Any other program. `ready` is a URL that answers 200 when it is, or `tcp://host:port`."""
        self.processes.append(Process(f"{self.name}/{name}", command, dict(environment or {}), ready))

    def variables(self, settings: Mapping[str, Any], prefix: str = "TEAPOT_") -> dict[str, str]:
        """Settings as environment variables."""
        return _plan.variables(self.fill(settings), prefix)

    def prepare(self, neighbours: Mapping[str, str], descriptions: Mapping[str, str] | None = None) -> list[Process]:
        """Write the gateways' files, and return all processes. The SPA links to the `neighbours`."""
        processes, environment = [*self.processes, *map(self._process, self.instances)], dict(self._variant.environment)
        demo = {"configurations": dict(neighbours)} | ({"descriptions": dict(descriptions)} if descriptions else {})
        for name, port in zip(replica_names("gateway", self.replicas), self.gateway_ports, strict=True):
            own: Table = {"demo": demo} if self.project.demo else {}
            if self.replicas > 1:  # All serve the public port, so the first too needs one of its own.
                own["shared_listen"], port = (
                    f"127.0.0.1:{self.gateway_ports[0]}",
                    self.port(f"{name}/own" if name == "gateway" else name),
                )
            settings = merge(
                merge(self._common_settings("gateway", name, port) | own, self.gateway), self._variant.gateway
            )
            if name == "gateway":
                settings = merge(settings, self._variant.first_gateway)
            file = self.folder / f"{name}.toml"
            if isinstance(settings.get("routes"), list):
                settings["routes"] = list(map(self._to_all_replicas, settings["routes"]))
            write_atomically(file, tomlkit.dumps(self.fill(settings)))
            command = [sys.executable, "-P", "-m", "teapot_gateway", "--config", str(file)]
            ready = f"{self.site.inner_url(port)}/readyz"
            processes.append(Process(f"{self.name}/{name}", command, environment, ready))
        return processes

    def _to_all_replicas(self, route: Table) -> Table:
        if self.replicas > 1 and route.get("upstream") == f"${{url:{route.get('service')}}}":
            return route | {"upstream": [instance.url for instance in self.instances_of(route["service"])]}
        return route

    def _process(self, instance: Instance) -> Process:
        name, variables = f"{self.name}/{instance.name}", dict(self._variant.environment)
        if instance.service in self.valkey_users:
            settings = self._with_database_user(instance.service, self.settings_of(instance))
            variables = self.variables(settings) | variables
        own, planned = self.project.services.get(instance.service), self.plan.services.get(instance.service)
        names = {"port": str(instance.port), "python": sys.executable}
        if planned:
            variables = self.fill(fill_some(planned.environment, names)) | variables
        if not (own and planned) or (instance.module and self.project.file == KITCHEN):
            return Process(name, [sys.executable, "-P", "-m", instance.module], variables, instance.ready)
        command = self.fill(fill_some(planned.command, names)) or [sys.executable, "-m", instance.module]
        variables["PORT"] = names["port"]
        return Process(name, command, variables, instance.ready, str(self.project.folder), own.start_seconds)

    def state(self, processes: list[Process]) -> StackState:
        urls = {"gateway": [self.site.public_url(port) for port in self.gateway_ports]}
        for instance in self.instances:
            urls.setdefault(instance.service, []).append(instance.url)
        is_own, services_of = is_file(self._variant.configuration), self._variant.services_of
        return StackState(
            configuration=self._signs_in_like() if is_own else self.configuration.name,
            file=_absolute(self._variant.configuration) if is_own else None,
            services_of=_absolute(services_of) if services_of and is_file(services_of) else services_of,
            mode=self.plan.mode,
            description=self.plan.description,
            urls=urls,
            processes=[process.name for process in processes],
        )

    def _signs_in_like(self) -> str:
        """The shipped configuration that is nearest to a user's own. The realm lets both use one client."""

        def traits(gateway: Table, services: Table) -> list[Any]:
            return [gateway["mode"], gateway.get("client", {}).get("id"), services.get("access")]

        own, shipped = traits(self.plan.gateway, self.configuration.services), sound_configurations()
        return max(
            (name for name, each in shipped.items() if not _plan.why_not(self.project, each)),
            key=lambda name: [
                its == ours
                for its, ours in zip(traits(shipped[name].gateway, shipped[name].services), own, strict=True)
            ],
        )

    def settings_of(self, instance: Instance) -> Table:
        """With the variant's laid over them."""
        settings: Table = merge(instance.settings, {"advertise_url": instance.url})
        if instance.service in self.project.services:
            settings = merge(settings, self._variant.services)
        return merge(settings, self._variant.by_service.get(instance.service, {}))

    def _with_database_user(self, service: str, settings: Table) -> Table:
        database = settings.get("mongodb", {})
        if not self.site.has_mongodb_users or database.get("url") != self.site.bare_mongodb_url:
            return settings
        self.databases.add((service, database["database"]))
        user = {"username": service, "password_file": self.site.mongodb_password_file(service)}
        return merge(settings, {"mongodb": user})

    def _common_settings(self, service: str, name: str, port: int) -> Table:
        settings: Table = {
            "listen": f"127.0.0.1:{port}",
            "metrics_listen": f"127.0.0.1:{self.port(f'{name}/metrics')}",
            "report_hops": True,
            "valkey": self.site.valkey_settings(service),
        }
        if tls := self.site.tls:
            settings["tls"] = vars(tls)
        return merge({}, settings)  # without the keys that are None

    def fill(self, value: Any) -> Any:
        """A copy with this stack's addresses and files in place of the placeholders."""
        return fill(value, self._look_up)

    def _look_up(self, placeholder: str) -> str:
        match placeholder.split(":"):
            case ["issuer"]:
                return self.site.issuer
            case ["inner_issuer"]:
                return self.site.inner_issuer
            case ["secret", name] if SECRET_NAME.fullmatch(name):
                return str(self.secret(name))
            case ["port", "valkey"]:
                return str(self.site.port("valkey"))
            case ["url", "gateway"]:
                return str(self._variant.gateway.get("public_url", self.url))
            case ["url", "opa"] if self.plan.has_opa:
                return self.site.inner_url(self.port("opa"))
            case ["url", service] if self.instances_of(service):
                return self.instances_of(service)[0].url
        raise TeapotError(f"{self.configuration.name}.toml: the placeholder ${{{placeholder}}} has no value")


def _absolute(path: str) -> str:
    return str(Path(path).expanduser().absolute())
