"""What the load generator needs to know of a project."""

from pathlib import Path

from pydantic import BaseModel

from teapot_loadtest._project.description import Request
from teapot_loadtest.login import PublicClient


class Workload(BaseModel):
    accounts: list[str]
    roles: list[str]  # the crowd's accounts get them all
    requests: list[Request]  # each has a weight, and an account that may make it
    urls: list[str] = []  # Keycloak and the gateways
    client: PublicClient | None = None  # for the baseline, if a service checks tokens itself
    locustfile: Path | None = None  # in place of `requests`
