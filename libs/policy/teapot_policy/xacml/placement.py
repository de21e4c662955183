"""XACML as RestACL: the tests on the address leave each condition, and become the domain."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar
from urllib.parse import unquote

from teapot_policy import model as rest
from teapot_policy.errors import PolicyError
from teapot_policy.index import REST, SUBTREE, Place
from teapot_policy.model import Call, Decision, Literal, Logic
from teapot_policy.repository import METHOD as METHOD_NAME
from teapot_policy.xacml.evaluation import Context
from teapot_policy.xacml.flattening import Entry, flatten
from teapot_policy.xacml.import_conditions import AT, Formula, Translator, every, negated, some
from teapot_policy.xacml.model import Designator, Indeterminate, Key, LimitExceeded, Match, Policy, matches_of, nodes_of
from teapot_policy.xacml.places import fits, may_overlap, template_of, uri_of
from teapot_policy.xacml.vocabulary import ACTION_ID, HOST, METHOD, PATH, QUERY

MAX_PARTS = 5_000_000
METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
# RestACL has no effect for Indeterminate, but an error ends a decision as Undetermined: a boolean has no order.
_ERROR = Call("less", (Call("missing", (rest.Attribute("xacml", "indeterminate"),)), Literal(0)))
T = TypeVar("T")


class _Spot(NamedTuple):
    place: Place
    method: str
    parameter: tuple[str, str] | None


def to_rules(
    policy: Policy, resources: Collection[str] = (), methods: Collection[str] = (), lists: Collection[str] = ()
) -> rest.Rules:
    """Convert a XACML policy into rules for an `Engine`.

    The result covers the `resources` and `methods` given and those that the policy names, or with none every
    path; any other request is Undetermined.
    `lists` names attributes, as `subject.role`, that have several values.
    """
    entries = flatten(policy, Translator(policy, lists))
    while entries and entries[-1].failed:
        entries.pop()  # with nothing below them, the decision is Undetermined anyway
    domain = _Domain(policy, resources, methods)
    policies: dict[str, rest.Policy] = {}
    attached: dict[str, list[rest.Access]] = {}
    made = [(entry, *pair) for entry in entries for pair in domain.conditions(entry).items()]
    uses: dict[str, int] = {}
    for number, (entry, condition, spots) in enumerate(made):
        name = base = (entry.id.replace(",", ";").strip() or "rule") + ":indeterminate" * entry.failed
        while name in policies:
            uses[base] = uses.get(base, 1) + 1
            name = f"{base}:{uses[base]}"
        effect, test = (Decision.DENY, every(condition, _ERROR)) if entry.failed else (entry.effect, condition)
        description = " ".join(entry.description.split())
        priority = len(made) - number - 1
        policies[name] = rest.Policy(name, effect, None if isinstance(test, bool) else test, priority, description)
        for spot in spots:
            attached.setdefault(uri_of(spot.place), []).append(rest.Access((spot.method,), (name,), spot.parameter))
    return rest.Rules(list(policies.values()), [rest.Resource(uri, access) for uri, access in attached.items()])


def _match_of(formula: Formula) -> Match | None:
    if isinstance(formula, Call) and formula.function == AT and isinstance(literal := formula.arguments[0], Literal):
        return literal.value if isinstance(literal.value, Match) else None
    return None


def _on(part: Designator, text: str, match: Match) -> bool | None:
    """Whether a Match holds if this part of the address is `text`. None if it is about another part."""
    if match.designator != part:
        return None
    if match.function == "string-equal":
        return bool(match.value.value == text)
    key = Key(match.designator.category, match.designator.id, "string")
    return Context({key: [(text, None)]}).matches((((match,),),))


def _place_of(match: Match | None) -> Place | None:
    if match is None or match.designator != PATH:
        return None
    return Place("", match.value.value, None) if match.function == "string-equal" else template_of(match)


class _Domain:
    def __init__(self, policy: Policy, resources: Collection[str], methods: Collection[str]) -> None:
        self._parts = 0
        self._methods = dict.fromkeys([*METHODS, *(method.upper() for method in methods)])
        self._hosts: dict[str, None] = {}
        places: dict[Place, None] = {}
        for match in (match for node in nodes_of(policy) for match in matches_of(node.target)):
            designator, text = match.designator, match.value.value
            names = (designator.category, designator.id)
            if match.function == "string-equal" and names in (ACTION_ID, (METHOD.category, METHOD.id)):
                if names != ACTION_ID and text != text.upper():
                    raise PolicyError(f"expected a method in capitals, found {text!r}", designator.position)
                self._methods |= {text.upper(): None} if METHOD_NAME.fullmatch(text) else {}
            elif match.function == "string-equal" and designator == HOST:
                self._hosts[_normal(Place(text, "/", None), match).host] = None
            elif names == (PATH.category, PATH.id) and (place := _place_of(Match(match.function, match.value, PATH))):
                places[_normal(place, match)] = None
        for uri in resources:
            if (place := Place.of(uri)).host:
                raise PolicyError(f"expected a resource's path without a host, found {uri!r}")
            places[place] = None
        # Listed addresses can be decided one by one, whatever the policy asks of them; templates cannot.
        listed = resources and all(Place.of(uri).patterns is None for uri in resources)
        self._places = {place: None for place in places if place.patterns is None or not listed}
        self._places = self._places or {Place.of(SUBTREE): None}

    def conditions(self, entry: Entry) -> dict[Formula, list[_Spot]]:
        """What is left of the entry's condition, and where."""
        found: dict[Formula, list[_Spot]] = {}
        try:
            for place in self._candidates(entry.condition):
                for spot, condition in self._at(place, entry.condition):
                    if next(self._matches(condition), None):
                        detail = f"its test of the path has no RestACL form on {uri_of(place)}"
                        raise PolicyError(f"{detail}: list the addresses (--resource)")
                    found.setdefault(condition, []).append(spot)
        except (PolicyError, Indeterminate, LimitExceeded) as error:
            raise PolicyError(f"{entry.id}: {error}", entry.position) from None
        return found

    def _at(self, place: Place, formula: Formula) -> Iterator[tuple[_Spot, Formula]]:
        here = self._filled(formula, partial(_on_path, place))
        for method in self._methods if here is not False else ():
            for host, there in self._by_host(self._filled(here, partial(_on, METHOD, method))):
                for parameter, condition in self._by_parameter(there):
                    yield _Spot(place._replace(host=host), method, parameter), condition

    def _candidates(self, formula: Formula) -> Iterable[Place]:
        """The fewest places to which one part of the condition confines it."""
        best: Collection[Place] = self._places
        for part in formula.conditions if isinstance(formula, Logic) and formula.operation == "AND" else [formula]:
            choices = part.conditions if isinstance(part, Logic) and part.operation == "OR" else [part]
            places = {
                place: None for each in choices if (place := _place_of(_match_of(each))) in self._places and place
            }
            if len(places) == len(choices) and len(places) < len(best):
                best = places
        return best

    def _by_host(self, formula: Formula) -> list[tuple[str, Formula]]:
        on = {host: self._filled(formula, partial(_on, HOST, host)) for host in ("", *self._hosts)}
        return self._split(on.pop(""), on, "", "host")

    def _by_parameter(self, formula: Formula) -> list[tuple[tuple[str, str] | None, Formula]]:
        named = {match for match in self._matches(formula) if match.designator.category == QUERY}
        if len(named) > 1:
            raise PolicyError("a rule on several query parameters has no RestACL form")
        without, given = (self._filled(formula, dict.fromkeys(named, holds).get) for holds in (False, True))
        return self._split(without, {(unquote(m.designator.id), m.value.value): given for m in named}, None, "query")

    def _split(self, elsewhere: Formula, special: dict[T, Formula], anywhere: T, what: str) -> list[tuple[T, Formula]]:
        if all(formula == elsewhere for formula in special.values()):
            special = {anywhere: elsewhere}
        elif elsewhere is not False:
            raise PolicyError(f"a rule for all but some values of the {what} has no RestACL form")
        return [(key, formula) for key, formula in special.items() if formula is not False]

    def _matches(self, formula: Formula) -> Iterator[Match]:
        if match := _match_of(formula):
            yield match
        elif isinstance(formula, Logic):
            for child in formula.conditions:
                yield from self._matches(child)

    def _filled(self, formula: Formula, known: Callable[[Match], bool | None]) -> Formula:
        self._parts += 1
        if self._parts > MAX_PARTS:
            raise PolicyError(f"expected at most {MAX_PARTS:,} conditions over all resources and methods")
        if (match := _match_of(formula)) and (value := known(match)) is not None:
            return value
        if not isinstance(formula, Logic) or formula.operation == "XOR":
            return formula
        parts: list[Formula] = []
        for child in formula.conditions:
            parts.append(self._filled(child, known))
            if parts[-1] is (formula.operation == "OR") and formula.operation != "NOT":
                break
        if all(part is child for part, child in zip(parts, formula.conditions, strict=False)):
            return formula
        return (
            negated(parts[0]) if formula.operation == "NOT" else (every if formula.operation == "AND" else some)(*parts)
        )


def _normal(place: Place, match: Match) -> Place:
    with suppress(PolicyError):
        if Place.of(uri_of(place)) == place:
            return place
    raise PolicyError(f"expected an address in its normal form, found {match.value.value!r}", match.designator.position)


def _on_path(place: Place, match: Match) -> bool | None:
    """Whether a Match holds for every path of the place, or for none. None if it is not known."""
    if place.patterns is None:
        return _on(PATH, place.path, match)
    if REST in place.patterns:
        return None
    if (other := _place_of(match)) is None or other == place:
        return True if other else None
    return None if (fits(place, other.path) if other.patterns is None else may_overlap(place, other)) else False
