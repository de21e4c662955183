"""The TOML files that users write: reading one, and naming the key of a mistake."""

import tomllib
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from teapot_cli.errors import TeapotError
from teapot_runtime.files import FileError, read_text

MAX_BYTES = 256 * 1024
MAX_DEPTH = 20
MAX_MISTAKES = 10
_WORD_PROCESSOR = dict.fromkeys("\u2018\u2019\u201c\u201d", "curly quote") | {"\u00a0": "no-break space"}
_PLAIN_REASONS = {
    "missing": "is missing",
    **dict.fromkeys(("dict_type", "model_type"), "must be a table"),
    **dict.fromkeys(("list_type", "tuple_type"), "must be a list"),
}


def read(path: Path) -> dict[str, Any]:
    try:
        text = read_text(path, MAX_BYTES)
        document = tomllib.loads(text)
        if _depth(document) > MAX_DEPTH:
            raise RecursionError
    except FileError as error:
        raise TeapotError(str(error)) from None
    except RecursionError:
        raise TeapotError(f"{path}: its lists or tables are nested more than {MAX_DEPTH} deep") from None
    except ValueError as error:
        hint = next((f"; it holds a {name}" for character, name in _WORD_PROCESSOR.items() if character in text), "")
        raise TeapotError(f"{path} is not valid TOML: {error}{hint}") from None
    return document


def _depth(value: Any) -> int:
    if isinstance(value, dict | list):
        return 1 + max(map(_depth, value.values() if isinstance(value, dict) else value), default=0)
    return 0


def mistakes(file: Path | str, error: ValidationError, keys: Iterable[str]) -> TeapotError:
    """A line for each. It never repeats a value, which might be a secret. `keys` are offered for an unknown one."""
    lines, known = [], list(keys)
    for cause in error.errors()[:MAX_MISTAKES]:
        place = [part for part in cause["loc"] if part != "[key]"]
        key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
        reason = _PLAIN_REASONS.get(cause["type"], cause["msg"].removeprefix("Value error, "))
        if cause["type"] == "extra_forbidden":
            like = get_close_matches(str(place[-1]).lower(), known, n=1)
            reason = "there is no such key" + (f"; did you mean {like[0]}?" if like else "")
            if like == [place[-1]]:
                reason = "this key belongs to another table"
        lines.append(f"{file}: {key}: {reason}" if key else f"{file}: {reason}")
    return TeapotError("\n".join(lines))
