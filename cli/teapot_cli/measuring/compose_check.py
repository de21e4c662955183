"""The security tests, on a system that runs under Docker Compose.

They call tea, milk and the identity service directly, and Keycloak calls them back. Those are on Compose's own network,
which Docker Desktop does not route to. So a relay joins it for the length of the check.
"""

import inspect
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any
from urllib.parse import urlsplit

import httpx
from docker.errors import NotFound
from docker.models.containers import Container

from teapot_cli.configuration import Configuration, configuration
from teapot_cli.errors import TeapotError
from teapot_cli.launcher.readiness import READY_SECONDS
from teapot_cli.measuring import relay
from teapot_cli.measuring.project import INNER_PORT, PROJECT_LABEL, Project, published
from teapot_loadtest import defences
from teapot_loadtest.signin import PAGE_CLIENT

_VALKEY = "valkey:6379"
_LIFETIME_SECONDS = 3600  # after which the check's containers end by themselves, should the check have been killed


def check(project: Project, names: Sequence[str], *, quick: bool) -> dict[str, Any]:
    """The content of check.json."""
    inner = [address for name in names for address in _inner_addresses(project, name).values()]
    inner.append(_VALKEY)
    ports = {address: port for port, address in enumerate(inner, relay.FIRST_PORT)}
    command = ["python", "-c", inspect.getsource(relay), *inner]
    with ExitStack() as stack:
        admin = stack.enter_context(project.admin())
        http = stack.enter_context(httpx.Client(timeout=relay.WAIT_SECONDS + 10, trust_env=False))
        helper = stack.enter_context(_beside(project, names[0], command, [relay.MAILBOX_PORT, *ports.values()]))
        outer = {address: _url(helper, port) for address, port in ports.items()}
        for address, url in outer.items():
            if address != _VALKEY:
                _wait_until_ready(http, url, address)

        def posted() -> str:
            return http.get(_url(helper, relay.MAILBOX_PORT)).text

        def second_gateway(name: str) -> str:
            command = project.container(name).attrs["Config"]["Cmd"]
            replica = stack.enter_context(_beside(project, name, command, [INNER_PORT], as_replica=True))
            _wait_until_ready(http, url := _url(replica, INNER_PORT), f"A second gateway for {name}")
            return url

        return defences.run(
            [_target(project, name, outer, second_gateway) for name in names],
            admin,
            defences.Client(PAGE_CLIENT, project.redirect_uri),
            quick=quick,
            catcher=lambda: nullcontext((f"http://{helper.name}:{relay.MAILBOX_PORT}", posted)),
        )


def _promised(project: Project, name: str) -> Configuration:
    return configuration(*project.running_as(name).split("+"))


def _inner_addresses(project: Project, name: str) -> dict[str, str]:
    """Where the gateway finds each service: under `opa`, that is its Envoy."""
    services = [
        "tea",
        "milk",
        *["identity"] * ("identity" in _promised(project, name).parts),
    ]
    urls = {service: project.variables(f"{name}-{service}")["TEAPOT_ADVERTISE_URL"] for service in services}
    return {service: url.removeprefix("http://") for service, url in urls.items()}


def _target(
    project: Project, name: str, outer: dict[str, str], second_gateway: Callable[[str], str]
) -> defences.Target:
    settings = {key.removeprefix("TEAPOT_GATEWAY_"): value for key, value in project.variables(name).items()}

    def secret(key: str) -> str | None:
        return project.secret(name, settings[key]) if key in settings else None

    promised, gateways, client, trade = (
        _promised(project, name),
        [project.url(name)],
        None,
        None,
    )
    mode = str(promised.gateway["mode"])
    urls = {service: outer[address] for service, address in _inner_addresses(project, name).items()}
    if "CLIENT__ID" in settings:
        client = defences.Client(
            settings["CLIENT__ID"],
            gateways[0] + ("/auth/callback" if mode == "client" else "/signed-in"),
            settings.get("CLIENT__PUSHED_REQUESTS") == "true",
            secret("CLIENT__PRIVATE_KEY_FILE"),
            secret("CLIENT__SECRET_FILE"),
        )
    if exchange_secret := secret("TOKEN_EXCHANGE__SECRET_FILE") or secret("TRADE__SECRET_FILE"):
        trade = defences.Trade(urls["identity"], exchange_secret)
        gateways.append(second_gateway(name))
    tea = project.variables(f"{name}-tea")
    user, password = (
        urlsplit(tea["TEAPOT_VALKEY__URL"]).username,
        project.secret(f"{name}-tea", tea["TEAPOT_VALKEY__PASSWORD_FILE"]),
    )
    return defences.Target(
        name,
        mode,
        tuple(gateways),
        urls["tea"],
        urls["milk"],
        client,
        trade,
        valkey_of_tea=outer[_VALKEY].replace("http://", f"valkey://{user or ''}:{password}@"),
        has_books="books" in promised.features,
        relays_proofs=mode == "resource-server" and settings.get("DPOP", "off") != "off",
        introspects=promised.services.get("access") == "introspection",
        exchanges="exchange_for" in promised.each_route,
    )


@contextmanager
def _beside(
    project: Project, service: str, command: list[str], ports: list[int], *, as_replica: bool = False
) -> Iterator[Container]:
    """A container of this service's image, on its network. Only a replica gets its settings and secrets."""
    model = project.container(service)
    container = project.engine.containers.create(
        model.attrs["Image"],
        ["timeout", str(_LIFETIME_SECONDS), *command],
        name=f"teapot-check-{secrets.token_hex(4)}",
        labels={PROJECT_LABEL: ""},  # the image has the project's name
        network=next(iter(model.attrs["NetworkSettings"]["Networks"])),
        ports={f"{port}/tcp": ("127.0.0.1", 0) for port in ports},
        environment=project.variables(service) if as_replica else {},
        volumes_from=[f"{model.id}:ro"] if as_replica else [],
        tmpfs={"/tmp": ""},  # noqa: S108 - the container's own
        read_only=True,
        cap_drop=["ALL"],
        security_opt=["no-new-privileges:true"],
        auto_remove=True,
    )
    try:
        container.start()
        container.reload()
        yield container
    finally:
        with suppress(NotFound):
            container.remove(force=True)


def _url(container: Container, port: int) -> str:
    if not (url := published(container, port)):
        raise TeapotError(f"The check's container {container.name} ended as it started.")
    return url


def _wait_until_ready(http: httpx.Client, url: str, what: str) -> None:
    deadline = time.monotonic() + READY_SECONDS
    while time.monotonic() < deadline:
        with suppress(httpx.TransportError):
            if http.get(f"{url}/readyz").is_success:
                return
        time.sleep(0.2)
    raise TeapotError(f"{what} was not ready within {READY_SECONDS} s. `docker compose ps` may say why.")
