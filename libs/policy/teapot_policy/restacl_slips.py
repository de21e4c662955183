"""Findings in RestACL's JSON, which declares no attributes and so cannot refuse a wrong name."""

import re
from collections.abc import Collection, Iterator, Sequence
from difflib import get_close_matches

from teapot_policy.errors import PolicyError
from teapot_policy.findings import comparisons, texts_of, two_spellings
from teapot_policy.functions import FUNCTIONS, ORDERINGS, SCALARS, quantity, type_of
from teapot_policy.model import Attribute, Call, Literal, Policy, Resource, attributes_of
from teapot_policy.slips import is_identity, is_person, logic_slips, path_slip, text_slip, unordered
from teapot_policy.spellings import folded_name, watched

MAX_NAMES = 500  # beyond so many attributes, names are not searched for typing mistakes
_CATEGORIES = ("subject", "resource", "object", "action", "environment", "situation", "device")


def slips_in(policies: Sequence[Policy], resources: Sequence[Resource]) -> Iterator[PolicyError]:
    for resource in resources:
        if detail := path_slip(resource.uri):
            yield PolicyError(detail, resource.position)
    # An attribute that a Permit needs is spelt as the requests spell it, or somebody would have complained.
    needed = {a for p in policies if p.condition and p.effect for a in attributes_of(p.condition)}
    spelt = {folded_name(attribute): attribute for attribute in needed}
    names = {attribute.name for p in policies if p.condition for attribute in attributes_of(p.condition)}
    for policy in policies:
        if policy.condition is None:
            continue
        details = [*logic_slips(policy.condition), *map(_name_slip, attributes_of(policy.condition))]
        details += [_other_spelling(attribute, spelt) for attribute in watched(policy) if attribute not in needed]
        details += [each for call in comparisons(policy.condition) for each in _call_slips(call, policy, names)]
        for detail in filter(None, dict.fromkeys(details)):
            yield PolicyError(f"policy {policy.id!r}: {detail}", policy.position)
    yield from two_spellings(policies)


def _name_slip(attribute: Attribute) -> str | None:
    category, name = attribute.category, attribute.name
    if category not in _CATEGORIES and (close := get_close_matches(category.lower(), _CATEGORIES, n=1, cutoff=0.8)):
        return f"no request is likely to have the category {category!r}; did you mean {close[0]!r}?"
    if not category or not name:
        return "an attribute needs a category and a designator"
    if name.lower().startswith(f"{category.lower()}."):
        return f"the designator {name!r} repeats its category; did you mean {name.partition('.')[2]!r}?"
    if name in _CATEGORIES[:3] and category not in _CATEGORIES:
        return f"the category {category!r} and the designator {name!r} seem to be swapped"
    return None


def _other_spelling(attribute: Attribute, spelt: dict[str, Attribute]) -> str | None:
    other = spelt.get(folded_name(attribute))
    if other is None and len(spelt) <= MAX_NAMES:
        # address1 and address2 are two attributes.
        near = {each.name: each for each in spelt.values() if each.category == attribute.category}
        close = get_close_matches(attribute.name, near, n=1, cutoff=0.75)
        if close and one_slip_apart(attribute.name, close[0]) and not re.search(r"\d", attribute.name + close[0]):
            other = near[close[0]]
    return f"{attribute} is spelt {other} elsewhere; a request without it skips this condition" if other else None


def one_slip_apart(one: str, other: str) -> bool:
    """A letter more, a letter less, a wrong one, or two that have changed places."""
    shorter = [{text, *(text[:at] + text[at + 1 :] for at in range(len(text)))} for text in (one, other)]
    return bool(shorter[0] & shorter[1])


def _call_slips(call: Call, policy: Policy, names: Collection[str]) -> Iterator[str | None]:
    if call.function not in FUNCTIONS or not FUNCTIONS[call.function].boolean:
        return
    if all(isinstance(argument, Literal) for argument in call.arguments):
        yield f"{call.function} is given only values, so no request changes it; an attribute has a category"
    lists = [each.value for each in call.arguments if isinstance(each, Literal) and type_of(each.value) == "list"]
    if any(item is not None and type_of(item) not in SCALARS for items in lists for item in items):
        yield "an array holds an array, an object or a number beyond 2^53, and no value ever equals such an item"
    texts, excludes = texts_of(call), bool(policy.effect) == (call.function in ("unequal", "notIn"))
    others = [str(argument) for argument in call.arguments if isinstance(argument, Attribute)]
    for text in texts:
        yield text_slip(text, call.function, excludes=excludes)
        if any(is_identity(other) and (text in names or (excludes and is_person(text))) for other in others):
            yield f"the value {text!r} is read as text; for an attribute, write a category and a designator"
        if excludes and text.lower() in ("null", "undefined"):
            yield f"the value {text!r} is read as text; the function missing tells whether an attribute is absent"
        if excludes and text in ("True", "TRUE", "False", "FALSE"):
            yield f"the value {text!r} is read as text; did you mean {text.lower()}?"
        if excludes and call.function in ("equal", "unequal") and re.fullmatch(r"[a-z_-]+(, ?[a-z_-]+)+", text):
            yield f"{text!r} is one string, not a list; use the function in and an array"
    if call.function in ORDERINGS and (text := unordered([each for each in texts if not quantity(each)]) or ""):
        yield f"{text!r} is ordered as text; write a number, a time of day as 09:30 or a time as 2026-01-01T09:30:00Z"
    if call.function == "between":
        low, _, high = (each.value if isinstance(each, Literal) else None for each in call.arguments)
        sizes = [found[1] if isinstance(end, str) and (found := quantity(end)) else end for end in (low, high)]
        if isinstance(sizes[0], int | float) and isinstance(sizes[1], int | float) and sizes[0] >= sizes[1]:
            yield f"nothing is above {low!r} and below {high!r}; join two conditions with OR"
        elif isinstance(call.arguments[1], Literal) and (low is None) != (high is None):
            yield "between tests its middle argument: write low, attribute, high"
