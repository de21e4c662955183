"""The API page: the signature and the docstring of each name that docs/compatibility.md offers."""

import ast
import copy
import importlib
import re
import subprocess
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path

from docs._tools.source import Definition, definitions, find

DOCS = Path(__file__).parents[1]


def page() -> Iterator[str]:
    ruff = [sys.executable, "-m", "ruff", "format", "--no-cache", "--stdin-filename", str(DOCS / "api.md")]
    yield subprocess.check_output(ruff, input="\n\n".join(_blocks()), encoding="utf-8").strip()


def _blocks() -> Iterator[str]:
    offered = (DOCS / "compatibility.md").read_text(encoding="utf-8")
    for module, purpose in re.findall(r"^\| `(teapot_[\w.]+)` \| (.*) \|$", offered, re.MULTILINE):
        yield f"## `{module}`"
        yield f"{purpose.removesuffix('.')}."
        for name in sorted(importlib.import_module(module).__all__, key=str.lower):
            found = find(module, name)
            yield f"### `{name}`"
            yield f"```python\n{_stub(found._replace(doc=''))}\n```"
            if found.doc:
                yield found.doc


def _stub(found: Definition) -> str:
    """The definition without its code, its private members and its validators."""
    node = found.node
    words = re.sub(r"\[([^]]+)\]\([^)]+\)", r"\1", " ".join(found.doc.split()))  # a link does not work in code
    doc = textwrap.fill(f'"""{words}"""', 100, break_on_hyphens=False) if words else ""
    if not isinstance(node, ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef):
        return f"{ast.unparse(_without_validators(node))}\n{doc}".strip()
    body = doc
    if isinstance(node, ast.ClassDef):
        body = "\n".join(_stub(member) for name, member in definitions(node.body).items() if _is_public(name))
    bare = copy.copy(node)
    bare.body = []
    head = ast.unparse(bare).strip()
    return f"{head}\n{textwrap.indent(body or '...', '    ')}"


def _without_validators(node: ast.stmt) -> ast.stmt:
    match node:
        case ast.AnnAssign(annotation=ast.Subscript(ast.Name("Annotated"), ast.Tuple([kind, *_]))):
            return ast.AnnAssign(node.target, kind, node.value, simple=1)
    return node


def _is_public(name: str) -> bool:
    return name in ("__init__", "__call__") or not name.startswith(("_", "model_config"))
