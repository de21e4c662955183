"""The MCP SDK's client at a route that has an audience of its own."""

import os
import subprocess

import httpx
import pytest

from gateway.tests.support.processes import Gateway, port
from gateway.tests.test_rules_in_practice import audience_mapper
from teapot_loadtest.signin import Browser
from tests.applications.support import PROGRAMS
from tests.support.programs import running

pytestmark = [pytest.mark.slow, pytest.mark.release]


def test_a_token_for_the_advertised_resource_is_taken(programs, serve, stack, system, new_client, new_user, tmp_path):
    behind, number = port(), port()
    server, resource = (
        serve(behind, programs / "python", PROGRAMS / "mcp_server.py", behind),
        f"http://localhost:{number}/mcp",
    )
    settings = {"mode": "resource-server", "provider": {"issuer": system.issuer, "audience": "gateway-only"}}
    settings["routes"] = [
        {"prefix": "/mcp", "upstream": server.url, "profile": "app", "audience": resource, "scopes": "phone"}
    ]
    stack.enter_context(Gateway(tmp_path, settings, number))
    client_id = new_client(
        redirectUris=["http://127.0.0.1/*"],
        optionalClientScopes=["phone", "offline_access"],
        protocolMappers=[audience_mapper(resource)],
        defaultClientScopes=["basic"],
    )
    command = [programs / "python", PROGRAMS / "mcp_client.py", resource, system.issuer, client_id]
    direct = os.environ | {"NO_PROXY": "*"}
    with running(command, stdout=subprocess.PIPE, text=True, env=direct) as client, Browser() as browser:
        authorization = httpx.URL(browser.get(client.stdout.readline().strip()).headers["location"])
        assert authorization.params["resource"] == resource
        browser.get(browser.authorize(authorization, new_user("realm:offline_access").username))
        assert client.communicate(timeout=60)[0] == "A cup of sencha\n"
