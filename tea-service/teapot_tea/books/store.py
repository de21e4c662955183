"""Groups in the database. A change holds only if the document is as it was when the change was decided."""

import asyncio
import random
from collections import defaultdict
from collections.abc import AsyncIterator, Container, Iterable

from pymongo.asynchronous.database import AsyncDatabase

from teapot_runtime.problems import unavailable
from teapot_service.database import Database, Document
from teapot_tea.books.model import BOOK, MAX_GROUPS_PER_PERSON, TEAM, Group, Kind, Role, check_room
from teapot_tea.books.queries import first_matches

MAX_ATTEMPTS = 20
INDEXED = ("people", "teams", "invited", "parent")


async def attempts() -> AsyncIterator[None]:
    """Loop over this to read, decide and write again for as long as another change comes between."""
    for attempt in range(MAX_ATTEMPTS):
        yield
        await asyncio.sleep(random.uniform(0, 0.02 * attempt))  # noqa: S311
    raise unavailable("too_many_changes", "Others are changing the same thing. Nothing was changed; try again.")


class Groups:
    def __init__(self, database: Database) -> None:
        self._database = database
        database.prepare_with(make_indexes)

    async def get(self, id: str) -> Group | None:
        document = await self._database["groups"].find_one({"_id": id})
        return Group.stored(document) if document else None

    async def page(self, conditions: list[Document], after: str, size: int) -> list[Document]:
        conditions = [*conditions, {"_id": {"$gt": after}}]
        return await first_matches(self._database["groups"], conditions, indexed=INDEXED, limit=size)

    async def roles_of(self, subject: str, among: list[str] | None = None) -> list[Document]:
        """`_id`, `kind` and the one entry of `members`, for each group that this person is a member of."""
        query: Document = {"people": subject} if among is None else {"_id": {"$in": among}, "people": subject}
        fields = {"kind": 1, "members": {"$elemMatch": {"subject": subject}}}
        return await self._database["groups"].find(query, fields).to_list()

    async def books_of(self, teams: list[str]) -> set[str]:
        """The books that belong to these teams or are shared with them."""
        groups = self._database["groups"]
        return {
            document["_id"]
            for field in ("parent", "teams")
            async for document in groups.find({field: {"$in": teams}}, {"_id": 1})
        }

    async def names(self, ids: list[str]) -> dict[str, str]:
        found = self._database["groups"].find({"_id": {"$in": ids}}, {"name": 1})
        return {document["_id"]: document["name"] async for document in found}

    async def roles_around(self, group: Group, subjects: Container[str]) -> dict[str, dict[str, Role]]:
        """For each of these people, their roles in the group's parent and in the teams that it is shared with."""
        roles: dict[str, dict[str, Role]] = defaultdict(dict)
        if any(group.related):
            async for other in self._database["groups"].find({"_id": {"$in": group.related}}, {"members": 1}):
                for member in other["members"]:
                    if member["subject"] in subjects:
                        roles[member["subject"]][other["_id"]] = member["role"]
        return roles

    async def subjects_named(self, group: Group) -> dict[str, str]:
        """The subject of each name among the people of this group and of those related to it."""
        found = self._database["groups"].find({"_id": {"$in": [group.id, *group.related]}}, {"members": 1})
        return {member["name"]: member["subject"] async for other in found for member in other["members"]}

    async def outlines(self, ids: Iterable[str | None]) -> dict[str, Group]:
        """Name, kind and parent alone: a page of a list would otherwise read thousands of members."""
        wanted = sorted({id for id in ids if id})
        fields = dict.fromkeys(("version", "kind", "name", "parent"), 1)
        found = await self._database["groups"].find({"_id": {"$in": wanted}}, fields).to_list() if wanted else []
        return {document["_id"]: Group.stored(document) for document in found}

    async def count_recipes(self, book: Group) -> int:
        return await self._database["recipes"].count_documents({"book": book.id})

    async def count_shares(self, team: Group) -> int:
        return await self._database["groups"].count_documents({"teams": team.id})

    async def count_children(self, parent: Group) -> int:
        return await self._database["groups"].count_documents({"parent": parent.id})

    async def check_room_for(self, subject: str) -> None:
        count = await self._database["groups"].count_documents({"people": subject})
        check_room(count, MAX_GROUPS_PER_PERSON, "organisations, teams and books for one person")

    async def add(self, group: Group) -> None:
        await self._database["groups"].insert_one(group.document())

    async def save(self, group: Group) -> bool:
        """False if it has changed since it was read."""
        group.check_has_owner()
        document = group.document() | {"revision": group.revision + 1}
        result = await self._database["groups"].replace_one({"_id": group.id, "revision": group.revision}, document)
        return result.matched_count == 1

    async def remove(self, kind: Kind, group: Group) -> bool:
        """False if it has changed since it was read. Its teams or books live on with their own owners."""
        groups = self._database["groups"]
        if not (await groups.delete_one({"_id": group.id, "revision": group.revision})).deleted_count:
            return False
        # Only tidying from here on. What a crash leaves names an id that is never used again, and so grants nothing.
        if kind is BOOK:
            await self._database["recipes"].delete_many({"book": group.id})
            await self._database["brews"].delete_one({"_id": group.id})
        else:
            await groups.update_many({"parent": group.id}, {"$set": {"parent": None}, "$inc": {"revision": 1}})
        if kind is TEAM:
            unshare = {"$pull": {"teams": group.id, "shares": {"team": group.id}}, "$inc": {"revision": 1}}
            await groups.update_many({"teams": group.id}, unshare)
        return True


async def make_indexes(database: AsyncDatabase[Document]) -> None:
    for field in INDEXED:
        await database["groups"].create_index(field)
    await database["recipes"].create_index([("book", 1), ("_id", 1)])
