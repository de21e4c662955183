"""Checks of single fields, with refusals in words for a person."""

import unicodedata
from typing import Any

from pydantic import AfterValidator, ValidationError, ValidatorFunctionWrapHandler, WrapValidator

from teapot_runtime.problems import Problem

INVISIBLE = "Use at least one character that can be seen."

_UNSEEN_CATEGORIES = ("Cc", "Cf", "Zs", "Zl", "Zp", "Mn", "Me")
_BLANK_LETTERS = "\u115f\u1160\u3164\uffa0\u2800"  # the Hangul fillers, and the empty Braille cell


def invalid_field(field: str, sentence: str, place: str = "body") -> Problem:
    return Problem(422, "invalid_request", f"{place}.{field}: {sentence}").at(field, sentence)


def is_visible(name: str) -> bool:
    """A name that shows nothing gives a link that nobody can click."""
    return any(unicodedata.category(each) not in _UNSEEN_CATEGORIES and each not in _BLANK_LETTERS for each in name)


def _check_visible(name: str) -> str:
    if not is_visible(name):
        raise ValueError(INVISIBLE)
    return name


IS_VISIBLE = AfterValidator(_check_visible)


def explained(sentence: str) -> WrapValidator:
    """Put it after a `pattern`: the refusal then says what would do, and the OpenAPI document keeps the pattern."""

    def validate(value: Any, inner: ValidatorFunctionWrapHandler) -> Any:
        try:
            return inner(value)
        except ValidationError as error:
            if error.errors()[0]["type"] == "string_pattern_mismatch":
                raise ValueError(sentence) from None
            raise

    return WrapValidator(validate)
