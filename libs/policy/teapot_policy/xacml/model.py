"""XACML 3.0's policy tree. Data types, functions and algorithms go by the last part of their identifiers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from teapot_policy.errors import Position
from teapot_policy.model import Decision

NAMESPACE = "urn:oasis:names:tc:xacml:3.0:core:schema:wd-17"
URN = "urn:oasis:names:tc:xacml:"

FIRST_APPLICABLE, ONLY_ONE = "first-applicable", "only-one-applicable"
OVERRIDES = {
    "deny-overrides": Decision.DENY,
    "ordered-deny-overrides": Decision.DENY,
    "permit-overrides": Decision.PERMIT,
    "ordered-permit-overrides": Decision.PERMIT,
}
UNLESS = {"permit-unless-deny": Decision.DENY, "deny-unless-permit": Decision.PERMIT}
# XACML 1.0 and 1.1 have algorithms of the same names, which treat errors differently (C.10 to C.13).
LEGACY = {f"legacy-{name}": effect for name, effect in OVERRIDES.items()}


def algorithm_id(name: str, *, of_rules: bool) -> str:
    version = "1.0" if name in (FIRST_APPLICABLE, ONLY_ONE) else "3.0"
    if name in LEGACY:
        version = "1.1" if "ordered" in name else "1.0"
    return f"{URN}{version}:{'rule' if of_rules else 'policy'}-combining-algorithm:{name.removeprefix('legacy-')}"


def opposite(effect: Decision) -> Decision:
    return Decision.DENY if effect else Decision.PERMIT


class Indeterminate(Exception):
    """An expression has no value. The combining algorithms say what follows."""


class LimitExceeded(Exception):
    """Ends the whole decision. As a mere Indeterminate, permit-unless-deny would turn it into a Permit."""


@dataclass(frozen=True, slots=True)
class Value:
    type: str
    value: Any


@dataclass(frozen=True, slots=True)
class Designator:
    category: str
    id: str
    type: str
    required: bool = False
    issuer: str | None = None
    position: Position | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Apply:
    """`inner` is the function that a higher-order function such as any-of applies."""

    function: str
    arguments: tuple[Expression, ...]
    inner: str | None = None
    position: Position | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Variable:
    id: str
    expression: Expression


Expression: TypeAlias = Value | Designator | Apply | Variable


@dataclass(frozen=True, slots=True)
class Match:
    function: str
    value: Value
    designator: Designator


AnyOf: TypeAlias = tuple[tuple[Match, ...], ...]
Target: TypeAlias = tuple[AnyOf, ...]


@dataclass(frozen=True, slots=True)
class Assignment:
    id: str
    expression: Expression
    category: str | None = None
    issuer: str | None = None


@dataclass(frozen=True, slots=True)
class Directive:
    """An obligation, or advice."""

    obligatory: bool
    id: str
    effect: Decision
    assignments: tuple[Assignment, ...] = ()
    position: Position | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Rule:
    """A XACML Rule: an effect, with the target and the condition under which it applies."""

    id: str
    effect: Decision
    target: Target = ()
    condition: Expression | None = None
    directives: tuple[Directive, ...] = ()
    description: str = ""
    position: Position | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Policy:
    """A Policy, which holds rules, or with `is_set` a PolicySet, which holds policies."""

    id: str
    algorithm: str
    target: Target = ()
    children: tuple[Node, ...] = ()
    is_set: bool = False
    directives: tuple[Directive, ...] = ()
    description: str = ""
    version: str = "1.0"
    position: Position | None = field(default=None, compare=False)


Node: TypeAlias = Rule | Policy


class Key(NamedTuple):
    category: str
    id: str
    type: str


Request: TypeAlias = Mapping[Key, list[tuple[Any, str | None]]]
"""Each attribute's values, with their issuers."""


def nodes_of(node: Node) -> Iterator[Node]:
    """Yield this policy set, policy or rule, and then everything inside it."""
    yield node
    if isinstance(node, Policy):
        for child in node.children:
            yield from nodes_of(child)


def matches_of(target: Target) -> Iterator[Match]:
    return (match for any_of in target for all_of in any_of for match in all_of)


def clauses_of(target: Target) -> Target:
    """The same target, with an AnyOf of its own for each Match that must hold."""
    clauses: list[AnyOf] = []
    for any_of in target:
        clauses += [((match,),) for match in any_of[0]] if len(any_of) == 1 else [any_of]
    return tuple(dict.fromkeys(clauses))


def parts_of(expression: Expression | None) -> Iterator[Expression]:
    """The expression and all that is in it."""
    if expression is not None:
        yield expression
    if isinstance(expression, Variable):
        yield from parts_of(expression.expression)
    elif isinstance(expression, Apply):
        for argument in expression.arguments:
            yield from parts_of(argument)


def designators_of(root: Node) -> Iterator[Designator]:
    for node in nodes_of(root):
        yield from (match.designator for match in matches_of(node.target))
        expressions = [each.expression for directive in node.directives for each in directive.assignments]
        for expression in (node.condition if isinstance(node, Rule) else None, *expressions):
            yield from (part for part in parts_of(expression) if isinstance(part, Designator))
