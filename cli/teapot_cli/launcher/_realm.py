"""Tells `python -m teapot_identity.realm` which realm a running system needs."""

import json
import subprocess
import sys
from contextlib import suppress
from urllib.parse import urlsplit

from teapot_cli import _plan
from teapot_cli.configuration import sound_configurations
from teapot_cli.errors import TeapotError
from teapot_cli.launcher.deployment import Deployment
from teapot_cli.launcher.folder import write_atomically
from teapot_cli.launcher.processes import clean_environment
from teapot_cli.launcher.readiness import READY_SECONDS
from teapot_cli.launcher.servers import ADMIN_CLIENT


def apply(site: Deployment) -> None:
    variables, document = describe(site)
    if document:
        write_atomically(site.folder.run / "realm/project.yaml", document)  # JSON is YAML
    applied = subprocess.run(
        [sys.executable, "-P", "-m", "teapot_identity.realm"],
        env=clean_environment() | variables,
        cwd=site.folder.path,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=READY_SECONDS,
        check=False,
    )
    if applied.returncode != 0:
        raise TeapotError(f"The realm could not be applied: {applied.stderr.strip()}")


def describe(site: Deployment) -> tuple[dict[str, str], str | None]:
    """That program's variables, and the realm of a project other than the demo, whose realm has files of its own."""
    project, plans = site.project, {}
    for name, each in sound_configurations().items():
        with suppress(TeapotError):  # it does not apply
            plans[name] = _plan.plan(project, each)
    public_ports = {name: site.state.port + (plan.port_offset or 0) for name, plan in plans.items()}
    gateways = {name: [site.public_url(port)] for name, port in public_ports.items()}
    inner = {name: site.inner_url(port) for name, port in public_ports.items()}
    services = set()
    for name, stack in sorted(site.state.stacks.items()):
        if name != stack.configuration:
            gateways.get(stack.configuration, []).append(stack.urls["gateway"][0])
            continue
        for url in (url for service, urls in stack.urls.items() if service != "gateway" for url in urls):
            services |= {url, site.public_url(urlsplit(url).port or 0)}
    variables = {
        "TEAPOT_KEYCLOAK_URL": site.inner_keycloak_url,
        "TEAPOT_ADMIN_SECRET_FILE": str(site.folder.secret(ADMIN_CLIENT)),
        "TEAPOT_SECRETS_DIR": str(site.folder.secrets),
        "TEAPOT_GATEWAYS": json.dumps(gateways),
        "TEAPOT_INNER_GATEWAYS": json.dumps(inner),
    } | ({"TEAPOT_CA_FILE": str(site.tls.ca_file)} if site.tls else {})
    if not project.demo:
        every = [_plan.Gateway(plans[name], url, inner[name]) for name, urls in gateways.items() for url in urls]
        variables["TEAPOT_REALM_DIR"] = str(site.folder.run / "realm")
        variables["TEAPOT_WITH_IDENTITY"] = json.dumps(any("identity" in plan.services for plan in plans.values()))
        return variables, json.dumps(_plan.realm(project, every))
    pages = [url for name, urls in gateways.items() if plans[name].mode == "resource-server" for url in urls]
    return variables | {
        "TEAPOT_PAGES": json.dumps(pages),
        "TEAPOT_SERVICES": json.dumps(sorted(services)),
        "TEAPOT_ADDITIONS": json.dumps(_plan.demo_additions(project, list(plans.values()))),
    }, None
