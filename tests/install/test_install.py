"""Teapot as a user gets it: installed into a new environment, away from the checkout."""

import json
import os
import re
import shutil
import sys

import httpx
import pytest

from tests.support import ROOT, free_port, processes_in, run, uv

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]

CONSTRAINTS = ROOT / "constraints.txt"


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The work tree as one commit, without what git ignores: above all, without a built page."""
    copy = tmp_path_factory.mktemp("repository")
    for name in run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    run("git", "init", cwd=copy)
    run("git", "add", ".", cwd=copy)
    author = ["-c", "user.name=Test", "-c", "user.email=test@teapot.example", "-c", "commit.gpgsign=false"]
    run("git", *author, "commit", "--message=Test", cwd=copy)
    return copy


@pytest.fixture(scope="module")
def data_dir(tmp_path_factory):
    """Shared, since Keycloak's second start takes half as long as its first."""
    return tmp_path_factory.mktemp("data")


@pytest.fixture
def environment(tmp_path):
    uv("venv", f"--python={sys.executable}", tmp_path / "environment")
    return tmp_path / "environment"


def serves_a_signed_in_request(environment, data_dir):
    # PATH has neither this checkout's tools nor the new environment's.
    variables = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "VIRTUAL_ENV"))}
    variables |= {"PATH": os.defpath, "TEAPOT_DATA_DIR": str(data_dir)}

    def teapot(*arguments):
        return run(environment / "bin/teapot", *arguments, cwd=environment, env=variables)

    try:
        teapot("up", "resource-server", "--detach", "--port", free_port())
        gateway = json.loads(teapot("status", "--json"))["stacks"]["resource-server"]["gateway"]
        assert any(command[0].startswith(str(environment)) for command in processes_in(data_dir))
        with httpx.Client(base_url=gateway, trust_env=False, timeout=30) as http:
            cup = {"tea": "sencha", "milk": True}
            assert http.post("/api/cups", json=cup).status_code == 401
            bearer = {"Authorization": f"Bearer {teapot('token', 'user').strip()}"}
            assert http.post("/api/cups", json=cup, headers=bearer).status_code == 201
            script = re.search(r'src="(/assets/[^"]+\.js)"', http.get("/", headers={"Accept": "text/html"}).text)
            assert http.get(script[1]).status_code == 200
    finally:
        teapot("down")
    assert processes_in(data_dir) == []


@pytest.mark.release
def test_a_wheel_runs_the_system(repository, environment, data_dir, tmp_path):
    uv("build", f"--out-dir={tmp_path}", f"--build-constraints={CONSTRAINTS}", repository)  # through the sdist
    uv("pip", "install", f"--python={environment}", f"--constraints={CONSTRAINTS}", *tmp_path.glob("*.whl"))
    serves_a_signed_in_request(environment, data_dir)


def test_pip_install_from_git_runs_the_system(repository, environment, data_dir):
    pip = [sys.executable, "-m", "pip", f"--python={environment}"]
    run(*pip, "install", "--no-compile", f"--constraint={CONSTRAINTS}", f"git+{repository.as_uri()}", cwd=environment)
    serves_a_signed_in_request(environment, data_dir)


@pytest.mark.parametrize("library", ["guard", "policy"])
def test_a_library_installs_alone(repository, environment, library):
    uv("pip", "install", f"--python={environment}", f"--constraints={CONSTRAINTS}", repository / "libs" / library)
    probe = f"""
import importlib.util
from teapot_{library} import *
print([name for name in ("teapot_service", "teapot_cli", "pymongo", "valkey") if importlib.util.find_spec(name)])
"""
    assert run(environment / "bin/python", "-I", "-c", probe, cwd=environment) == "[]\n"
    assert list(environment.glob(f"lib/*/site-packages/teapot_{library}/py.typed"))
