"""A request against a policy tree, as XACML 3.0 says in section 7 and appendix C."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from itertools import product
from typing import Any, NamedTuple, TypeVar

from teapot_policy.model import Decision
from teapot_policy.xacml import patterns
from teapot_policy.xacml.datatypes import TYPES, Name, parse
from teapot_policy.xacml.functions import FUNCTIONS, LOGICAL
from teapot_policy.xacml.model import (
    FIRST_APPLICABLE,
    LEGACY,
    ONLY_ONE,
    OVERRIDES,
    UNLESS,
    URN,
    Apply,
    Designator,
    Directive,
    Expression,
    Indeterminate,
    Key,
    LimitExceeded,
    Match,
    Node,
    Policy,
    Request,
    Rule,
    Target,
    Value,
    Variable,
    opposite,
)

MAX_STEPS = 2_000_000
ENVIRONMENT = f"{URN}3.0:attribute-category:environment"
CLOCK = {Key(ENVIRONMENT, f"{URN}1.0:environment:current-{kind}", kind) for kind in ("time", "date", "dateTime")}
_CHARACTERS_A_STEP = 64
_EITHER = frozenset({Decision.PERMIT, Decision.DENY})
T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Result:
    """`outcome` is Permit, Deny, NotApplicable or Indeterminate. It is true only for a Permit with no obligation,
    so that `if evaluate(...)` cannot skip one. `comparisons` counts the Match elements that were evaluated.
    """

    outcome: str
    obligations: tuple[dict[str, Any], ...] = ()
    advice: tuple[dict[str, Any], ...] = ()
    rule: str | None = None
    missing: tuple[str, ...] = ()
    error: str | None = None
    comparisons: int = 0

    @property
    def decision(self) -> Decision:
        return Decision(self.outcome) if self.outcome in ("Permit", "Deny") else Decision.UNDETERMINED

    def __bool__(self) -> bool:
        return bool(self.decision) and not self.obligations


class _Outcome(NamedTuple):
    """An effect; or an Indeterminate, with the effects that it `might` have been; or neither, for NotApplicable."""

    effect: Decision | None = None
    might: frozenset[Decision] = frozenset()
    directives: tuple[tuple[bool, dict[str, Any]], ...] = ()
    rule: str | None = None
    error: str | None = None


_NOT_APPLICABLE = _Outcome()


def evaluate(policy: Policy, request: Request, now: datetime | None = None) -> Result:
    """Decide a XACML request. `now` is the current date and time, for a request that does not give them."""
    context = Context(request, now)
    try:
        found = context.node(policy)
    except LimitExceeded as error:
        found = _Outcome(might=_EITHER, error=str(error))
    return Result(
        found.effect.value if found.effect is not None else "Indeterminate" if found.might else "NotApplicable",
        tuple(each for obligatory, each in found.directives if obligatory),
        tuple(each for obligatory, each in found.directives if not obligatory),
        found.rule,
        tuple(context.missing),
        found.error,
        context.comparisons,
    )


def _at_least(wanted: int, items: Sequence[T], test: Callable[[T], Any]) -> bool:
    """Stops when it knows. An error counts only if the answer hangs on it."""
    held, possible, failure = 0, len(items), None
    for item in items:
        if held >= wanted or possible < wanted:
            break
        try:
            if test(item):
                held += 1
            else:
                possible -= 1
        except Indeterminate as error:
            failure = failure or error
    if failure and held < wanted <= possible:
        raise failure
    return held >= wanted


def _any(items: Sequence[T], test: Callable[[T], Any]) -> bool:
    return _at_least(1, items, test)


def _all(items: Sequence[T], test: Callable[[T], Any]) -> bool:
    return _at_least(len(items), items, test)


def _is_bag(value: Any) -> bool:
    return isinstance(value, list | tuple)


def _size(value: Any) -> int:
    """The steps that it takes to go through a value once, beyond the first."""
    if isinstance(value, str | bytes):
        return len(value) // _CHARACTERS_A_STEP
    if isinstance(value, Name):
        return len(value.parts)
    return len(value) + sum(map(_size, value)) if _is_bag(value) else 0


def _type_of(expression: Expression) -> str:
    """Without the `*` of a bag."""
    if isinstance(expression, Variable):
        return _type_of(expression.expression)
    if not isinstance(expression, Apply):
        return expression.type
    return FUNCTIONS[expression.inner or expression.function].signature.split()[-1].rstrip("*")


class Context:
    def __init__(self, request: Request, now: datetime | None = None) -> None:
        self._request, self._now = request, now or datetime.now(UTC)
        self._variables: dict[int, Any] = {}
        self._steps = 0
        self.missing: dict[str, None] = {}
        self.comparisons = 0

    def node(self, node: Node) -> _Outcome:
        failure = None
        try:
            if not self.matches(node.target):
                return _NOT_APPLICABLE
        except Indeterminate as error:
            failure = str(error)
        found = self._combine(node) if isinstance(node, Policy) else _Outcome(node.effect, rule=node.id)
        if found.effect is None:
            return found
        try:
            if failure is None:
                if isinstance(node, Rule) and node.condition and not self.value(node.condition):
                    return _NOT_APPLICABLE
                own = tuple(self._directive(each) for each in node.directives if each.effect is found.effect)
                return found._replace(directives=found.directives + own)
        except Indeterminate as error:
            failure = str(error)
        return _Outcome(might=frozenset({found.effect}), rule=found.rule, error=failure)

    def _combine(self, policy: Policy) -> _Outcome:
        algorithm = policy.algorithm
        if algorithm == ONLY_ONE:
            try:
                applicable = [child for child in policy.children if self.matches(child.target)]
            except Indeterminate as error:
                return _Outcome(might=_EITHER, error=str(error))
            if len(applicable) > 1:
                return _Outcome(might=_EITHER, error=f"both {applicable[0].id} and {applicable[1].id} apply")
            return self._first(applicable)
        if algorithm == FIRST_APPLICABLE:
            return self._first(policy.children)

        strong = (OVERRIDES | UNLESS | LEGACY)[algorithm]
        weak, failed = [], []
        for child in policy.children:
            found = self.node(child)
            if found.effect is strong:
                return found
            if found.might and algorithm in LEGACY and policy.is_set and strong is Decision.DENY:
                return _Outcome(strong, rule=found.rule)
            if found.might:
                failed.append(found)
            elif found.effect is not None:
                weak.append(found)
        might = frozenset().union(*(each.might for each in failed))
        errors_yield = strong not in might or (algorithm in LEGACY and policy.is_set)
        if algorithm in UNLESS or (weak and errors_yield):
            directives = tuple(directive for each in weak for directive in each.directives)
            return _Outcome(opposite(strong), directives=directives, rule=weak[0].rule if weak else None)
        if failed:
            return failed[0]._replace(might=_EITHER if weak or algorithm in LEGACY else might)
        return _NOT_APPLICABLE

    def _first(self, children: Iterable[Node]) -> _Outcome:
        for child in children:
            found = self.node(child)
            if found.might:
                return found._replace(might=_EITHER)  # C.1: this algorithm does not track what it might have been
            if found.effect is not None:
                return found
        return _NOT_APPLICABLE

    def matches(self, target: Target) -> bool:
        return _all(target, lambda any_of: _any(any_of, lambda all_of: _all(all_of, self._match)))

    def _match(self, match: Match) -> bool:
        self.comparisons += 1
        return _any(self._bag(match.designator), partial(self._call, match.function, match.value.value))

    def _bag(self, designator: Designator) -> list[Any]:
        key = Key(designator.category, designator.id, designator.type)
        given = self._request.get(key, ())
        if not given and key in CLOCK:
            now = self._now.astimezone(UTC).replace(tzinfo=None).isoformat()
            text = {"time": now[11:], "date": now[:10], "dateTime": now}[key.type]
            given = [(parse(key.type, f"{text}Z"), None)]
        self._spend(len(given))
        bag = [value for value, issuer in given if designator.issuer in (None, issuer)]
        if not bag:
            self.missing[designator.id] = None
            if designator.required:
                raise Indeterminate(f"the attribute {designator.id} must be present")
        return bag

    def value(self, expression: Expression) -> Any:
        if isinstance(expression, Value):
            return expression.value
        if isinstance(expression, Designator):
            return self._bag(expression)
        if isinstance(expression, Variable):
            self._spend(1)
            if id(expression) not in self._variables:
                self._variables[id(expression)] = self.value(expression.expression)
            return self._variables[id(expression)]
        name, arguments = expression.function, expression.arguments
        if name in LOGICAL:
            self._spend(len(arguments))
            if name != "n-of":
                return (_all if name == "and" else _any)(arguments, self.value)
            if not 0 <= (wanted := self.value(arguments[0])) < len(arguments):
                raise Indeterminate(f"n-of cannot find that many among {len(arguments) - 1}")
            return _at_least(wanted, arguments[1:], self.value)
        values = [self.value(argument) for argument in arguments]
        if expression.inner:
            return self._higher_order(name, partial(self._call, expression.inner), values)
        return self._call(name, *values)

    def _higher_order(self, name: str, call: Callable[..., Any], values: list[Any]) -> Any:
        self._spend(sum(len(value) for value in values if _is_bag(value)))  # even if another bag is empty
        if name in ("all-of-any", "any-of-all", "all-of-all"):
            outer, inner = ({"all": _all, "any": _any}[word] for word in name.split("-of-"))
            return outer(values[0], lambda left: inner(values[1], partial(call, left)))
        rows = []
        for row in product(*(value if _is_bag(value) else [value] for value in values)):
            self._spend(len(row))
            rows.append(row)
        if name == "map":
            return [call(*row) for row in rows]
        return (_all if name == "all-of" else _any)(rows, lambda row: call(*row))

    def _call(self, name: str, *values: Any) -> Any:
        self._spend(1 + sum(map(_size, values)))
        if name.endswith(("-from-string", "-regexp-match")):  # these parse their first argument
            self._spend(len(values[0]))
        try:
            if name.endswith("-regexp-match"):
                return patterns.search(values[0], str(values[1]), self._spend)
            return FUNCTIONS[name].apply(*values)
        except NotImplementedError as error:
            raise LimitExceeded(f"{error} is not supported") from None
        except (ValueError, ArithmeticError):
            # Without the values: one may be a secret, and this text reaches logs.
            raise Indeterminate(f"{name} has no result for its arguments") from None

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > MAX_STEPS:
            raise LimitExceeded(f"the decision took over {MAX_STEPS:,} steps")

    def _directive(self, directive: Directive) -> tuple[bool, dict[str, Any]]:
        assignments = []
        for each in directive.assignments:
            found, kind = self.value(each.expression), TYPES[_type_of(each.expression)]
            self._spend(1 + _size(found))
            origin = {name: text for name, text in (("category", each.category), ("issuer", each.issuer)) if text}
            for value in found if _is_bag(found) else [found]:
                assignments.append({"id": each.id, "type": kind.id, "value": kind.write(value), **origin})
        return directive.obligatory, {"id": directive.id, "assignments": assignments}
