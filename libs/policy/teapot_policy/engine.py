"""The engine: holds policies and resources, and answers questions about requests."""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from threading import Lock
from typing import Any

from teapot_policy.addresses import Address
from teapot_policy.errors import EvaluationError, PolicyError
from teapot_policy.evaluation import View, remainder
from teapot_policy.filters import Node, combine
from teapot_policy.findings import dead_bans, report
from teapot_policy.functions import FUNCTIONS, Function
from teapot_policy.index import Index, Place
from teapot_policy.links import Link
from teapot_policy.model import Condition, Decision, Policy, Provider, Request, Resource, Rules
from teapot_policy.mongo import query_of
from teapot_policy.repository import Compiled, Reference, Repository, check_access
from teapot_policy.shortlist import Shortlist
from teapot_policy.spellings import is_disputed, lenient_paths

DYNAMIC = frozenset({"environment", "situation"})
"""The categories whose attributes may, by default, change before a link is followed."""
MIN_SHORTLISTED = 32  # fewer policies on an address are tried one by one
MAX_SHORTLISTED = 1_000_000  # the policies in all shortlists together
_rank = attrgetter("rank")


@dataclass(frozen=True, slots=True)
class Explanation:
    """Why the engine decided as it did. Show it to operators and not to callers, since it reveals the rules.

    `policy` is the policy that decided or failed. `passed_over` lists the policies that did not apply. `missing`
    lists the attributes that were absent or of the wrong type.
    """

    decision: Decision
    policy: str | None = None
    passed_over: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    error: str | None = None

    def __bool__(self) -> bool:
        return bool(self.decision)


class Engine:
    """The policy decision point (PDP), which decides requests by the rules that it is given.

    Any thread may ask for decisions or change the rules. A change takes effect from the next decision. A change
    that is refused leaves the rules as they were.

    `dynamic` names the categories and attributes, such as `resource.state`, that may change before a link is
    followed. With `closed_world`, a template covers only addresses that were added as resources. Likely mistakes
    in the rules are warnings, or errors with `strict`.
    """

    def __init__(
        self,
        *rules: Rules,
        providers: Sequence[Provider] = (),
        dynamic: Iterable[str] = DYNAMIC,
        functions: Mapping[str, Function] | None = None,
        closed_world: bool = False,
        strict: bool = False,
    ) -> None:
        if taken := FUNCTIONS.keys() & (functions or {}).keys():
            raise PolicyError(f"the function {min(taken)} is built in")
        self.dynamic = frozenset(dynamic)
        self.closed_world = closed_world
        self._providers = tuple(providers)
        self._functions = {**FUNCTIONS, **(functions or {})}
        self._repository = Repository(self._functions)
        self._index: Index[Reference] = Index(closed_world)
        self._writing = Lock()
        self._strict = strict
        self._shortlists: dict[object, tuple[Shortlist, object]] = {}
        self._shortlisted = 0
        for each in rules:
            self._add(each)
        # The readers have warned of their own findings. A ban may be meant for another file's permit.
        report([*(found for each in rules if strict for found in each.findings), *dead_bans(*rules)], strict)

    def decide(self, request: Request) -> Decision:
        """The effect of the highest policy that applies. Undetermined if none does, or on any error."""
        try:
            policies, view = self._find(request, ())
            for policy in policies:
                if policy.test(view):
                    return policy.effect
        except Exception:  # a lower Permit must not decide in place of a policy that failed; `explain` gives the cause
            return Decision.UNDETERMINED
        return Decision.UNDETERMINED

    def explain(self, request: Request) -> Explanation:
        """Decide the request, and say which policy decided and which attributes were missing."""
        decision, current, view, error = Decision.UNDETERMINED, None, None, None
        passed_over: list[str] = []
        try:
            policies, view = self._find(request)
            for policy in policies:
                current = policy.id
                if policy.test(view):
                    decision = policy.effect
                    break
                passed_over.append(current)
                current = None
        except Exception as failure:
            error = str(failure) if isinstance(failure, PolicyError) else repr(failure)
        missing = dict.fromkeys(map(str, view.missing if view else ()))
        return Explanation(decision, current, tuple(passed_over), tuple(missing), error)

    def filter(self, request: Request) -> dict[str, Any] | None:
        """A MongoDB query for exactly the objects that `decide` would permit, or None if the request is refused.

        `{}` selects everything, so test with `is None`. Only rules make filters: RestACL's JSON has no types.
        """
        try:
            condition = self.remaining_condition(request)
            return query_of(condition) if not isinstance(condition, bool) else {} if condition else None
        except Exception:
            return None

    def remaining_condition(self, request: Request) -> Node | bool:
        """The condition that holds for exactly the objects that `decide` would permit; see `teapot_policy.filters`.

        True stands for every object, and False for a refused request. Raises `FilterError` for a JSON policy.
        """
        try:
            policies, view = self._find(request)
            outcomes = [(each.policy, self._remainder(each, view, {"object"})) for each in policies]
        except Exception:  # as in `decide`: a bad address, a failing provider or an undefined policy refuses
            return False
        return combine([(policy, outcome) for policy, outcome in outcomes if policy])

    def may_follow(self, request: Request, unknown: Iterable[str] = ()) -> bool:
        """False only if the request is sure to be refused, whatever the dynamic attributes are by then.

        `unknown` adds categories and attributes for this question; "path" stands for the path's variables.
        """
        unknown = self.dynamic.union(unknown) if unknown else self.dynamic
        try:
            policies, view = self._find(request, unknown)
            for policy in policies:
                outcome = self._remainder(policy, view, unknown)
                if outcome is True or (policy.effect and outcome is not False):
                    return bool(policy.effect)
        except Exception:
            return False
        return False

    def links(self, links: Iterable[Link], attributes: Mapping[str, Mapping[str, Any]]) -> list[Link]:
        """Those that the caller may follow. A link's own attributes replace the caller's, category by category."""
        return [
            link for link in links if self.may_follow(Request(link.method, link.uri, {**attributes, **link.attributes}))
        ]

    def _find(self, request: Request, unknown: Container[str] | None = None) -> tuple[list[Compiled], View]:
        """The request's policies, highest first. Given what is `unknown`, those sure to be false may be left out."""
        if request.malformed:
            raise EvaluationError(request.malformed)
        address = Address.parse(request.uri) if isinstance(request.uri, str) else request.uri
        method = request.method.upper()
        view, (entries, subtrees) = View(request, address, self._providers), self._index.entries(address)
        if subtrees and any(r.slot.compiled.effect and r.fits(method, address.query) for e in subtrees for r in e):
            self._check_path(address, method, entries)
        # A provider is asked only for what a condition needs, and the shortlist would ask for more.
        if unknown is not None and not self._providers and sum(map(len, entries)) >= MIN_SHORTLISTED:
            shortlist = self._shortlist(entries, method, address)
            view.check_spellings(shortlist.watched, unknown)
            return shortlist.select(view, unknown), view
        policies = _attached(entries, method, address)
        for policy in policies:
            if policy.watched:
                view.check_spellings(policy.watched, unknown or ())
        return policies, view

    def _check_path(self, address: Address, method: str, entries: list[tuple[Reference, ...]]) -> None:
        """A subtree's Permit fits every spelling of a path below it, and a Deny there fits only one."""
        if is_disputed(address.segments):
            raise EvaluationError("a subtree does not cover a path that servers read in different ways")
        own = set(map(id, entries))
        spellings = (self._index.entries(address._replace(path=path))[0] for path in lenient_paths(address.path))
        others = [entry for found in spellings for entry in found if id(entry) not in own]
        bans = {policy for policy in _attached(others, method, address) if policy.effect is Decision.DENY}
        if bans and not bans.issubset(_attached(entries, method, address)):
            raise EvaluationError("a Deny is attached to another spelling of this path")

    def _shortlist(self, entries: list[tuple[Reference, ...]], method: str, address: Address) -> Shortlist:
        # Taken first: a change of a policy replaces the table, so what is built from the old policy is lost with it.
        shortlists = self._shortlists
        pairs = frozenset(self._repository.parameters.intersection(address.query)) if address.query else None
        key = (method, pairs, *map(id, entries))
        if (kept := shortlists.get(key)) is None:
            self._shortlisted += sum(map(len, entries))
            if self._shortlisted > MAX_SHORTLISTED:
                self._shortlisted = 0
                shortlists.clear()
            # The entries are kept, so that no other entry can get their ids.
            kept = shortlists[key] = Shortlist(_attached(entries, method, address)), entries
        return kept[0]

    def _remainder(self, compiled: Compiled, view: View, unknown: set[str] | frozenset[str]) -> bool | Condition:
        if compiled.policy and compiled.policy.condition:
            return remainder(compiled.policy.condition, view, unknown, self._functions)
        return bool(compiled.test(view))

    def add(self, rules: Rules) -> None:
        """Add a file's policies, whose ids must be new, and merge its resources with those that are there."""
        found = list(rules.findings) if self._strict else []
        # After other files, a ban may be meant for one of their permits; so may one in a file of bans alone.
        if not any(self._repository) and any(policy.effect for policy in rules.policies):
            found += dead_bans(rules)
        report(found, self._strict)
        self._add(rules)

    def _add(self, rules: Rules) -> None:
        places = [_place(resource) for resource in rules.resources]
        with self._writing:
            for compiled in self._repository.prepare(rules.policies, replace=False):
                self._repository.store(compiled)
            self._shortlists, self._shortlisted = {}, 0
            self.dynamic |= rules.dynamic
            # Each address is written once, so no decision sees a Permit without the Deny that came with it.
            entries: dict[Place, tuple[Reference, ...]] = {}
            for place, resource in zip(places, rules.resources, strict=True):
                held = entries.get(place) or self._index.get(place) or ()
                entries[place] = self._repository.acquire(resource.access, held)
            for place, entry in entries.items():
                self._index.put(place, entry)

    def put_policy(self, policy: Policy) -> None:
        """Add a policy, or replace the one with its id wherever that is attached."""
        with self._writing:
            self._repository.store(self._repository.prepare([policy], replace=True)[0])
            self._shortlists, self._shortlisted = {}, 0

    def remove_policy(self, policy_id: str) -> None:
        """Remove a policy. Raises `PolicyError` while a resource still names it."""
        with self._writing:
            self._repository.remove(policy_id)

    def put_resource(self, resource: Resource) -> None:
        """Add a resource or a template, or replace all that is attached to it."""
        place = _place(resource)
        with self._writing:
            old = self._index.get(place)
            self._index.put(place, self._repository.acquire(resource.access))
            self._repository.release(old or ())

    def remove_resource(self, uri: str) -> None:
        place = Place.of(uri)
        with self._writing:
            if (old := self._index.get(place)) is None:
                raise PolicyError(f"there is no resource {uri!r}")
            self._index.remove(place)
            self._repository.release(old)

    def _snapshot(self) -> tuple[list[Compiled], list[tuple[Place, tuple[Reference, ...]]]]:
        with self._writing:
            return list(self._repository), list(self._index.items())


def _attached(entries: list[tuple[Reference, ...]], method: str, address: Address) -> list[Compiled]:
    found = {
        reference.slot.compiled: None
        for entry in entries
        for reference in entry
        if reference.method == method and (reference.parameter is None or reference.parameter in address.query)
    }
    return sorted(found, key=_rank, reverse=True)


def _place(resource: Resource) -> Place:
    try:
        check_access(resource.access)
        return Place.of(resource.uri)
    except PolicyError as error:
        raise PolicyError(error.detail, resource.position) from None
