"""Conditional requests (RFC 9110, section 13): `ETag`, `If-Match` and 412.

A tag is a digest of what can be edited and of a random stamp that every save renews. So a document from before there
were stamps has a tag as it is, and no tag comes back, not even when something is deleted and made again.
"""

import hashlib
import json
import secrets
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Depends, Request, Response
from pydantic import BaseModel, Field

from teapot_runtime.problems import Problem
from teapot_service import openapi
from teapot_service.database import Collection, Document

ETag = Annotated[str, Field(description="Send it as `If-Match` to change or delete this item.")]


def new_stamp() -> str:
    return secrets.token_hex(8)


def tag_of(*state: Any) -> str:
    return f'"{hashlib.sha256(json.dumps(state, sort_keys=True).encode()).hexdigest()[:32]}"'


def precondition_failed() -> Problem:
    detail = "This has been changed or deleted since you read it (If-Match is not its ETag). Nothing was saved."
    return Problem(412, "precondition_failed", detail)


class Stamped(BaseModel):
    """Something that is stored with a stamp, which no reply shows."""

    stamp: str | None = Field(None, exclude=True)

    def stamped(self) -> Document:
        return {"stamp": self.stamp} if self.stamp else {}


@dataclass(frozen=True)
class Conditions:
    """A request's `If-Match`. Check it only after access is decided: a 412 tells that something is there."""

    tags: frozenset[str] | None = None  # None: the request has no condition
    response: Response | None = None

    def check(self, current: str | None) -> None:
        """`current` is None if nothing is there. The comparison is strong, so a weak tag never matches."""
        if self.tags is not None and (current is None or not (self.tags == {"*"} or current in self.tags)):
            raise precondition_failed()

    def answer(self, tag: str) -> None:
        """Give the reply its `ETag`."""
        if self.response:
            self.response.headers["ETag"] = tag

    def show(self, tag: str) -> None:
        """For a GET."""
        self.check(tag)
        self.answer(tag)

    def pin(self, stored: Document) -> Document:
        """Checks a document that was read, and gives the filter for the write. The database then compares and writes
        in one step, so a write that matches nothing has lost to another."""
        self.check(tag_of(stored))
        if self.tags is None or self.tags == {"*"}:
            return {"_id": stored["_id"], "version": stored["version"]}
        return {"stamp": None} | stored

    async def replace(self, collection: Collection, stored: Document, document: Document) -> bool:
        """False if it was deleted meanwhile, and the request has no condition."""
        if not (await collection.replace_one(self.pin(stored), document)).matched_count:
            self.check(None)
            return False
        self.answer(tag_of(document))
        return True

    async def delete(self, collection: Collection, stored: Document) -> bool:
        """False if it was deleted meanwhile, and the request has no condition."""
        if not (await collection.delete_one(self.pin(stored))).deleted_count:
            self.check(None)
            return False
        return True


async def read_conditions(request: Request, response: Response) -> Conditions:
    lines = request.headers.getlist("if-match")
    # Our tags hold no comma, so splitting at each one loses no match. What is malformed matches nothing.
    tags = frozenset(tag.strip(" \t") for line in lines for tag in line.split(","))
    return Conditions(tags if lines else None, response)


Conditional = Annotated[Conditions, Depends(read_conditions)]
"""The type of a handler's `conditions` parameter. `Routes` documents the headers of a route that has one."""

UNCONDITIONAL = Conditions()

_IF_MATCH = {
    "name": "If-Match",
    "in": "header",
    "description": "An `ETag`, a list of them, or `*` for anything that exists. If none is current, the reply is 412.",
    "schema": {"type": "string"},
}
_ETAG = {"ETag": {"description": "The version of what can be edited, for `If-Match`.", "schema": {"type": "string"}}}


def document_conditions(options: dict[str, Any]) -> None:
    """Adds the headers and the 412 to the options of a route."""
    responses, extra = options["responses"], options["openapi_extra"]
    if options["methods"] != {"POST"} or options["status_code"] != 201:  # What is yet to be made has no tag to send.
        extra["parameters"] = [*extra.get("parameters", ()), _IF_MATCH]
        responses |= openapi.errors(412)
    if "DELETE" not in options["methods"]:
        for status in {options["status_code"] or 200} | (responses.keys() & {201}):
            responses[status] = responses.get(status, {}) | {"headers": _ETAG}
