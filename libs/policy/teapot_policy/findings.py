"""Findings that take more than one policy to see: bans that can never apply, and names in two spellings."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches

from teapot_policy.errors import PolicyError, PolicyWarning
from teapot_policy.index import ANY, REST, Pattern, Place, fits
from teapot_policy.model import Attribute, Call, Condition, Literal, PathVariable, Policy, Resource, Rules

_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")


def find_slips(*rules: Rules) -> list[PolicyError]:
    """Find the likely mistakes in files that are loaded together, such as a deny rule that can never apply."""
    return [*(found for each in rules for found in each.findings), *dead_bans(*rules)]


def report(findings: Sequence[PolicyError], strict: bool, stacklevel: int = 3) -> None:
    if strict and findings:
        more = f" (and {len(findings) - 1} more: see `teapot-policy check`)" if findings[1:] else ""
        raise PolicyError(findings[0].detail + more, findings[0].position)
    for finding in findings:
        warnings.warn(str(finding), PolicyWarning, stacklevel=stacklevel)


def reported(rules: Rules, strict: bool) -> Rules:
    """For the readers. A strict one takes the file for complete, unless it holds no Permit at all."""
    complete = strict and any(policy.effect for policy in rules.policies)
    report(find_slips(rules) if complete else rules.findings, strict, stacklevel=4)
    return rules


@dataclass(slots=True)
class _Permits:
    """A trie of the places at which one method is permitted."""

    here: list[tuple[Place, tuple[str, str] | None, Policy]] = field(default_factory=list)
    fixed: dict[Pattern, _Permits] = field(default_factory=dict)
    variable: dict[Pattern, _Permits] = field(default_factory=dict)

    def at(self, shape: Sequence[Pattern]) -> _Permits:
        node = self
        for pattern in shape:
            node = (node.fixed if len(pattern) == 1 else node.variable).setdefault(pattern, _Permits())
        return node

    def meeting(self, shape: Sequence[Pattern]) -> Iterator[tuple[Place, tuple[str, str] | None, Policy]]:
        """Those that share an address with `shape`."""
        if not shape or shape[0] == REST:
            yield from self.here
        if REST in self.variable:
            yield from self.variable[REST].here
        if not shape:
            return
        first = shape[0]
        if len(first) == 1 and first in self.fixed:
            yield from self.fixed[first].meeting(shape[1:])
        for children in (self.variable,) if len(first) == 1 else (self.variable, self.fixed):
            for pattern, child in children.items():
                if pattern != REST and (first == REST or _meet(first, pattern)):
                    yield from child.meeting(shape if first == REST else shape[1:])


def _meet(one: Pattern, other: Pattern) -> bool:
    if len(one) == 1 or len(other) == 1:
        return fits(other, one[0]) if len(one) == 1 else fits(one, other[0])
    starts = one[0].startswith(other[0]) or other[0].startswith(one[0])
    return starts and (one[-1].endswith(other[-1]) or other[-1].endswith(one[-1]))


def _covers(wide: Place, narrow: Place) -> bool:
    outer, inner = wide.shape, narrow.shape
    if outer[-1] == REST:
        outer, inner = outer[:-1], inner[: len(outer) - 1]
    same = len(outer) == len(inner) and all(a == b or (a == ANY and b) for a, b in zip(outer, inner, strict=True))
    return same and wide.host in ("", narrow.host)


def dead_bans(*rules: Rules) -> list[PolicyError]:
    """Each Deny that can refuse nothing which would be permitted without it."""
    policies = {policy.id: policy for each in rules for policy in each.policies}
    resources = [resource for each in rules for resource in each.resources]
    if all(policy.effect for policy in policies.values()) or not resources:
        return []
    permits: dict[str, _Permits] = {}
    bans: dict[str, list[tuple[Resource, Place, list[str]]]] = {p.id: [] for p in policies.values() if not p.effect}
    for resource in resources:
        try:
            place = Place.of(resource.uri)
        except PolicyError:
            continue  # the engine refuses it, and says where
        for access in resource.access:
            methods = [method.upper() for method in access.methods]
            for name in access.policies:
                if name in bans and methods:
                    bans[name].append((resource, place, methods))
                elif name in policies:
                    for method in methods:
                        node = permits.setdefault(method, _Permits()).at(place.shape)
                        node.here.append((place, access.parameter, policies[name]))
    ranks = [policy.priority for policy in policies.values() if policy.effect]
    lowest = min((-1 if rank is None else rank for rank in ranks), default=-1)
    return [found for name, places in bans.items() for found in _judge(policies[name], places, permits, lowest)]


def _judge(
    ban: Policy, places: list[tuple[Resource, Place, list[str]]], permits: dict[str, _Permits], lowest: int
) -> Iterator[PolicyError]:
    def meeting(place: Place, method: str) -> Iterator[tuple[Place, tuple[str, str] | None, Policy]]:
        found = permits[method].meeting(place.shape) if method in permits else ()
        return (each for each in found if not (place.host and each[0].host) or place.host == each[0].host)

    def outranks(permit: Policy) -> bool:
        return permit.priority is not None and ban.priority is not None and permit.priority > ban.priority

    if not places:
        yield PolicyError(f"the deny rule {ban.id} can never apply: no resource names it for a method", ban.position)
        return
    # RestACL's way to say Deny in place of Undetermined: no condition, and a low priority.
    fallback = ban.condition is None and ban.priority is not None
    bites, beaten, wider, alone = False, None, None, []
    for resource, place, methods in places:
        met = False
        for method in methods:
            if method not in (*_METHODS, *permits) and (close := get_close_matches(method, _METHODS, n=1, cutoff=0.7)):
                yield PolicyError(f"the deny rule {ban.id} names {method}; did you mean {close[0]}?", resource.position)
            weaker, stronger = False, None
            for where, parameter, permit in meeting(place, method):
                met = True
                if not outranks(permit):
                    weaker, wider = True, wider or (permit if place.host and not where.host else None)
                    if ban.priority is None:
                        break
                elif permit.condition is None and parameter is None and _covers(where, place):
                    weaker, stronger = False, permit
                    break
                elif not fallback:
                    stronger = permit
            beaten = beaten or stronger
            bites = bites or weaker or (fallback and not stronger and (met or (ban.priority or 0) < lowest))
        if not met and not (fallback and (ban.priority or 0) < lowest):
            alone.append((resource, methods))
        if ban.priority is None and "GET" in methods and "HEAD" not in methods:
            gets = {permit.id for _, _, permit in meeting(place, "GET")}
            if both := next((permit for _, _, permit in meeting(place, "HEAD") if permit.id in gets), None):
                detail = (
                    f"the deny rule {ban.id} leaves HEAD open, which {both.id} permits with GET; "
                    "add HEAD to the deny rule"
                )
                yield PolicyError(detail, ban.position)
    for resource, methods in alone:
        detail = f"the deny rule {ban.id} can never apply: nothing permits {', '.join(methods)} on {resource.uri}"
        yield PolicyError(f"{detail}. Check the methods, the spelling and a trailing slash", resource.position)
    if wider:
        detail = (
            f"the deny rule {ban.id} names a host and {wider.id} does not, "
            "so a request for another host skips the deny rule"
        )
        yield PolicyError(detail, ban.position)
    if beaten and not bites:
        detail = (
            f"the deny rule {ban.id} can never overrule a Permit: "
            f"{beaten.id} has a larger priority, and the larger wins"
        )
        yield PolicyError(detail, ban.position)


def comparisons(condition: Condition) -> Iterator[Call]:
    if isinstance(condition, Call):
        yield condition
    for child in condition.arguments if isinstance(condition, Call) else condition.conditions:
        if not isinstance(child, Literal | Attribute | PathVariable):
            yield from comparisons(child)


def texts_of(call: Call) -> list[str]:
    values = [each.value for each in call.arguments if isinstance(each, Literal)]
    return [item for each in values for item in (each if isinstance(each, tuple) else [each]) if isinstance(item, str)]


def two_spellings(policies: Sequence[Policy], examples: Iterable[tuple[str, str]] = ()) -> Iterator[PolicyError]:
    """A value that keeps somebody out, which the file also writes in another letter case."""
    known: dict[tuple[str, str], set[str]] = {}
    for name, text in examples:
        known.setdefault((name, text.casefold()), set()).add(text)
    used = [(policy, list(_values(policy))) for policy in policies]
    for _, values in used:
        for name, text, _ in values:
            known.setdefault((name, text.casefold()), set()).add(text)
    excluded = {(name, text) for _, values in used for name, text, excludes in values if excludes}
    for policy, values in used:
        for name, text, excludes in dict.fromkeys(values):
            others = [other for other in known[name, text.casefold()] if (name, other) not in excluded]
            if excludes and others:
                detail = f"{name} is compared with {text!r} here, and is {min(others)!r} elsewhere; letter case counts"
                yield PolicyError(detail, policy.position)


def _values(policy: Policy) -> Iterator[tuple[str, str, bool]]:
    for call in comparisons(policy.condition) if policy.condition else ():
        excludes = bool(policy.effect) == (call.function in ("unequal", "notIn"))
        for attribute in (each for each in call.arguments if isinstance(each, Attribute)):
            yield from ((str(attribute), text, excludes) for text in texts_of(call))
