"""The settings file as a JSON Schema, for editors. The models own each setting's type, default and meaning."""

import json
from collections.abc import Callable
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from teapot_gateway.settings import MAX_WORKERS, Settings

_SIZE = r"^\s*[0-9]{1,18}(\.[0-9]+)? ?(([KkMmGgTt][Ii]?)?[Bb])?\s*$"

# What a file may say where a validator converts the value first: by the validator's name, from the converted form.
_SPELLINGS: dict[str, Callable[[JsonSchemaValue], list[JsonSchemaValue]]] = {
    "one_or_many": lambda many: [many["items"], many],
    "size": lambda _: [{"type": "integer", "minimum": 0}, {"type": "string", "pattern": _SIZE}],
    "as_text": lambda text: [text, {"type": "integer"}, {"type": "boolean"}],
    "workers": lambda _: [{"type": "integer", "minimum": 1, "maximum": MAX_WORKERS}, {"const": "auto"}],
}


class _ForToml(GenerateJsonSchema):
    def function_before_schema(self, schema: core_schema.BeforeValidatorFunctionSchema) -> JsonSchemaValue:
        converted = super().function_before_schema(schema)
        spellings = _SPELLINGS.get(schema["function"]["function"].__name__.lstrip("_"))
        return {"anyOf": spellings(converted)} if spellings else converted

    def nullable_schema(self, schema: core_schema.NullableSchema) -> JsonSchemaValue:
        return self.generate_inner(schema["schema"])  # TOML has no null.

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        """An editor fills a key in with its default, so one that a file cannot say is left out."""
        described = super().default_schema(schema)
        if described.get("default") in (None, []) or isinstance(described["default"], dict):
            described.pop("default", None)
        # pydantic does not know the type of a value that a validator converts, and so misnames its bounds.
        described.pop("ge", None)
        if "anyOf" in described and "maxLength" in described:
            described["maxItems"] = described.pop("maxLength")
        return described

    def handle_ref_overrides(self, json_schema: JsonSchemaValue) -> JsonSchemaValue:
        return json_schema  # A key keeps its description, even if its table has the same one.

    def sort(self, value: JsonSchemaValue, parent_key: str | None = None) -> JsonSchemaValue:
        """pydantic's formats, such as `path`, are in no standard, and strict validators refuse them."""
        return super().sort(_without_formats(value), parent_key)

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def _without_formats(part: Any) -> Any:
    if not isinstance(part, dict):
        return part
    return {key: _without_formats(value) for key, value in part.items() if key != "format" or isinstance(value, dict)}


def schema_text() -> str:
    schema = Settings.model_json_schema(schema_generator=_ForToml)
    keys = schema["properties"]
    keys["trade"] = keys["token_exchange"] | {"description": "An earlier name of `token_exchange`.", "deprecated": True}
    return json.dumps({"$schema": _ForToml.schema_dialect, **schema, "title": "Teapot gateway settings"}, indent=2)
