"""What the rules still ask of an object once the rest of a request is known: a tree for any database's filter."""

from __future__ import annotations

import typing
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from teapot_policy.errors import PolicyError, Position
from teapot_policy.functions import LISTS, SCALARS, type_of
from teapot_policy.model import ANY_TYPE, Attribute, Call, Condition, Literal, Logic, Operand, Policy
from teapot_policy.times import READERS, read_zone

__all__ = ["And", "Comparison", "Field", "FilterError", "Node", "Not", "Or", "Present"]

_Operator: TypeAlias = typing.Literal[
    "==", "!=", "<", "<=", ">", ">=", "in", "not in", "contains", "not contains", "overlaps", "starts with", "prefix of"
]
_Scalar: TypeAlias = str | int | float | bool

# Each function's operator when the field is its first argument, and when it is its second.
_OPERATORS: dict[str, tuple[_Operator, _Operator]] = {
    "equal": ("==", "=="),
    "unequal": ("!=", "!="),
    "less": ("<", ">"),
    "lessOrEqual": ("<=", ">="),
    "greater": (">", "<"),
    "greaterOrEqual": (">=", "<="),
    "in": ("in", "contains"),
    "notIn": ("not in", "not contains"),
    "overlaps": ("overlaps", "overlaps"),
    "startsWith": ("starts with", "prefix of"),
}


class FilterError(PolicyError):
    """A filter cannot express the rule named in `rule`. Leaving the rule out would select the wrong objects."""

    def __init__(self, detail: str, position: Position | None = None, *, rule: str = "") -> None:
        super().__init__(f"rule {rule!r}: {detail}" if rule else detail, position)
        self.rule = rule


@dataclass(frozen=True, slots=True)
class Field:
    """An attribute of the object. With a `zone`, it stands for the attribute's time of day in that zone."""

    name: str
    type: str
    zone: str | None = None


@dataclass(frozen=True, slots=True)
class Comparison:
    """Compares a field with a value or with another field.

    If a field is absent, null or not of its type, the comparison is false. It is never unknown, as it would be in
    SQL.
    """

    field: Field
    operator: _Operator
    other: Field | _Scalar | tuple[_Scalar, ...]
    rule: str


@dataclass(frozen=True, slots=True)
class Present:
    """The field has a value of its type. For the type `any`, that is any value but null."""

    field: Field
    rule: str


@dataclass(frozen=True, slots=True)
class And:
    """True if all of its conditions are true."""

    conditions: tuple[Node, ...]


@dataclass(frozen=True, slots=True)
class Or:
    """True if any of its conditions is true."""

    conditions: tuple[Node, ...]


@dataclass(frozen=True, slots=True)
class Not:
    """True if its condition is false."""

    condition: Node


Node: TypeAlias = And | Or | Not | Comparison | Present
"""Any part of the condition that `Engine.remaining_condition` returns."""


def combine(outcomes: Sequence[tuple[Policy, bool | Condition]]) -> Node | bool:
    """Some `can` holds, and no `cannot`."""
    permits: list[tuple[str, bool | Condition]] = []
    denials: list[tuple[str, bool | Condition]] = []
    for policy, outcome in outcomes:
        if policy.priority is not None:
            detail = "only rules make filters; this policy has a priority, so it counts as RestACL's JSON"
            raise FilterError(detail, policy.position, rule=policy.id)
        if outcome is not False:
            (permits if policy.effect else denials).append((policy.id, outcome))
    if not permits or any(outcome is True for _, outcome in denials):
        return False
    parts = [_not(tree_of(outcome, rule)) for rule, outcome in denials if not isinstance(outcome, bool)]
    conditional = [(rule, outcome) for rule, outcome in permits if not isinstance(outcome, bool)]
    if len(conditional) == len(permits):
        parts.insert(0, _join(Or, [tree_of(outcome, rule) for rule, outcome in conditional]))
    return _join(And, parts) if parts else True


def _join(kind: type[And | Or], nodes: Sequence[Node]) -> Node:
    return nodes[0] if len(nodes) == 1 else kind(tuple(nodes))


def _not(node: Node) -> Node:
    return node.condition if isinstance(node, Not) else Not(node)


def tree_of(condition: Condition, rule: str) -> Node:
    match condition:
        case Logic("AND" | "OR" as operation, conditions):
            return _join(And if operation == "AND" else Or, [tree_of(child, rule) for child in conditions])
        case Logic("NOT", (child,)):
            return _not(tree_of(child, rule))
        case Call("missing", (operand,)):
            return Not(Present(_field(operand, rule), rule))
        case Call(function, (left, right)) if function in _OPERATORS:
            mirrored = isinstance(left, Literal)
            field, other = _field(right if mirrored else left, rule), left if mirrored else right
            value = _value(other.value, rule) if isinstance(other, Literal) else _field(other, rule)
            return _checked(Comparison(field, _OPERATORS[function][mirrored], value, rule))
    name = condition.function if isinstance(condition, Call) else condition.operation
    raise FilterError(f"a filter has no form for {name}", rule=rule)


def _field(operand: Operand, rule: str) -> Field:
    match operand:
        case Attribute(_, name, str(kind)) if kind in (*SCALARS, *READERS, *LISTS, "list", ANY_TYPE):
            return Field(name, kind)
        case Call("asTimeOfDay", (Attribute(_, name, str(kind)), Literal(str(zone)))) if kind in READERS:
            if read_zone(zone):
                return Field(name, kind, zone)
    raise FilterError("a filter can compare only values and attributes with a declared type", rule=rule)


def _value(value: Any, rule: str) -> Any:
    """Only plain scalars get through: a claim such as {"$ne": null} never reaches a database's driver."""
    match type_of(value):
        case "list":
            return tuple(_value(item, rule) for item in value if type_of(item) in SCALARS)
        case "string":
            return str.__str__(value)  # of a subclass too, such as a member of an enum
        case "number":
            return int(value) if isinstance(value, int) else float(value)
        case "boolean":
            return value
    raise FilterError("a filter can compare only strings, numbers, booleans and lists", rule=rule)


def _checked(comparison: Comparison) -> Comparison:
    """The reader of rules has checked the types, but nobody has for a policy that a program built."""
    field, other = comparison.field, comparison.other
    kinds = field.type, other.type if isinstance(other, Field) else type_of(other)
    left, right = ("number" if kind in READERS else "list" if kind in LISTS else kind for kind in kinds)
    match comparison.operator:
        case "in" | "not in":
            fits = left in SCALARS and right == "list"
        case "contains" | "not contains":
            fits = left == "list" and right in SCALARS
        case "overlaps":
            fits = left == right == "list"
        case "starts with" | "prefix of":
            fits = left == right == "string"
        case operator:
            fits = left == right and left in (SCALARS if operator in ("==", "!=") else ("string", "number"))
    if not fits:
        raise FilterError(f"'{comparison.operator}' cannot compare a {left} with a {right}", rule=comparison.rule)
    return comparison
