"""The chart's files/kitchen.yaml. The plan's placeholders stay in it, and the template `teapot.fill` fills them."""

import json
import re
from pathlib import Path

import yaml

from teapot_cli._containers.kitchen import NOTICE, Kitchen, gateway_toml, service_variables
from teapot_cli._placeholders import placeholders
from teapot_cli._plan import Plan
from teapot_cli.configuration import Table, merge


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True

    def represent_scalar(self, tag: str, value: str, style: str | None = None) -> yaml.ScalarNode:
        return super().represent_scalar(tag, value, "|" if "\n" in value else style)

    def represent_mapping(self, tag: str, mapping: Table, flow_style: bool | None = None) -> yaml.MappingNode:  # type: ignore[override]
        return super().represent_mapping(tag, mapping, flow_style=False)


def data(kitchen: Kitchen, root: Path) -> str:
    additions = json.dumps(kitchen.realm_additions)
    realm = [file.read_text() for file in (root / "identity/teapot_identity/realm").glob("*.yaml")]
    realm_secrets = sorted(set(re.findall(r"\$\{(?:secret|jwks):([\w.-]+)\}", "".join([*realm, additions]))))
    read = {name for reader in ("gateway", *kitchen.services) for name in kitchen.secrets(reader)}
    content = {
        "services": list(kitchen.services),
        "secrets": sorted({*read, *realm_secrets}),
        "valkeyUsers": kitchen.valkey_users,
        "mongodbUsers": kitchen.mongodb_users,
        "realm": {
            "gateways": [each.name for each in kitchen.in_mode("client")],
            "secrets": realm_secrets,
            "additions": additions,
        },
        "configurations": {name: _configuration(each) for name, each in (kitchen.plans | kitchen.pairs).items()},
    }
    return f"{NOTICE}\n{yaml.dump(content, Dumper=_Dumper, default_flow_style=None, sort_keys=False, width=116)}"


def _configuration(plan: Plan) -> Table:
    """Processes find each other by their Kubernetes Services, and not through the registry."""
    routes = [route | {"upstream": f"${{url:{route['service']}}}"} for route in plan.gateway["routes"]]
    # The chart lifts the limit on sign-ins only while Locust runs. An Ingress would show the accounts to everybody.
    gateway = merge(plan.gateway, {"routes": routes, "login": {"starts_per_minute": None}, "demo": {"accounts": None}})
    gateway = {key: value for key, value in gateway.items() if value != {}}
    variables = {
        name: service_variables(plan, name)
        | {f"TEAPOT_{callee.upper()}__URLS": f'["${{url:{callee}}}"]' for callee in service.calls}
        for name, service in plan.services.items()
    }
    addresses = {name: placeholders(settings) for name, settings in {"gateway": gateway, **variables}.items()}
    return {
        "mode": plan.mode,
        "gateway": {"secrets": plan.secrets["gateway"], "config": gateway_toml(gateway)},
        "services": {
            name: {"callers": [caller for caller, known in addresses.items() if f"url:{name}" in known]}
            | ({"gate": service.gate} if service.gate else {})
            | {"secrets": plan.secrets[name], "env": variables[name]}
            for name, service in plan.services.items()
        },
    }
