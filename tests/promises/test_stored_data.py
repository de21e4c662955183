"""A data folder that a release wrote opens whole with today's code.

Each release runs from git's history. The first one's documents are SecantusDB's, and the latest one's are MongoDB's.
"""

import json
import os
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import httpx
import psutil
import pymongo
import pytest
from uv import find_uv_bin
from valkey import Valkey

from teapot_cli import programs
from teapot_cli.launcher.folder import cache_folder
from teapot_cli.programs import MONGODB, SECANTUSDB
from teapot_cli.programs.keycloak import ensure_release
from teapot_cli.system import System
from teapot_loadtest import signin
from tests.promises.within import is_within
from tests.support import ROOT, free_port, release, smart_home, uv
from tests.support.installs import CONSTRAINTS, Installed, copy_work_tree, newest_python
from tests.support.kitchen import Spare
from tests.support.programs import database_program, needed

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]

STACKS = ("client", "internal-token", "policy")
TEA = {"description": "Zoë's 玉露 🍵", "steep_seconds": 95, "special": True}
ROLE = {"identifier": "stocktaker", "name": "Stocktaker", "permissions": ["MILK:STOCK:EDIT"]}


def call(system, stack, headers, method, path, body=None):
    reply = httpx.request(method, system.url(stack) + path, json=body, headers=headers, trust_env=False, timeout=30)
    assert reply.is_success, f"{method} {path} at {stack}: {reply.status_code} {reply.text}"
    return reply.json()


def documents(system):
    with pymongo.MongoClient(system.site.mongodb_url) as client:
        return {
            (name, collection): list(client[name][collection].find().sort("_id"))
            for name in client.list_database_names()
            if name.startswith((*STACKS, "smart-home"))
            for collection in client[name].list_collection_names()
        }


def users(system):
    """Of MongoDB, with their roles."""
    with pymongo.MongoClient(system.site.mongodb_url) as client:
        found = client.admin.command("usersInfo")["users"]
    return {user["user"]: sorted((role["role"], role["db"]) for role in user["roles"]) for user in found}


def secrets(system):
    return {file.name: file.read_bytes() for file in system.folder.secrets.iterdir()}


def fill(system):
    """Write through the running release. Returns what it then shows, and what it has stored."""
    headers = {stack: system.credentials(stack, "tea-admin") for stack in STACKS}

    def write(stack, *request):
        return call(system, stack, headers[stack], *request)

    write("client", "PUT", "/api/teas/gyokuro", TEA)
    write("client", "PUT", "/api/milk", {"millilitres": 777})
    book = f"/api/books/{write('policy', 'POST', '/api/books', {'name': 'Großmutters Buch'})['id']}"
    write("policy", "POST", f"{book}/recipes", {"name": "Cold", "tea": "sencha", "milk": True, "notes": "Overnight"})
    write("internal-token", "POST", "/api/identity/roles", ROLE)
    user = {"username": "uma", "name": "Uma", "password": signin.DEMO_PASSWORD, "role": ROLE["identifier"]}
    write("internal-token", "POST", "/api/identity/users", user)
    reads = {
        "client": ["/api/teas/gyokuro", "/api/teas", "/api/milk", "/api/admin"],
        "policy": ["/api/books", book, f"{book}/recipes", f"{book}/members"],
        "internal-token": ["/api/identity/roles"],
    }
    answers = {(stack, path): write(stack, "GET", path) for stack, paths in reads.items() for path in paths}
    return SimpleNamespace(system=system, headers=headers, answers=answers, issuer=system.issuer)


@contextmanager
def hub(system, checkout, port):
    """A checkout's smart home hub. Gives a client for each of three accounts."""
    variables = release.importing_from(checkout) | {"TEAPOT_DATA_DIR": str(system.folder.path)}
    with Spare(system.folder.logs, port, [sys.executable, "-m", "smart_home", f"--port={port}"], variables) as process:
        clients = [
            system.http(base_url=process.url, headers=system.sign_in(name).headers)
            for name in ("user", "privileged", "guest")
        ]
        process.listening()
        with clients[0] as owner, clients[1] as rescue, clients[2] as stranger:
            yield owner, rescue, stranger


def furnish(owner, checkout):
    """An item of each kind, and a fall that opens the camera to the rescue service."""
    camera = smart_home.Camera(owner, interval=3_600_000)
    smart_home.make(owner, "/services", serviceId="rescue")
    rule = smart_home.policy(owner, situation=camera.situation, condition=smart_home.named("privileged"))
    smart_home.share(owner, camera.path, rule)
    camera.report(True)
    vent = json.loads((checkout / "examples/smart-home/vent.json").read_text())
    configuration = vent | {"url": "http://127.0.0.1:8191", "variant": "jwt"}
    device = smart_home.make(owner, "/devices", deviceId="vent")
    owner.put(f"{device}/configuration", json=configuration).raise_for_status()
    paths = ("/devices", "/services", "/situations", "/policies", f"{camera.path}/sensors", f"{camera.path}/access")
    return camera.path, {path: owner.get(path).raise_for_status().json() for path in paths}


def write_with(commit, database, tmp_path_factory):
    """The release has filled a new data folder, and has stopped."""
    source, data = release.check_out(tmp_path_factory.mktemp("release"), commit), tmp_path_factory.mktemp("data")
    variables = {"PYTHONPATH": release.importing_from(source)["PYTHONPATH"], "PATH": os.environ["PATH"]}
    program = database_program(database)
    if database == SECANTUSDB:  # The first release imports it, and takes it if it finds no `mongod`.
        needed(programs.python_for_secantusdb() == Path(sys.executable), "A Python for which SecantusDB has a wheel")
        [packages] = program.path.parents[1].glob("lib/*/site-packages")
        variables = {"PYTHONPATH": f"{variables['PYTHONPATH']}{os.pathsep}{packages}"}
    ensure_release(print)
    system = System(data)
    with Installed(Path(sys.prefix), data, **variables).stopping() as released:
        start = f"from teapot_cli.system import System; System().up({STACKS}, port={free_port()}, brief=True)"
        released.run("python", "-P", "-c", start)
        assert str(source) in psutil.Process(system.pids()["client/tea"]).environ()["PYTHONPATH"]
        assert released.programs()["mongodb"].startswith(database)
        stored = fill(system)
        if commit != release.FIRST:
            stored.users, stored.hub_port = users(system), free_port()
            with hub(system, source, stored.hub_port) as (owner, _, _):
                stored.camera, stored.home = furnish(owner, source)
        stored.database, stored.documents, stored.secrets = database, documents(system), secrets(system)
    return stored


def read_again(stored):
    """What today's running system has, before any test writes to it."""
    system = stored.system
    found = documents(system)
    # The cookies are the release's. Its bearer token may have expired by now.
    headers = stored.headers | {"policy": system.credentials("policy", "tea-admin")}
    answers = {(stack, path): call(system, stack, headers[stack], "GET", path) for stack, path in stored.answers}
    return SimpleNamespace(documents=found, answers=answers)


class OpensWhole:
    """A subclass supplies `stored`."""

    @pytest.fixture(scope="class")
    @classmethod
    def today(cls, stored):
        try:
            stored.system.up(STACKS, brief=True)
            yield read_again(stored)
        finally:
            stored.system.down()

    def test_the_folder_keeps_its_database_its_port_its_secrets_and_every_document(self, stored, today):
        assert stored.system.site.state.programs["mongodb"].startswith(stored.database)
        assert stored.system.issuer == stored.issuer
        assert is_within(stored.secrets, secrets(stored.system))
        assert sum(map(len, stored.documents.values())) > 20
        assert [name for name, old in stored.documents.items() if not is_within(old, today.documents.get(name))] == []

    def test_the_released_cookies_still_read_the_teas_the_milk_the_book_and_the_role(self, stored, today):
        assert "Cookie" in stored.headers["client"] and "Cookie" in stored.headers["internal-token"]
        assert [read for read, old in stored.answers.items() if not is_within(old, today.answers[read])] == []
        assert is_within(TEA, today.answers["client", "/api/teas/gyokuro"])
        assert today.answers["client", "/api/milk"]["millilitres"] == 777
        shown = json.dumps(list(today.answers.values()), ensure_ascii=False)
        assert all(text in shown for text in ("Großmutters Buch", "Overnight", "Stocktaker"))

    def test_a_stored_user_signs_in_and_has_just_the_stored_role(self, stored, today):
        with stored.system.http(headers=stored.system.credentials("internal-token", "uma")) as http:
            gateway = stored.system.url("internal-token")
            assert http.put(f"{gateway}/api/milk", json={"millilitres": 5}).status_code == 200
            assert http.put(f"{gateway}/api/teas/other", json={}).status_code == 403


class TestTheFirstRelease(OpensWhole):
    @pytest.fixture(scope="class")
    @classmethod
    def stored(cls, tmp_path_factory):
        return write_with(release.FIRST, SECANTUSDB, tmp_path_factory)


class TestTheLatestRelease(OpensWhole):
    @pytest.fixture(scope="class")
    @classmethod
    def stored(cls, tmp_path_factory):
        return write_with(release.LATEST, MONGODB, tmp_path_factory)

    def test_the_stores_users_keep_their_passwords_and_their_rights(self, stored, today):
        assert set(stored.users) == {"root", "tea", "milk", "identity"}
        assert is_within(stored.users, users(stored.system))
        site = stored.system.site
        for user in ("tea", "milk", "identity"):
            password = stored.secrets[f"mongodb-{user}"].decode()
            with pymongo.MongoClient(site.bare_mongodb_url, username=user, password=password) as client:
                assert set(client.list_database_names()) <= {name for _, name in stored.users[user]}
        for user in ("gateway", "tea", "milk", "identity"):
            password = stored.secrets[f"valkey-{user}"].decode()
            with Valkey.from_url(f"{site.valkey_url}/2", username=user, password=password) as valkey:
                assert valkey.ping()  # the release's users could not choose a database

    def test_the_smart_home_shows_its_items_and_decides_as_it_did(self, stored, today):
        kinds = {item["kind"] for item in stored.documents["smart-home", "items"]}
        assert kinds == {"device", "sensor", "service", "situation", "policy"}
        with hub(stored.system, ROOT, stored.hub_port) as (owner, rescue, stranger):
            assert is_within(stored.home, {path: owner.get(path).json() for path in stored.home})
            assert [each.get(stored.camera).status_code for each in (rescue, stranger)] == [200, 403]

    def test_the_folder_and_its_realm_gain_token_exchange(self, stored, today):
        """Last, since it gives the services further databases."""
        system = stored.system
        system.add("token-exchange")
        assert system.url("token-exchange").endswith(f":{system.site.state.port + 8}")
        headers = system.credentials("token-exchange", "user")
        assert call(system, "token-exchange", headers, "POST", "/api/cups", {"tea": "sencha", "milk": True})["milk"]


@pytest.mark.release
class TestTheWheelOnTheNewestPython(TestTheFirstRelease):
    """SecantusDB has no wheel for that Python, so this start must get an older one by itself."""

    @pytest.fixture(scope="class")
    @classmethod
    def today(cls, stored, tmp_path_factory):
        names = ("source", "wheel", "today", "cache", "bin")
        source, wheel, environment, cache, path = map(tmp_path_factory.mktemp, names)
        uv("build", f"--out-dir={wheel}", f"--build-constraints={CONSTRAINTS}", copy_work_tree(source))
        uv("venv", f"--python={newest_python()}", environment)
        uv("pip", "install", f"--python={environment}", f"--constraints={CONSTRAINTS}", *wheel.glob("*.whl"))
        (path / "uv").symlink_to(find_uv_bin())
        (cache / "teapot").mkdir()
        for entry in cache_folder().iterdir():  # all but SecantusDB, which this start must get by itself
            if entry.is_dir() and entry.name.startswith(("keycloak-", "conda-")) and ".partial" not in entry.name:
                (cache / "teapot" / entry.name).symlink_to(entry)
        variables = {"PATH": path, "XDG_CACHE_HOME": cache, "UV_SYSTEM_CERTS": 1}
        with Installed(environment, stored.system.folder.path, **variables).stopping() as installed:
            installed.teapot("up", *STACKS, "--detach")
            yield SimpleNamespace(installed=installed, **vars(read_again(stored)))
        shutil.rmtree(cache)

    def test_it_serves_a_new_sign_in_on_that_folder(self, today):
        assert list(today.installed.environment.glob("lib/*/site-packages/secantus")) == []
        today.installed.assert_a_user_signs_in_and_brews_with_milk("policy")
