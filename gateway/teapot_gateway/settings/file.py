"""Reads a gateway's settings from its TOML file and the environment. A mistake gets its key and the reason."""

import difflib
import json
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from teapot_gateway.settings import Settings, Table, with_current_names
from teapot_runtime._service_links import is_service_link
from teapot_runtime.files import FileError, read_text

PREFIX = "TEAPOT_GATEWAY_"
MAX_FILE_BYTES = 256 * 1024
MAX_MISTAKES = 10

_WORD_PROCESSOR = {
    "\u201c": "curly quote",
    "\u201d": "curly quote",
    "\u2018": "curly quote",
    "\u00a0": "no-break space",
}

_is_json = re.compile(r'\s*(\{(?!\w+\})|\[\s*["{\]])').match  # and not [::1]:80 or {goodbye}

T = TypeVar("T")


class SettingsError(Exception):
    """The gateway cannot start. The message names the key, and never repeats a value: it might be a secret."""


def load(path: Path, environment: Mapping[str, str]) -> Settings:
    """Read the settings from a TOML file and the environment. Raises `SettingsError` if they are not valid.

    For example, `TEAPOT_GATEWAY_LOGIN__IDLE_SECONDS` overrides `idle_seconds` in the table `[login]`. In a
    variable, write a list or a table as JSON.
    """
    document = with_current_names(_read(path))
    variables = [name for name in sorted(environment) if name.startswith(PREFIX)]
    variables = [name for name in variables if not is_service_link(name, environment[name])]
    for name in variables:
        _override(document, name, environment[name])
    try:
        return Settings.model_validate(document, context={"folder": path.absolute().parent})
    except ValidationError as error:
        lines = (f"{_variable_of(e, variables) or path}: {_explain(e)}" for e in error.errors()[:MAX_MISTAKES])
        raise SettingsError("\n".join(lines)) from None


@contextmanager
def naming(key: str) -> Iterator[None]:
    """For what shows only when a setting is used, such as a key file that holds no key."""
    try:
        yield
    except (ValueError, OSError, FileError) as error:
        raise SettingsError(f"{key}: {error}") from None


def given(value: T | None) -> T:
    """Narrows an optional part that `Settings` has made sure of for this mode."""
    if value is None:
        raise SettingsError("a table that this mode needs is missing")
    return value


def _read(path: Path) -> dict[str, Any]:
    try:
        text = read_text(path, MAX_FILE_BYTES)
        return tomllib.loads(text)
    except FileError as error:
        raise SettingsError(str(error)) from None
    except RecursionError:
        raise SettingsError(f"{path}: its lists or tables are nested too deeply") from None
    except ValueError as error:
        hint = next((f"; it holds a {name}" for character, name in _WORD_PROCESSOR.items() if character in text), "")
        raise SettingsError(f"{path}: this is not valid TOML: {error}{hint}") from None


def _override(document: dict[str, Any], name: str, value: str) -> None:
    *tables, key = _place_of(name)
    for table in tables:
        document = document.setdefault(table, {})
        if not isinstance(document, dict):
            raise SettingsError(f"{name}: {table} is not a table")
    try:
        document[key] = json.loads(value) if _is_json(value) else value
    except (ValueError, RecursionError):
        raise SettingsError(f"{name}: a list or a table is written as JSON") from None


def _place_of(variable: str) -> tuple[str, ...]:
    return tuple(variable.removeprefix(PREFIX).lower().split("__"))


def _variable_of(error: ErrorDetails, variables: list[str]) -> str | None:
    """The variable that gave the wrong value or the unknown key, if the file did not."""
    place, unknown = error["loc"], error["type"] == "extra_forbidden"
    for name in reversed(variables):
        given = _place_of(name)
        if place[: len(given)] == given or (unknown and given[: len(place)] == place):
            return name
    return None


def _explain(error: ErrorDetails) -> str:
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in error["loc"]).lstrip(".")
    reason = error["msg"].removeprefix("Value error, ")
    if error["type"] == "missing":
        reason = "is missing"
    elif error["type"] == "extra_forbidden":
        like = difflib.get_close_matches(str(error["loc"][-1]).lower(), _keys_of(error["loc"][:-1]), n=1)
        reason = "there is no such setting" + (f"; did you mean {like[0]}?" if like else "")
    return f"{key}: {reason}" if key else reason


def _keys_of(place: tuple[int | str, ...]) -> list[str]:
    if not place:
        return list(Settings.model_fields)
    annotation = Settings.model_fields[str(place[0])].annotation
    tables = [
        kind for kind in (annotation, *get_args(annotation)) if isinstance(kind, type) and issubclass(kind, Table)
    ]
    return [key for table in tables for key in table.model_fields]
