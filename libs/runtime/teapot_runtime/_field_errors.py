"""Pydantic's errors as a field's name and a sentence that a form can show beside it."""

from collections.abc import Mapping
from typing import Any

MAX_FIELD_LENGTH = 200

_PLACES = ("body", "query", "path", "header", "cookie")
_SENTENCES = {
    "missing": "Fill this in.",
    "extra_forbidden": "There is no such field. Leave it out.",
    "string_too_short": "Use at least {min_length} characters.",
    "string_too_long": "Use at most {max_length} characters.",
    "string_pattern_mismatch": "This is not in the expected form.",
    "string_type": "Enter text.",
    "string_unicode": "Enter valid Unicode text.",
    "too_long": "Choose at most {max_length}.",
    "greater_than_equal": "Enter {ge} or more.",
    "less_than_equal": "Enter {le} or less.",
    "literal_error": "Choose {expected}.",
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float"), "Enter a whole number."),
    **dict.fromkeys(("bool_type", "bool_parsing"), "Choose true or false."),
}


class FieldError(ValueError):
    """For a validator of a whole model: it names the field to correct."""

    def __init__(self, field: str, sentence: str) -> None:
        super().__init__(sentence)
        self.field = field


def location(cause: Mapping[str, Any]) -> list[str]:
    error = cause.get("ctx", {}).get("error")
    return [*map(str, cause["loc"]), *([error.field] if isinstance(error, FieldError) else [])]


def field(cause: Mapping[str, Any]) -> str:
    """Such as `USER.inside_seconds`. Empty if the request as a whole is at fault."""
    parts = [] if cause.get("type") == "json_invalid" else location(cause)  # its location is an offset
    return ".".join(parts[1:] if parts and parts[0] in _PLACES else parts)[:MAX_FIELD_LENGTH]


def message(cause: Mapping[str, Any]) -> str:
    return str(cause["msg"]).removeprefix("Value error, ")


def sentence(cause: Mapping[str, Any]) -> str:
    kind, context = cause.get("type", ""), cause.get("ctx", {})
    if kind == "string_too_short" and context["min_length"] == 1:
        kind = "missing"
    if kind in _SENTENCES:
        return _SENTENCES[kind].format_map(context)
    text = message(cause)
    return f"{'It ' if text.startswith('must ') else ''}{text}{'' if text.endswith('.') else '.'}"
