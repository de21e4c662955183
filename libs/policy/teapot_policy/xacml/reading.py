"""XACML's policies and requests from XML."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from teapot_policy.errors import PolicyError
from teapot_policy.findings import report
from teapot_policy.model import Decision
from teapot_policy.xacml.datatypes import read_value
from teapot_policy.xacml.document import MAX_ELEMENTS, Element, read_xml
from teapot_policy.xacml.expressions import Scope, read_target
from teapot_policy.xacml.model import (
    FIRST_APPLICABLE,
    LEGACY,
    ONLY_ONE,
    OVERRIDES,
    UNLESS,
    URN,
    Assignment,
    Directive,
    Key,
    Node,
    Policy,
    Request,
    Rule,
    algorithm_id,
)

MAX_POLICY_DEPTH = 64
_COMMON = "Description Target ObligationExpressions AdviceExpressions"
_UNSEEN = re.compile(r"[\xa0\xad\u2000-\u200b\u202f\u2060\ufeff]|\A\n|\n(?= *+\Z)")
_MEMBERS = ("PolicySet", "Policy", "PolicySetIdReference", "PolicyIdReference")
_ALGORITHMS = {
    of_rules: {
        algorithm_id(name, of_rules=of_rules): name
        for name in (FIRST_APPLICABLE, *OVERRIDES, *UNLESS, *LEGACY, *[ONLY_ONE] * (not of_rules))
    }
    for of_rules in (True, False)
}


def read_policy(files: Mapping[str, str | bytes]) -> Policy:
    """Read `{name: content}`. One file is the root; the others are what it refers to, and are put in its place."""
    documents = [read_xml(data, name, "Policy", "PolicySet") for name, data in files.items()]
    policy = _Library(documents).root()
    report([found for document in documents for found in _unseen(document)], False)
    return policy


def _unseen(element: Element) -> Iterator[PolicyError]:
    """Strings are compared exactly, so what an editor slips in makes a Deny match nobody."""
    is_string = element.name == "AttributeValue" and element.attributes.get("DataType", "").endswith("#string")
    if is_string and (found := _UNSEEN.search(element.text)):
        yield element.error(f"this string holds U+{ord(found[0]):04X}, which cannot be seen but is compared")
    for child in element.children:
        yield from _unseen(child)


def read_request(data: str | bytes, name: str = "<request>") -> Request:
    """Read a XACML 3.0 request from XML. `name` is the file name that error messages show."""
    root = read_xml(data, name, "Request")
    root.expect("ReturnPolicyIdList CombinedDecision", "RequestDefaults Attributes")
    request: dict[Key, list[tuple[Any, str | None]]] = {}
    categories: set[str] = set()
    for group in root.all("Attributes"):
        group.expect("Category", "Content Attribute")  # only XPath reads Content, and no policy with XPath loads
        if (category := group.get("Category")) in categories:
            raise group.error(f"a second Attributes of {category} asks for multiple decisions, which is not supported")
        categories.add(category)
        for attribute in group.all("Attribute"):
            for element in attribute.some("AttributeValue", "AttributeId Issuer IncludeInResult"):
                if element.get("DataType") != f"{URN}3.0:data-type:xpathExpression":
                    value = read_value(element)
                    key = Key(category, attribute.get("AttributeId"), value.type)
                    request.setdefault(key, []).append((value.value, attribute.attributes.get("Issuer")))
    return request


def _version(element: Element) -> tuple[int, ...]:
    if not re.fullmatch(r"[0-9]{1,9}(\.[0-9]{1,9})*", text := element.attributes.get("Version", "1.0").strip()):
        raise element.error(f"expected a Version such as 1.0, found {text!r}")
    return tuple(map(int, text.split(".")))


def _fits(version: tuple[int, ...], reference: Element) -> bool:
    """5.13: `*` stands for one number, and `+` for one or more."""
    for name, text in reference.attributes.items():
        if " " in name:
            continue
        if not re.fullmatch(r"(([0-9]{1,9}|\*)\.)*([0-9]{1,9}|\*|\+)", text):
            raise reference.error(f"expected a {name} such as 1.*, found {text!r}")
        if name == "Version":
            form = text.replace(".", r"\.").replace("+", ".+").replace("*", r"\d+")
            fits = bool(re.fullmatch(form, ".".join(map(str, version))))
        else:
            earliest = name == "EarliestVersion"
            bound = tuple(int(part) if part.isdigit() else 0 if earliest else 10**9 for part in text.split("."))
            fits = version >= bound if earliest else version <= bound
        if not fits:
            return False
    return True


def _descendants(element: Element) -> Iterator[Element]:
    for child in element.children:
        yield child
        if child.name == "PolicySet":
            yield from _descendants(child)


class _Library:
    def __init__(self, documents: list[Element]) -> None:
        self._documents: dict[tuple[str, str], dict[tuple[int, ...], Element]] = {}
        self._size = 0
        for each in documents:
            versions = self._documents.setdefault((each.name, each.get(f"{each.name}Id")), {})
            if (first := versions.setdefault(_version(each), each)) is not each:
                raise each.error(f"expected a new {each.name}Id or Version, but {first.position.file} has the same")

    def root(self) -> Policy:
        documents = [each for versions in self._documents.values() for each in versions.values()]
        if not documents:
            raise PolicyError("expected at least one file")
        named = {
            (each.name.removesuffix("IdReference"), each.text.strip())
            for document in documents
            for each in _descendants(document)
        }
        roots = [each for each in documents if (each.name, each.get(f"{each.name}Id")) not in named] or documents[:1]
        if len(roots) > 1:
            detail = f"expected one root, but nothing refers to this file or to {roots[0].position.file}"
            raise roots[1].error(f"{detail}: combine them in a PolicySet")
        return self._policy(roots[0], ())

    def _policy(self, element: Element, trail: tuple[Element, ...]) -> Policy:
        if element.name.endswith("IdReference"):
            element = self._resolve(element, trail)
        if len(trail) >= MAX_POLICY_DEPTH:
            raise element.error(f"expected policy sets nested at most {MAX_POLICY_DEPTH} deep")
        kind, is_set = element.name, element.name == "PolicySet"
        combining = "PolicyCombiningAlgId" if is_set else "RuleCombiningAlgId"
        members = " ".join(_MEMBERS) if is_set else "Rule VariableDefinition"
        element.expect(f"{kind}Id Version {combining} MaxDelegationDepth", f"{_COMMON} {kind}Defaults {members}")
        if (algorithm := _ALGORITHMS[not is_set].get(element.get(combining))) is None:
            raise element.error(f"the {combining} {element.get(combining)} is not supported")
        scope = Scope(element)
        children: list[Node] = [self._rule(rule, scope) for rule in element.all("Rule")]
        for child in element.children:
            if child.name in _MEMBERS:
                children.append(self._policy(child, (*trail, element)))
        self._count(element, 1 + sum(map(_size, element.all("Target") + element.all("VariableDefinition"))))
        return Policy(
            element.get(f"{kind}Id"),
            algorithm,
            read_target(element.optional("Target")),
            tuple(children),
            is_set,
            self._directives(element, scope),
            _description(element),
            ".".join(map(str, _version(element))),
            element.position,
        )

    def _resolve(self, reference: Element, trail: tuple[Element, ...]) -> Element:
        reference.expect("Version EarliestVersion LatestVersion", text=True)
        name = reference.text.strip()
        versions = self._documents.get((reference.name.removesuffix("IdReference"), name), {})
        if not (fitting := [version for version in versions if _fits(version, reference)]):
            raise reference.error(f"{reference.name} names {name}, which no file holds in that version: add its file")
        found = versions[max(fitting)]
        if any(found is each for each in trail):
            raise reference.error(f"{reference.name} to {name} leads back to itself")
        return found

    def _rule(self, element: Element, scope: Scope) -> Rule:
        element.expect("RuleId Effect", f"{_COMMON} Condition")
        self._count(element, 1 + sum(map(_size, element.all("Target"))))
        condition = None
        if inner := element.optional("Condition"):
            condition, kind, size, _ = scope.content(inner)
            self._count(inner, size)
            if kind != "boolean":
                raise inner.error(f"expected a Condition that is true or false, found {kind.replace('*', ' bag')}")
        target, directives = read_target(element.optional("Target")), self._directives(element, scope)
        effect = _effect(element, "Effect")
        return Rule(
            element.get("RuleId"), effect, target, condition, directives, _description(element), element.position
        )

    def _directives(self, parent: Element, scope: Scope) -> tuple[Directive, ...]:
        directives = []
        for kind, when in (("Obligation", "FulfillOn"), ("Advice", "AppliesTo")):
            group = parent.optional(f"{kind}Expressions")
            for element in group.some(f"{kind}Expression") if group else ():
                element.expect(f"{kind}Id {when}", "AttributeAssignmentExpression")
                self._count(element, 1)
                assignments = []
                for each in element.children:
                    found = scope.content(each, "AttributeId Category Issuer")
                    self._count(each, found.size)
                    origin = each.attributes.get("Category"), each.attributes.get("Issuer")
                    assignments.append(Assignment(each.get("AttributeId"), found.expression, *origin))
                name, effect = element.get(f"{kind}Id"), _effect(element, when)
                directives.append(Directive(kind == "Obligation", name, effect, tuple(assignments), element.position))
        return tuple(directives)

    def _count(self, element: Element, size: int) -> None:
        # A few references to references can stand for billions of rules.
        self._size += size
        if self._size > 2 * MAX_ELEMENTS:
            raise element.error(
                f"expected at most {2 * MAX_ELEMENTS:,} parts with references and variables written out"
            )


def _size(element: Element) -> int:
    return 1 + sum(map(_size, element.children))


def _effect(element: Element, attribute: str) -> Decision:
    if (text := element.get(attribute)) not in ("Permit", "Deny"):
        raise element.error(f"expected Permit or Deny for {attribute}, found {text!r}")
    return Decision(text)


def _description(element: Element) -> str:
    if (found := element.optional("Description")) is None:
        return ""
    found.expect(text=True)
    return found.text.strip()
