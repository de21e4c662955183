"""docker-compose.yml, the Dockerfiles and compose/run, as far as they can be checked without an engine."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from teapot_cli.configuration import configurations
from teapot_cli.launcher.ports import BAD_PORTS
from teapot_cli.programs import keycloak, opa_and_envoy
from teapot_runtime.secret_files import hand_out
from tests.compose.files import EVERY, base_images, dockerfiles, read_services
from tests.support import ROOT, run


def test_hadolint_finds_nothing():
    assert len(dockerfiles()) == 8
    assert run(Path(sys.executable).with_name("hadolint"), *dockerfiles()) == ""


def test_the_configurations_and_ports_are_those_of_teapot_up():
    default, every = read_services(), read_services(EVERY)
    for name, configuration in configurations().items():
        assert (name in default) == configuration.default
        assert every[name]["ports"][0]["published"] == str(8180 + configuration.port_offset)
        assert every[name]["environment"]["TEAPOT_GATEWAY_MODE"] == configuration.gateway["mode"]
        page = every[name]["environment"]["TEAPOT_GATEWAY_PUBLIC_URL"]
        assert (page in every["realm"]["environment"]["TEAPOT_PAGES"]) == (
            configuration.gateway["mode"] == "resource-server"
        )
        for service in ("tea", "milk"):
            settings = every[f"{name}-{service}"]["environment"]
            assert settings["TEAPOT_ACCESS"] == configuration.services["access"]
            assert settings["TEAPOT_MONGODB__DATABASE"] == f"{name}-{service}"
            assert name in dict(word.split("=") for word in every["mongodb-users"]["command"][2:])[service].split(",")
    assert f"quay.io/keycloak/keycloak:{keycloak.VERSION}" in base_images()
    assert every["opa-engine"]["image"].endswith(f":{opa_and_envoy.OPA_VERSION}-static")
    assert every["opa-tea-envoy"]["image"].endswith(f":v{opa_and_envoy.ENVOY_VERSION}")


@pytest.mark.parametrize("name", configurations())
def test_one_configuration_starts_alone(name):
    started = set(read_services(name))
    servers = {"secrets", "valkey", "mongodb", "mongodb-users"}
    servers |= set() if name == "none" else {"postgres", "keycloak-database", "keycloak", "realm"}
    assert {service for service in started if not service.startswith(name)} == servers
    assert {name, f"{name}-tea", f"{name}-milk"} <= started


def test_containers_are_pinned_unprivileged_checked_and_published_on_loopback():
    services = read_services(EVERY)
    assert [image for image in base_images() if not re.search(r":v?\d+\.\d+", image)] == []
    for name, service in services.items():
        assert service["user"].startswith("999:"), name
        assert "healthcheck" in service or service["restart"] == "no", name
        assert all(port["host_ip"] == "127.0.0.1" for port in service.get("ports", [])), name
        assert "extra_hosts" not in service, name


def test_no_container_depends_on_the_clones_file_modes_or_on_an_old_image():
    for name, service in read_services(EVERY).items():
        assert all(mount["type"] == "volume" for mount in service["volumes"]), name
        assert "build" not in service or service["pull_policy"] == "build", name


def test_base_images_name_their_registry_and_no_registry_is_asked_for_our_own():
    assert [image for image in base_images() if not image.startswith(("docker.io/", "quay.io/"))] == []
    assert [name for name, service in read_services(EVERY).items() if {"build", "image"} <= service.keys()] == []


def test_every_public_port_moves():
    moved = json.dumps(read_services(EVERY, variables={f"TEAPOT_PORT_{n}": str(9300 + n) for n in range(10)}))
    assert re.sub(r"\b930(\d)\b", r"818\1", moved) == json.dumps(read_services(EVERY))
    assert not re.search(r"\b818\d\b", moved)


def test_the_image_owns_every_folder_that_secrets_are_written_to():
    job = read_services()["secrets"]
    assert "in $HANDOUT_FOLDERS; do install -d -o 999" in (ROOT / job["build"]["dockerfile"]).read_text()
    made = job["build"]["args"]["HANDOUT_FOLDERS"].split()
    assert {mount["target"] for mount in job["volumes"]} == {f"/handout/{n}" for n in made}


def test_secrets_that_were_handed_out_in_part_are_completed_and_none_changes(tmp_path):
    hand_out(tmp_path, "tea", ["first"])
    first = (tmp_path / "all/first").read_text()
    (tmp_path / "tea/first").write_text("")
    (tmp_path / "tea/.second").write_text("half")
    hand_out(tmp_path, "tea", ["first", "second"])
    handed = {path.name: path.read_text() for path in (tmp_path / "tea").iterdir()}
    assert handed == {"first": first, "second": (tmp_path / "all/second").read_text()}


@pytest.mark.parametrize(
    ("arguments", "port", "message"),
    [
        (["coffee"], "", "There is no configuration 'coffee'. There are: client resource-server none"),
        (["client+none"], "", "There are: client+introspection client+opa client+policy"),
        (["client+opa", "client+policy"], "", "need the same port"),
        (["client+opa", "client"], "", "need the same port"),
        (["--port"], "", "--port needs a number"),
        (["--port", "80"], "", "from 1024 to 65527"),
        (["--port=5995"], "", "Browsers refuse port 6000"),
        *(([], port, "from 1024 to 65527") for port in ("65528", "09000", "9000 ", "x", "9" * 30)),
        ([], "9000", "This needs Docker"),
    ],
)
def test_compose_up_names_a_mistake(tmp_path, arguments, port, message):
    for name in ("dirname", "grep", "sed", "sort", "xargs", "echo"):  # and no Docker
        (tmp_path / name).symlink_to(shutil.which(name))
    variables = {"PATH": str(tmp_path), "TEAPOT_PORT": port}
    done = subprocess.run([ROOT / "compose/run", "up", *arguments], env=variables, capture_output=True, text=True)
    assert done.returncode == 1
    assert message in done.stderr


def with_program(folder, name, script, *command):
    """Run the command with a stand-in for one program."""
    (folder / name).write_text(f"#!/bin/sh\n{script}\n")
    (folder / name).chmod(0o755)
    variables = {"PATH": f"{folder}:{os.environ['PATH']}"}
    return subprocess.run(command, env=variables, cwd=folder, capture_output=True, text=True)


def test_compose_up_builds_without_attestations_which_would_make_each_image_a_new_one(tmp_path):
    """The tests' engine is older than the containerd image store."""
    docker = 'case "$*" in *" up "*) echo "$BUILDX_NO_DEFAULT_ATTESTATIONS" >&2 ;; esac'
    done = with_program(tmp_path, "docker", docker, ROOT / "compose/run", "up")
    assert (done.returncode, done.stderr) == (0, "1\n")


@pytest.mark.parametrize(
    ("mongod", "cpuinfo", "status", "lines"),
    [
        ("kill -ILL $$", "flags\t: fpu sse4_2", 1, 1),
        ("kill -ILL $$", "Features\t: fp asimd crc32 cpuid", 1, 1),
        ("true", "flags\t: fpu sse4_2", 0, 1),
        ("true", "flags\t: fpu avx avx2", 0, 0),
        ("true", "Features\t: fp asimd fphp dcpop", 0, 0),
    ],
)
def test_a_cpu_that_mongodb_cannot_run_on_gets_one_line(tmp_path, mongod, cpuinfo, status, lines):
    (tmp_path / "cpuinfo").write_text(f"{cpuinfo}\n")
    script = 'set -eu; . "$0"; require_cpu cpuinfo'
    done = with_program(tmp_path, "mongod", mongod, "bash", "-c", script, ROOT / "compose/cpu.sh")
    assert (done.returncode, done.stdout) == (status, "")
    assert ["AVX" in line and "ARMv8.2" in line for line in done.stderr.splitlines()] == [True] * lines

    (log := tmp_path / "log").write_text(done.stderr)
    docker = f'case "$*" in *" up "*) exit 1 ;; *" logs "*) cat "{log}" ;; *" stop mongodb") rm "{log}" ;; esac'
    [line] = with_program(tmp_path, "docker", docker, ROOT / "compose/run", "up").stderr.splitlines()
    assert ("AVX" in line, not log.exists()) == (bool(lines), bool(lines))


def test_compose_up_refuses_the_ports_that_teapot_up_does():
    assert set(map(int, re.search(r'BAD_PORTS="(.*)"', (ROOT / "compose/run").read_text())[1].split())) == BAD_PORTS
