"""The time of the last "revoke everything". A single user's is kept by Keycloak."""

import asyncio
import time

from teapot_service.database import Database, readable

VERSION = 1

_KEY = {"_id": "revocation"}


class Revocation:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def last(self) -> int:
        """Seconds since 1970."""
        document = await self._database["settings"].find_one(_KEY)
        return int(readable(document, VERSION)["at"]) if document else 0

    async def revoke_everything(self) -> None:
        update = {"$set": {"version": VERSION}, "$max": {"at": int(time.time())}}
        await self._database["settings"].update_one(_KEY, update, upsert=True)


async def next_second() -> None:
    """Tokens are dated in whole seconds, so a revocation takes all of its own. A sign-in after this wait counts."""
    await asyncio.sleep(1.01 - time.time() % 1)
