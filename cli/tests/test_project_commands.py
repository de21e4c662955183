"""A project's commands under the real supervisor, and without the rest of the system."""

import sys

import psutil
import pytest

from teapot_cli.commands.running import chosen_system
from teapot_cli.errors import TeapotError
from teapot_cli.launcher.folder import State
from teapot_cli.launcher.processes import Process, Supervisor
from teapot_cli.launcher.readiness import wait_until_ready
from teapot_cli.system import System
from tests.support import free_port, processes_in, teapot, wait_until

PROJECT = 'name = "shop"\n[services.orders]\nprefix = "/"\ncommand = '


@pytest.fixture
def supervise(tmp_path):
    """`supervise("shop")` makes a project in that folder, and starts only its supervisor. None is the kitchen."""
    started = []

    def supervise(name):
        if file := name and tmp_path / name / "teapot.toml":
            file.parent.mkdir()
            file.write_text(PROJECT + '["sh"]')
        system = System(tmp_path / "data", project=file)
        system.folder.create()
        project = system.project.model_dump(mode="json") if file else None
        system.folder.write_state(State(block=free_port(), project=project))
        started.append(supervisor := Supervisor(system.folder))
        assert supervisor.start()
        return supervisor

    yield supervise
    for supervisor in started:
        supervisor.shut_down()


def test_the_children_of_a_command_end_with_it(supervise, tmp_path):
    supervisor, folder = supervise("shop"), tmp_path / "shop"
    daemon = "import os, time; os.fork() and os._exit(0); os.setsid(); open('daemon', 'w'); time.sleep(300)"
    command = ["sh", "-c", 'sleep 300 & "$0" -c "$1"; wait', sys.executable, daemon]
    supervisor.add([Process("stack/orders", command, folder=str(folder))])
    wait_until((folder / "daemon").exists)
    keeper = psutil.Process(supervisor.pids()["stack/orders"])
    first = keeper.children(recursive=True)
    next(child for child in keeper.children() if child.name() == "sh").kill()
    wait_until(lambda: not any(child.is_running() for child in first))

    (folder / "daemon").unlink()
    wait_until((folder / "daemon").exists)  # it was started again
    supervisor.shut_down()
    assert processes_in(tmp_path) == []


@pytest.mark.parametrize(
    ("command", "seconds", "message"),
    [
        (["sh", "-c", "sleep 300 & echo no database; exit 3"], 60, "stopped while starting.*no database.*status 3"),
        (["no-such-program"], 60, "stopped while starting.*no-such-program cannot be run in"),
        (["sleep", "300"], 0.1, r"did not listen on 127.0.0.1:\d+ within 0.1 s \(its start_seconds\)"),
    ],
)
def test_a_command_that_fails_is_reported_and_leaves_nothing(supervise, tmp_path, command, seconds, message):
    supervisor, ready = supervise("shop"), f"tcp://127.0.0.1:{free_port()}"
    supervisor.add([Process("stack/orders", command, {}, ready, str(tmp_path / "shop"), seconds)])
    with pytest.raises(TeapotError, match=f"(?s)stack/orders {message}"):
        wait_until_ready(supervisor, ["stack/orders"], None)
    supervisor.shut_down()
    assert processes_in(tmp_path) == []


def test_a_missing_program_is_named_before_anything_starts(tmp_path):
    (file := tmp_path / "teapot.toml").write_text(PROJECT + '["./no-such-program"]')
    result = teapot("up", "--project", file, data_dir=tmp_path / "data")
    assert result.returncode == 1
    assert result.stderr == f"{file}: services.orders.command: ./no-such-program is no executable file in {tmp_path}.\n"
    assert not (tmp_path / "data").exists()


def test_a_command_without_a_project_finds_the_one_that_is_meant(supervise, tmp_path, monkeypatch):
    def chosen(project=None):
        return chosen_system(tmp_path / "data", project).project.file.parent.name

    supervise("first")
    (tmp_path / "first/teapot.toml").write_text("broken since the start")
    assert chosen() == "first"
    supervise("second")  # of the same name
    with pytest.raises(TeapotError, match="Several projects are running"):
        chosen()
    assert chosen(tmp_path / "first/teapot.toml") == "first"
    supervise(None)
    assert chosen() == "teapot_cli"
    monkeypatch.chdir(tmp_path / "second")
    assert chosen() == "second"
