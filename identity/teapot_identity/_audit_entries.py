"""An entry of the audit trail, and how Keycloak's events become entries."""

import asyncio
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

from pydantic import BaseModel, Field

from teapot_identity.keycloak import Json, Keycloak

SIGN_INS = ["LOGIN", "LOGIN_ERROR", "CLIENT_LOGIN", "CLIENT_LOGIN_ERROR", "IDENTITY_PROVIDER_LOGIN_ERROR"]
# What users change themselves, in Keycloak's forms. realm/identity.yaml turns these on.
OWN_CHANGES = [
    "UPDATE_CREDENTIAL",
    "UPDATE_CREDENTIAL_ERROR",
    "REMOVE_CREDENTIAL",
    "REMOVE_CREDENTIAL_ERROR",
    "UPDATE_PROFILE",
]
MAX_LOOKUPS = 8  # at a time, so that the token exchange keeps some of the connections to Keycloak
ADMINISTRATOR_ELSEWHERE = "(an administrator of Keycloak)"

_OWN_ACTIONS = {
    ("UPDATE_CREDENTIAL", "password"): "user.own-password",
    ("UPDATE_CREDENTIAL", "otp"): "user.own-totp-set-up",
    ("REMOVE_CREDENTIAL", "otp"): "user.own-totp-delete",
    ("UPDATE_PROFILE", None): "user.own-profile",
}
_UUID = "[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
_RESOURCE = re.compile(f"(?:users|clients|client-scopes|groups|roles-by-id)/{_UUID}")

Kind = Literal["sign-in", "change"]
Outcome = Literal["success", "failure", "unknown"]


class Entry(BaseModel):
    id: str  # the time in milliseconds, then a unique part: entries sort by it
    time: datetime
    kind: Kind
    action: str
    actor: str
    target: str | None
    outcome: Outcome
    detail: str
    address: str | None = None
    values: Json = Field({}, description="What was set, or tried. Never a password or a key.")
    reason: str | None = Field(None, description="Why it was refused.")
    actor_id: str | None = Field(None, exclude=True)  # where the event has no name


@dataclass(frozen=True)
class Filter:
    search: str = ""
    actor: str = ""
    action: str = ""
    kind: Kind | None = None
    outcome: Outcome | None = None

    def matches(self, entry: Entry) -> bool:
        text = "\n".join((entry.actor, entry.target or "", entry.action, entry.detail))
        return (
            self.search.strip().lower() in text.lower()
            and self.actor.lower() in ("", entry.actor.lower())
            and entry.action.startswith(self.action)
            and self.kind in (None, entry.kind)
            and self.outcome in (None, entry.outcome)
        )


EVERYTHING = Filter()


def entry_id(milliseconds: int, unique: str) -> str:
    return f"{milliseconds:013}-{unique}"


def event_id(event: Json) -> str:
    return entry_id(event["time"], event["id"])


def time_of(entry_id: str) -> datetime:
    return datetime.fromtimestamp(int(entry_id[:13]) / 1000, UTC)


def from_user_event(event: Json) -> Entry:
    details, kind = event.get("details", {}), event["type"]
    entry = Entry(
        id=event_id(event),
        time=time_of(event_id(event)),
        kind="sign-in",
        action="program.sign-in" if kind.startswith("CLIENT") else "user.sign-in",
        actor=details.get("username") or event.get("userId") or event.get("clientId") or "unknown",
        # `username` is what they typed, which may be their address.
        actor_id=event.get("userId") if "@" in details.get("username", "@") else None,
        target=event.get("clientId"),
        outcome="failure" if kind.endswith("_ERROR") else "success",
        detail=event.get("error") or "",
        reason=event.get("error"),
        address=event.get("ipAddress"),
    )
    if kind in OWN_CHANGES:
        what = kind.removesuffix("_ERROR"), details.get("credential_type")
        entry.kind, entry.action, entry.target = "change", _OWN_ACTIONS.get(what, "user.own-credential"), None
        entry.values = {key.removeprefix("updated_"): new for key, new in details.items() if key.startswith("updated_")}
        entry.detail = entry.detail or "; ".join(f"{key}: {new}" for key, new in entry.values.items())
    elif "identity_provider" in details:
        entry.detail = entry.detail or f"through {details['identity_provider']}"
    return entry


def from_admin_event(event: Json) -> Entry:
    by = event["authDetails"]
    at_home = by.get("realmId") == event.get("realmId")  # This service cannot read the users of the master realm.
    return Entry(
        id=event_id(event),
        time=time_of(event_id(event)),
        kind="change",
        action=f"keycloak.{event.get('resourceType', 'realm')}.{event['operationType']}".lower(),
        actor=by.get("userId", "unknown") if at_home else ADMINISTRATOR_ELSEWHERE,
        actor_id=by.get("userId") if at_home else None,
        target=event.get("resourcePath"),
        outcome="failure" if event.get("error") else "success",
        detail="Made in Keycloak itself",
        values={"administrator_id": by.get("userId"), "path": event.get("resourcePath")},
        reason=event.get("error"),
        address=by.get("ipAddress"),
    )


class Names:
    """Puts names in the place of Keycloak's ids, for one request. What Keycloak no longer has keeps its id."""

    def __init__(self, keycloak: Keycloak) -> None:
        self._keycloak = keycloak
        self._known: dict[str, str] = {}
        self._lookups = asyncio.Semaphore(MAX_LOOKUPS)

    async def fill_in(self, entries: Sequence[Entry]) -> None:
        actors = [(entry, f"users/{entry.actor_id}") for entry in entries if entry.actor_id]
        targets = [entry for entry in entries if entry.action.startswith("keycloak.") and entry.target]
        paths = {path for _, path in actors if _RESOURCE.fullmatch(path)}
        paths |= {path for entry in targets for path in _RESOURCE.findall(entry.target or "")}
        await asyncio.gather(*map(self._look_up, paths - self._known.keys()))
        for entry, path in actors:
            entry.actor = self._known.get(path) or entry.actor
        for entry in targets:
            entry.target = _RESOURCE.sub(self._named, entry.target or "")

    def _named(self, path: re.Match[str]) -> str:
        kind, _, id = path[0].partition("/")
        return f"{kind}/{self._known[path[0]] or id}"

    async def _look_up(self, path: str) -> None:
        async with self._lookups:
            reply = await self._keycloak.call("GET", f"/{path}", expect=(403, 404))
        found = reply.json() if reply.is_success else {}
        self._known[path] = found.get("username") or found.get("clientId") or found.get("name") or ""
