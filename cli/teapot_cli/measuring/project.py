"""A system that runs under Docker Compose, as its engine describes it."""

import json
from collections.abc import Iterator
from contextlib import closing, contextmanager

import docker
from docker.errors import DockerException
from docker.models.containers import Container

from teapot_cli.configuration import configurations
from teapot_cli.errors import TeapotError
from teapot_loadtest import signin
from teapot_loadtest.keycloak import KeycloakAdmin

PROJECT_LABEL = "com.docker.compose.project"
SERVICE_LABEL = "com.docker.compose.service"
INNER_PORT = 8080


class Project:
    def __init__(self, engine: docker.DockerClient, name: str) -> None:
        self.engine, self.name = engine, name
        self.containers: list[Container] = engine.containers.list(
            filters={"label": [f"{PROJECT_LABEL}={name}", "com.docker.compose.oneoff=False"]}
        )
        if not self.containers:
            raise TeapotError(f"No Compose project {name!r} is running. `make compose-up` starts `teapot`.")

    @property
    def configurations(self) -> list[str]:
        """Those whose gateway runs. Its service has the configuration's name."""
        services = {each.labels[SERVICE_LABEL] for each in self.containers}
        return [name for name in configurations() if name in services]

    def container(self, service: str) -> Container:
        for each in self.containers:
            if each.labels[SERVICE_LABEL] == service:
                return each
        raise TeapotError(f"{service} is not running in {self.name}. `make compose-up` starts it.")

    def running_as(self, gateway: str) -> str:
        """The gateway's own name, or that of its pair, such as client+policy."""
        return str(self.container(gateway).labels.get("teapot.pair") or gateway)

    def url(self, service: str) -> str:
        if not (url := published(self.container(service), INNER_PORT)):
            raise TeapotError(f"{service} does not publish its port {INNER_PORT}.")
        return url

    def variables(self, service: str) -> dict[str, str]:
        return _variables(self.container(service))

    def secret(self, service: str, path: str) -> str:
        status, output = self.container(service).exec_run(["cat", path])
        if status != 0 or not isinstance(output, bytes):
            raise TeapotError(f"{path} cannot be read in {service}.")
        return output.decode().strip()

    @property
    def redirect_uri(self) -> str:
        """One that `teapot-page` may use, whichever configurations run. The realm job was told them."""
        labels = [f"{PROJECT_LABEL}={self.name}", f"{SERVICE_LABEL}=realm"]
        for job in self.engine.containers.list(all=True, filters={"label": [*labels]}):
            return f"{json.loads(_variables(job)['TEAPOT_PAGES'])[0]}/signed-in"
        raise TeapotError(f"{self.name} has no container of the job realm. `make compose-up` makes it.")

    def admin(self) -> KeycloakAdmin:
        client = self.variables("keycloak")["KC_BOOTSTRAP_ADMIN_CLIENT_ID"]
        return KeycloakAdmin(self.url("keycloak"), client, self.secret("keycloak", f"/secrets/{client}"))

    def sign_in(self, username: str, password: str) -> signin.Tokens:
        return signin.sign_in(f"{self.url('keycloak')}/realms/teapot", self.redirect_uri, username, password)


def _variables(container: Container) -> dict[str, str]:
    return {name: value for name, _, value in (entry.partition("=") for entry in container.attrs["Config"]["Env"])}


def published(container: Container, port: int) -> str | None:
    bindings = container.ports.get(f"{port}/tcp")
    return f"http://localhost:{bindings[0]['HostPort']}" if bindings else None


@contextmanager
def running(name: str) -> Iterator[Project]:
    try:
        with closing(docker.from_env()) as engine:
            yield Project(engine, name)
    except DockerException as error:
        raise TeapotError(f"The Docker engine failed: {error}. DOCKER_HOST names its socket.") from None
