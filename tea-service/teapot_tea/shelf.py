"""The teas, and the count of cups, in the database."""

import unicodedata
from contextlib import suppress
from typing import Annotated

from pydantic import AfterValidator, Field
from pymongo.asynchronous.database import AsyncDatabase
from pymongo.errors import DuplicateKeyError

from teapot_service._conditional import UNCONDITIONAL, Conditions, Stamped, precondition_failed
from teapot_service.bodies import check_text
from teapot_service.database import Database, Document, readable

VERSION = 1
MAX_NAME_LENGTH = 100

_COUNTS = {"_id": "counts"}


def _checked_name(name: str) -> str:
    # The first test keeps a megabyte of combining marks away from the normaliser, which takes quadratic time.
    if len(name) > 4 * MAX_NAME_LENGTH or not 0 < len(name := unicodedata.normalize("NFC", name)) <= MAX_NAME_LENGTH:
        raise ValueError(f"must have 1 to {MAX_NAME_LENGTH} characters")
    if "/" in name or name in (".", ".."):
        raise ValueError("must not hold '/' or be '.' or '..', which no URL could name")
    return check_text(name)


TeaName = Annotated[
    str, AfterValidator(_checked_name), Field(json_schema_extra={"minLength": 1, "maxLength": MAX_NAME_LENGTH})
]


def key_of(name: str) -> str:
    """Equal for names that differ only in case or composition (Unicode, section 3.13, canonical caseless match)."""
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", name).casefold())


class Tea(Stamped):
    name: str
    description: str
    steep_seconds: int
    special: bool

    @classmethod
    def stored(cls, document: Document) -> "Tea":
        return cls.model_validate(readable(document, VERSION))

    def document(self) -> Document:
        return {"_id": key_of(self.name), "version": VERSION, **self.model_dump(), **self.stamped()}


_FIRST_TEAS = (
    Tea(name="assam", description="Black and malty; takes milk well.", steep_seconds=240, special=False),
    Tea(name="oolong", description="Half oxidised, and good for several infusions.", steep_seconds=180, special=False),
    Tea(name="rooibos", description="Red, sweet and free of caffeine.", steep_seconds=300, special=False),
    Tea(name="sencha", description="Steamed green leaves from Japan.", steep_seconds=60, special=False),
    Tea(name="silver-needle", description="White tea made of buds alone.", steep_seconds=300, special=True),
)


class Shelf:
    def __init__(self, database: Database) -> None:
        self._database = database
        database.prepare_with(_stock_a_new_shelf)

    async def page(self, after: str, size: int) -> list[Document]:
        return await self._database["teas"].find({"_id": {"$gt": after}}, sort=[("_id", 1)], limit=size).to_list()

    async def get(self, name: str) -> Tea | None:
        document = await self._database["teas"].find_one({"_id": key_of(name)})
        return Tea.stored(document) if document else None

    async def add(self, tea: Tea) -> bool:
        """False if there is one of that name."""
        try:
            await self._database["teas"].insert_one(tea.document())
        except DuplicateKeyError:
            return False
        return True

    async def put(self, tea: Tea, conditions: Conditions = UNCONDITIONAL) -> bool:
        """True if the tea is new, which it never is with a condition."""
        teas, document = self._database["teas"], tea.document()
        if conditions.tags is not None:
            stored = await self.get(tea.name)
            if stored is None:
                raise precondition_failed()
            await conditions.replace(teas, stored.document(), document)
            return False
        same = {"_id": document["_id"], "version": VERSION}
        try:
            result = await teas.replace_one(same, document, upsert=True)
        except DuplicateKeyError:  # Another request created it in the same moment, or another release did.
            await self.get(tea.name)
            result = await teas.replace_one(same, document, upsert=True)
        return result.matched_count == 0

    async def remove(self, name: str, conditions: Conditions = UNCONDITIONAL) -> bool:
        if conditions.tags is not None:
            stored = await self.get(name)
            return stored is not None and await conditions.delete(self._database["teas"], stored.document())
        return (await self._database["teas"].delete_one({"_id": key_of(name)})).deleted_count == 1

    async def count_cup(self) -> None:
        change = {"$inc": {"cups": 1}, "$setOnInsert": {"version": VERSION}}
        await self._database["kitchen"].update_one(_COUNTS, change, upsert=True)

    async def counts(self) -> tuple[int, int]:
        """Teas on the shelf, and cups served."""
        counts = await self._database["kitchen"].find_one(_COUNTS)
        return await self._database["teas"].count_documents({}), readable(counts, VERSION)["cups"] if counts else 0


async def _stock_a_new_shelf(database: AsyncDatabase[Document]) -> None:
    # The counts are written last and mark the work as done, so a tea that was deleted stays deleted.
    if await database["kitchen"].find_one(_COUNTS):
        return
    for tea in _FIRST_TEAS:
        with suppress(DuplicateKeyError):
            await database["teas"].insert_one(tea.document())
    with suppress(DuplicateKeyError):
        await database["kitchen"].insert_one({**_COUNTS, "version": VERSION, "cups": 0})
