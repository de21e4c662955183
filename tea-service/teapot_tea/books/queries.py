"""Runs a policy's list filter in the database, in a shape that any server can answer from its indexes.

MongoDB plans `$or` and `$and` well. secantusdb reads the whole collection for either, and uses an index only for a
bare test in a pipeline's first `$match`. So each alternative is a query of its own, and begins with such a test.
"""

from collections.abc import Container

from teapot_service.database import Collection, Document

MAX_ALTERNATIVES = 8


async def first_matches(
    collection: Collection, conditions: list[Document], *, indexed: Container[str], limit: int
) -> list[Document]:
    """The first `limit` documents, in order of `_id`, that meet all the conditions."""
    found: dict[str, Document] = {}
    for clauses in _alternatives({"$and": conditions}):
        matches = [*_lookups(clauses, indexed)[:1], *clauses]
        stages: list[Document] = [*({"$match": match} for match in matches), {"$sort": {"_id": 1}}, {"$limit": limit}]
        found.update({document["_id"]: document async for document in await collection.aggregate(stages)})
    return [found[key] for key in sorted(found)[:limit]]


def _alternatives(query: Document) -> list[list[Document]]:
    """The query as an OR of ANDs. A part that would make too many alternatives stays whole."""
    alternatives: list[list[Document]] = [[]]
    parts = query["$and"] if query.keys() == {"$and"} else [{field: test} for field, test in query.items()]
    for part in parts:
        if part.keys() == {"$or"}:
            choices = [choice for branch in part["$or"] for choice in _alternatives(branch)]
        elif part.keys() == {"$and"} or len(part) != 1:
            choices = _alternatives(part)
        else:
            choices = [[part]]
        if len(alternatives) * len(choices) > MAX_ALTERNATIVES:
            choices = [[part]]
        alternatives = [clauses + choice for clauses in alternatives for choice in choices]
    return alternatives


def _lookups(clauses: list[Document], indexed: Container[str]) -> list[Document]:
    """The bare tests for equality on indexed fields that these clauses imply."""
    return [
        {field: {operator: value}}
        for clause in clauses
        for field, test in clause.items()
        if field in indexed
        for operator, value in (test.items() if isinstance(test, dict) else [("$eq", test)])
        if operator in ("$eq", "$in")
    ]
