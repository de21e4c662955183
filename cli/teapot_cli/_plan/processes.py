"""Which processes, settings, secrets and store users a configuration has."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from teapot_cli._placeholders import fill_some, placeholders
from teapot_cli._plan.routes import routes
from teapot_cli._project import Project
from teapot_cli.configuration import Configuration, Table, merge
from teapot_cli.errors import TeapotError
from teapot_loadtest.signin import DEMO_PASSWORD
from teapot_runtime import valkey_users

API_AUDIENCE = "teapot-api"  # of a token that is good at the gateway


@dataclass(frozen=True)
class PlannedService:
    """Whoever runs it adds the addresses at which it listens, and those of the stores."""

    name: str
    module: str | None = None  # for `python -m`; else it has a command
    command: list[str] = field(default_factory=list)
    environment: dict[str, str] = field(default_factory=dict)
    settings: Table | None = None  # see `variables`; None for a service that knows nothing of Teapot
    calls: list[str] = field(default_factory=list)
    gate: str | None = None  # with an Envoy in front of it: what that Envoy asks in OPA

    @property
    def database(self) -> str | None:
        """A service with a database has a user of its own name there, and another in Valkey."""
        return None if self.settings is None else str(self.settings["mongodb"]["database"])


@dataclass(frozen=True)
class Plan:
    name: str
    description: str
    port_offset: int | None
    gateway: Table  # as in the gateway's own file, without `public_url`, the addresses to listen at and [valkey]
    services: dict[str, PlannedService]

    @property
    def mode(self) -> str:
        return str(self.gateway["mode"])

    @property
    def has_opa(self) -> bool:
        return any(service.gate for service in self.services.values())

    @property
    def store_users(self) -> dict[str, list[str]]:
        """The services that have users in Valkey and MongoDB, each with the services that it may look up."""
        return {name: service.calls for name, service in self.services.items() if service.database}

    @property
    def secrets(self) -> dict[str, list[str]]:
        """The files that each process may read: "gateway", each service, and "opa" for OPA and the Envoys."""
        found = {"gateway": [valkey_users.password_name("gateway"), *_secrets_in(self.gateway)]}
        for name, service in self.services.items():
            stores = [valkey_users.password_name(name), f"mongodb-{name}"] if service.database else []
            found[name] = stores + _secrets_in([service.settings, service.command, service.environment])
        return found | ({"opa": ["opa"]} if self.has_opa else {})


def _secrets_in(value: Any) -> list[str]:
    return [name.removeprefix("secret:") for name in placeholders(value) if name.startswith("secret:")]


def variables(settings: Mapping[str, Any], prefix: str = "TEAPOT_") -> dict[str, str]:
    """Settings as environment variables: `provider.issuer` becomes TEAPOT_PROVIDER__ISSUER."""
    found: dict[str, str] = {}
    for key, value in settings.items():
        if isinstance(value, dict):
            found |= variables(value, f"{prefix}{key.upper()}__")
        else:
            found[prefix + key.upper()] = value if isinstance(value, str) else json.dumps(value, default=str)
    return found


def why_not(project: Project, configuration: Configuration) -> str | None:
    """Why this configuration does not apply to this project; None if it does."""
    if not (unmodified := [name for name, service in project.services.items() if service.unmodified]):
        return None
    match configuration.services.get("access"):
        case "internal-token":
            needs = "take the identity service's internal tokens"
        case "policy":
            needs = "ask the policy engine"
        case "introspection" if configuration.gateway["mode"] != "resource-server":
            needs = "introspect tokens, since this gateway does not"
        case "opa" if not project.policy:
            return 'it needs rules; name a file of them in the project file, as policy = "rules.policy"'
        case _:
            return None
    return f"each service must {needs}, and {unmodified[0]} is not built on teapot_service"


def plan(project: Project, configuration: Configuration, name: str | None = None) -> Plan:
    """Under another `name`, it runs beside the original, with a cookie and databases of its own."""
    if reason := why_not(project, configuration):
        raise TeapotError(f"{configuration.name} does not apply to {project.name}: {reason}.")
    name, description = name or configuration.name, configuration.description
    services = {service: _service(project, configuration, name, service) for service in project.services}
    if "identity" in configuration.parts:
        services["identity"] = identity_service(project, name)

    gateway = merge({"name": name, "report_hops": True}, fill_some(configuration.gateway, project.names()))
    gateway["routes"] = routes(project, configuration)
    if project.demo:
        accounts = [
            {"username": username, "password": DEMO_PASSWORD, "may": account.may}
            for username, account in project.accounts.items()
        ]
        gateway["demo"] = merge({"accounts": accounts, "features": configuration.features}, gateway.get("demo", {}))
    if configuration.services.get("access") == "introspection" and not all(it.database for it in services.values()):
        asking = {"client_id": API_AUDIENCE} | configuration.services.get("introspection", {})
        gateway = merge({"provider": {"introspection": asking}}, gateway)
        description = "The gateway asks Keycloak about each token, so a logout takes effect at once"
    return Plan(name, description, configuration.port_offset, gateway, services)


def _frame(stack: str, service: str) -> Table:
    return {"configuration": stack, "report_hops": True, "mongodb": {"database": f"{stack}-{service}"}}


def _service(project: Project, configuration: Configuration, stack: str, name: str) -> PlannedService:
    own, calls = project.services[name], project.calls(name)
    names = project.names(name) | {"configuration": stack, "jwks_url": "${inner_issuer}/protocol/openid-connect/certs"}
    # An unmodified service that only others call may be sent no token, so an Envoy would shut those out.
    has_envoy = "opa" in configuration.parts and (own.prefixes or not own.unmodified)
    gate = name.replace("-", "_") if has_envoy else None
    planned = PlannedService(
        name, own.module, fill_some(own.command, names), fill_some(own.env, names), None, calls, gate
    )
    if own.unmodified:
        return planned
    settings = _frame(stack, name)
    for table in (configuration.services, configuration.callers if calls else {}, configuration.for_service(name)):
        settings = merge(settings, fill_some(table, names))
    if "identity" in configuration.parts:
        settings.pop("provider", None)  # it never meets Keycloak or its tokens
    if gate:
        settings = merge(settings, {"opa": {"url": "${url:opa}", "secret_file": "${secret:opa}", "gate": gate}})
    return replace(planned, settings=settings)


def identity_service(project: Project, stack: str) -> PlannedService:
    """It exchanges external tokens for internal tokens."""
    callers = {
        name: {"secret_file": f"${{secret:trade-{name}}}", "audiences": calls}
        for name in project.services
        if (calls := project.calls(name))
    }
    settings = {
        "identity": {"url": "${url:identity}"},
        "provider": {"issuer": "${issuer}", "inner_url": "${inner_issuer}"},
        "keycloak": {"client_secret_file": "${secret:teapot-identity}"},
        "gateway": {"secret_file": "${secret:trade-gateway}"},
        "services": json.dumps(callers),  # one variable, and not one for each key
        "keys_secret_file": "${secret:inside-keys}",
    }
    return PlannedService("identity", "teapot_identity", settings=_frame(stack, "identity") | settings)
