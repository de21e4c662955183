"""Roles: named sets of permissions, without a hierarchy."""

from contextlib import suppress
from typing import Annotated, Literal

from pydantic import Field
from pymongo.asynchronous.database import AsyncDatabase
from pymongo.errors import DuplicateKeyError

from teapot_identity.fields import UNCHANGED, Name, RoleIdentifier, State, duplicate, expired, invalid
from teapot_identity.permissions import ADMINISTER, Catalogue, with_implied
from teapot_runtime.problems import Problem
from teapot_service._conditional import UNCONDITIONAL, Conditions, Stamped, new_stamp, tag_of
from teapot_service._fields import explained
from teapot_service.bodies import IS_TEXT, Body
from teapot_service.database import Database, Document, readable

VERSION = 1

Description = Annotated[str, Field(max_length=1000), IS_TEXT]
_Permission = Annotated[str, Field(pattern=r"^[A-Za-z0-9_:-]{1,140}$"), explained("Write it like TEA:TEAS:READ.")]
Permissions = Annotated[list[_Permission], Field(max_length=500)]

_DRINK = ["TEA:TEAS:READ", "TEA:CUPS:EDIT", "MILK:POURINGS:EDIT"]
_MANAGE = ["TEA:TEAS:FULL", "TEA:CUPS:EDIT", "TEA:SPECIAL_CUPS:EDIT", "MILK:POURINGS:EDIT", "MILK:STOCK:EDIT"]
# The roles of a new database. realm/identity.yaml gives one to each demo account.
_FIRST_ROLES = {
    "administrator": ("Runs the kitchen, its users and its roles", [*_MANAGE, "TEA:ADMIN:READ", ADMINISTER]),
    "manager": ("Keeps the shelf and the jug", _MANAGE),
    "connoisseur": ("Brews any tea, special ones too", [*_DRINK, "TEA:SPECIAL_CUPS:EDIT"]),
    "drinker": ("Brews ordinary teas", _DRINK),
    "guest": ("May sign in, and nothing more", []),
}


class NewRole(Body):
    identifier: RoleIdentifier
    name: Name
    description: Description = ""
    permissions: Permissions = Field(default_factory=list)


class RoleChange(Body):
    name: Name = UNCHANGED
    description: Description = UNCHANGED
    permissions: Permissions = UNCHANGED
    state: Literal["ACTIVE", "LOCKED"] = UNCHANGED


class Role(Stamped):
    identifier: str
    name: str
    description: str
    permissions: list[str]
    state: State

    @property
    def granted(self) -> list[str]:
        """A locked role still serves those who have it."""
        return [] if self.state is State.EXPIRED else with_implied(self.permissions)

    @property
    def tag(self) -> str:
        return tag_of(_as_document(self))


def as_role(document: Document) -> Role:
    return Role(identifier=document["_id"], **readable(document, VERSION))


def _as_document(role: Role) -> Document:
    return {
        "_id": role.identifier,
        "version": VERSION,
        **role.model_dump(mode="json", exclude={"identifier"}),
        **role.stamped(),
    }


class Roles:
    def __init__(self, database: Database, catalogue: Catalogue) -> None:
        self._database = database
        self._catalogue = catalogue
        database.prepare_with(_add_first_roles)

    async def find(self, identifier: str | None) -> Role | None:
        document = identifier and await self._database["roles"].find_one({"_id": identifier})
        return as_role(document) if document else None

    async def get(self, identifier: str) -> Role:
        if role := await self.find(identifier):
            return role
        raise Problem(404, "role_not_found", "There is no such role.")

    async def granted(self, identifier: str | None) -> list[str]:
        role = await self.find(identifier)
        return role.granted if role else []

    async def page(self, after: str, limit: int, *, with_expired: bool) -> list[Document]:
        query: Document = {"_id": {"$gt": after}} | ({} if with_expired else {"state": {"$ne": "EXPIRED"}})
        return await self._database["roles"].find(query).sort("_id").limit(limit).to_list()

    async def administering(self) -> list[str]:
        """The identifiers of the roles that make an administrator."""
        found = self._database["roles"].find({"permissions": ADMINISTER, "state": {"$ne": "EXPIRED"}})
        return [document["_id"] async for document in found]

    async def check_assignable(self, identifier: str) -> None:
        role = await self.find(identifier)
        if role is None:
            raise invalid("role", "There is no such role.")
        if role.state is not State.ACTIVE:
            raise invalid("role", f"A role that is {role.state} cannot be assigned.")

    async def create(self, new: NewRole) -> Role:
        await self._check_offered(set(new.permissions))
        role = Role(**new.model_dump() | {"permissions": sorted(set(new.permissions))}, state=State.ACTIVE)
        try:
            await self._database["roles"].insert_one(_as_document(role))
        except DuplicateKeyError:
            raise duplicate("identifier") from None
        return role

    async def changed(self, role: Role, change: RoleChange) -> Role:
        """The role as it would be. Nothing is stored."""
        if role.state is State.EXPIRED:
            raise expired("role")
        after = Role(**role.model_dump() | change.model_dump(exclude_unset=True))
        after.permissions = sorted(set(after.permissions))
        # What the role has already may stay, even if its service has not announced it yet, or no longer does.
        await self._check_offered(set(after.permissions) - set(role.permissions))
        return after

    async def save(self, role: Role, conditions: Conditions = UNCONDITIONAL) -> None:
        stored = await self.get(role.identifier)
        role.stamp = new_stamp()
        await conditions.replace(self._database["roles"], _as_document(stored), _as_document(role))

    async def _check_offered(self, permissions: set[str]) -> None:
        if unknown := sorted(permissions - await self._catalogue.offered()):
            raise invalid("permissions", f"No service offers {', '.join(unknown[:5])}.")


async def _add_first_roles(database: AsyncDatabase[Document]) -> None:
    # A deleted role stays as EXPIRED, so it does not come back here.
    for identifier, (description, permissions) in _FIRST_ROLES.items():
        role = Role(
            identifier=identifier,
            name=identifier.capitalize(),
            description=description,
            permissions=sorted(permissions),
            state=State.ACTIVE,
        )
        with suppress(DuplicateKeyError):
            await database["roles"].insert_one(_as_document(role))
