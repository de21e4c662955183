"""The engine's model as RestACL's JSON."""

import json
from dataclasses import replace
from typing import Any

from teapot_policy.engine import Engine
from teapot_policy.errors import PolicyError, Position
from teapot_policy.evaluation import join
from teapot_policy.functions import LISTS, ORDERINGS, quantity, readings
from teapot_policy.model import (
    ANY_TYPE,
    Attribute,
    Call,
    Condition,
    Literal,
    Logic,
    Operand,
    PathVariable,
    Policy,
    Rules,
    attributes_of,
)
from teapot_policy.restacl import read_restacl
from teapot_policy.xacml.places import uri_of


def write_restacl(*rules: Rules) -> str:
    """Return the rules as RestACL's JSON, in one object that is both domain and repository.

    The text is read back before it is returned, so it is sure to load.
    """
    compiled, entries = Engine(*rules)._snapshot()
    ranked = [each.policy for each in sorted(compiled, key=lambda each: each.rank) if each.policy]
    if any(policy.priority is None for policy in ranked):
        ranked = [replace(policy, priority=number) for number, policy in enumerate(ranked)]
    hosts = sorted({place.host for place, _ in entries})
    if len(hosts) > 1:
        raise PolicyError(f"a RestACL domain has one host, found {' and '.join(host or 'none' for host in hosts)}")

    resources = []
    for place, entry in entries:
        attached: dict[tuple[str, str] | None, dict[str, list[str]]] = {}
        for each in entry:
            attached.setdefault(each.parameter, {}).setdefault(each.method, []).append(each.slot.compiled.id)
        resource = {"path": uri_of(place._replace(host="")), "access": _access(attached.pop(None, {}))}
        parameters = [
            {"name": parameter[0], "parameterValues": [{"value": parameter[1], "access": _access(methods)}]}
            for parameter, methods in attached.items()
            if parameter
        ]
        resources.append(resource | ({"parameterizedAccess": [{"parameters": parameters}]} if parameters else {}))
    domain = {"host": hosts[0]} if any(hosts) else {}
    text = json.dumps({**domain, "resources": resources, "policies": list(map(_policy, reversed(ranked)))}, indent=1)
    read_restacl(text, "<the converted file>")
    return text + "\n"


def _access(methods: dict[str, list[str]]) -> list[dict[str, Any]]:
    alike: dict[tuple[str, ...], list[str]] = {}
    for method, policies in methods.items():
        alike.setdefault(tuple(policies), []).append(method)
    return [{"methods": names, "policies": policies} for policies, names in alike.items()]


def _policy(policy: Policy) -> dict[str, Any]:
    written: dict[str, Any] = {"id": policy.id, "effect": policy.effect.value, "priority": str(policy.priority)}
    written |= {"description": policy.description} if policy.description else {}
    if policy.condition:
        try:
            condition = untyped(policy.condition)
        except PolicyError as error:
            raise PolicyError(f"policy {policy.id!r}: {error.detail}", policy.position) from None
        written["condition" if isinstance(condition, Call) else "compositeCondition"] = to_json(condition)
    return written


def must_be(attribute: Attribute, kind: str) -> Condition:
    """False for a missing attribute, true for one of this type, and an error for any other.

    It is also false for a list of strings or numbers that holds the other, a boolean or null.
    """
    if kind in LISTS:
        return Call(f"all{LISTS[kind].title()}s", (attribute,))
    if kind == "list":
        return Logic("OR", tuple(Call(function, (Literal(""), attribute)) for function in ("in", "notIn")))
    if kind == "boolean":
        return Logic("OR", tuple(Call("equal", (attribute, Literal(value))) for value in (True, False)))
    if kind == "string":
        return Call("startsWith", (attribute, Literal("")))
    if kind == "number":
        return Call("equal", (Call("add", (attribute, Literal(0))), attribute))
    raise PolicyError(f"the type {kind} of {attribute} has no RestACL form")


def check_text_order(call: Call, position: Position | None = None) -> None:
    """RestACL orders "9" before "10" if both sides read as numbers or times."""
    literals = [each.value for each in call.arguments if isinstance(each, Literal)]
    if call.function in ORDERINGS and all(isinstance(each, str) and quantity(each) for each in literals):
        raise PolicyError("ordering text that may read as a number or a time has no RestACL form", position)


def untyped(condition: Condition) -> Condition:
    """RestACL declares no types. A value of the wrong type, which a rule counts as missing, becomes an error."""
    if isinstance(condition, Logic):
        return Logic(condition.operation, tuple(map(untyped, condition.conditions)))
    checks, arguments = [], list(condition.arguments)
    for at, argument in enumerate(arguments):
        if isinstance(argument, PathVariable):
            raise PolicyError(f"the path variable {{{argument.name}}} in a condition has no RestACL form")
        if isinstance(argument, Attribute) and argument.type:
            arguments[at] = bare = Attribute(argument.category, argument.name)
            checks += [must_be(bare, argument.type)] if argument.type != ANY_TYPE else []
        elif isinstance(argument, Call) and any(each.type for each in attributes_of(argument)):
            raise PolicyError(f"the function {argument.function} on a declared attribute has no RestACL form")
    if any(isinstance(each, Attribute) and each.type == "string" for each in condition.arguments):
        check_text_order(condition)
    if checks and condition.function == "missing":
        return Logic("NOT", tuple(checks))
    # Beside a plain literal, the comparison itself checks the type.
    pinned = any(isinstance(each, Literal) and not readings(each.value) for each in arguments)
    has_list = any(each.type in LISTS for each in attributes_of(condition))
    checks = [] if pinned and condition.function not in ("in", "notIn") and not has_list else checks
    return join("AND", [*checks, Call(condition.function, tuple(arguments))])


def to_json(node: Condition | Operand) -> dict[str, Any]:
    """`type` and `segment` are not RestACL's; `untyped` takes them out."""
    if isinstance(node, Logic):
        return {"operation": node.operation, "conditions": list(map(to_json, node.conditions))}
    if isinstance(node, Call):
        return {"function": node.function, "arguments": list(map(to_json, node.arguments))}
    if isinstance(node, Attribute):
        return {"category": node.category, "designator": node.name} | ({"type": node.type} if node.type else {})
    return {"value": node.value} if isinstance(node, Literal) else {"variable": node.name, "segment": node.segment}


def from_json(data: dict[str, Any]) -> Any:
    """The reverse of `to_json`. It checks nothing."""
    if "operation" in data:
        return Logic(data["operation"], tuple(map(from_json, data["conditions"])))
    if "function" in data:
        return Call(data["function"], tuple(map(from_json, data["arguments"])))
    if "value" in data:
        return Literal(tuple(data["value"]) if isinstance(data["value"], list) else data["value"])
    if "variable" in data:
        return PathVariable(data["variable"], data["segment"])
    return Attribute(data["category"], data["designator"], data.get("type"))
