"""The project file of the tests, and the command line on it."""

import json
import shutil
import sys
from pathlib import Path

import tomlkit

from tests.support import teapot

SERVICES = Path(__file__).with_name("services")
LANGUAGES = {
    "fastapi": [sys.executable, "orders.py"],
    "express": [str(Path(sys.executable).with_name("node")), "orders.mjs"],
}
FAULTS = {  # and the finding that names each
    "audience": "audience",
    "expiry": "expiry",
    "alg-none": "algorithm",
    "id-token": "token-type",
    "role": "missing-role",
    "guard": "no-guard",
}
PROVIDER = {"ISSUER": "${issuer}", "AUDIENCE": "${audience}", "JWKS_URL": "${jwks_url}"}
ACCOUNTS = {"bob": [], "ada": ["clerk"]}


def requests_under(base):
    return [
        {"path": f"{base}/hours", "public": True},
        {"path": f"{base}/orders", "roles": ["clerk"], "weight": 3},
        {"method": "POST", "path": f"{base}/orders", "roles": ["clerk"], "json": {"item": "kettle"}, "status": 201},
    ]


class Shop:
    def __init__(self, folder, data_dir):
        self.folder, self.data_dir, self.file = folder, data_dir, folder / "teapot.toml"

    def write(self, *names, requests=None):
        """`odd` answers as its paths say. `plain` leaves all checks to the gateway. The rest are LANGUAGE-FAULT."""
        services = {name: self._service(name) | {"prefix": f"/{name}"} for name in names}
        if requests is None:
            requests = [each for name in names if name != "odd" for each in requests_under(f"/{name}")]
        self.file.write_text(
            tomlkit.dumps({"name": "shop", "accounts": ACCOUNTS, "services": services, "requests": requests})
        )

    def _service(self, name):
        if name in ("odd", "plain"):
            shutil.copy(SERVICES / "odd.py", self.folder)
            return {"command": [sys.executable, "odd.py"]} | (
                {"checks_tokens": True, "openapi": "/odd/openapi"} if name == "odd" else {}
            )
        language, _, fault = name.partition("-")
        document = "/openapi.json" if language == "fastapi" else f"{name}.yaml"
        if language == "express":
            (self.folder / document).write_text((SERVICES / "openapi.yaml").read_text().replace("BASE", name))
        environment = PROVIDER | {"FAULT": fault, "BASE": f"/{name}"}
        return {"command": LANGUAGES[language], "env": environment, "checks_tokens": True, "openapi": document}

    def teapot(self, *arguments):
        return teapot(*arguments, "--project", self.file, data_dir=self.data_dir)

    def check(self, out, *arguments):
        """The finished process, and check.json."""
        done = self.teapot("check", "--out", out, *arguments)
        assert (out / "check.json").exists(), done.stderr
        return done, json.loads((out / "check.json").read_text())


def failures(results):
    return {(each["where"], each["id"]) for each in results["findings"] if each["outcome"] == "failed"}
