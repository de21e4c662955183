"""The one model behind policy rules and RestACL's JSON."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import TYPE_CHECKING, Any, TypeAlias

from teapot_policy.errors import PolicyError, Position

if TYPE_CHECKING:
    from teapot_policy.addresses import Address

MAX_DEPTH = 32
ANY_TYPE = "any"  # an attribute's type in a test of its presence


class Decision(Enum):
    """The engine's answer. Only `PERMIT` allows a request. `UNDETERMINED` means that no policy applied, or an error."""

    PERMIT = "Permit"
    DENY = "Deny"
    UNDETERMINED = "Undetermined"

    def __bool__(self) -> bool:
        # Otherwise `if engine.decide(...)` would let everybody in.
        return self is Decision.PERMIT


@dataclass(frozen=True, slots=True)
class Literal:
    """A constant value in a condition."""

    value: Any


@dataclass(frozen=True, slots=True)
class Attribute:
    """An attribute that a condition reads, such as `subject.team`.

    With a `type`, dots in the name reach into mappings, and a value of another type counts as missing.

    A value of one of the types in `times` is read as a number of milliseconds. A `list of strings` or a
    `list of numbers` is of another type as soon as one of its items is.
    """

    category: str
    name: str
    type: str | None = None

    def __str__(self) -> str:
        return f"{self.category}.{self.name}"


@dataclass(frozen=True, slots=True)
class PathVariable:
    name: str
    segment: int


@dataclass(frozen=True, slots=True)
class Call:
    """A function applied to its arguments in a condition, such as `equal` on an attribute and a literal."""

    function: str
    arguments: tuple[Operand, ...]


@dataclass(frozen=True, slots=True)
class Logic:
    """Combines conditions with AND, OR, XOR or NOT. XOR is true if an odd number of them are true."""

    operation: str
    conditions: tuple[Condition, ...]


Operand: TypeAlias = Literal | Attribute | PathVariable | Call
Condition: TypeAlias = Call | Logic


@dataclass(frozen=True, slots=True)
class Policy:
    """A Permit or a Deny, with the condition under which it applies.

    If several apply, the larger priority wins. The rules of a rule file have no priority. Such a Deny ranks above
    every other policy, and such a Permit below every other.
    """

    id: str
    effect: Decision
    condition: Condition | None = None
    priority: int | None = None
    description: str = ""
    requirement: str | None = None
    position: Position | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Access:
    """Attaches policies to some methods of a resource.

    With `parameter`, they apply only if the query holds that name and value.
    """

    methods: Sequence[str]
    policies: Sequence[str]
    parameter: tuple[str, str] | None = None


@dataclass(frozen=True, slots=True)
class Resource:
    """An address, or a template if it has `{variables}`; one that ends in `/{**}` is a subtree.

    Without a host it applies on every host.
    """

    uri: str
    access: Sequence[Access] = ()
    position: Position | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Requirement:
    """An authorization requirement in prose, which a policy can name as its source."""

    id: str
    text: str
    position: Position | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Rules:
    """The content of one policy file. `findings` are the likely mistakes that were found while reading it."""

    policies: Sequence[Policy] = ()
    resources: Sequence[Resource] = ()
    requirements: Sequence[Requirement] = ()
    dynamic: frozenset[str] = frozenset()
    findings: Sequence[PolicyError] = field(default=(), compare=False)


@dataclass(slots=True)
class Request:
    """What the engine is asked to decide.

    `attributes` maps a category to its attributes: `{"subject": {"sub": "ada"}}`. None means missing.
    """

    method: str
    uri: str | Address
    attributes: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    malformed: str | None = None


Provider: TypeAlias = Callable[[str, str, Request], Any]
"""Given a category, a name and the request, returns the attribute's value, or None if it does not know."""


def attributes_of(node: Condition | Operand) -> Iterator[Attribute]:
    if isinstance(node, Attribute):
        yield node
    elif isinstance(node, Call):
        for argument in node.arguments:
            yield from attributes_of(argument)
    elif isinstance(node, Logic):
        for condition in node.conditions:
            yield from attributes_of(condition)
