"""The tables of settings, from the pydantic models."""

import json
from collections.abc import Iterable, Iterator
from typing import get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

import teapot_gateway
from docs._tools.source import members
from teapot_identity.settings import Settings as Identity
from teapot_milk.settings import Settings as Milk
from teapot_service.settings import PREFIX, ServiceSettings
from teapot_tea.settings import Settings as Tea

Model = type[BaseModel]


def gateway() -> Iterator[str]:
    yield "## Top level"
    yield from _toml_tables(teapot_gateway.Settings, "")


def _toml_tables(model: Model, prefix: str) -> Iterator[str]:
    yield from _rows(model, model.model_fields, prefix)
    for name, table in _tables(model).items():
        repeated = get_origin(model.model_fields[name].annotation) is tuple
        yield f"## `[[{prefix}{name}]]`" if repeated else f"## `[{prefix}{name}]`"
        yield _meaning(model, name)
        yield from _toml_tables(table, f"{prefix}{name}.")


def services() -> Iterator[str]:
    yield "## Every service"
    yield from _variables(ServiceSettings, [*ServiceSettings.model_fields])
    models: dict[str, Model] = {"Tea": Tea, "Milk": Milk, "The identity service": Identity}
    for title, model in models.items():
        yield f"## {title}"
        # A service may repeat a shared field, to require it or to narrow it.
        own = [name for name in members(model) if name in model.model_fields]
        shared = [name for name in own if name in ServiceSettings.model_fields]
        yield from (_meaning(model, name) for name in shared)
        yield from _variables(model, [name for name in own if name not in shared])


def _variables(model: Model, names: list[str]) -> Iterator[str]:
    yield from _rows(model, names, PREFIX)
    for name, table in _tables(model).items():
        if name in names:
            yield f"### `{PREFIX}{name.upper()}`"
            yield _meaning(model, name)
            yield from _rows(table, table.model_fields, f"{PREFIX}{name.upper()}__")


def _tables(model: Model) -> dict[str, Model]:
    """The fields that are models themselves. A dict of models is one setting."""
    return {
        name: kind
        for name, field in model.model_fields.items()
        for kind in (field.annotation, *get_args(field.annotation))
        if get_origin(field.annotation) is not dict and isinstance(kind, type) and issubclass(kind, BaseModel)
    }


def _rows(model: Model, names: Iterable[str], prefix: str) -> Iterator[str]:
    rows = [
        f"| `{prefix}{name.upper() if prefix.isupper() else name}` | {_default(model.model_fields[name])} "
        f"| {_meaning(model, name)} |"
        for name in names
        if name not in _tables(model)
    ]
    if rows:
        yield "\n".join(["| name | default | meaning |", "|---|---|---|", *rows])


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value in (None, "", (), [], {}):
        return "not set"
    if type(value) in (int, float):
        return f"{value:,}"
    return f"`{value if isinstance(value, str) else json.dumps(value)}`"


def _meaning(model: Model, name: str) -> str:
    owner = next(kind for kind in model.__mro__ if name in members(kind))
    if not (doc := members(owner)[name].doc):
        raise ValueError(f"{owner.__module__}.{owner.__name__}.{name} needs a docstring, which the manual shows")
    return " ".join(doc.split())
