"""A policy tree as one list in which the first entry that applies decides, as priorities do in RestACL."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from teapot_policy import model as rest
from teapot_policy.errors import PolicyError, Position
from teapot_policy.evaluation import compile_condition
from teapot_policy.functions import FUNCTIONS
from teapot_policy.model import Decision
from teapot_policy.xacml.declarations import united
from teapot_policy.xacml.export import FAIL, SOURCE, rules_of
from teapot_policy.xacml.import_conditions import Formula, Test, Translator, every, negated, some
from teapot_policy.xacml.model import FIRST_APPLICABLE, OVERRIDES, UNLESS, Node, Policy, Rule, opposite
from teapot_policy.xacml.restacl import from_json, untyped

MAX_ENTRIES = 100_000


class Entry(NamedTuple):
    """With `failed`, an Indeterminate that might have been `effect`; Undetermined there stands for either."""

    condition: Formula
    effect: Decision
    failed: bool
    id: str
    description: str
    position: Position | None


def flatten(node: Node, translator: Translator, *, in_order: bool = True) -> list[Entry]:
    """`in_order` says that all the node's ancestors are first-applicable."""
    if node.directives:
        first = node.directives[0]
        kind = "ObligationExpression" if first.obligatory else "AdviceExpression"
        raise PolicyError(f"the {kind} {first.id} has no RestACL form, and cannot be left out", first.position)
    if isinstance(node, Rule):
        test = Test(True) if node.condition is None else Test(False, True) if node.condition == FAIL else None
        test = test or translator.test(node.condition or FAIL, node.position)
        entry = Entry(test.holds, node.effect, False, node.id, node.description, node.position)
        entries = [entry._replace(condition=test.fails, failed=True), entry]
        # A rule whose target fails is Indeterminate whatever its condition says.
        holds, fails = translator.target(node.target)
        return _kept([entry._replace(condition=fails, failed=True), *_under(holds, entries)], node)

    holds, fails = translator.target(node.target)
    if node.algorithm == FIRST_APPLICABLE:
        entries = [each for part in _in_order(node, translator, in_order) for each in part]
        entries = [each._replace(effect=Decision.UNDETERMINED) if each.failed else each for each in entries]
    elif node.algorithm in OVERRIDES or node.algorithm in UNLESS:
        entries = _combined(node, [flatten(child, translator, in_order=False) for child in node.children])
    else:
        raise PolicyError(f"the combining algorithm {node.algorithm} has no RestACL form", node.position)
    return _kept([*_under(holds, entries), *(each._replace(failed=True) for each in _under(fails, entries))], node)


def _under(condition: Formula, entries: list[Entry]) -> list[Entry]:
    return [each._replace(condition=every(condition, each.condition)) for each in entries]


def _kept(entries: list[Entry], node: Node) -> list[Entry]:
    kept = [each for each in entries if each.condition is not False]
    if len(kept) > MAX_ENTRIES:
        raise PolicyError(f"expected at most {MAX_ENTRIES:,} policies in RestACL", node.position)
    return kept


def _combined(policy: Policy, children: list[list[Entry]]) -> list[Entry]:
    strong = (OVERRIDES | UNLESS)[policy.algorithm]
    weak, either = opposite(strong), Decision.UNDETERMINED
    order = [(strong, False), (either, True), (strong, True), (weak, False), (weak, True)]

    def tier(outcome: tuple[Decision, bool], *, exact: bool = False) -> Iterator[Entry]:
        """An entry that moves up must still yield to those before it in its own child."""
        for entries in children:
            blockers: list[Formula] = []
            for each in entries:
                if (each.effect, each.failed) == outcome:
                    yield each._replace(condition=every(each.condition, negated(some(*blockers))))
                elif exact or order.index((each.effect, each.failed)) > order.index(outcome):
                    blockers.append(each.condition)

    tiers = [list(tier(outcome)) for outcome in order]
    if policy.algorithm in UNLESS:
        return [*tiers[0], Entry(True, weak, False, policy.id, policy.algorithm, policy.position)]
    if tiers[2]:  # an error that might have overridden, beside the other effect, might have been either
        others = some(*(each.condition for outcome in order[3:] for each in tier(outcome, exact=True)))
        both = every(some(*(each.condition for each in tiers[2])), others)
        tiers[1].append(Entry(both, either, True, policy.id, "", policy.position))
    return [each for entries in tiers for each in entries]


def _in_order(policy: Policy, translator: Translator, in_order: bool) -> Iterator[list[Entry]]:
    at = 0
    while at < len(policy.children):
        for count in (2, 1) if in_order else ():
            if entry := _exported(policy.children[at : at + count], translator):
                yield [entry]
                at += len(policy.children[at : at + count])
                break
        else:
            yield flatten(policy.children[at], translator, in_order=in_order)
            at += 1


def _exported(nodes: tuple[Node, ...], translator: Translator) -> Entry | None:
    """Our own export notes each rule's source. It is believed only if exporting it again gives these very rules."""
    last = nodes[-1]
    description, found, source = last.description.rpartition(SOURCE)
    if not found or not isinstance(last, Rule):
        return None
    try:
        condition = from_json(json.loads(source))
        compile_condition(condition, FUNCTIONS)
        again = rules_of(rest.Policy(last.id, last.effect, condition))
        where = last.target[: len(last.target) - len(again[-1].target)]
        expected = [replace(rule, id="", description="", target=where + rule.target) for rule in again]
        if (
            len(nodes) != len(again)
            or [replace(united(node), id="", description="") for node in nodes if isinstance(node, Rule)] != expected
        ):
            return None
    except Exception:  # anybody may write anything in a Description
        return None
    try:
        holds, fails = translator.target(where)
        entry = Entry(every(holds, untyped(condition)), last.effect, False, last.id, description.strip(), last.position)
    except PolicyError as error:
        raise PolicyError(error.detail, error.position or last.position) from None
    return entry if fails is False else None
