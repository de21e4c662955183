"""Values, their types, and the functions over them. `helpers.rego` says the same in Rego."""

import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from teapot_policy.errors import EvaluationError
from teapot_policy.times import READERS, read_time, read_zone, time_of_day

# Within this range Python, MongoDB and OPA agree on every comparison. NaN and the infinities fall outside.
MAX_NUMBER = 2**53
SCALARS = ("string", "number", "boolean")
ORDERINGS = ("less", "lessOrEqual", "greater", "greaterOrEqual", "between")
LISTS = {"list of strings": "string", "list of numbers": "number"}  # the declared types, and those of their items
_SURROGATE = re.compile("[\ud800-\udfff]")
_NUMBER = re.compile(r"-?[0-9]{1,16}(\.[0-9]{1,20})?")


def type_of(value: object) -> str | None:
    """One of string, number, boolean and list; None for whatever cannot be compared."""
    if isinstance(value, str):
        return "string" if value.isascii() or not _SURROGATE.search(value) else None
    if isinstance(value, bool):
        return "boolean"
    if isinstance(value, int | float):
        return "number" if -MAX_NUMBER <= value <= MAX_NUMBER else None
    return "list" if isinstance(value, list | tuple | set | frozenset) else None


def is_list_of(kind: str, value: Any) -> bool:
    return type_of(value) == "list" and all(type_of(item) == kind for item in value)


def is_comparable_list(value: Any) -> bool:
    """An item such as a UUID equals no string, so a Deny would miss it. Null stands for nothing, and is harmless."""
    return type_of(value) == "list" and all(item is None or type_of(item) in SCALARS for item in value)


def parse_number(text: str) -> int | float | None:
    if not _NUMBER.fullmatch(text):
        return None
    number = float(text) if "." in text else int(text)
    return number if type_of(number) else None


def readings(value: object) -> dict[str, Any]:
    """What a string literal stands for beside a boolean or a number. A time reads as epoch milliseconds."""
    if not isinstance(value, str):
        return {}
    if value in ("true", "false"):
        return {"boolean": value == "true"}
    if (number := parse_number(value)) is not None:
        return {"number": number}
    with suppress(ValueError):
        # A time without a zone would mean something else on each server.
        if (time := datetime.fromisoformat(value)).tzinfo:
            return {"number": round(time.timestamp() * 1000)}
    return {}


def quantity(text: str) -> tuple[str, int | float] | None:
    """The kind and size of a number, time or time of day that is written as text."""
    if not text[:2].lstrip("-")[:1].isdigit():
        return None
    sizes = [("number", parse_number(text)), *((kind, read(text)) for kind, read in READERS.items())]
    return next(((kind, size) for kind, size in sizes if size is not None), None)


def untyped_arguments(name: str, values: list[Any], literal: Sequence[bool]) -> list[Any]:
    """Without declared types, numbers and times arrive as text. As text, "9" is more than "18", and "1" is not 1."""
    if name in ORDERINGS and all(type_of(value) == "string" for value in values):
        found = [quantity(value) for value in values]
        kinds = {each[0] if each else None for each in found}
        if len(kinds) == 1 and None not in kinds:
            return [each[1] for each in found if each]
        written = [each for each, is_literal in zip(found, literal, strict=True) if is_literal]
        if all(written or found):
            raise EvaluationError("cannot order a number or a time and text of another kind")
    elif name in ("equal", "unequal"):
        if any(value in ("True", "TRUE", "False", "FALSE") for value in values):
            raise EvaluationError("cannot compare true or false with the same word in capitals")
    elif name in ("in", "notIn", "overlaps"):
        for value, is_literal in zip(values, literal, strict=True):
            if not is_literal and type_of(value) == "list" and not is_comparable_list(value):
                raise EvaluationError(
                    "cannot compare with a list that holds anything but strings, numbers and booleans"
                )
        left, right = values if name == "overlaps" else ([values[0]], values[1])
        apart = type_of(left) == type_of(right) == "list" and not _overlaps(left, right)
        if apart and (_overlaps(_from_text(left), right) or _overlaps(left, _from_text(right))):
            raise EvaluationError("cannot compare a number or a boolean with its text")
    return values


def _from_text(items: Any) -> list[Any]:
    words = {"true": True, "false": False}
    return [words.get(item, parse_number(item)) for item in items if isinstance(item, str)]


@dataclass(frozen=True, slots=True)
class Function:
    """A function that conditions can call.

    `apply` gets `arity` values, none of which is missing. A function that is not `boolean` can only be used as
    the argument of another.
    """

    arity: int
    apply: Callable[..., Any]
    boolean: bool = True


def _mismatch(*values: object) -> EvaluationError:
    # Types only: a value may be a secret, and this text reaches logs.
    return EvaluationError("cannot compare " + " with ".join(type_of(v) or type(v).__name__ for v in values))


def _comparison(compare: Callable[[Any, Any], bool], *types: str) -> Function:
    def apply(left: object, right: object) -> bool:
        found = type_of(left)
        if found not in types or found != type_of(right):
            raise _mismatch(left, right)
        return compare(left, right)

    return Function(2, apply)


_less = _comparison(operator.lt, "string", "number")


def _between(low: object, value: object, high: object) -> bool:
    return all([_less.apply(low, value), _less.apply(value, high)])


def _add(left: Any, right: Any) -> Any:
    if type_of(left) != "number" or type_of(right) != "number":
        raise _mismatch(left, right)
    return left + right


def _as_time_of_day(time: Any, name: Any) -> int:
    moment = math.floor(time) if type_of(time) == "number" else read_time(time)
    if moment is None or type_of(name) != "string" or (zone := read_zone(name)) is None:
        raise EvaluationError("expected a time with a zone, and the name of a zone")
    return time_of_day(moment, zone)


def _in(item: object, items: Any) -> bool:
    found = type_of(item)
    if found not in SCALARS or type_of(items) != "list":
        raise _mismatch(item, items)
    if found == "string":
        return item in items
    return any(other == item and type_of(other) == found for other in items)  # Python has True == 1


def _overlaps(left: Any, right: Any) -> bool:
    if type_of(left) != "list" or type_of(right) != "list":
        raise _mismatch(left, right)
    items = {(found, item) for item in left if (found := type_of(item)) in SCALARS}
    return any((found, item) in items for item in right if (found := type_of(item)) in SCALARS)


def _all_items(kind: str) -> Function:
    def apply(items: object) -> bool:
        if not is_comparable_list(items):
            raise EvaluationError("expected a list of strings, numbers and booleans")
        return is_list_of(kind, items)

    return Function(1, apply)


FUNCTIONS: Mapping[str, Function] = {
    "equal": _comparison(operator.eq, *SCALARS),
    "unequal": _comparison(operator.ne, *SCALARS),
    "less": _less,
    "lessOrEqual": _comparison(operator.le, "string", "number"),
    "greater": _comparison(operator.gt, "string", "number"),
    "greaterOrEqual": _comparison(operator.ge, "string", "number"),
    "startsWith": _comparison(str.startswith, "string"),
    "between": Function(3, _between),
    "add": Function(2, _add, boolean=False),
    "asTimeOfDay": Function(2, _as_time_of_day, boolean=False),
    "in": Function(2, _in),
    "notIn": Function(2, lambda item, items: not _in(item, items)),
    "overlaps": Function(2, _overlaps),
    "allStrings": _all_items("string"),
    "allNumbers": _all_items("number"),
    "missing": Function(1, lambda value: value is None),  # the only one that is given a missing value
}
