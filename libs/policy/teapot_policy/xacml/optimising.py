"""Hüffmeyer's rewrites, which let any XACML engine skip most of a policy tree. Decisions and obligations stay."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import count, groupby

from teapot_policy.errors import PolicyError
from teapot_policy.model import Decision
from teapot_policy.xacml.functions import never_fails
from teapot_policy.xacml.model import (
    FIRST_APPLICABLE,
    ONLY_ONE,
    OVERRIDES,
    UNLESS,
    AnyOf,
    Apply,
    Designator,
    Match,
    Node,
    Policy,
    Rule,
    Value,
    clauses_of,
    designators_of,
    matches_of,
    nodes_of,
    parts_of,
)
from teapot_policy.xacml.vocabulary import ACTION_ID, ADDRESS, HOST, METHOD, PATH, RESOURCE_ID, rest_name

FAN_OUT = 10
# Below this depth nothing more is nested, so that the result stays within what can be read.
_MAX_LEVEL = 24
_MAX_ROUNDS = 8
_FIRST = [(HOST.category, HOST.id), (PATH.category, PATH.id), RESOURCE_ID, (METHOD.category, METHOD.id), ACTION_ID]


def optimise(
    policy: Policy, *, rewrites: bool = True, fan_out: int | None = FAN_OUT, single: Collection[str] = ()
) -> Policy:
    """Return a policy that makes the same decisions with fewer comparisons.

    `fan_out` is how many children an interval may have, and None turns the grouping into intervals off. `single`
    names attributes that never have two values in a request, such as `resource.resource-id`. Knowing this lets
    rules be reordered. The host, the path and the method are always assumed to have one value.
    """
    if fan_out is not None and fan_out < 2:
        raise PolicyError(f"expected a fan-out of at least 2, found {fan_out}")
    names: dict[str, set[tuple[str, str]]] = {}
    for each in designators_of(policy) if single else ():
        category, name = rest_name(each.category, each.id)
        for spelling in (name, name.rpartition(":")[2]):
            names.setdefault(f"{category}.{spelling}", set()).add((each.category, each.id))
    if unknown := set(single) - names.keys():
        raise PolicyError(f"the policy reads no attribute {min(unknown)}")
    optimiser = _Optimiser(policy.id, rewrites, fan_out, ADDRESS.union(*(names[name] for name in single)))
    return optimiser.policy(policy, 0, plain=True)


def _safe(clause: AnyOf) -> bool:
    """Only a test that cannot be Indeterminate may move: what that leads to depends on where it stands."""
    return all(never_fails(match.function) and not match.designator.required for match in matches_of((clause,)))


def _may_fail(node: Node) -> bool:
    for each in nodes_of(node):
        if not all(map(_safe, each.target)) or each.directives:  # moving those would change which are returned
            return True
        if isinstance(each, Policy) and each.algorithm == ONLY_ONE:
            return True
        for part in parts_of(each.condition if isinstance(each, Rule) else None):
            if isinstance(part, Designator) and part.required:
                return True
            if isinstance(part, Apply) and not (never_fails(part.function) and never_fails(part.inner or "not")):
                return True
    return False


def _must_stay_together(policy: Policy) -> bool:
    """Under deny-overrides a Permit outweighs a Permit that failed. AuthzForce has it so only within one Policy."""
    strong = OVERRIDES.get(policy.algorithm)
    weak = [child for child in policy.children if isinstance(child, Rule) and child.effect is not strong]
    return strong is not None and len(weak) > 1 and any(map(_may_fail, weak))


def _effects(node: Node) -> set[Decision]:
    if any(isinstance(each, Policy) and each.algorithm in UNLESS for each in nodes_of(node)):
        return {Decision.PERMIT, Decision.DENY}
    return {each.effect for each in nodes_of(node) if isinstance(each, Rule)}


def _family(clause: AnyOf) -> Hashable:
    """The attribute, if the clause compares one with one constant; else the clause itself."""
    match = clause[0][0]
    simple = len(clause) == len(clause[0]) == 1 and match.function == f"{match.designator.type}-equal"
    return match.designator if simple and match.value.type != "double" else clause


def _urgency(clause: AnyOf) -> int:
    name = clause[0][0].designator.category, clause[0][0].designator.id
    return _FIRST.index(name) if name in _FIRST else len(_FIRST)


def _clause(node: Node, family: Hashable) -> AnyOf | None:
    return next((each for each in clauses_of(node.target) if _family(each) == family and _safe(each)), None)


class _Optimiser:
    def __init__(self, name: str, rewrites: bool, fan_out: int | None, single: frozenset[tuple[str, str]]) -> None:
        self._ids = (f"{name}:group-{number}" for number in count(1))
        self._rewrites, self._fan_out, self._single = rewrites, fan_out, single

    def policy(self, policy: Policy, level: int, *, plain: bool) -> Policy:
        """`plain`: no ancestor asks which effect an Indeterminate might have been."""
        if policy.algorithm not in (FIRST_APPLICABLE, *OVERRIDES, *UNLESS):
            return policy  # only-one-applicable counts its children's targets, and the old algorithms do not nest
        directed = any(each.directives for child in policy.children for each in nodes_of(child))
        if level > _MAX_LEVEL or (directed and policy.algorithm in UNLESS):
            return policy
        # Order decides under first-applicable, and under any algorithm it decides whose obligations are returned.
        ordered = policy.algorithm == FIRST_APPLICABLE or directed
        algorithm, children = policy.algorithm, list(policy.children)
        if _must_stay_together(policy):
            families = filter(self._is_single, map(_family, sorted(clauses_of(children[0].target), key=_urgency)))
            family = next((each for each in families if all(_clause(child, each) for child in children)), None)
            if family is None or not self._rewrites:
                return policy
            # These groups never apply together, so no error meets another group's effect.
            children = self._hoist(family, children, algorithm, ordered)
            algorithm, children = self._normalised(algorithm, children, plain)
        elif self._rewrites:
            children = self._hoisted(children, _inner(algorithm), ordered)
            algorithm, children = self._normalised(algorithm, children, plain)
        ordered, plain = ordered or algorithm == FIRST_APPLICABLE, plain and algorithm not in OVERRIDES
        inner = _inner(algorithm)
        children = [
            self.policy(each, level + 1, plain=plain) if isinstance(each, Policy) else each for each in children
        ]
        if self._rewrites:
            children = [self._split(child) for child in children]
        children = [each for family, run in self._runs(children, ordered) for each in self._tree(family, run, inner)]
        return self._holding(replace(policy, algorithm=algorithm), children)

    def _holding(self, policy: Policy, children: Sequence[Node]) -> Policy:
        """A Policy holds only rules, and a PolicySet none."""
        if all(isinstance(child, Rule) for child in children):
            return replace(policy, children=tuple(children), is_set=policy.is_set and not children)
        held: list[Node] = []
        for are_rules, run in groupby(children, lambda child: isinstance(child, Rule)):
            nodes = tuple(run)
            held += [Policy(next(self._ids), _inner(policy.algorithm), (), nodes)] if are_rules else nodes
        return replace(policy, children=tuple(held), is_set=True)

    def _group(self, clause: AnyOf, algorithm: str, children: Sequence[Node]) -> Policy:
        return self._holding(Policy(next(self._ids), algorithm, (clause,)), children)

    def _is_single(self, family: Hashable) -> bool:
        return isinstance(family, Designator) and (family.category, family.id) in self._single

    def _split(self, node: Node) -> Node:
        """Small targets: a node for each test, the address first."""
        clauses = clauses_of(node.target)
        movable = sorted(filter(_safe, clauses), key=_urgency)[: min(len(clauses) - 1, 4)]
        if movable:
            # With one child, deny-overrides passes on even the kind of an Indeterminate.
            algorithm = "deny-overrides" if _may_fail(node) else FIRST_APPLICABLE
            node = replace(node, target=tuple(each for each in clauses if each not in movable))
            for clause in reversed(movable):
                node = self._group(clause, algorithm, [node])
        return node

    def _hoisted(self, children: list[Node], algorithm: str, ordered: bool) -> list[Node]:
        """Few children: siblings with the same test get a parent that makes it once."""
        tried: set[Hashable] = set()
        for _ in range(_MAX_ROUNDS):
            shared = Counter(each for child in children for each in clauses_of(child.target) if _safe(each))
            saved: Counter[Hashable] = Counter()
            urgency = {}
            for clause, uses in shared.items():
                if uses > 1 and (family := _family(clause)) not in tried:
                    saved[family] += uses - 1
                    urgency[family] = _urgency(clause)
            if not saved:
                break
            best = min(saved, key=lambda family: (urgency[family], -saved[family]))
            tried.add(best)
            if any(_urgency(clause) < urgency[best] for clause in shared) and len(children) > (
                self._fan_out or len(children)
            ):
                break  # these children differ in their addresses, by which the intervals will part them
            children = self._hoist(best, children, algorithm, ordered)
        return children

    def _hoist(self, family: Hashable, children: list[Node], algorithm: str, ordered: bool) -> list[Node]:
        groups: list[tuple[AnyOf | None, list[Node]]] = []
        reachable: dict[AnyOf, list[Node]] = {}
        for child in children:
            clause = _clause(child, family)
            if clause in reachable:
                reachable[clause].append(child)
                continue
            # A later child may pass this one only if they cannot both apply.
            if ordered and (clause is None or not self._is_single(family)):
                reachable.clear()
            groups.append((clause, [child]))
            if clause:
                reachable[clause] = groups[-1][1]
        hoisted: list[Node] = []
        for clause, members in groups:
            if clause and members[1:]:
                rest = [replace(m, target=tuple(c for c in clauses_of(m.target) if c != clause)) for m in members]
                members = [self._group(clause, algorithm, rest)]
            hoisted += members
        return hoisted

    def _normalised(self, algorithm: str, children: list[Node], plain: bool) -> tuple[str, list[Node]]:
        """First-applicable, where it decides the same: it stops at the first child that applies."""
        if algorithm not in OVERRIDES or not children:
            return algorithm, children
        sound = not any(map(_may_fail, children))
        for family in filter(self._is_single, map(_family, clauses_of(children[0].target))):
            if len({_clause(child, family) for child in children} - {None}) == len(children) and (plain or sound):
                return FIRST_APPLICABLE, children
        if sound and all(len(_effects(child)) <= 1 for child in children):
            return FIRST_APPLICABLE, sorted(children, key=lambda child: OVERRIDES[algorithm] not in _effects(child))
        return algorithm, children

    def _runs(self, children: list[Node], ordered: bool) -> Iterator[tuple[Designator | None, list[Node]]]:
        """Neighbours that test one attribute for different texts, sorted if their order does not count."""
        clauses = [each for child in children for each in clauses_of(child.target) if _safe(each)]
        texts = Counter(f for f in map(_family, dict.fromkeys(clauses)) if isinstance(f, Designator) and _is_text(f))
        if not texts:
            yield None, children
            return
        [(family, _)] = texts.most_common(1)
        if not ordered:
            children = sorted(children, key=lambda child: _text(child, family) is None)
        for tested, run in groupby(children, lambda child: _text(child, family) is not None):
            if tested and (not ordered or self._is_single(family)):
                yield family, sorted(run, key=lambda child: _text(child, family) or "")
            else:
                yield family if tested else None, list(run)

    def _tree(self, family: Designator | None, run: list[Node], algorithm: str, start: int = 0) -> list[Node]:
        if family is None:
            return run
        spans = [(text, text, node) for node in run if (text := _text(node, family)) is not None]
        if self._rewrites:
            spans = list(self._subtrees(family, spans, algorithm, start))
        while self._fan_out and len(spans) > self._fan_out and family.type == "string":
            chunks = [spans[at : at + self._fan_out] for at in range(0, len(spans), self._fan_out)]
            spans = [self._interval(family, chunk, algorithm) if chunk[1:] else chunk[0] for chunk in chunks]
        return [node for _, _, node in spans]

    def _subtrees(
        self, family: Designator, spans: list[tuple[str, str, Node]], algorithm: str, start: int
    ) -> Iterator[tuple[str, str, Node]]:
        """The tree of resources: addresses below one segment share a test of their beginning."""
        for prefix, run in groupby(spans, lambda span: "/".join(span[0].split("/")[: start + 1])):
            texts, _, nodes = zip(*run, strict=True)
            if len(set(texts)) < 3 or start > 8:
                yield from zip(texts, texts, nodes, strict=True)
            elif len(nodes) == len(spans):
                yield from self._subtrees(family, spans, algorithm, start + 1)
            else:
                test = Match(f"{family.type}-starts-with", Value("string", prefix), family)
                below = self._tree(family, list(nodes), algorithm, start + 1)
                yield min(texts), max(texts), self._group(((test,),), algorithm, below)

    def _interval(
        self, family: Designator, spans: list[tuple[str, str, Node]], algorithm: str
    ) -> tuple[str, str, Node]:
        low, high = min(span[0] for span in spans), max(span[1] for span in spans)
        # The upper bound comes first: the intervals that a request passes on its way fail there.
        bounds = (("greater-than-or-equal", high), ("less-than-or-equal", low))
        clause = (tuple(Match(f"string-{name}", Value("string", text), family) for name, text in bounds),)
        return low, high, self._group(clause, algorithm, [node for _, _, node in spans])


def _inner(algorithm: str) -> str:
    """For a part of the children: the default of an `unless` must be given once, after all of them."""
    return f"{UNLESS[algorithm].value.lower()}-overrides" if algorithm in UNLESS else algorithm


def _is_text(designator: Designator) -> bool:
    return designator.type in ("string", "anyURI")


def _text(node: Node, family: Designator) -> str | None:
    """None also beyond U+FFFF, where Java sorts text in another order than XACML does."""
    clause = _clause(node, family)
    text: str | None = clause[0][0].value.value if clause else None
    return text if text is not None and max(text, default="") <= "\uffff" else None
