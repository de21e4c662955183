"""The scopes `tea_read` and `tea_write`, with machine clients of the real Keycloak, in each secured configuration.

That a reader is refused a write is a case of `teapot check`, and so in test_defences.py.
"""

from contextlib import ExitStack

import pytest

from teapot_cli.commands.check import _target
from teapot_cli.configuration import configurations
from teapot_loadtest.defences import Client, leftovers
from teapot_loadtest.defences.cases import scopes
from teapot_loadtest.defences.lab import Lab
from teapot_loadtest.signin import PAGE_CLIENT

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def lab(system, admin):
    with ExitStack() as cleanup:
        lab = Lab(admin, Client(PAGE_CLIENT, system.redirect_uri), system.ca_file, cleanup)
        lab.service_audiences = ("teapot-tea", "teapot-milk")
        yield lab


@pytest.fixture(scope="module", params=sorted(configurations().keys() - {"none"}))
def target(request, system):
    with ExitStack() as stack:
        yield _target(system, request.param, stack)


def test_a_client_from_before_the_scopes_keeps_its_access(lab, target):
    *_, tea, milk = scopes.doors_for(lab, target, scopes.machine_token(lab, target), leftovers.new_name())
    assert scopes.write(tea, {}).status_code == 201
    assert tea.http.delete(tea.url, headers=tea.headers(tea.token)).status_code == 204
    assert milk.show(milk.token).status_code == 200


def test_a_reader_is_offered_no_write(lab, target):
    def links(*granted):
        milk = scopes.doors_for(lab, target, scopes.machine_token(lab, target, *granted), "none")[-1]
        return milk.show(milk.token).raise_for_status().headers.get("Link", "")

    assert "pourings" in links(scopes.READ, scopes.WRITE)
    assert "pourings" not in links(scopes.READ)


def test_a_reader_cannot_ask_keycloak_for_the_other_scope(lab):
    form = {"grant_type": "client_credentials", "scope": scopes.WRITE}
    with scopes.machine_client(lab, scopes.READ) as reader:
        assert lab.provider.post("token", reader, form).json()["error"] == "invalid_scope"


def test_a_token_of_nearly_32_kib_opens_each_door(lab, target):
    def issue(key):
        client = lab.once("large", lambda: lab.keep(scopes.machine_client(lab, scopes.READ)))
        config = {"claim.name": "groups", "claim.value": "g" * 23_000, "access.token.claim": "true"}
        mapper = {"name": "large", "protocol": "openid-connect", "protocolMapper": "oidc-hardcoded-claim-mapper"}
        path = f"/clients/{lab.admin.find_client(client.id)['id']}/protocol-mappers/models"
        lab.once("mapper", lambda: lab.admin.request("POST", path, mapper | {"config": config}))
        return lab.provider.post("token", client, {"grant_type": "client_credentials"}, key).json()["access_token"]

    token = issue(lab.key if target.trade else None)
    assert 31_000 < len(token) <= 32_768
    for door in scopes.doors_for(lab, target, token, "absent"):
        reply = door.show(door.token)
        assert reply.is_success or reply.json()["code"] == "tea_not_found", (door.where, reply.text)
