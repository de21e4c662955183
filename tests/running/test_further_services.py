"""The kitchen with one more service, and a project whose services are built on teapot_service."""

from pathlib import Path

import httpx
import jwt
import pymongo
import pytest
from pymongo.errors import OperationFailure
from valkey import Valkey
from valkey.exceptions import NoPermissionError

from teapot_cli._project import KITCHEN
from teapot_cli.configuration import configurations
from teapot_cli.launcher import servers
from teapot_cli.system import System
from teapot_loadtest.signin import SignInError
from teapot_runtime.discovery import registry_key
from tests.support import free_port, processes_in, teapot

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

SUGAR = """
from fastapi import APIRouter, Security

from teapot_service.access import SIGNED_IN, Service
from teapot_service.application import Application, run
from teapot_service.settings import ServiceSettings


def create(settings):
    application, router = Application(Service("sugar", "1", "/api/sugar", ()), settings), APIRouter()

    @router.get("/api/sugar", dependencies=[Security(SIGNED_IN)])
    async def count() -> int:
        return await application.database["cubes"].count_documents({})

    application.include_router(router)
    return application


run("sugar", ServiceSettings, create)
"""
ENTRY = '\n[services.sugar]\nmodule = "sugar"\nprefix = "/api/sugar"\n'


@pytest.fixture
def project(tmp_path):
    """Its file is still to be written."""
    (tmp_path / "sugar.py").write_text(SUGAR)
    yield (system := System(tmp_path / "data", project=tmp_path / "teapot.toml"))
    system.down()
    assert processes_in(tmp_path) == []


def status(system, stack, username):
    with system.http(headers=system.credentials(stack, username)) as http:
        return http.get(f"{system.url(stack)}/api/sugar").status_code


def test_sugar_takes_one_entry_and_gets_users_of_its_own(project, tmp_path, monkeypatch):
    """Keycloak has no part in this, and would take most of the time."""
    monkeypatch.setattr(servers, "keycloak", lambda *_: servers.Process("keycloak", ["sleep", "900"]))
    monkeypatch.setattr(System, "apply_realm", lambda _: None)
    (tmp_path / "teapot.toml").write_text(KITCHEN.read_text() + ENTRY)
    project.up(["none"], port=free_port())
    assert httpx.get(f"{project.url('none')}/api/sugar", trust_env=False).json() == 0

    project.restart("valkey")  # its users must outlast that
    given = project.process("none/sugar").environment
    passwords = {it: Path(given[f"TEAPOT_{it}__PASSWORD_FILE"]).read_text() for it in ("VALKEY", "MONGODB")}
    with Valkey.from_url(given["TEAPOT_VALKEY__URL"], password=passwords["VALKEY"]) as store:
        store.zrangebyscore(registry_key("sugar", "none"), 0, 1)
        for forbidden in (f"ZADD {registry_key('tea', 'none')} 1 a", "GET teapot:client:login:v1:a", "KEYS *"):
            with pytest.raises(NoPermissionError):
                store.execute_command(*forbidden.split())
    user = {"username": given["TEAPOT_MONGODB__USERNAME"], "password": passwords["MONGODB"]}
    with pymongo.MongoClient(given["TEAPOT_MONGODB__URL"], **user) as client, pytest.raises(OperationFailure):
        client["none-tea"].teas.find_one()


@pytest.mark.release
def test_sugar_needs_no_edit_of_the_realm_files(project, tmp_path):
    (tmp_path / "teapot.toml").write_text(KITCHEN.read_text() + ENTRY + 'calls = ["milk"]')
    project.up(stacks := ["token-exchange", "internal-token"], port=free_port(), brief=True)
    assert [status(project, stack, "user") for stack in stacks] == [200, 200]
    with project.admin() as admin:
        assert {"tea_read", "tea_write"} <= set(admin.find_client("teapot-sugar")["defaultClientScopes"])


@pytest.mark.release
def test_a_teapot_service_gets_every_configuration_and_the_realm_follows_the_file(project, tmp_path):
    head = 'name = "sweets"\npolicy = "sugar.policy"\n[accounts]\n'
    (tmp_path / "sugar.policy").write_text("count: A subject can perform action GET on /api/sugar")
    (file := tmp_path / "teapot.toml").write_text(head + 'al = ["guest"]\nbob = []' + ENTRY)
    project.up(list(configurations()), port=free_port(), brief=True)
    assert {name: status(project, name, "al") for name in configurations()} == dict.fromkeys(configurations(), 200)

    project.remove(*configurations().keys() - {"internal-token"})
    file.write_text(head + 'al = ["administrator"]\ncy = []' + ENTRY)
    again = teapot("up", "--project", file, data_dir=tmp_path / "data")
    assert again.returncode == 0, again.stderr
    token = teapot("token", "al", data_dir=tmp_path / "data").stdout.strip()
    assert jwt.decode(token, options={"verify_signature": False})["realm_access"]["roles"] == ["administrator"]
    assert status(project, "internal-token", "cy") == 200
    with project.http(headers=project.credentials("internal-token", "al")) as http:
        assert http.get(f"{project.url('internal-token')}/api/identity/users").status_code == 200
    with pytest.raises(SignInError):
        project.sign_in("bob")


@pytest.mark.release
def test_an_unmodified_service_gets_introspection_and_opa_and_no_mongodb(project, tmp_path):
    (tmp_path / "api").mkdir()
    for name in ("sugar", "menu", "salt"):
        (tmp_path / "api" / name).touch()
    rules = "".join(f"{name}: A subject can perform action GET on /api/{name}\n" for name in ("sugar", "menu"))
    (tmp_path / "files.policy").write_text(rules)
    (tmp_path / "teapot.toml").write_text(
        'name = "files"\npolicy = "files.policy"\naccounts = { ada = ["clerk"], bob = [] }\n'
        'requests = [{ path = "/api/sugar", roles = "clerk" }, { path = "/api/menu", public = true }]\n'
        '[services.my-files]\nprefix = "/api"\n'
        'command = ["${python}", "-m", "http.server", "--bind", "127.0.0.1", "${port}"]'
    )
    project.up(stacks := ["introspection", "opa", "token-exchange"], port=free_port(), brief=True)
    assert "mongodb" not in project.pids()
    with project.http() as http, project.admin() as admin:
        for stack in stacks:
            assert [status(project, stack, who) for who in ("ada", "bob")] == [200, 403]
            assert [http.get(f"{project.url(stack)}/api/{it}").status_code for it in ("menu", "salt")] == [200, 401]
        ada = project.sign_in("ada").headers
        assert [http.get(f"{project.url(it)}/api/salt", headers=ada).status_code for it in stacks[:2]] == [200, 403]
        admin.sign_out(admin.find_user("ada"))
        assert http.get(f"{project.url('introspection')}/api/salt", headers=ada).status_code == 401
