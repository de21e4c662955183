"""A policy's condition as Rego: in Rego's own operators where the types are known, and through helpers otherwise."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from typing import Any

from teapot_policy.errors import PolicyError
from teapot_policy.evaluation import is_untyped
from teapot_policy.functions import FUNCTIONS, LISTS, MAX_NUMBER, SCALARS, readings, type_of
from teapot_policy.model import ANY_TYPE, MAX_DEPTH, Attribute, Call, Condition, Literal, Logic, Operand, PathVariable
from teapot_policy.times import READERS, fixed_offset, read_time, read_zone

DATETIME = "$datetime"  # as text or a number, a datetime would pass for an attribute of that type
_HELPERS = {"AND": "all_of", "OR": "any_of", "XOR": "odd_of", "NOT": "none_of"}
_OPERATORS = {"equal": "==", "unequal": "!=", "less": "<", "lessOrEqual": "<=", "greater": ">", "greaterOrEqual": ">="}
_TYPE_CHECKS = {
    "string": "is_string({0})",
    "boolean": "is_boolean({0})",
    "number": f"is_number({{0}}); abs({{0}}) <= {MAX_NUMBER}",
}
_WORD = re.compile(r"[A-Za-z][A-Za-z0-9_]*")


def quoted(value: object) -> str:
    # Every name and value reaches the module through here or through `_WORD`, so none can become code.
    return json.dumps(value)


def plain(value: Any, depth: int = 0) -> Any:
    """The value as JSON can carry it."""
    kind = type_of(value)
    if depth <= MAX_DEPTH and isinstance(value, Mapping):
        return {k: plain(item, depth + 1) for k, item in value.items() if type_of(k) == "string" and k != DATETIME}
    if isinstance(value, datetime) and (time := read_time(value)) is not None:
        return {DATETIME: time}
    if depth <= MAX_DEPTH and kind == "list":
        return [plain(item, depth + 1) for item in value]
    # What JSON cannot carry becomes an object: present, and equal to nothing, as it is for the engine.
    return value if value is None or kind not in (None, "list") else {}


def block(head: str, *bodies: Iterable[str]) -> str:
    """A rule that holds if one of the bodies does."""
    return f"{head} " + " else ".join("if {\n" + "".join(f"\t{line}\n" for line in body) + "}" for body in bodies)


def is_typed(condition: Condition) -> bool:
    """Whether the declared types rule out an error, so that the condition is either true or false."""
    if isinstance(condition, Logic):
        return condition.operation != "XOR" and all(map(is_typed, condition.conditions))
    types = [_type(argument) for argument in condition.arguments]
    if None in types or all(isinstance(argument, Literal) for argument in condition.arguments):
        return False
    match condition.function, types:
        case "missing", _:
            return True
        case "equal" | "unequal", [left, right]:
            return left == right and left in SCALARS
        case "in" | "notIn", [left, right]:
            return left in SCALARS and right == "list"
        case "overlaps", _:
            return types == ["list", "list"]
        case "startsWith", _:
            return types == ["string", "string"]
    return condition.function in _OPERATORS and types in (["string", "string"], ["number", "number"])


def _type(operand: Operand) -> str | None:
    if isinstance(operand, Literal):
        return type_of(operand.value)
    if isinstance(operand, PathVariable):
        return "string"
    if isinstance(operand, Call):
        return None
    if operand.type in READERS:
        return "number"
    return "list" if operand.type in LISTS else operand.type if operand.type in (*SCALARS, ANY_TYPE) else None


class TypedRules:
    """Writes the conditions for which `is_typed` holds.

    Each attribute gets a rule that is undefined unless the value is of the declared type. In Rego a comparison with
    something undefined does not hold, which is the engine's answer for a missing attribute.
    """

    def __init__(self) -> None:
        self._names: dict[Attribute, str] = {}
        self._clauses: list[str] = []
        self._count = 0

    def rules(self, head: str, condition: Condition) -> list[str]:
        """The rule `head`, which is true or false, and a rule for each clause that Rego cannot nest in it."""
        self._clauses = []
        return [block(head, *self._bodies(condition)) + " else := false", *self._clauses]

    def attribute_rules(self) -> list[str]:
        """The rules for the attributes that `rules` has met."""
        return [_attribute_rule(name, attribute) for attribute, name in self._names.items()]

    def _bodies(self, condition: Condition) -> list[list[str]]:
        if isinstance(condition, Logic) and condition.operation == "OR":
            return [body for child in condition.conditions for body in self._bodies(child)]
        return [list(self._lines(condition))]

    def _lines(self, condition: Condition) -> Iterator[str]:
        match condition:
            case Logic("AND", conditions):
                for child in conditions:
                    yield from self._lines(child)
            case Logic("NOT", (Call("missing", (operand,)),)):
                yield self._present(operand)
            case Logic("NOT", (inner,)):
                yield f"not {self._clause(self._bodies(inner))}"
            case Logic():
                yield self._clause(self._bodies(condition))
            case Call("missing", (operand,)):
                present = self._present(operand)
                # OPA evaluates a function's arguments outside the `not`, where an undefined one would fail the body.
                yield f"not {self._clause([[present]]) if _type(operand) == 'boolean' else present}"
            case Call(function, (left, right)):
                yield self._comparison(function, left, right)

    def _comparison(self, function: str, left: Operand, right: Operand) -> str:
        a, b = self._value(left), self._value(right)
        if function == "overlaps":
            return f"{b}[_] in {a}" if isinstance(left, Literal) else f"{a}[_] in {b}"
        calls = {"in": f"{a} in {b}", "notIn": f"({a} in {b}) == false", "startsWith": f"startswith({a}, {b})"}
        return calls.get(function) or f"{a} {_OPERATORS[function]} {b}"

    def _present(self, operand: Operand) -> str:
        return f"is_boolean({self._value(operand)})" if _type(operand) == "boolean" else self._value(operand)

    def _clause(self, bodies: list[list[str]]) -> str:
        self._count += 1
        self._clauses.append(block(name := f"clause_{self._count}", *bodies))
        return name

    def _value(self, operand: Operand) -> str:
        if isinstance(operand, PathVariable):
            return f"input.path[{operand.segment}]"
        if isinstance(operand, Attribute):
            return self._names.get(operand) or self._name(operand)
        return quoted(plain(operand.value if isinstance(operand, Literal) else None))

    def _name(self, attribute: Attribute) -> str:
        name = str(attribute).replace(".", "_") + "_exists" * (attribute.type == ANY_TYPE)
        # No helper's name begins with one of these categories.
        usual = attribute.category in ("subject", "object", "environment") and _WORD.fullmatch(name)
        self._names[attribute] = name if usual and name not in self._names.values() else f"value_{len(self._names)}"
        return self._names[attribute]


def _attribute_rule(name: str, attribute: Attribute) -> str:
    source = "input.attributes" + "".join(
        f"[{quoted(key)}]" for key in (attribute.category, *attribute.name.split("."))
    )
    if attribute.type == ANY_TYPE:
        return f"{name} if {source} != null"
    if attribute.type in LISTS:
        checks = ["is_array(value)", f"every item in value {{ {_TYPE_CHECKS[LISTS[attribute.type]].format('item')} }}"]
    elif attribute.type in _TYPE_CHECKS:
        checks = _TYPE_CHECKS[attribute.type].format("value").split("; ")
    else:
        return f"{name} := as_type({source}, {quoted(attribute.type)})"
    return block(f"{name} := value", [f"value := {source}", *checks])


def with_helpers(condition: Condition, indent: int = 0) -> str:
    """An expression for any condition. Its value is true, false, "error", or what unknown attributes leave open."""
    if isinstance(condition, Call):
        return f"holds({operand_with_helpers(condition)})"
    lines = "".join("\t" * (indent + 1) + with_helpers(child, indent + 1) + ",\n" for child in condition.conditions)
    return f"{_HELPERS[condition.operation]}([\n{lines}" + "\t" * indent + "])"


def operand_with_helpers(operand: Operand) -> str:
    if isinstance(operand, Literal):
        return quoted({"value": plain(operand.value), **readings(operand.value)})
    if isinstance(operand, PathVariable):
        return f"segment({operand.segment})"
    if isinstance(operand, Attribute):
        return f"attribute({quoted(operand.category)}, {quoted(operand.name)}, {quoted(operand.type)})"
    if operand.function not in FUNCTIONS:
        raise PolicyError(f"the function {operand.function} exists only in Python and has no Rego form")
    arguments = list(map(operand_with_helpers, operand.arguments))
    if operand.function == "asTimeOfDay":
        if not isinstance(zone := operand.arguments[1], Literal):
            raise PolicyError("asTimeOfDay has a Rego form only with a zone that is a value")
        return f"time_of_day({arguments[0]}, {quoted(zone.value)}, {quoted(fixed_offset(read_zone(str(zone.value))))})"
    if is_untyped(operand):
        literal = [isinstance(argument, Literal) for argument in operand.arguments]
        return f"untyped_call({quoted(operand.function)}, [{', '.join(arguments)}], {quoted(literal)})"
    return f"call({quoted(operand.function)}, [{', '.join(arguments)}])"
