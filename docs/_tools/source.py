"""Definitions and docstrings, read from the source: Python keeps no docstring of a field or a constant."""

import ast
import importlib
import inspect
from functools import cache
from itertools import pairwise
from typing import NamedTuple, cast


class Definition(NamedTuple):
    node: ast.stmt
    doc: str


def definitions(body: list[ast.stmt]) -> dict[str, Definition]:
    found = {}
    for node, after in pairwise([*body, ast.Pass()]):
        match node:
            case ast.ClassDef(name=name) | ast.FunctionDef(name=name) | ast.AsyncFunctionDef(name=name):
                found[name] = Definition(node, ast.get_docstring(node) or "")
            case ast.AnnAssign(target=ast.Name(id=name)) | ast.Assign(targets=[ast.Name(id=name)]):
                found[name] = Definition(node, ast.get_docstring(ast.Module([after], [])) or "")
    return found


@cache
def _tree(module: str) -> ast.Module:
    return ast.parse(inspect.getsource(importlib.import_module(module)))


def find(module: str, name: str) -> Definition:
    """The definition of a module's name, followed through imports."""
    if found := definitions(_tree(module).body).get(name):
        return found
    for node in ast.walk(_tree(module)):
        if isinstance(node, ast.ImportFrom) and node.module:
            for alias in node.names:
                if (alias.asname or alias.name) == name:
                    return find(node.module, alias.name)
    raise LookupError(f"{module} neither defines nor imports {name}")


def members(kind: type) -> dict[str, Definition]:
    """What the body of a class defines, without what it inherits."""
    return definitions(cast(ast.ClassDef, find(kind.__module__, kind.__name__).node).body)
