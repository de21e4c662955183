"""Follows docs/own-services.md from an empty folder."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from teapot_loadtest import signin
from teapot_loadtest._project import bad_tokens, trials
from tests.support import ROOT, free_port, processes_in, teapot
from tests.support.programs import needed

PAGE = (ROOT / "docs/own-services.md").read_text()
STEP = re.compile(r"(?:`([\w.]+)`:\n\n)?```(\w+)\n(.*?)```|open <(\S+)>", re.DOTALL)


def test_the_page_explains_every_finding():
    rules = {
        each.id for module in (trials, bad_tokens) for each in vars(module).values() if isinstance(each, trials.Rule)
    }
    assert len(rules) > 10 and {name for name in rules if f"`{name}`" not in PAGE} == set()


def apply(diff, folder):
    old, new = ("".join(line[1:] for line in diff.splitlines(True) if line[0] != sign) for sign in "+-")
    [file] = [file for file in folder.glob("*.*") if old in file.read_text()]
    file.write_text(file.read_text().replace(old, new))


@pytest.mark.slow
@pytest.mark.release
def test_a_stranger_signs_in_finds_the_mistake_and_fixes_it(tmp_path):
    needed(shutil.which("curl"), "curl")
    (folder := tmp_path / "empty").mkdir()
    port, path = free_port(), f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"TEAPOT_DATA_DIR": str(tmp_path / "data"), "PATH": path, "NO_PROXY": "localhost"}
    tutorial = re.sub(r"\b828(\d)\b", lambda match: str(port + int(match[1])), PAGE.partition("## What `init`")[0])
    followed = []

    def shell(script):
        return subprocess.run(
            ["sh", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True, timeout=400
        )

    try:
        for file, kind, text, link in STEP.findall(tutorial):
            followed.append(kind or "browser")
            if link:
                with signin.Browser() as browser:
                    page = browser.get(browser.authorize(link, "ada"), follow_redirects=True)
                assert page.json() == {"customer": "ada", "orders": []}
            elif kind == "diff":
                apply(text, folder)
            elif kind == "sh":
                assert (done := shell(text)).returncode == 0, done.stdout + done.stderr
            elif kind == "console":
                command, *shown = text.splitlines()
                done = shell(command.removeprefix("$ "))
                assert done.returncode == ("FAILED" in text), done.stderr
                printed = [line.rstrip() for line in done.stdout.splitlines()]
                assert [line for line in shown if line not in ("...", *printed)] == [], done.stdout
            else:
                (folder / file).write_text(text)
        assert followed == "yaml python sh diff sh browser console console diff sh".split()
        assert processes_in(tmp_path) == []
    finally:
        teapot("down", "--project", folder / "teapot.toml", data_dir=tmp_path / "data")


@pytest.mark.slow
@pytest.mark.release
def test_the_project_without_a_document_runs_and_passes_behind_each_gateway(tmp_path):
    def run(*arguments):
        done = teapot(*arguments, "--project", tmp_path / "teapot.toml", data_dir=tmp_path / "data")
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    run("init")
    try:
        run("up", "all", "--port", free_port(), "--detach")
        printed = run("check", "--out", tmp_path)
        file = tmp_path / "teapot.toml"
        file.write_text(file.read_text().partition("[[requests]]")[0])
        idle = teapot("check", "client", "--project", file, "--out", tmp_path, data_dir=tmp_path / "data")
        assert idle.returncode == 1 and "List a request" in idle.stdout  # a check that sent nothing has not passed
    finally:
        run("down")
    for name in ("client", "resource-server", "introspection", "token-exchange"):
        assert re.search(rf"GET /admin +│ gateway \({name}\) +│ 401 +│ 200 +│ 403", printed), printed
