"""A configuration's settings, as a diff against those of the configuration that it extends."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from teapot_cli.configuration import FOLDER, configuration, read_toml


def diff(name: str) -> Iterator[str]:
    file, own = f"[`{name}.toml`](../cli/teapot_cli/configurations/{name}.toml)", _settings(name)
    if parent := read_toml(FOLDER / f"{name}.toml").get("extends"):
        base = _settings(parent)
        changed = [key for key in own if own[key] != base.get(key)]
        lines = [
            f"{sign} {key} = {side[key]}" for key in changed for sign, side in (("-", base), ("+", own)) if key in side
        ]
        yield f"{file} extends [`{parent}`](#{parent}):"
        yield "\n".join(["```diff", *lines, "```"])
    else:
        yield f"{file} extends no other configuration:"
        yield "\n".join(["```toml", *(f"{key} = {value}" for key, value in own.items()), "```"])


def _settings(name: str) -> dict[str, str]:
    table = configuration(name).model_dump(
        exclude={"name", "description", "port_offset", "default"}, exclude_defaults=True
    )
    return dict(_dotted(table))


def _dotted(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, _toml(value)


def _toml(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{key} = {text}' for key, text in _dotted(value))} }}"
    return f"'{value}'" if isinstance(value, str) and '"' in value else json.dumps(value)
