"""The stock of milk: one document, so that each change is one atomic step."""

import hashlib
from contextlib import suppress

from pymongo import ReturnDocument
from pymongo.asynchronous.database import AsyncDatabase
from pymongo.errors import DuplicateKeyError

from teapot_runtime.problems import Problem
from teapot_service._conditional import UNCONDITIONAL, Conditions, new_stamp, tag_of
from teapot_service.database import Database, Document, readable

VERSION = 1
POURING_MILLILITRES = 20
KEPT_KEYS = 500

_JUG = {"_id": "jug"}
_LEVEL = {"version": True, "millilitres": True, "stamp": True}


class Jug:
    def __init__(self, database: Database, first_millilitres: int) -> None:
        self._database = database
        self._first_millilitres = first_millilitres
        database.prepare_with(self._prepare)

    async def _prepare(self, database: AsyncDatabase[Document]) -> None:
        with suppress(DuplicateKeyError):
            await database["stock"].insert_one({**_JUG, "version": VERSION, "millilitres": self._first_millilitres})

    async def read(self) -> Document:
        """The jug without its idempotency keys."""
        jug = await self._database["stock"].find_one(_JUG, _LEVEL)
        return readable(jug, VERSION) if jug else {**_JUG, "version": VERSION, "millilitres": 0}

    async def level(self) -> int:
        return int((await self.read())["millilitres"])

    async def fill_to(self, millilitres: int, conditions: Conditions = UNCONDITIONAL) -> None:
        pinned = conditions.pin(await self.read())
        level = {"version": VERSION, "millilitres": millilitres, "stamp": new_stamp()}
        result = await self._database["stock"].update_one(pinned, {"$set": level}, upsert=conditions.tags is None)
        if not result.matched_count:
            conditions.check(None)
        conditions.answer(tag_of(_JUG | level))

    async def pour(self, key: str | None = None) -> int:
        """Take one pouring, and return what is left. The test and the change are one step, so no two share a drop.

        A `key` is noted in that same step, and pours only once.
        """
        wanted: Document = {**_JUG, "version": VERSION, "millilitres": {"$gte": POURING_MILLILITRES}}
        change: Document = {"$inc": {"millilitres": -POURING_MILLILITRES}}
        if key:
            digest = hashlib.sha256(key.encode(errors="backslashreplace")).hexdigest()[:24]
            wanted["keys"] = {"$ne": digest}
            change["$push"] = {"keys": {"$each": [digest], "$slice": -KEPT_KEYS}}
        stock = self._database["stock"]
        jug = await stock.find_one_and_update(wanted, change, _LEVEL, return_document=ReturnDocument.AFTER)
        if jug is None and key:
            jug = await stock.find_one({**_JUG, "version": VERSION, "keys": digest}, _LEVEL)
        if jug is None:
            await self.level()  # A jug of another version is not an empty one.
            raise Problem(409, "jug_empty", f"The jug holds less than {POURING_MILLILITRES} ml.")
        return int(jug["millilitres"])
