"""Access that opens or closes for a while after an event: the situations of Hüffmeyer's SitAC."""

from dataclasses import dataclass, replace
from typing import Any, Self

from teapot_policy.model import Attribute, Call, Condition, Literal, Logic, Operand, Policy, Request, attributes_of

CATEGORY = "situation"

_TIME = Attribute(CATEGORY, "time")
_CLOSING = Call("add", (_TIME, Attribute(CATEGORY, "accessInterval")))
_WINDOW = (
    Call("equal", (Attribute(CATEGORY, "occurred"), Literal(True))),
    Call("between", (_TIME, Attribute("environment", "time"), _CLOSING)),
)


@dataclass(frozen=True, slots=True)
class Situation:
    """An event, such as an emergency, that changes who has access for a limited time.

    Its window is open while `occurred` is true, after `time` and before `time + access_interval`. All times are
    in milliseconds.
    """

    id: str
    access_interval: int
    occurred: bool = False
    time: int = 0  # when `occurred` last changed

    @property
    def closes_at(self) -> int:
        return self.time + self.access_interval

    def is_open(self, now: int) -> bool:
        return self.occurred and self.time < now < self.closes_at

    def reported(self, occurred: bool, now: int) -> Self:
        """A report that changes nothing does not restart the window, or a stuck sensor would keep it open."""
        return self if occurred == self.occurred else replace(self, occurred=occurred, time=now)


class Situations(dict[str, Situation]):
    """An attribute provider for the policies that `during` makes, with the situations under the keys named there.

    A change takes effect from the next decision. A situation that is not here has not occurred.
    """

    def __call__(self, category: str, name: str, request: Request) -> Any:
        key, bound, field = name.rpartition("/")
        if category != CATEGORY or not bound:
            return None
        # Never None for the four, or the engine would take the request's word.
        found = self.get(key) or Situation(key, 0)
        values = {"id": found.id, "occurred": found.occurred, "time": found.time}
        return found.access_interval if field == "accessInterval" else values.get(field)


def reads_situation(policy: Policy) -> bool:
    """Whether the policy's condition reads an attribute of a situation."""
    return bool(policy.condition and any(each.category == CATEGORY for each in attributes_of(policy.condition)))


def during(key: str, policy: Policy) -> Policy:
    """Return a copy of the policy that depends on the situation with this key.

    Requests need `environment.time`, in milliseconds. If the policy's condition reads no attribute of a
    situation, the policy applies only while the situation's window is open.
    """
    own = (policy.condition,) if policy.condition else ()
    conditions = own if reads_situation(policy) else (*_WINDOW, *own)
    return replace(policy, condition=_bound_condition(Logic("AND", conditions), key))


def _bound_condition(condition: Condition, key: str) -> Condition:
    if isinstance(condition, Logic):
        return Logic(condition.operation, tuple(_bound_condition(each, key) for each in condition.conditions))
    return _bound_call(condition, key)


def _bound_call(call: Call, key: str) -> Call:
    def bound(operand: Operand) -> Operand:
        if isinstance(operand, Attribute) and operand.category == CATEGORY:
            return replace(operand, name=f"{key}/{operand.name}")
        return _bound_call(operand, key) if isinstance(operand, Call) else operand

    return Call(call.function, tuple(map(bound, call.arguments)))
