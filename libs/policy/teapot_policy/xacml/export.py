"""The engine's policies as XACML: a PolicySet for each resource, a Policy for each method, rules by priority."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import TypeAlias

from teapot_policy import model as rest
from teapot_policy.engine import Engine
from teapot_policy.errors import PolicyError
from teapot_policy.functions import readings
from teapot_policy.index import REST, Place
from teapot_policy.model import Decision
from teapot_policy.repository import Compiled, Reference
from teapot_policy.xacml.declarations import expected_types, separated
from teapot_policy.xacml.export_conditions import FALSE, TRUE, all_of, designator_of, export_condition
from teapot_policy.xacml.model import (
    FIRST_APPLICABLE,
    AnyOf,
    Apply,
    Designator,
    Match,
    Policy,
    Rule,
    Target,
    Value,
)
from teapot_policy.xacml.places import fits, may_overlap, path_match, uri_of
from teapot_policy.xacml.restacl import to_json
from teapot_policy.xacml.vocabulary import EXPORT, HOST, METHOD, QUERY, identifier

SOURCE = "Exported from: "
# Indeterminate, since no request has this attribute. One that does gets the Deny of the rule that holds this.
_NEVER = Designator("urn:teapot:error", "cannot-compare", "boolean", required=True)
FAIL = Apply("integer-greater-than", (Apply("boolean-bag-size", (_NEVER,)), Value("integer", 0)))

_Entry: TypeAlias = tuple[Place, tuple[Reference, ...]]


def to_xacml(engine: Engine) -> Policy:
    """Convert an engine's policies into XACML.

    Attribute providers are not exported, so the XACML engine sees only the attributes in its request.
    """
    return _Export(engine).root()


def rules_of(policy: rest.Policy) -> list[Rule]:
    """The policy's rule, after one that stops the decision where the engine would fail to compare two values."""
    if policy.condition is None:
        return [Rule(policy.id, policy.effect, description=policy.description)]
    holds, fails = export_condition(policy.condition)
    description = f"{policy.description}\n{SOURCE}{json.dumps(to_json(policy.condition))}".strip()
    rule = Rule(policy.id, policy.effect, tuple(_needed(policy.condition)), holds, description=description)
    stop = Rule(f"{policy.id}:error", Decision.DENY, condition=all_of(fails, FAIL))
    return [stop] * (fails != FALSE) + [replace(rule, condition=None) if holds == TRUE else rule]


def _needed(condition: rest.Condition) -> Iterator[AnyOf]:
    """What a Target can say. The Condition says it again, because a Match is content with one of several values."""
    if isinstance(condition, rest.Logic):
        for child in condition.conditions if condition.operation == "AND" else ():
            yield from _needed(child)
    elif condition.function == "equal":
        for one, other in (condition.arguments, condition.arguments[::-1]):
            text = other.value if isinstance(other, rest.Literal) else None
            if isinstance(one, rest.Attribute) and isinstance(text, str) and not readings(text):
                yield _is(designator_of(one, "string"), text)


def _is(designator: Designator, *texts: str) -> AnyOf:
    return tuple((Match("string-equal", Value("string", text), designator),) for text in texts)


class _Export:
    def __init__(self, engine: Engine) -> None:
        self._closed_world = engine.closed_world
        compiled, self._entries = engine._snapshot()
        self._types = expected_types(
            each.policy.condition for each in compiled if each.policy and each.policy.condition
        )
        for place, references in self._entries:
            if REST in place.shape:
                policy = next((each.slot.compiled.policy for each in references), None)
                detail = (
                    f"the subtree {uri_of(place)} has no XACML form: "
                    "a pattern would also cover paths that servers read in different ways"
                )
                raise PolicyError(detail, policy.position if policy else None)
        hosts = {place.host for place, _ in self._entries}
        self._host = hosts.pop() if len(hosts) == 1 else ""
        self._rules: dict[str, list[Rule]] = {}

    def root(self) -> Policy:
        templates = [entry for entry in self._entries if entry[0].patterns is not None]
        paths: dict[str, list[_Entry]] = {}
        for entry in self._entries:
            if entry[0].patterns is None:
                paths.setdefault(entry[0].path, []).append(entry)

        # The engine ranks the policies of all entries that fit a path together, so they must share one PolicySet.
        sets = []
        for path, own in paths.items():
            hosts = [place.host for place, _ in own]
            listed = (_is(HOST, *hosts),) if self._closed_world and all(hosts) and not self._host else ()
            entries = own + [entry for entry in templates if fits(entry[0], path)]
            sets.append(self._resource([Place("", path, None)], entries, listed))
        for group in () if self._closed_world else _overlapping(templates):
            sets.append(self._resource(list(dict.fromkeys(place._replace(host="") for place, _ in group)), group, ()))
        target = (_is(HOST, self._host),) if self._host else ()
        return Policy(EXPORT, FIRST_APPLICABLE, target, tuple(sets), is_set=True)

    def _resource(self, places: list[Place], entries: list[_Entry], listed: Target) -> Policy:
        methods: dict[str, dict[tuple[Compiled, Target], None]] = {}
        for place, references in entries:
            where: Target = (((path_match(place),),),) if len(places) > 1 else ()
            where += (_is(HOST, place.host),) if place.host != self._host else ()
            for each in references:
                query = each.parameter and _is(
                    Designator(QUERY, identifier(each.parameter[0]), "string"), each.parameter[1]
                )
                methods.setdefault(each.method, {})[each.slot.compiled, (*where, query) if query else where] = None
        name, policies = f"urn:teapot:resource:{identifier(uri_of(places[0]))}", []
        for method, attached in methods.items():
            ranked = sorted(attached, key=lambda pair: -pair[0].rank)
            rules = [replace(rule, target=where + rule.target) for each, where in ranked for rule in self._of(each)]
            policies.append(Policy(f"{name}:{method}", FIRST_APPLICABLE, (_is(METHOD, method),), tuple(rules)))
        target = (tuple((path_match(place),) for place in places), *listed)
        return Policy(name, FIRST_APPLICABLE, target, tuple(policies), is_set=True)

    def _of(self, compiled: Compiled) -> list[Rule]:
        if (policy := compiled.policy) is None:
            return [Rule(f"{compiled.id}:undefined", Decision.DENY, condition=FAIL)]
        if policy.id not in self._rules:
            try:
                self._rules[policy.id] = [separated(rule, self._types) for rule in rules_of(policy)]
            except PolicyError as error:
                raise PolicyError(f"policy {policy.id!r}: {error.detail}", policy.position) from None
        return self._rules[policy.id]


def _overlapping(templates: list[_Entry]) -> list[list[_Entry]]:
    groups: list[list[_Entry]] = []
    for entry in templates:
        apart: list[list[_Entry]] = []
        merged: list[_Entry] = []
        for group in groups:
            if any(may_overlap(entry[0], place) for place, _ in group):
                merged += group
            else:
                apart.append(group)
        groups = [*apart, [*merged, entry]]
    return groups
