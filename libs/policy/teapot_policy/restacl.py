"""RestACL's JSON: domains, policy repositories and requests."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from teapot_policy.document import Node, read_document
from teapot_policy.errors import PolicyError
from teapot_policy.evaluation import Functions, check_call, check_logic
from teapot_policy.findings import reported
from teapot_policy.functions import FUNCTIONS, MAX_NUMBER, Function, type_of
from teapot_policy.index import Place
from teapot_policy.model import (
    MAX_DEPTH,
    Access,
    Attribute,
    Call,
    Condition,
    Decision,
    Literal,
    Logic,
    Operand,
    Policy,
    Request,
    Resource,
    Rules,
)
from teapot_policy.repository import METHOD
from teapot_policy.restacl_slips import slips_in
from teapot_policy.source import Source, decode
from teapot_policy.times import read_time_of_day, read_zone

MAX_JSON_BYTES = 16 * 1024 * 1024
"""The size limit for a file of RestACL's JSON."""
_EFFECTS = {"permit": Decision.PERMIT, "deny": Decision.DENY}


def read_restacl(
    data: str | bytes,
    name: str = "<json>",
    *,
    host: str = "",
    functions: Mapping[str, Function] | None = None,
    strict: bool = False,
) -> Rules:
    """Read a domain, a repository, one bare policy, or an object that is both domain and repository.

    `host` is for a domain that names none. `functions` are those that the engine will be given.
    Findings are warnings; with `strict` they are errors.
    """
    root, known = _read(data, name), {**FUNCTIONS, **(functions or {})}
    if root.has("effect"):
        return reported(_rules([_policy(root, known)], []), strict)
    fields = root.fields((), ("host", "uri", "resources", "policies"))
    if not fields.keys() & {"resources", "policies"} or fields.keys() >= {"host", "uri"}:
        raise root.error("expected 'resources' or 'policies', and at most one of 'host' and 'uri'")
    if named := fields.get("host") or fields.get("uri"):
        host = named.text().strip()
        if host and "://" not in host:
            raise named.error("expected a scheme and a host, such as https://library.example")
    policies = [_policy(node, known) for node in _list(fields, "policies")]
    return reported(_rules(policies, list(_resources(fields, host.rstrip("/")))), strict)


def _rules(policies: list[Policy], resources: list[Resource]) -> Rules:
    return Rules(policies, resources, findings=list(slips_in(policies, resources)))


def read_request(data: str | bytes, name: str = "<request>") -> Request:
    """Read `{"uri", "method", "attributes"}`. One attribute with two values makes the decision Undetermined."""
    fields = _read(data, name).fields(("uri", "method"), ("attributes",))
    attributes: dict[str, dict[str, Any]] = {}
    malformed = None
    for node in _list(fields, "attributes"):
        item = node.fields(("category", "designator", "value"))
        category, designator, value = item["category"].text(), item["designator"].text(), item["value"].plain()
        first = attributes.setdefault(category, {}).setdefault(designator, value)
        if first != value or type_of(first) != type_of(value):
            malformed = f"{category}.{designator} is given twice, with different values"
    return Request(fields["method"].text(), fields["uri"].text(), attributes, malformed)


def _read(data: str | bytes, name: str) -> Node:
    return read_document(Source(name, decode(data, name, MAX_JSON_BYTES)))


def _list(fields: dict[str, Node], key: str) -> list[Node]:
    return fields[key].items() if key in fields else []


def _names(node: Node) -> tuple[str, ...]:
    """An array of names, or names with commas between them in one string, as the thesis also writes them."""
    texts = [node.text()] if isinstance(node.value, str) else [item.text() for item in node.items()]
    return tuple(name.strip() for text in texts for name in text.split(",") if name.strip())


def _resources(parent: dict[str, Node], base: str) -> Iterator[Resource]:
    for node in _list(parent, "resources"):
        fields = node.fields(("path",), ("access", "parameterizedAccess", "resources"))
        path = fields["path"].text().strip()
        uri = base.rstrip("/") + path
        try:
            if not path.startswith("/"):
                raise PolicyError(f"expected a path that starts with /, found {path!r}")
            Place.of(uri)
        except PolicyError as error:
            raise fields["path"].error(error.detail) from None
        access = list(_access(fields, None))
        for group in _list(fields, "parameterizedAccess"):
            for parameter in group.fields(("parameters",))["parameters"].items():
                named = parameter.fields(("name", "parameterValues"))
                for choice in named["parameterValues"].items():
                    chosen = choice.fields(("value", "access"))
                    access += _access(chosen, (named["name"].text(), chosen["value"].text()))
        yield Resource(uri, tuple(access), node.position)
        yield from _resources(fields, uri)


def _access(parent: dict[str, Node], parameter: tuple[str, str] | None) -> Iterator[Access]:
    for node in _list(parent, "access"):
        fields = node.fields(("methods", "policies"))
        methods = _names(fields["methods"])
        if not all(METHOD.fullmatch(method) for method in methods):
            raise fields["methods"].error("expected methods such as GET")
        yield Access(tuple(method.upper() for method in methods), _names(fields["policies"]), parameter)


def _policy(node: Node, functions: Functions) -> Policy:
    fields = node.fields(("id", "effect", "priority"), ("description", "condition", "compositeCondition"))
    if (effect := _EFFECTS.get(fields["effect"].text().strip().lower())) is None:
        raise fields["effect"].error("expected the effect Permit or Deny")
    priority = str(fields["priority"].value).strip() if isinstance(fields["priority"].value, str | int) else ""
    if not re.fullmatch(r"[0-9]{1,16}", priority) or int(priority) > MAX_NUMBER:
        raise fields["priority"].error(f"expected a priority that is a whole number from 0 to {MAX_NUMBER}")
    if "condition" in fields and "compositeCondition" in fields:
        raise node.error("expected either a condition or a compositeCondition, found both")
    test = fields.get("condition") or fields.get("compositeCondition")
    condition = _condition(test, functions, 1) if test else None
    description = fields["description"].text() if "description" in fields else ""
    return Policy(fields["id"].text().strip(), effect, condition, int(priority), description, None, node.position)


def _condition(node: Node, functions: Functions, depth: int) -> Condition:
    if not node.has("operation"):
        return _call(node, functions, depth, as_condition=True)
    fields = node.fields(("operation", "conditions"))
    operation, children = fields["operation"].text().strip().upper(), fields["conditions"].items()
    try:
        check_logic(operation, len(children))
    except PolicyError as error:
        raise fields["operation"].error(error.detail) from None
    return Logic(operation, tuple(_condition(child, functions, depth + 1) for child in children))


def _call(node: Node, functions: Functions, depth: int, *, as_condition: bool) -> Call:
    if depth > MAX_DEPTH:
        raise node.error(f"expected conditions nested at most {MAX_DEPTH} deep")
    fields = node.fields(("function", "arguments"))
    name, arguments = fields["function"].text().strip(), fields["arguments"].items()
    try:
        check_call(name, len(arguments), functions, as_condition=as_condition)
    except PolicyError as error:
        raise fields["function"].error(error.detail) from None
    operands = [_argument(argument, functions, depth) for argument in arguments]
    if name == "asTimeOfDay" and not (isinstance(operands[1], Literal) and read_zone(str(operands[1].value))):
        raise arguments[1].error("expected a value that is a zone, such as UTC, +01:00 or Europe/Berlin")
    if as_condition and any(isinstance(each, Call) and each.function == "asTimeOfDay" for each in operands):
        for at, operand in enumerate(operands):
            if isinstance(operand, Literal):
                if (since_midnight := read_time_of_day(operand.value)) is None:
                    raise arguments[at].error("expected a time of day such as 09:00 beside asTimeOfDay")
                operands[at] = Literal(since_midnight)
    return Call(name, tuple(operands))


def _argument(node: Node, functions: Functions, depth: int) -> Operand:
    if node.has("function"):
        return _call(node, functions, depth + 1, as_condition=False)
    if not node.has("value"):
        fields = node.fields(("category", "designator"))
        return Attribute(fields["category"].text().strip(), fields["designator"].text().strip())
    value = node.fields(("value",))["value"].plain()
    if type_of(value) is None:
        raise node.error("expected a value that is a string, a number, a boolean or an array")
    return Literal(tuple(value) if isinstance(value, list) else value)
