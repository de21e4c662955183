"""XACML's policies and requests as XML."""

import re
from collections.abc import Iterable
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from teapot_policy.errors import PolicyError
from teapot_policy.xacml.datatypes import TYPES
from teapot_policy.xacml.functions import IDS
from teapot_policy.xacml.model import (
    NAMESPACE,
    Designator,
    Expression,
    Node,
    Policy,
    Request,
    Rule,
    Value,
    Variable,
    algorithm_id,
)

NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_policy(policy: Policy) -> str:
    """Return the policy as XACML 3.0 XML."""
    return _text(_Writer().policy(policy))


def write_request(request: Request) -> str:
    """Return the request as XACML 3.0 XML."""
    root = Element("Request", ReturnPolicyIdList="false", CombinedDecision="false")
    groups: dict[str, Element] = {}
    for (category, name, kind), values in request.items():
        if category not in groups:
            groups[category] = SubElement(root, "Attributes", Category=category)
        for issuer in dict.fromkeys(issuer for _, issuer in values):
            attribute = _add(groups[category], "Attribute", AttributeId=name, Issuer=issuer, IncludeInResult="false")
            attribute.extend([_value(Value(kind, value)) for value, other in values if other == issuer])
    return _text(root)


def _text(root: Element) -> str:
    root.attrib = {"xmlns": NAMESPACE, **root.attrib}
    indent(root, " ")
    text = tostring(root, "unicode")
    if found := NOT_XML.search(text):
        raise PolicyError(f"XML cannot hold the character U+{ord(found[0]):04X}")
    # In ASCII, so that no terminal or redirection can change a name. A reader would turn a bare CR into a line feed.
    text = text.replace("\r", "&#13;").encode("ascii", "xmlcharrefreplace").decode()
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n'


def _add(parent: Element, tag: str, **attributes: str | None) -> Element:
    return SubElement(parent, tag, {name: value for name, value in attributes.items() if value is not None})


def _value(value: Value) -> Element:
    element = Element("AttributeValue", DataType=TYPES[value.type].id)
    element.text = TYPES[value.type].write(value.value)
    return element


class _Names:
    """Other engines refuse an id that is used twice."""

    def __init__(self) -> None:
        self._uses: dict[str, int] = {}

    def new(self, wanted: str) -> str:
        name = wanted
        while name in self._uses:
            self._uses[wanted] += 1
            name = f"{wanted}:{self._uses[wanted]}"
        self._uses[name] = 1
        return name


class _Writer:
    def __init__(self) -> None:
        self._policies = _Names()
        self._names = _Names()
        self._variables: dict[Variable, str] = {}
        self._holder: Element | None = None

    def policy(self, policy: Policy) -> Element:
        kind, combining = ("PolicySet", "PolicyCombiningAlgId") if policy.is_set else ("Policy", "RuleCombiningAlgId")
        attributes = {f"{kind}Id": self._policies.new(policy.id), "Version": policy.version}
        element = Element(kind, attributes | {combining: algorithm_id(policy.algorithm, of_rules=not policy.is_set)})
        self._head(element, policy)
        element.extend([self.policy(child) for child in policy.children if isinstance(child, Policy)])
        # Only a Policy can define variables. They go in before its rules.
        self._names, self._variables, self._holder = _Names(), {}, None if policy.is_set else element
        element.extend([self._rule(child) for child in policy.children if isinstance(child, Rule)])
        element.extend(self._directives(policy))
        return element

    def _rule(self, rule: Rule) -> Element:
        element = Element("Rule", RuleId=self._names.new(rule.id), Effect=rule.effect.value)
        self._head(element, rule)
        if rule.condition:
            self._expression(SubElement(element, "Condition"), rule.condition)
        element.extend(self._directives(rule))
        return element

    def _head(self, element: Element, node: Node) -> None:
        if node.description:
            SubElement(element, "Description").text = NOT_XML.sub(" ", node.description)
        if node.target or isinstance(node, Policy):
            target = SubElement(element, "Target")
            for any_of in node.target:
                choices = SubElement(target, "AnyOf")
                for all_of in any_of:
                    choice = SubElement(choices, "AllOf")
                    for match in all_of:
                        written = SubElement(choice, "Match", MatchId=IDS[match.function])
                        self._expression(written, match.value)
                        self._expression(written, match.designator)

    def _directives(self, node: Node) -> Iterable[Element]:
        groups = {"Obligation": Element("ObligationExpressions"), "Advice": Element("AdviceExpressions")}
        for directive in node.directives:
            kind, when = ("Obligation", "FulfillOn") if directive.obligatory else ("Advice", "AppliesTo")
            attributes = {f"{kind}Id": directive.id, when: directive.effect.value}
            element = SubElement(groups[kind], f"{kind}Expression", attributes)
            for each in directive.assignments:
                names = {"AttributeId": each.id, "Category": each.category, "Issuer": each.issuer}
                self._expression(_add(element, "AttributeAssignmentExpression", **names), each.expression)
        return [group for group in groups.values() if len(group)]

    def _expression(self, parent: Element, expression: Expression) -> None:
        if isinstance(expression, Value):
            parent.append(_value(expression))
        elif isinstance(expression, Designator):
            _add(
                parent,
                "AttributeDesignator",
                Category=expression.category,
                AttributeId=expression.id,
                DataType=TYPES[expression.type].id,
                Issuer=expression.issuer,
                MustBePresent=str(expression.required).lower(),
            )
        elif not isinstance(expression, Variable):
            element = SubElement(parent, "Apply", FunctionId=IDS[expression.function])
            if expression.inner:
                SubElement(element, "Function", FunctionId=IDS[expression.inner])
            for argument in expression.arguments:
                self._expression(element, argument)
        elif self._holder is None:
            self._expression(parent, expression.expression)
        else:
            if expression not in self._variables:
                self._variables[expression] = self._names.new(expression.id)
                definition = Element("VariableDefinition", VariableId=self._variables[expression])
                self._expression(definition, expression.expression)
                self._holder.append(definition)
            SubElement(parent, "VariableReference", VariableId=self._variables[expression])
