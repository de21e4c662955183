"""One trail from three sources: this service's changes, what users do at Keycloak, and changes in its console."""

import asyncio
import re
import secrets
import time
from datetime import timedelta

from teapot_identity._audit_entries import (
    EVERYTHING,
    OWN_CHANGES,
    SIGN_INS,
    Filter,
    Names,
    entry_id,
    event_id,
    from_admin_event,
    from_user_event,
    time_of,
)
from teapot_identity._audit_entries import Entry as Entry
from teapot_identity._audit_entries import Outcome as Outcome
from teapot_identity.keycloak import Json, Keycloak
from teapot_runtime.problems import Problem
from teapot_service.database import Database, Document, readable

VERSION = 1
KEPT = timedelta(days=90)  # as Keycloak's events, in realm/identity.yaml
SLACK = 100  # read beyond a page, for hidden entries and for those in the cursor's own millisecond
MAX_BATCHES = 10  # that a filter reads for one page


class Audit:
    def __init__(self, database: Database, keycloak: Keycloak, own_client: str) -> None:
        self._database = database
        self._keycloak = keycloak
        self._own_client = own_client

    async def begin(self, actor: str, action: str, target: str | None, detail: str, values: Json | None = None) -> str:
        """Written before the change, so that none is made without a trace."""
        id = entry_id(time.time_ns() // 1_000_000, secrets.token_hex(8))
        fields = {"action": action, "actor": actor, "target": target, "outcome": "unknown", "detail": detail}
        await self._database["audit"].insert_one({"_id": id, "version": VERSION, **fields, "values": values or {}})
        return id

    async def end(self, entry_id: str, outcome: Outcome, detail: str, reason: str | None = None) -> None:
        ending = {"outcome": outcome, "detail": detail, "reason": reason}
        await self._database["audit"].update_one({"_id": entry_id}, {"$set": ending})

    async def tidy(self) -> None:
        oldest = int((time.time() - KEPT.total_seconds()) * 1000)
        await self._database["audit"].delete_many({"_id": {"$lt": entry_id(oldest, "")}})

    async def page(self, before: str, limit: int, wanted: Filter = EVERYTHING) -> tuple[list[Entry], str | None]:
        """Entries older than the id `before`, newest first, and the id to go on from."""
        if before and not re.fullmatch(r"[0-9]{13}-[\w-]*", before):
            raise Problem(422, "invalid_cursor", "query.cursor: Take it unchanged from `next` of the page before.")
        shown: list[Entry] = []
        names = Names(self._keycloak)
        following: str | None = before or "9999999999999-"
        for _ in range(MAX_BATCHES):
            if following is None or len(shown) >= limit:
                break
            entries, following = await self._batch(following, limit + SLACK)
            if wanted == EVERYTHING:
                del entries[limit + 1 :]  # spares their names
            await names.fill_in(entries)
            shown += filter(wanted.matches, entries)
        return (shown[:limit], shown[limit - 1].id) if len(shown) > limit else (shown, following)

    async def _batch(self, before: str, size: int) -> tuple[list[Entry], str | None]:
        """All entries from `before` back to the id that is returned, or to the first one."""
        window = {"dateTo": int(before[:13]), "max": size}
        changes, by_users, in_keycloak, (own_client,) = await asyncio.gather(
            self._changes(before, size),
            self._keycloak.get("/events", type=SIGN_INS + OWN_CHANGES, **window),
            self._keycloak.get("/admin-events", **window),
            self._keycloak.get("/clients", clientId=self._own_client),
        )
        sources = [
            list(map(_change, changes)),
            list(map(from_user_event, by_users)),
            list(map(from_admin_event, in_keycloak)),
        ]
        # What this service did in Keycloak is in its own entries, under the administrator's name.
        hidden = {event_id(event) for event in in_keycloak if event["authDetails"].get("clientId") == own_client["id"]}
        hidden |= {entry.id for entry in sources[1] if (entry.target, entry.outcome) == (self._own_client, "success")}

        # A source that filled its batch may have more, so nothing from its oldest millisecond or before is certain yet.
        horizon = max(
            (min(entry.id for entry in source)[:13] + "~" for source in sources if len(source) == size), default=""
        )
        if horizon > before:  # a whole batch within one millisecond: step over the rest rather than loop
            horizon = before[:13] + "-"
        entries = [entry for source in sources for entry in source if horizon < entry.id < before]
        shown = sorted((entry for entry in entries if entry.id not in hidden), key=lambda entry: entry.id, reverse=True)
        if not horizon:
            return shown, None
        return shown, entry_id(int(horizon[:13]) + (1 if horizon.endswith("~") else 0), "")

    async def _changes(self, before: str, size: int) -> list[Document]:
        return await self._database["audit"].find({"_id": {"$lt": before}}).sort("_id", -1).limit(size).to_list()


def _change(document: Document) -> Entry:
    return Entry(id=document["_id"], time=time_of(document["_id"]), kind="change", **readable(document, VERSION))
