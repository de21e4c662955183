"""One checkout's Compose file on the tests' engine, and a user of the system that it starts."""

import os
import shutil
import subprocess

import httpx

from teapot_cli.configuration import configuration
from teapot_loadtest import signin
from tests.compose.files import EVERY, read_services
from tests.support import wait_until

_UP_SECONDS = 1200
_ON_ANY_MACHINE = "make sh awk dirname find grep sed sort xargs echo".split()


def sign_in(browser, gateway, username):
    """Afterwards the browser holds the cookie or the token that this gateway wants."""
    config = browser.get(f"{gateway}/auth/config").json()
    if config["mode"] == "client":
        assert browser.get(browser.authorize(f"{gateway}/auth/login", username)).is_redirect
        browser.headers["X-CSRF"] = "1"
    elif config["mode"] == "resource-server":
        browser.headers.update(signin.sign_in(config["issuer"], f"{gateway}/signed-in", username).headers)


class Deployment:
    def __init__(self, engine, checkout, port=8180):
        self.engine, self.checkout, self.port = engine, checkout, port

    def compose(self, *arguments):
        return self.engine.docker("compose", *arguments, cwd=self.checkout, timeout=_UP_SECONDS)

    def build(self, configuration=EVERY):
        """Each image once. `up` then finds all in the cache, and does not build the same one eight times at once."""
        services = read_services(configuration, checkout=self.checkout)
        builders = {service["build"]["dockerfile"]: name for name, service in services.items() if "build" in service}
        self.compose(EVERY, "build", *builders.values())

    def up(self, *arguments):
        """Plain `docker compose up`."""
        try:
            self.compose("up", "--wait", "--pull=never", *arguments)
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self.logs()}") from None

    def down(self):
        self.compose(EVERY, "down")

    def logs(self):
        return self.compose(EVERY, "logs", "--tail=15")

    def make(self, *arguments):
        """On a machine that has Docker and make, and no Python."""
        if not (tools := self.engine.folder / "bin").exists():
            tools.mkdir()
            for name in ("docker", *_ON_ANY_MACHINE):
                (tools / name).symlink_to(shutil.which(name, path=self.engine.variables["PATH"]))
        variables = self.engine.variables | {"PATH": str(tools), "HOME": os.environ["HOME"]}
        options = {"capture_output": True, "text": True, "timeout": _UP_SECONDS}
        done = subprocess.run(["make", *arguments], cwd=self.checkout, env=variables, **options)
        assert done.returncode == 0, f"{done.stderr[-3000:]}\n{self.logs()}"
        return done.stdout

    def url(self, name):
        return f"http://localhost:{self.port + configuration(name).port_offset}"

    @property
    def issuer(self):
        return f"http://localhost:{self.port}/realms/teapot"

    def sign_in(self, browser, name, username):
        sign_in(browser, self.url(name), username)


class Keepsakes:
    """Something in each volume: MongoDB's documents, Valkey's session, Keycloak's user, and the secrets."""

    CONFIGURATIONS = ("internal-token", "policy")

    def __init__(self, deployment):
        self.cookie = signin.sign_in_at_gateway(deployment.url("internal-token"), "tea-admin")
        self.bearer = signin.sign_in(deployment.issuer, f"{deployment.url('policy')}/signed-in", "user").headers
        role = {"identifier": "keeper", "name": "Keeper", "permissions": ["TEA:TEAS:READ"]}
        with self._client(deployment, "internal-token") as http:
            http.put("/api/teas/keepsake", json={"steep_seconds": 77}).raise_for_status()
            http.put("/api/milk", json={"millilitres": 777}).raise_for_status()
            http.post("/api/identity/roles", json=role).raise_for_status()
        with self._client(deployment, "policy") as http:
            self.book = http.post("/api/books", json={"name": "Keepsake"}).raise_for_status().headers["location"]
        self.written = self.read(deployment)

    def _client(self, deployment, name):
        headers = self.cookie if name == "internal-token" else self.bearer
        return httpx.Client(base_url=deployment.url(name), headers=headers, timeout=60, trust_env=False)

    def read(self, deployment):
        """With the cookie of before. The book is its owner's only if Keycloak still knows her by the same `sub`."""
        self.bearer = signin.sign_in(deployment.issuer, f"{deployment.url('policy')}/signed-in", "user").headers
        with self._client(deployment, "internal-token") as http, self._client(deployment, "policy") as books:
            wait_until(lambda: http.get("/api/teas/keepsake").status_code != 503)
            found = {
                "tea": http.get("/api/teas/keepsake").raise_for_status().json()["steep_seconds"],
                "milk": http.get("/api/milk").raise_for_status().json()["millilitres"],
                "role": http.get("/api/identity/roles/keeper").raise_for_status().json()["permissions"],
                "book": books.get(self.book).raise_for_status().json()["name"],
            }
        return found | {"secret": deployment.compose("exec", "keycloak", "cat", "/secrets/keycloak-admin")}
