"""`teapot export`."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import tomlkit
import typer

from teapot_cli._placeholders import fill, placeholders
from teapot_cli._plan import Gateway, Plan, plan, realm
from teapot_cli._project import Project, read_project
from teapot_cli.commands.output import output_folder, write_new_files
from teapot_cli.configuration import Table, configuration, merge
from teapot_cli.errors import TeapotError

_ORIGIN = r"https?://([a-z0-9.-]+|\[[0-9a-f:]+\])(:\d{1,5})?"
_URL = rf"{_ORIGIN}(/[\w.~-]+)*"


def export(
    name: Annotated[str, typer.Argument(metavar="CONFIG", help="The configuration to export, such as client.")],
    project: Annotated[Path, typer.Option(metavar="FILE", help="The project file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the gateway's settings and the realm.")],
    public_url: Annotated[
        str, typer.Option(metavar="URL", help="The URL at which browsers will reach the gateway.")
    ] = "http://localhost:8080",
    keycloak_url: Annotated[
        str, typer.Option(metavar="URL", help="The URL of your Keycloak.")
    ] = "https://keycloak.example.com",
    upstream: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SERVICE=URL",
            help="The URL of a service. Repeat it for each service.",
            show_default="http://SERVICE:8080",
        ),
    ] = None,
) -> None:
    """Write a configuration's gateway settings and Keycloak realm for your own deployment, without secrets."""
    own, chosen = read_project(project), configuration(name)
    planned = plan(own, chosen)
    if chosen.parts:
        raise TeapotError(f"{chosen.name} cannot be exported: it needs more than a gateway and Keycloak.")
    public_url = _address("--public-url", public_url, _ORIGIN)
    issuer = f"{_address('--keycloak-url', keycloak_url, _URL)}/realms/{own.name}"
    addresses = {"issuer": issuer, "inner_issuer": issuer, "url:gateway": public_url} | _upstreams(own, upstream or [])
    document = realm(own, [Gateway(planned, public_url, public_url)], accounts=False)
    out = output_folder(out)
    settings_file, realm_file = out / "gateway.toml", out / f"{own.name}-realm.json"
    steps = "".join(f"# {line}".rstrip() + "\n" for line in _steps(own, planned, document, realm_file.name))
    files = {
        settings_file: f"{steps}\n{tomlkit.dumps(_settings(own, planned, addresses))}",
        realm_file: json.dumps(_without_secrets(document), indent=2) + "\n",
    }
    write_new_files(files, "Teapot overwrites nothing: move it away, or give --out another folder.")
    print(f"Wrote {settings_file} and {realm_file}. The steps that remain are at the top of {settings_file.name}.")


def _address(option: str, url: str, pattern: str) -> str:
    if not re.fullmatch(pattern, url := url.rstrip("/"), re.ASCII | re.IGNORECASE):
        rest = "query" if pattern == _URL else "path"
        raise TeapotError(f"{option} must be an address such as https://shop.example.com, without a user or a {rest}.")
    return url


def _upstreams(project: Project, given: list[str]) -> dict[str, str]:
    urls = {name: f"http://{name}:8080" for name in project.services}
    for name, _, url in (each.partition("=") for each in given):
        if name not in urls:
            raise TeapotError(f"--upstream takes SERVICE=URL. The services are: {', '.join(urls)}.")
        urls[name] = _address("--upstream", url, _URL)
    return {f"url:{name}": url for name, url in urls.items()}


def _settings(project: Project, planned: Plan, addresses: dict[str, str]) -> Table:
    def look_up(placeholder: str) -> str:
        if placeholder.startswith("secret:"):
            return f"secrets/{placeholder.removeprefix('secret:')}"
        if placeholder not in addresses:
            raise TeapotError(f"{planned.name}: the placeholder ${{{placeholder}}} has no value in an export.")
        return addresses[placeholder]

    own = {"name": project.name, "public_url": "${url:gateway}", "listen": "127.0.0.1:8080"}
    settings = merge(merge(own, planned.gateway), own | {"report_hops": None, "demo": None})
    settings.get("login", {}).pop("starts_per_minute", None)  # it is raised for load tests
    if settings.get("provider", {}).get("inner_url") == "${inner_issuer}":
        del settings["provider"]["inner_url"]
    # Teapot's registry of services stays behind.
    settings["routes"] = [
        {"prefix": route["prefix"], "upstream": f"${{url:{route.get('service')}}}"} | route
        for route in settings["routes"]
    ]
    return dict(fill(settings, look_up))


def _without_secrets(document: Table) -> Table:
    """No placeholder may stay: the admin console would import it as the secret. Keycloak makes a missing secret."""
    keyless = {"secret": None, "attributes": {"use.jwks.string": None, "jwks.string": None}}
    return document | {"clients": [merge(client, keyless) for client in document["clients"]]}


def _steps(project: Project, planned: Plan, document: Table, realm_file: str) -> Iterator[str]:
    yield f"The gateway of {project.name}, in the configuration {planned.name}. Check the addresses below."
    yield ""
    yield f"In Keycloak, create a realm from {realm_file}. Then add users, and give them roles."
    if secrets := [
        name.removeprefix("secret:") for name in placeholders(planned.gateway) if name.startswith("secret:")
    ]:
        yield "Make the gateway's secrets in this folder:"
        yield "  $ mkdir -m 700 secrets"
    for name in secrets:
        if name.endswith(".pem"):
            public = f"{name.removesuffix('.pem')}.public.pem"
            yield f"  $ openssl genrsa -out secrets/{name} 3072"
            yield f"  $ openssl rsa -in secrets/{name} -pubout -out {public}"
            client = planned.gateway["client"]["id"]
            yield f'  Import {public} as "Public Key PEM" on the tab Keys of the client {client}.'
        elif owners := [
            each["clientId"] for each in document["clients"] if each.get("secret") == f"${{secret:{name}}}"
        ]:
            yield f"  Save the secret from the tab Credentials of the client {owners[0]} as secrets/{name}."
        else:
            yield f"  $ openssl rand -hex 32 > secrets/{name}"
    yield "Start it with: teapot-gateway --config gateway.toml"
    if planned.mode == "client":
        yield "Sessions are in this one process's memory until you add a table [valkey]."
    for name in (name for name, service in project.services.items() if service.has_guard):
        yield f"The service {name} must check the issuer below, and the audience {project.audience(name)}."
