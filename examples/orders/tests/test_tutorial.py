"""The tutorial builds exactly the example, and the example uses only names that are offered."""

import ast
import re
from importlib import import_module
from pathlib import Path

import pytest
from typer.testing import CliRunner

from teapot_policy._commands.policy import app

EXAMPLE = Path(__file__).parents[1]
TUTORIAL = (EXAMPLE.parents[1] / "docs/orders-tutorial.md").read_text()
PYTHON = ["stock.py", "orders.py", "tests/test_orders.py"]


def lines(text):
    return [line for line in text.splitlines() if line and not line.startswith("#:schema")]


@pytest.mark.parametrize("name", [*PYTHON, "orders.policy", "orders.cases", "gateway.toml"])
def test_the_blocks_make_up_the_file(name):
    shown = lines("".join(re.findall(rf'```\w+ title="{name}"\n(.*?)```', TUTORIAL, re.DOTALL)))
    whole = lines((EXAMPLE / name).read_text())
    assert shown
    assert shown == (whole[: len(shown)] if name.startswith("tests/") else whole)


def test_the_command_prints_what_is_shown(monkeypatch):
    monkeypatch.chdir(EXAMPLE)
    [(command, output)] = re.findall(r"\$ teapot-policy (.*)\n(.*\n)", TUTORIAL)
    assert CliRunner().invoke(app, command.split()).output == output


@pytest.mark.parametrize("name", PYTHON)
def test_only_offered_names_are_imported(name):
    nodes = ast.walk(ast.parse((EXAMPLE / name).read_text()))
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.module.startswith("teapot")]
    assert imports
    for node in imports:
        assert {each.name for each in node.names} <= set(import_module(node.module).__all__)
