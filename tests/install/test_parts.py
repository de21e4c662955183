"""The gateway, the guard and the policy package in one environment: added, removed and upgraded in any order."""

import os
import shutil
import subprocess
import sys
import tomllib
import zipfile
from collections import Counter

import httpx
import pytest
from packaging.requirements import Requirement

import teapot_gateway
import teapot_guard
import teapot_policy
from teapot_runtime import __version__
from tests.support import ROOT, free_port, release, run, uv, wait_until
from tests.support.installs import CONSTRAINTS, copy_work_tree, outside_the_checkout
from tests.support.programs import running

FOLDERS = {"gateway": "gateway", "guard": "libs/guard", "policy": "libs/policy"}
USES = {
    # In this order, since a program may import the libraries before the gateway.
    "gateway": "from teapot_guard import Guard; import teapot_runtime.logs; from teapot_gateway import build",
    "guard": "from teapot_guard import Guard; Guard.for_issuer('https://id.example', audience='api')",
    "policy": "from teapot_policy import Engine; Engine()",
}
POLICY = ROOT / "milk-service/teapot_milk/milk.policy"


def project(folder):
    return tomllib.loads((ROOT / folder / "pyproject.toml").read_text())["project"]


def requirements(folder):
    extras = project(folder).get("optional-dependencies", {}).values()
    return [*project(folder)["dependencies"], *(line for extra in extras for line in extra)]


def build(source, out, *options, **variables):
    uv("build", "--no-build-isolation", f"--python={sys.executable}", f"--out-dir={out}", *options, source, **variables)
    [wheel] = out.glob("*.whl")
    return wheel


class Environment:
    def __init__(self, folder, installer="uv"):
        self.folder, self.installer = folder, installer
        uv("venv", f"--python={sys.executable}", folder)

    def _pip(self, command, *arguments):
        if self.installer == "uv":
            return uv("pip", command, f"--python={self.folder}", *arguments)
        confirm = ["--yes"] if command == "uninstall" else []
        return run(sys.executable, "-m", "pip", f"--python={self.folder}", command, *confirm, *arguments)

    def install(self, *wanted):
        self._pip("install", f"--constraint={CONSTRAINTS}", *wanted)

    def remove(self, *parts):
        self._pip("uninstall", *(part if part == "teapot" else f"teapot-{part}" for part in parts))

    def run(self, command, *arguments):
        command = [self.folder / "bin" / command, *arguments]
        return subprocess.run(command, cwd=self.folder, env=outside_the_checkout(), capture_output=True, text=True)

    def python(self, code):
        return self.run("python", "-c", code)

    def assert_work(self, *parts):
        versions = "".join(f"; import teapot_{part}; print(teapot_{part}.__version__)" for part in parts)
        done = self.python("; ".join(USES[part] for part in sorted(parts)) + versions)
        assert (done.stderr, done.stdout.split()) == ("", [__version__] * len(parts))


@pytest.fixture(scope="module")
def wheels(tmp_path_factory):
    """The parts' are built through their sdists, from a clone that is then deleted."""
    clone = copy_work_tree(tmp_path_factory.mktemp("clone"))
    built = {part: build(clone / folder, tmp_path_factory.mktemp(part)) for part, folder in FOLDERS.items()}
    without_the_spa = os.environ | {"HATCH_BUILD_NO_HOOKS": "true"}
    built["teapot"] = build(clone, tmp_path_factory.mktemp("teapot"), "--wheel", env=without_the_spa)
    shutil.rmtree(clone)
    return built


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    clone = release.check_out(tmp_path_factory.mktemp("released"), release.LATEST)
    return {part: build(clone / FOLDERS[part], tmp_path_factory.mktemp(part), "--wheel") for part in FOLDERS}


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """It keeps the other dependencies between the tests, and so their compiled code."""
    environment = Environment(tmp_path_factory.mktemp("shared"))
    environment.install(*(line for folder in FOLDERS.values() for line in requirements(folder)))
    return environment


@pytest.fixture
def environment(shared, request):
    shared.installer = getattr(request, "param", "uv")
    yield shared
    shared.installer = "uv"
    shared.remove("teapot", *FOLDERS)


with_both_installers = pytest.mark.parametrize("environment", ["uv", "pip"], indirect=True)


def test_the_parts_have_one_version():
    assert {part.__version__ for part in (teapot_gateway, teapot_guard, teapot_policy)} == {__version__}


@pytest.mark.parametrize("folder", FOLDERS.values())
def test_a_part_requires_only_what_the_whole_project_is_tested_with(folder):
    dev = tomllib.loads((ROOT / "pyproject.toml").read_text())["dependency-groups"]["dev"]
    tools = [each for each in dev if isinstance(each, str)]  # the others include a group
    assert set(project(folder)["dependencies"]) <= set(requirements("."))
    assert set(requirements(folder)) <= {*requirements("."), *tools}


def test_nothing_of_teapot_is_required_by_name_or_by_path():
    """An index would answer a name with a stranger's package, and a path would tie the wheel to one machine."""
    for wanted in (Requirement(line) for folder in (".", *FOLDERS.values()) for line in requirements(folder)):
        assert "teapot" not in wanted.name.lower() and not wanted.url


@pytest.mark.slow
def test_each_installed_file_belongs_to_one_part(wheels):
    files = Counter(name for part in FOLDERS for name in zipfile.ZipFile(wheels[part]).namelist())
    assert [name for name, owners in files.items() if owners > 1] == []
    assert {f"teapot_{part}/__init__.py" for part in FOLDERS} <= files.keys()
    assert {wheel.name.split("-")[1] for wheel in wheels.values()} == {__version__}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("environment", "order"),
    [  # The first three pass through every subset.
        ("uv", "gateway guard policy"),
        ("uv", "guard policy gateway"),
        ("uv", "policy gateway guard"),
        ("pip", "guard gateway policy"),
    ],
    indirect=["environment"],
)
def test_removing_a_part_leaves_the_others_working(environment, wheels, order):
    order = order.split()
    for part in order:
        environment.install(wheels[part])
    for at, part in enumerate(order):
        environment.assert_work(*order[at:])
        environment.remove(part)
    [packages] = environment.folder.glob("lib/*/site-packages")
    assert [file for file in (*packages.glob("*teapot*"), *packages.glob("*teapot*/**/*")) if file.is_file()] == []


@pytest.mark.slow
def test_an_installed_guard_is_the_one_that_the_gateway_uses(environment, wheels):
    environment.install(wheels["gateway"], wheels["guard"])
    found = environment.python("import teapot_gateway, teapot_guard; print(teapot_guard.__file__)").stdout
    assert found.endswith("site-packages/teapot_guard/__init__.py\n")


@pytest.mark.slow
def test_the_gateway_runs_from_a_target_folder(environment, wheels, tmp_path):
    """Python reads no .pth file there."""
    environment.install("--no-deps", f"--target={tmp_path}", wheels["gateway"])
    done = environment.python(f"import sys; sys.path.append({str(tmp_path)!r}); import teapot_gateway, teapot_guard")
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.slow
@pytest.mark.parametrize(
    "source", ["{clone}/{folder}", "--editable={clone}/{folder}", "git+{url}#subdirectory={folder}"]
)
def test_the_parts_install_from_a_clone_and_from_a_git_url(environment, tmp_path, source):
    clone = copy_work_tree(tmp_path)
    environment.install(*(source.format(clone=clone, url=clone.as_uri(), folder=each) for each in FOLDERS.values()))
    environment.assert_work(*FOLDERS)
    environment.remove("guard")
    environment.assert_work("gateway", "policy")


@pytest.mark.slow
def test_the_policy_package_alone_checks_a_file_and_with_its_extra_serves_it(wheels, tmp_path):
    environment, port = Environment(tmp_path), free_port()
    environment.install(wheels["policy"])
    assert environment.run("teapot-policy", "--version").stdout == f"teapot-policy {__version__}\n"
    assert (checked := environment.run("teapot-policy", "check", POLICY)).returncode == 0, checked
    refused = environment.run("teapot-policy", "serve", POLICY)
    assert refused.returncode != 0 and "[server]" in refused.stderr and "Traceback" not in refused.stderr

    environment.install(f"teapot-policy[server] @ {wheels['policy'].as_uri()}")
    command = [tmp_path / "bin/teapot-policy", "serve", POLICY, "--listen", f"127.0.0.1:{port}"]
    with running(command, cwd=tmp_path), httpx.Client(trust_env=False) as http:
        reply = wait_until(lambda: http.get(f"http://127.0.0.1:{port}/healthz"), ignoring=httpx.TransportError)
    assert reply.status_code == 200


@pytest.mark.slow
@with_both_installers
def test_the_released_gateway_and_guard_upgrade_together(environment, wheels, released):
    environment.install(released["gateway"], released["guard"])
    environment.install(wheels["gateway"], wheels["guard"])
    environment.assert_work("gateway", "guard")
    environment.remove("gateway")
    environment.assert_work("guard")


@pytest.mark.slow
def test_the_guard_outlives_the_removal_of_the_released_gateway(environment, wheels, released):
    environment.install(released["gateway"], released["guard"])
    environment.install(wheels["guard"])
    assert environment.run("teapot-gateway", "--version").stdout == "teapot-gateway 0.2.0\n"
    environment.remove("gateway")
    environment.assert_work("guard")


@pytest.mark.slow
def test_upgrading_only_the_gateway_works_and_says_that_the_guard_is_behind(environment, wheels, released):
    environment.install(released["gateway"], released["guard"])
    environment.install(wheels["gateway"])
    done = environment.run("teapot-gateway", "--version")
    assert done.stdout == f"teapot-gateway {__version__}\n"
    assert "teapot-guard 0.1.0 is installed" in done.stderr and "from one release" in done.stderr
    environment.install(wheels["guard"])
    environment.assert_work("gateway", "guard")


@pytest.mark.slow
@pytest.mark.parametrize(("part", "arguments"), [("gateway", ["--version"]), ("policy", ["serve", POLICY])])
def test_a_guard_of_another_version_is_refused_by_name(environment, wheels, released, part, arguments):
    environment.install(released["guard"], wheels[part])
    done = environment.run(f"teapot-{part}", *arguments)
    assert done.returncode != 0
    assert f"teapot-{part} {__version__} cannot use teapot_guard 0.1.0" in done.stderr


@pytest.mark.slow
def test_the_whole_project_beside_a_part_works_until_the_part_is_removed_and_then_says_so(environment, wheels):
    environment.install("--no-deps", wheels["teapot"], wheels["gateway"])
    environment.assert_work(*FOLDERS)
    environment.remove("gateway")
    assert "Install teapot again with --force-reinstall" in environment.python("import teapot_cli").stderr
    environment.install("--no-deps", "--force-reinstall", wheels["teapot"])
    environment.assert_work(*FOLDERS)
    assert environment.python("import teapot_cli").stderr == ""
