"""`${NAME}` and `${KIND:NAME}` in settings. `$${` stands for a plain `${`."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

SECRET_NAME = re.compile(r"[\w-][\w.-]{0,99}", re.ASCII)  # a file in the folder of secrets, and never a path
_INNERMOST = re.compile(r"(?<!\$)\$\{([^${}]*)\}")
_ANY = re.compile(r"\$\$\{|\$\{([^}]*)\}")


def fill_some(value: Any, known: Mapping[str, str]) -> Any:
    """A copy with these placeholders filled, also inside another, as in `${secret:${audience}}`. The rest stay."""
    return _each_text(value, lambda text: _INNERMOST.sub(lambda match: known.get(match[1], match[0]), text))


def fill(value: Any, look_up: Callable[[str], str]) -> Any:
    """A copy with every placeholder filled. `look_up` gets what stands between the braces."""
    return _each_text(value, lambda text: _ANY.sub(lambda match: "${" if match[1] is None else look_up(match[1]), text))


def placeholders(value: Any) -> list[str]:
    """Each one once, in the order of their first use."""
    found: dict[str, str] = {}
    fill(value, lambda name: found.setdefault(name, ""))
    return list(found)


def _each_text(value: Any, change: Callable[[str], str]) -> Any:
    if isinstance(value, Mapping):
        return {key: _each_text(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_each_text(item, change) for item in value]
    if isinstance(value, str):
        return change(value)
    return str(value) if isinstance(value, Path) else value
