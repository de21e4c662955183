"""Where a REST request's parts stand in a XACML request, both ways."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import quote, unquote, urlencode

from teapot_policy import model as rest
from teapot_policy.addresses import Address
from teapot_policy.engine import Engine
from teapot_policy.errors import PolicyError
from teapot_policy.functions import LISTS, is_comparable_list, type_of
from teapot_policy.times import TIME, TIME_OF_DAY, ZONED_TIME_OF_DAY
from teapot_policy.xacml.datatypes import TYPES, parse
from teapot_policy.xacml.evaluation import ENVIRONMENT
from teapot_policy.xacml.model import URN, Designator, Key, Policy, Request, designators_of

RESOURCE, ACTION = f"{URN}3.0:attribute-category:resource", f"{URN}3.0:attribute-category:action"
EXPORT = "urn:teapot:domain"
QUERY, SEGMENTS = "urn:teapot:query", "urn:teapot:path-segments"
HOST, PATH = Designator(RESOURCE, "host", "string"), Designator(RESOURCE, "path", "string")
METHOD = Designator(ACTION, "method", "string")
RESOURCE_ID, ACTION_ID = (RESOURCE, f"{URN}1.0:resource:resource-id"), (ACTION, f"{URN}1.0:action:action-id")
ADDRESS = frozenset((each.category, each.id) for each in (HOST, PATH, METHOD))
# Values of the type anyURI, for what a bag cannot say.
EMPTY_LIST, INCOMPARABLE = "urn:teapot:empty-list", "urn:teapot:incomparable"

_CATEGORIES = {
    "subject": f"{URN}1.0:subject-category:access-subject",
    "resource": RESOURCE,
    "action": ACTION,
    "environment": ENVIRONMENT,
}
_SHORT = {identifier: name for name, identifier in _CATEGORIES.items()} | {name: f"./{name}" for name in _CATEGORIES}
_NATIVE = ("string", "boolean", "integer", "double")
_TIMES = {TIME: "dateTime", TIME_OF_DAY: "time", ZONED_TIME_OF_DAY: "time"}
_LIST_ARGUMENTS = {"in": (1,), "notIn": (1,), "overlaps": (0, 1), "allStrings": (0,), "allNumbers": (0,)}


def identifier(name: str) -> str:
    return quote(name, safe=":/#@", errors="surrogatepass")


def xacml_name(category: str, name: str) -> tuple[str, str]:
    return _CATEGORIES.get(category) or identifier(category), identifier(name)


def rest_name(category: str, name: str, kind: str = "string") -> tuple[str, str]:
    """JSON has no anyURI or date, so their type joins the name: they must not pass for a string."""
    return _SHORT.get(category) or unquote(category), unquote(name) + f"#{kind}" * (kind not in _NATIVE)


def to_xacml_request(request: rest.Request, policy: Policy | None = None) -> Request:
    """Convert an engine's request into a XACML request.

    With a `policy`, values get the types that the policy asks for. Text is converted to those types, and an
    attribute's id may be matched by the part after its last `:`. Neither is done for a policy from `to_xacml`,
    whose types are strict.
    """
    if request.malformed:
        raise PolicyError(request.malformed)
    address = Address.parse(request.uri) if isinstance(request.uri, str) else request.uri
    given: dict[tuple[str, str], Any] = {}
    for category, entity in request.attributes.items():
        for name, value in _flat(entity, "", 0):
            given.setdefault(xacml_name(category, name), value)
    wanted: dict[tuple[str, str], set[str]] = {}
    for designator in designators_of(policy) if policy else ():
        wanted.setdefault((designator.category, designator.id), set()).add(designator.type)
    exported = policy is not None and policy.id == EXPORT
    for category, name in () if exported else wanted:
        if (short := (category, name.rpartition(":")[2])) in given and short not in wanted:
            given.setdefault((category, name), given[short])

    # The address comes last, so that no attribute can pose as it.
    given = {name: value for name, value in given.items() if name[0] not in (QUERY, SEGMENTS) and name not in ADDRESS}
    given.setdefault(RESOURCE_ID, address.host + address.path)
    given.setdefault(ACTION_ID, request.method)
    given |= {(RESOURCE, PATH.id): address.path, (ACTION, METHOD.id): request.method.upper()}
    given |= {(RESOURCE, HOST.id): address.host} if address.host else {}
    given |= {(SEGMENTS, str(number)): segment for number, segment in enumerate(address.segments, 1)}
    for name, text in address.query:
        given.setdefault((QUERY, identifier(name)), []).append(text)

    bags: dict[Key, list[tuple[Any, str | None]]] = {}
    for names, value in given.items():
        types = wanted.get(names, set())
        for kind, item in _typed(names[1], value, set() if exported else types):
            key = Key(*names, kind)
            if exported:  # see `declarations`
                kind, item = ("double", float(item)) if kind == "integer" else (kind, item)
                usual = kind in types or names in ADDRESS or names[0] in (QUERY, SEGMENTS)
                key = Key(names[0], names[1] if usual else f"{names[1]}#{kind}", kind)
            bags.setdefault(key, []).append((item, None))
    return bags


def _flat(entity: Mapping[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    yield from ((f"{prefix}{name}", value) for name, value in entity.items() if value is not None)
    for name, value in entity.items():
        if isinstance(value, Mapping) and depth < rest.MAX_DEPTH:
            yield from _flat(value, f"{prefix}{name}.", depth + 1)


def _typed(name: str, value: Any, wanted: set[str]) -> list[tuple[str, Any]]:
    if type_of(value) is None or (type_of(value) == "list" and not is_comparable_list(value)):
        if wanted:
            raise PolicyError(f"expected {name} to be of the type {' or '.join(sorted(wanted))}")
        return [("anyURI", INCOMPARABLE)]
    if type_of(value) == "list":
        items = [each for item in value if item is not None for each in _typed(name, item, wanted)]
        if wanted:
            return items
        return (items or [("anyURI", EMPTY_LIST)]) + [("anyURI", INCOMPARABLE)] * (None in value)
    own = next(kind for kind, of in zip(_NATIVE, (str, bool, int, float), strict=True) if isinstance(value, of))
    if not wanted or own in wanted:
        return [(own, value)]
    found = []
    for kind in sorted(wanted):
        with suppress(ValueError):
            found.append((kind, parse(kind, TYPES[own].write(value))))
    if not found:  # as a missing value, it would slip past a Deny
        raise PolicyError(f"expected {name} to be of the type {' or '.join(sorted(wanted))}")
    return found


def to_rest_request(request: Request, engine: Engine) -> rest.Request:
    """Convert a XACML request into a request for `engine`.

    The engine's policies determine which bags of one value are lists, and which names refer to nested attributes.
    """
    request = {key._replace(id=key.id.removesuffix(f"#{key.type}")): bag for key, bag in request.items()}
    path = _single(request, (RESOURCE, PATH.id)) or _single(request, RESOURCE_ID)
    method = _single(request, (ACTION, METHOD.id)) or _single(request, ACTION_ID)
    if path is None or method is None:
        raise PolicyError("expected the resource's path or resource-id, and the action's method or action-id")
    query = [(unquote(key.id), value) for key, bag in request.items() if key.category == QUERY for value, _ in bag]
    uri = (_single(request, (RESOURCE, HOST.id)) or "") * path.startswith("/") + path
    uri += ("&" if "?" in uri else "?") + urlencode(query) if query else ""

    conditions = [each.policy.condition for each in engine._snapshot()[0] if each.policy and each.policy.condition]
    lists = {(each.category, each.name) for condition in conditions for each in lists_of(condition)}
    bags: dict[tuple[str, str], list[Any]] = {}
    for key, bag in request.items():
        values = [value if key.type in _NATIVE else TYPES[key.type].write(value) for value, _ in bag]
        bags.setdefault(rest_name(*key), []).extend(values)
    given = {name: values if name in lists or len(values) > 1 else values[0] for name, values in bags.items()}
    declared = {each for condition in conditions for each in rest.attributes_of(condition) if each.type}
    typed_lists = {(each.category, each.name) for each in declared if each.type in LISTS}
    for each in declared:
        if (time := given.get((each.category, f"{each.name}#{_TIMES.get(each.type or '')}"))) is not None:
            given.setdefault((each.category, each.name), time)
    for key, bag in request.items():
        # A value of a type that JSON lacks is not missing: comparing it is an error.
        name, others = rest_name(key.category, key.id), [value for value, _ in bag if value != EMPTY_LIST]
        if key.type in _NATIVE:
            continue
        if name not in given:
            given[name] = [None] * len(others) if len(others) < len(bag) else {}
        elif name in typed_lists or (name in lists and INCOMPARABLE in others):
            given[name] = [*given[name], *[None] * len(others)]

    attributes: dict[str, dict[str, Any]] = {}
    for (category, designator), value in given.items():
        attributes.setdefault(category, {})[designator] = value
    for nested in declared:
        if "." in nested.name and (nested.category, nested.name) in given:
            entity, (*parents, last) = attributes[nested.category], nested.name.split(".")
            for parent in parents:
                if not isinstance(entity := entity.setdefault(parent, {}), dict):
                    raise PolicyError(f"{nested} lies inside an attribute that has a value already")
            entity[last] = given[nested.category, nested.name]
    return rest.Request(method, uri, attributes)


def _single(request: Request, name: tuple[str, str]) -> str | None:
    values = [str(value) for kind in ("string", "anyURI") for value, _ in request.get(Key(*name, kind), ())]
    if len(values) > 1:
        raise PolicyError(f"expected one value for {name[1]}, found {len(values)}")
    return values[0] if values else None


def lists_of(node: rest.Condition | rest.Operand) -> Iterator[rest.Attribute]:
    """The attributes that a condition reads as lists."""
    if isinstance(node, rest.Attribute) and node.type in ("list", *LISTS):
        yield node
    elif isinstance(node, rest.Logic):
        for condition in node.conditions:
            yield from lists_of(condition)
    elif isinstance(node, rest.Call):
        for at, argument in enumerate(node.arguments):
            if isinstance(argument, rest.Attribute) and at in _LIST_ARGUMENTS.get(node.function, ()):
                yield argument
            else:
                yield from lists_of(argument)
