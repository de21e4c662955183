"""Values, their types, and the functions over them. `helpers.rego` says the same in Rego."""

import operator
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from teapot_policy.errors import EvaluationError

# Within this range Python, MongoDB and OPA agree on every comparison. NaN and the infinities fall outside.
MAX_NUMBER = 2**53
SCALARS = ("string", "number", "boolean")
_SURROGATE = re.compile("[\ud800-\udfff]")
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,15})(\.[0-9]{1,20})?")


def type_of(value: object) -> str | None:
    """One of string, number, boolean and list; None for whatever cannot be compared."""
    if isinstance(value, str):
        return "string" if value.isascii() or not _SURROGATE.search(value) else None
    if isinstance(value, bool):
        return "boolean"
    if isinstance(value, int | float):
        return "number" if -MAX_NUMBER <= value <= MAX_NUMBER else None
    return "list" if isinstance(value, list | tuple | set | frozenset) else None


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


@dataclass(frozen=True, slots=True)
class Function:
    """`apply` gets `arity` values, none of them missing. One that is not `boolean` can only be an argument."""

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
    "in": Function(2, _in),
    "notIn": Function(2, lambda item, items: not _in(item, items)),
    "overlaps": Function(2, _overlaps),
    "missing": Function(1, lambda value: value is None),  # the only one that is given a missing value
}
