"""Fetches and builds Keycloak, OPA and Envoy, once for each machine: `python -m tests.support.servers`."""

from concurrent.futures import ThreadPoolExecutor

from teapot_cli.keycloak_release import ensure_release
from teapot_cli.parts.opa_programs import ensure_envoy, ensure_opa


def fetch():
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda ensure: ensure(print), (ensure_release, ensure_opa, ensure_envoy)))


if __name__ == "__main__":
    fetch()
