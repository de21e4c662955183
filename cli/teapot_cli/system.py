"""The whole system of one data folder, for the commands, the benchmarks and the tests."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import httpx
import valkey

from teapot_cli import programs
from teapot_cli._plan import plan
from teapot_cli._project import KITCHEN, Project, read_project
from teapot_cli.configuration import FOLDER as CONFIGURATIONS
from teapot_cli.configuration import configuration, is_file, sound_configurations
from teapot_cli.errors import TeapotError
from teapot_cli.launcher import _projects, _realm, mongodb, mongodb_users, ports, servers
from teapot_cli.launcher.deployment import Deployment
from teapot_cli.launcher.folder import DataFolder, StackState
from teapot_cli.launcher.own_servers import OwnServers, valkey_client
from teapot_cli.launcher.processes import Process, Supervisor
from teapot_cli.launcher.readiness import wait_until_ready
from teapot_cli.launcher.stack import Stack, Variant
from teapot_cli.programs.keycloak import ensure_release, java_command
from teapot_loadtest import signin
from teapot_loadtest.keycloak import KeycloakAdmin
from teapot_runtime import discovery

__all__ = ["OwnServers", "System", "TeapotError", "Variant"]


class System:
    """Starts, stops and inspects the demo, as the `teapot` command does.

    All state is in the data folder, so any number of `System` objects, in any process, can work on the same one.
    With a `project` file, this is that project's system, which has its own data folder below `data_dir`.
    """

    def __init__(
        self,
        data_dir: Path | str | None = None,
        *,
        say: Callable[[str], None] = lambda _: None,
        project: Path | str | None = None,
    ) -> None:
        self.folder = DataFolder(data_dir)
        self._project_file = Path(project).expanduser().resolve() if project else None
        if self._project_file and self._project_file != KITCHEN:
            self.folder = _projects.folder_of(self.folder, self._project_file)
        self._supervisor = Supervisor(self.folder)
        self._say = say

    # Starting and stopping

    @property
    def running(self) -> bool:
        return self._supervisor.running

    def up(
        self,
        stacks: Sequence[str | Variant] | None = None,
        *,
        port: int | None = None,
        tls: bool = False,
        own: OwnServers | None = None,
        brief: bool = False,
    ) -> None:
        """Start the servers and these configurations, and return when all answer. A failure leaves nothing running.

        Without `stacks`, the default configurations start. Without `port`, it is last time's; at first it is 8180 for
        the kitchen, and a free one for a project. With `brief`, Keycloak starts sooner and stays slower.
        """
        if stacks is None:
            stacks = [name for name, each in sound_configurations().items() if each.default]
        project = self._read_project()
        variants = _variants(stacks, project)
        _projects.require_runnable(project, tls=tls)
        self.folder.create()
        with self.folder.lock(wait=False):
            if self.running:
                raise TeapotError(f"Teapot is already running at {self.site.keycloak_url}. `teapot down` stops it.")
            self._supervisor.shut_down()  # what a `kill -9` of the supervisor left behind
            site = self.site
            if project.file != KITCHEN:
                port = port or _projects.choose_port(site.state)
                site.state.project = project.model_dump(mode="json")
            site.state.port, site.state.tls = port or site.state.port, tls
            site.state.own, site.state.stacks, site.state.guarded_stores = own or OwnServers(), {}, True
            ports.require_browsable(site.state.port)
            site.state.own.require_answers()
            site.state.slots = {name: slot for name, slot in site.state.slots.items() if _is_lasting(name)}
            ports.require_free(site.state.port, "Keycloak")
            for variant in variants:
                if variant.name is None and not is_file(variant.configuration):
                    ports.require_free(_public_port(site, variant.configuration), variant.configuration)
            java = programs.java(self._say)
            release = ensure_release(self._say, postgres=bool(site.state.own.postgres))
            mongodb.note_writer(self.folder.path, site.state.programs.get("mongodb", ""))  # for a folder without a note
            site.state.programs = {"java": str(java)}
            try:
                self._start(site, java_command(java.path, release, brief=brief), variants)
            except BaseException:
                self._supervisor.shut_down()
                raise

    def _start(self, site: Deployment, java: list[str], variants: list[Variant]) -> None:
        for block in ports.free_blocks(site.state):
            site.state.block = block
            self.folder.write_state(site.state)
            if self._supervisor.start():
                break
        else:
            raise TeapotError(f"No {ports.BLOCK_SIZE} ports in a row are free from {ports.BLOCKS[0]} up.")
        if site.tls:
            site.tls.ensure()
        stores = servers.stores(site, self._say)
        self._say(f"Starting Keycloak and the databases: {site.state.program_list}")
        self._supervisor.add([servers.keycloak(site, java)])
        self.folder.write_state(site.state)
        servers.start_stores(site, self._supervisor, stores)
        # Teapot's own services wait for the realm, so they start beside Keycloak. Others may need it at their start.
        patient = not any(service.unmodified for service in site.project.services.values())
        names = self._launch(site, variants) if patient else []
        self._wait(["keycloak"])
        servers.keycloak_was_ready(site)
        self.apply_realm()
        self._wait(names if patient else self._join(site, variants))

    def _read_project(self) -> Project:
        """As its file is now."""
        known = self.folder.read_state().project
        return read_project(self._project_file or (known["file"] if known else KITCHEN))

    def down(self) -> bool:
        """End every process; the data stays. False if nothing was running."""
        return self._supervisor.shut_down()

    def add(self, *stacks: str | Variant) -> None:
        """Start configurations while the servers keep running. One that runs under the same name is replaced.

        After a failure, those that did not run before are stopped again.
        """
        variants = _variants(stacks, self.project)
        self._require_running()
        new = {variant.stack_name for variant in variants} - self.stacks.keys()
        try:
            with self.folder.lock():
                names = self._join(self.site, variants)
            self._wait(names)
        except BaseException:
            if self.running:
                self.remove(*new)
            raise

    def _join(self, site: Deployment, variants: list[Variant]) -> list[str]:
        before = _realm.describe(site)
        names = self._launch(site, variants)
        if _realm.describe(site) != before:
            self.apply_realm()
        return names

    def reload(self, *names: str) -> bool:
        """Restart these configurations from their files; all, if the project file has changed. False if none was."""
        self._require_running()
        old, project, stacks = self.project, self._read_project(), self.stacks
        variants = [
            Variant(it.file or it.configuration, name, replicas=len(it.urls["gateway"]), services_of=it.services_of)
            for name, it in stacks.items()
            if name in names or project != old
        ]
        if project != old:
            if project.name != old.name or project.needs_mongodb > old.needs_mongodb:
                raise TeapotError(f"This change to {project.file} needs a new start. Run `teapot down` first.")
            _variants(variants, project)
            _projects.require_runnable(project, tls=self.site.state.tls)
            with self.folder.lock():
                state = self.folder.read_state()
                self.folder.write_state(state.model_copy(update={"project": project.model_dump(mode="json")}))
                self.apply_realm()
        if variants:
            self.add(*variants)
        return bool(variants)

    def remove(self, *names: str) -> None:
        """Stop these configurations, SIGTERM first. Their databases stay."""
        with self.folder.lock():
            state = self.folder.read_state()
            gone = [state.stacks.pop(name) for name in names if name in state.stacks]
            self._supervisor.remove(process for stack in gone for process in stack.processes)
            state.slots = {
                name: slot
                for name, slot in state.slots.items()
                if _is_lasting(name) or name.partition("/")[0] not in names
            }
            self.folder.write_state(state)

    @contextmanager
    def variants(self, *variants: Variant) -> Iterator[None]:
        """Run named variants for the length of the block."""
        try:
            self.add(*variants)
            yield
        finally:
            self.remove(*(variant.stack_name for variant in variants))

    def _launch(self, site: Deployment, variants: list[Variant]) -> list[str]:
        if not variants:
            return []
        stacks = [Stack(site, variant, self._say) for variant in variants]
        self._say(f"Starting {', '.join(stack.name for stack in stacks)}")
        neighbours, descriptions = _neighbours(site, stacks)
        planned = {stack: stack.prepare(neighbours, descriptions) for stack in stacks}
        servers.grant_valkey(site, {user: calls for stack in stacks for user, calls in stack.valkey_users.items()})
        if any(stack.databases for stack in stacks):
            mongodb_users.grant(site, [(user, name) for stack in stacks for user, name in stack.databases])
        replaced = [site.state.stacks[stack.name] for stack in stacks if stack.name in site.state.stacks]
        self._supervisor.remove(name for stack in replaced for name in stack.processes)
        for stack, processes in planned.items():
            ports.require_free(stack.gateway_ports[0], stack.name)
            site.state.stacks[stack.name] = stack.state(processes)
        self.folder.write_state(site.state)
        everything: list[Process] = [process for processes in planned.values() for process in processes]
        self._supervisor.add(everything)
        return [process.name for process in everything]

    def apply_realm(self) -> None:
        """Bring Keycloak's realm in line with the realm files and the addresses in use."""
        _realm.apply(self.site)

    # Single processes, by the names in `pids`

    def pids(self) -> dict[str, int]:
        """The processes that run now."""
        return {name: pid for name, pid in self._supervisor.pids().items() if pid} if self.running else {}

    def stop(self, *names: str) -> None:
        """SIGTERM, then SIGKILL. They stay down until `start`."""
        self._supervisor.stop(self._known(names))

    def start(self, *names: str) -> None:
        """Start those that are down, and wait until all answer."""
        self._supervisor.resume(self._known(names))
        self._wait(names)

    def restart(self, *names: str) -> None:
        self.stop(*names)
        self.start(*names)

    def send_signal(self, name: str, number: int) -> None:
        """SIGSTOP and SIGCONT freeze and thaw a process. After SIGKILL it is started again; `start` waits for that."""
        if not (pid := self.pids().get(self._known([name])[0])):
            raise TeapotError(f"{name} is not running.")
        (os.killpg if self.process(name).folder else os.kill)(pid, number)  # a project's command is a child of `pid`

    def process(self, name: str) -> Process:
        """Its command and its variables."""
        return self._supervisor.describe(*self._known([name]))

    def log_file(self, name: str) -> Path:
        return self._supervisor.log_file(name)

    def _known(self, names: Sequence[str]) -> Sequence[str]:
        self._require_running()
        known = self._supervisor.pids()
        for name in names:
            if name not in known:
                raise TeapotError(f"There is no process {name!r}. There are: {', '.join(known)}.")
        return names

    def _require_running(self) -> None:
        if not self.running:
            raise TeapotError(f"Teapot is not running from {self.folder.path}. `teapot up` starts it.")

    def _wait(self, names: Sequence[str]) -> None:
        wait_until_ready(self._supervisor, names, self.ca_file)
        if any("/" in name for name in names):
            time.sleep(discovery.POLL_SECONDS * 1.5)  # until their callers have read the registry again

    # Looking at it

    @property
    def site(self) -> Deployment:
        """The shared addresses: `keycloak_url`, `management_url`, `valkey_url`, `mongodb_url` and more."""
        return Deployment(self.folder, self.folder.read_state())

    @property
    def project(self) -> Project:
        """The one that runs, as its file was at the start or the last `reload`; else as its file is now."""
        return self.site.project if self.running else self._read_project()

    @property
    def issuer(self) -> str:
        return self.site.issuer

    @property
    def ca_file(self) -> Path | None:
        return tls.ca_file if (tls := self.site.tls) else None

    @property
    def stacks(self) -> dict[str, StackState]:
        return self.folder.read_state().stacks

    def urls(self, stack: str, service: str = "gateway") -> list[str]:
        """One for each replica."""
        if stack not in (stacks := self.stacks):
            raise TeapotError(f"{stack} is not running. `teapot up {stack}` starts it.")
        return stacks[stack].urls[service]

    def url(self, stack: str, service: str = "gateway") -> str:
        return self.urls(stack, service)[0]

    def metrics_url(self, process: str) -> str:
        """Of "keycloak", or of a gateway or service such as "client/gateway"."""
        if process == "keycloak":
            return f"{self.site.management_url}/metrics"
        return f"http://127.0.0.1:{self.site.port(f'{self._known([process])[0]}/metrics')}/metrics"

    def mode(self, stack: str) -> str:
        """The gateway's: "client", "resource-server" or "none"."""
        state = self.stacks[stack]
        return state.mode or str(configuration(state.configuration).gateway["mode"])

    def registered(self) -> dict[str, dict[str, list[str]]]:
        """The instances whose heartbeat is fresh, by stack and service. Empty while Valkey is unavailable."""
        with suppress(valkey.ValkeyError), self.valkey() as store:
            return {
                name: {
                    service: sorted(store.zrangebyscore(discovery.registry_key(service, name), time.time(), "+inf"))
                    for service in stack.urls
                    if service != "gateway"
                }
                for name, stack in self.stacks.items()
            }
        return {}

    def status(self) -> dict[str, Any]:
        self._require_running()
        return {
            "version": 1,
            "issuer": self.issuer,
            "stacks": {
                name: {service: urls[0] for service, urls in stack.urls.items()} for name, stack in self.stacks.items()
            },
            "pids": self.pids(),
            "gateways": {name: stack.urls["gateway"] for name, stack in self.stacks.items()},
            "instances": self.registered(),
            "ca_file": str(self.ca_file) if self.ca_file else None,
        }

    # Using it

    def http(self, **options: Any) -> httpx.Client:
        """A client that trusts this system's certificates."""
        options.setdefault("timeout", 30)
        return httpx.Client(verify=signin.trust(self.ca_file), trust_env=False, **options)

    def valkey(self) -> Any:
        site = self.site
        password = file.read_text() if (file := site.valkey_password_file) else None
        return valkey_client(site.valkey_url, password=password, decode_responses=True, socket_timeout=2)

    def admin(self) -> KeycloakAdmin:
        secret = self.folder.secret(servers.ADMIN_CLIENT).read_text()
        site = self.site
        return KeycloakAdmin(site.keycloak_url, servers.ADMIN_CLIENT, secret, realm=site.realm, ca_file=self.ca_file)

    @property
    def redirect_uri(self) -> str:
        """One that `teapot-page` may use, whichever configurations run."""
        return f"{self.site.public_url(_public_port(self.site, 'resource-server'))}/signed-in"

    def sign_in(self, username: str, password: str = signin.DEMO_PASSWORD, **options: Any) -> signin.Tokens:
        """Tokens through the real code flow, as the SPA gets them."""
        self._require_running()
        return signin.sign_in(self.issuer, self.redirect_uri, username, password, ca_file=self.ca_file, **options)

    def credentials(self, stack: str, username: str, password: str = signin.DEMO_PASSWORD) -> dict[str, str]:
        """Sign in the way this stack's gateway wants it. Returns the headers to call it with."""
        match self.mode(stack):
            case "client":
                return signin.sign_in_at_gateway(self.url(stack), username, password, ca_file=self.ca_file)
            case "resource-server":
                return self.sign_in(username, password).headers
        return self.sign_in(username, password).headers if self.project.checks_tokens_regardless else {}


def _variants(stacks: Sequence[str | Variant], project: Project) -> list[Variant]:
    """Each is planned once here, so that a mistake shows before anything is started or stopped."""
    variants = [Variant(stack) if isinstance(stack, str) else stack for stack in stacks]
    for variant in variants:
        plan(project, configuration(variant.configuration, variant.services_of))
    return list({variant.stack_name: variant for variant in variants}.values())


def _neighbours(site: Deployment, starting: list[Stack]) -> tuple[dict[str, str], dict[str, str]]:
    """For the SPA's switch: the address of each configuration that runs, and what the user's own ones are."""
    states = site.state.stacks | {stack.name: stack.state([]) for stack in starting}
    own = {name: state.description or "" for name, state in states.items() if state.file}
    return {name: states[name].urls["gateway"][0] for name in (*sound_configurations(), *own) if name in states}, own


def _public_port(site: Deployment, name: str) -> int:
    return site.state.port + (configuration(name).port_offset or 0)


def _is_lasting(slot: str) -> bool:
    """A variant gives its ports back; the servers and the configurations keep theirs."""
    stack, slash, _ = slot.partition("/")
    return not slash or (CONFIGURATIONS / f"{stack}.toml").exists()
