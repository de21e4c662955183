"""docker-compose.yml, and a file to lay over it for each pair. The templates beside this module give their shape."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import yaml

from teapot_cli._containers.kitchen import NOTICE, Kitchen, service_variables
from teapot_cli._placeholders import fill
from teapot_cli._plan import Plan, variables
from teapot_cli.configuration import merge
from teapot_runtime import valkey_users

Variables = dict[str, str]

_FIRST_PORT = 8180
_SWITCH = "TEAPOT_GATEWAY_DEMO__CONFIGURATIONS"
_LINE = 100  # a longer JSON value gets a line for each of its items


def files(kitchen: Kitchen) -> dict[str, str]:
    templates = jinja2.Environment(  # noqa: S701 - YAML, and not HTML
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.globals |= {"kitchen": kitchen, "compose": Compose(kitchen), "notice": NOTICE}
    return {"docker-compose.yml": templates.get_template("compose.yml.j2").render()} | {
        f"compose/pairs/{name}.yml": templates.get_template("pair.yml.j2").render(pair=name, plan=plan)
        for name, plan in kitchen.pairs.items()
    }


class Compose:
    """What the templates call."""

    def __init__(self, kitchen: Kitchen) -> None:
        self._kitchen = kitchen
        plain, first = kitchen.plans["resource-server"], next(iter(kitchen.services))
        checking = self.variables(plain, first)
        # The variables that the file states once, by their anchor's name.
        self.anchors = {
            "service-settings": _only(checking, "LISTEN", "METRICS_LISTEN", "REPORT_HOPS", "MONGODB__URL"),
            "provider": _only(checking, "PROVIDER__.*", "DPOP"),
            "gateway-settings": _without(self.variables(kitchen.plans["none"]), "NAME", "PUBLIC_URL", "MODE"),
            "as-resource-server": _without(self.variables(plain), "NAME", "PUBLIC_URL"),
            "as-client": _without(self.variables(kitchen.plans["client"]), "NAME", "PUBLIC_URL"),
        }
        for service in kitchen.services:
            self.anchors[f"{service}-settings"] = self.anchors["service-settings"] | _store_user(service)

    def port(self, offset: int | None) -> str:
        return f"${{TEAPOT_PORT_{offset}:-{_FIRST_PORT + (offset or 0)}}}"

    def url(self, offset: int | None) -> str:
        return f"http://localhost:{self.port(offset)}"

    def entrance(self, plan: Plan, service: str) -> str:
        """The container that takes a service's requests."""
        return f"{plan.name}-{service}" + ("-envoy" if plan.services[service].gate else "")

    def opa(self, plan: Plan) -> str:
        """What the names of OPA's containers begin with."""
        return "opa" if plan.name == "opa" else f"{plan.name}-opa"

    def variables(self, plan: Plan, service: str | None = None) -> Variables:
        """A service's, or else the gateway's."""
        found = self._of_service(plan, service) if service else self._of_gateway(plan)
        filled = fill(found, lambda placeholder: self._look_up(plan, placeholder))
        return dict(filled) | ({} if service else {_SWITCH: self._switch(plan)})

    def _of_service(self, plan: Plan, service: str) -> Variables:
        return {
            "TEAPOT_LISTEN": "0.0.0.0:8080",
            "TEAPOT_METRICS_LISTEN": "0.0.0.0:9090",
            "TEAPOT_MONGODB__URL": "mongodb://mongodb:27017/?directConnection=true",
            **_store_user(service),
            **service_variables(plan, service),
            "TEAPOT_ADVERTISE_URL": f"${{url:{service}}}",
        }

    def _of_gateway(self, plan: Plan) -> Variables:
        own = {
            "listen": "0.0.0.0:8080",
            "metrics_listen": "0.0.0.0:9090",
            "valkey": {"url": "valkey://gateway@valkey:6379", "password_file": "${secret:valkey-gateway}"},
            "public_url": "${url:gateway}",
        }
        # The image's file has the accounts and the usual routes.
        settings = merge(own | plan.gateway, {"demo": {"accounts": None}})
        if settings["routes"] == self._kitchen.routes:
            del settings["routes"]
        return {name: value for name, value in variables(settings, "TEAPOT_GATEWAY_").items() if value != "[]"}

    def _switch(self, plan: Plan) -> str:
        """Only compose/run knows what runs. Without it, these are the ones that start together."""
        together = self._kitchen.defaults if plan.name in self._kitchen.defaults else [plan.name]
        entries = (f'"{name}": "{self.url(self._kitchen.plans[name].port_offset)}"' for name in together)
        return "{${TEAPOT_RUNNING:-" + ",\n".join(entries) + "}}"

    def _look_up(self, plan: Plan, placeholder: str) -> str:
        kind, _, name = placeholder.partition(":")
        if kind == "secret":
            return f"/secrets/{name}"
        return {
            "issuer": f"{self.url(0)}/realms/teapot",
            "inner_issuer": "http://keycloak:8080/realms/teapot",
            "url:gateway": self.url(plan.port_offset),
            "url:opa": f"http://{self.opa(plan)}-engine:8080",
            **{f"url:{service}": f"http://{self.entrance(plan, service)}:8080" for service in plan.services},
        }[placeholder]

    def valkey_digest(self) -> str:
        return hashlib.sha256(json.dumps([valkey_users.RULES, self._kitchen.valkey_users]).encode()).hexdigest()[:12]

    def realm_variables(self) -> Variables:
        clients = self._kitchen.in_mode("client")
        return {
            "TEAPOT_PAGES": json.dumps([self.url(it.port_offset) for it in self._kitchen.in_mode("resource-server")]),
            "TEAPOT_GATEWAYS": json.dumps({it.name: [self.url(it.port_offset)] for it in clients}),
            "TEAPOT_INNER_GATEWAYS": json.dumps({it.name: f"http://{it.name}:8080" for it in clients}),
        }

    def additions(self) -> str:
        """The realm job fills these placeholders itself, so Compose must leave them."""
        lines = json.dumps(self._kitchen.realm_additions).replace("$", "$$")
        return re.sub(r' (?=\{"(clientId|name)"|"(protocolMappers|config)")', "\n", lines)

    def lines(self, found: Mapping[str, str], *anchors: str) -> str:
        """As YAML, on top of each of these anchors that holds no other variable. The first one wins."""
        used = [name for name in anchors if self.anchors[name].keys() <= found.keys()]
        used = [name for index, name in enumerate(used) if not self._covered(name, used[:index])]
        inherited = {key: value for name in reversed(used) for key, value in self.anchors[name].items()}
        aliases = ", ".join(f"*{name}" for name in used)
        merged = [f"<<: [{aliases}]" if len(used) > 1 else f"<<: {aliases}"] if used else []
        return "\n".join(merged + [f"{key}: {_yaml(it)}" for key, it in found.items() if inherited.get(key) != it])

    def _covered(self, anchor: str, earlier: list[str]) -> bool:
        return any(self.anchors[anchor].keys() <= self.anchors[name].keys() for name in earlier)

    def changes(self, pair: Plan, service: str | None = None) -> Variables:
        """The variables in which a pair differs from the configuration that it replaces."""
        before = self.variables(self._kitchen.plans[pair.name], service)
        return {key: value for key, value in self.variables(pair, service).items() if before.get(key) != value}


def _store_user(service: str) -> Variables:
    return {
        "TEAPOT_VALKEY__URL": f"valkey://{service}@valkey:6379",
        "TEAPOT_VALKEY__PASSWORD_FILE": f"/secrets/valkey-{service}",
        "TEAPOT_MONGODB__USERNAME": service,
        "TEAPOT_MONGODB__PASSWORD_FILE": f"/secrets/mongodb-{service}",
    }


def _only(found: Variables, *names: str) -> Variables:
    return {key: value for key, value in found.items() if re.fullmatch(f"TEAPOT_({'|'.join(names)})", key)}


def _without(found: Variables, *names: str) -> Variables:
    return {key: value for key, value in found.items() if key.removeprefix("TEAPOT_GATEWAY_") not in names}


def _yaml(value: str) -> str:
    if len(value) > _LINE and "\n" not in value and value.startswith(("[", "{")):
        items: Any = json.loads(value)
        if isinstance(items, dict):
            parts = [json.dumps({key: item})[1:-1] for key, item in items.items()]
        else:
            parts = list(map(json.dumps, items))
        value = value[0] + ",\n".join(parts) + value[-1]
    if "\n" in value:
        return ">-\n  " + value.replace("\n", "\n  ")
    return yaml.safe_dump(value, width=10_000).removesuffix("...\n").strip()
