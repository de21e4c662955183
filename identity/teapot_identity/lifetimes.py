"""Token lifetimes by user type. This service applies the inside one, and has Keycloak apply the outside one."""

from pydantic import Field

from teapot_identity import programs
from teapot_identity.keycloak import Keycloak
from teapot_identity.user_bodies import UserType
from teapot_service._conditional import UNCONDITIONAL, Conditions, new_stamp, tag_of
from teapot_service.bodies import Body
from teapot_service.database import Database, Document, readable

VERSION = 1
MAX_INSIDE_SECONDS = 600
MAX_CLIENTS = 10_000
BATCH = 200

_KEY = {"_id": "lifetimes"}


class Lifetime(Body):
    inside_seconds: int = Field(60, ge=5, le=MAX_INSIDE_SECONDS)
    outside_seconds: int = Field(300, ge=10, le=36_000)


class TokenLifetimes(Body):
    USER: Lifetime = Lifetime()
    APP: Lifetime = Lifetime()

    def of(self, user_type: UserType) -> Lifetime:
        return self.USER if user_type == "USER" else self.APP


def _tag(document: Document) -> str:
    return tag_of(document.get("lifetimes"), document.get("stamp"))


class Lifetimes:
    def __init__(self, database: Database, keycloak: Keycloak, gateway_client: str) -> None:
        self._database = database
        self._keycloak = keycloak
        self._gateway_client = gateway_client

    async def read(self, conditions: Conditions = UNCONDITIONAL) -> TokenLifetimes:
        document = await self._document()
        conditions.show(_tag(document))
        return TokenLifetimes(**document.get("lifetimes", {}))

    async def write(self, lifetimes: TokenLifetimes, conditions: Conditions = UNCONDITIONAL) -> None:
        """The one change that takes several writes. The last one commits it; until then it counts as unfinished."""
        settings, before = self._database["settings"], await self._document()
        conditions.check(_tag(before))
        await settings.update_one(_KEY, {"$set": {"version": VERSION, "unfinished": True}}, upsert=True)
        await self._set_in_keycloak(lifetimes)
        after = {"lifetimes": lifetimes.model_dump(), "stamp": new_stamp(), "unfinished": False}
        pinned = _KEY if conditions.tags is None else {**_KEY, "stamp": before.get("stamp")}
        if not (await settings.update_one(pinned, {"$set": after})).matched_count:
            conditions.check(None)
        conditions.answer(_tag(after))

    async def unfinished(self) -> bool:
        return bool((await self._document()).get("unfinished"))

    async def roll_back(self) -> None:
        """Bring Keycloak back to the last committed lifetimes."""
        await self._set_in_keycloak(await self.read())
        await self._database["settings"].update_one(_KEY, {"$set": {"unfinished": False}})

    async def _document(self) -> Document:
        document = await self._database["settings"].find_one(_KEY)
        return readable(document, VERSION) if document else {}

    async def _set_in_keycloak(self, lifetimes: TokenLifetimes) -> None:
        for first in range(0, MAX_CLIENTS, BATCH):
            clients = await self._keycloak.get("/clients", first=first, max=BATCH)
            for client in clients:
                attributes = client.get("attributes", {})
                if client["clientId"] == self._gateway_client or programs.MARK in attributes:
                    seconds = str(lifetimes.of("APP" if programs.MARK in attributes else "USER").outside_seconds)
                    if attributes.get(programs.LIFESPAN) != seconds:
                        changed = client | {"attributes": attributes | {programs.LIFESPAN: seconds}}
                        await self._keycloak.call("PUT", f"/clients/{client['id']}", changed)
            if len(clients) < BATCH:
                return
