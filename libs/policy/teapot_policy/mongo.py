"""What is left of a condition, as a MongoDB query.

MongoDB lets `{"owner": "ada"}` match `["ada"]` too, and `$ne` match a missing field. The engine does neither,
so each comparison also demands the declared type.
"""

import re
from typing import Any, TypeAlias

from teapot_policy.errors import PolicyError
from teapot_policy.functions import MAX_NUMBER, SCALARS, type_of
from teapot_policy.model import Attribute, Call, Condition, Literal, Logic

Query: TypeAlias = dict[str, Any]

FIELD = re.compile(r"[^\W\d][\w-]*(\.[^\W\d][\w-]*)*")
_BSON_TYPES = {"string": "string", "boolean": "bool", "number": ["int", "long", "double"], "list": "array"}
_OPERATORS = {
    "equal": "$eq",
    "unequal": "$ne",
    "less": "$lt",
    "lessOrEqual": "$lte",
    "greater": "$gt",
    "greaterOrEqual": "$gte",
    "in": "$in",
    "notIn": "$nin",
    "overlaps": "$in",
}
# For a field on the right. A list field "equals" each of its items.
_MIRRORED = {"$lt": "$gt", "$lte": "$gte", "$gt": "$lt", "$gte": "$lte", "$in": "$eq", "$nin": "$ne"}


def to_query(condition: Condition) -> Query:
    match condition:
        case Logic("AND", conditions):
            return _all(*map(to_query, conditions))
        case Logic("OR", conditions):
            return {"$or": [to_query(child) for child in conditions]}
        case Logic("NOT", (child,)):
            return {"$nor": [to_query(child)]}
        case Call("missing", (Attribute() as field,)):
            return {"$nor": [_field(field, {})]}
        case Call(function, (Attribute() as field, Literal(value))) if function in _OPERATORS:
            return _field(field, {_OPERATORS[function]: _value(value)})
        case Call(function, (Literal(value), Attribute() as field)) if function in _OPERATORS:
            operator = _OPERATORS[function]
            if function != "overlaps":
                operator = _MIRRORED.get(operator, operator)
            return _field(field, {operator: _value(value)})
        case Call(function, (Attribute() as left, Attribute() as right)) if function in _OPERATORS:
            return _all(_field(left, {}), _field(right, {}), {"$expr": _expression(function, left, right)})
    raise PolicyError("this condition has no MongoDB form")


def _all(*queries: Query) -> Query:
    parts = [part for query in queries for part in query.get("$and", [query])]
    return parts[0] if len(parts) == 1 else {"$and": parts}


def _value(value: Any) -> Any:
    # Only scalars get through, and only behind an operator: a claim such as {"$ne": null} never becomes one.
    if type_of(value) == "list":
        return [item for item in value if type_of(item) in SCALARS]
    if type_of(value) is None:
        raise PolicyError("this value has no MongoDB form")
    return value


def _field(field: Attribute, test: Query) -> Query:
    if field.type not in _BSON_TYPES or not FIELD.fullmatch(field.name):
        raise PolicyError(f"{field} has no MongoDB form")
    guard: Query = {"$type": _BSON_TYPES[field.type]}
    if field.type != "list":
        guard["$not"] = {"$type": "array"}
    # The comparison stands alone, where a query planner finds it for an index.
    parts = [{field.name: each} for each in (test, guard) if each]
    if field.type == "number" and not test.keys() & {"$eq", "$in"}:
        parts.append({field.name: {"$gte": -MAX_NUMBER, "$lte": MAX_NUMBER}})
    parent = field.name
    while parent := parent.rpartition(".")[0]:
        parts.append({parent: {"$not": {"$type": "array"}}})
    return _all(*parts)


def _expression(function: str, left: Attribute, right: Attribute) -> Query:
    """Two fields of one object. The server may evaluate this before the type tests, so it must not fail."""

    def items(field: Attribute) -> Query:
        return {"$cond": [{"$isArray": f"${field.name}"}, f"${field.name}", []]}

    if function == "overlaps":
        number = {"$and": [{"$gte": ["$$this", -MAX_NUMBER]}, {"$lte": ["$$this", MAX_NUMBER]}]}
        scalar = {"$or": [{"$in": [{"$type": "$$this"}, ["string", "bool"]]}, number]}
        shared = {"$filter": {"input": items(left), "cond": {"$and": [scalar, {"$in": ["$$this", items(right)]}]}}}
        return {"$gt": [{"$size": shared}, 0]}
    if function in ("in", "notIn"):
        found = {"$in": [f"${left.name}", items(right)]}
        return found if function == "in" else {"$not": [found]}
    return {_OPERATORS[function]: [f"${left.name}", f"${right.name}"]}
