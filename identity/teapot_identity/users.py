"""Users live in Keycloak alone, with role and state as attributes. So each change is one write, made whole or not."""

import asyncio
import re
from collections.abc import AsyncIterator
from contextlib import suppress

import httpx

from teapot_identity import password_rules
from teapot_identity._audit_entries import MAX_LOOKUPS
from teapot_identity.fields import State, duplicate, invalid
from teapot_identity.keycloak import Json, Keycloak
from teapot_identity.revocation import next_second
from teapot_identity.user_bodies import NOT_AN_ADDRESS, SERVICE_ACCOUNT, NewPassword, NewUser, User
from teapot_runtime.problems import Problem

BATCH = 200
MAX_SCANNED = 2000

_ID = re.compile(r"[\w-][\w:.@-]{0,254}", re.ASCII)  # it becomes part of a path at Keycloak
_SET_UP_TOTP = "CONFIGURE_TOTP"
_REFUSALS = (400, 409)
_BLOCKS = "/attack-detection/brute-force/users"
_IN_WORDS = {  # Keycloak's user profile answers with the keys of its messages
    "error-invalid-email": NOT_AN_ADDRESS,
    "invalidEmailMessage": NOT_AN_ADDRESS,
    "error-user-attribute-required": "Fill this in.",
    "error-invalid-length": "This is too short or too long.",
    "error-invalid-length-too-long": "This is too long.",
    "error-person-name-invalid-character": "Leave out the special characters.",
    "error-username-invalid-character": "Leave out the special characters.",
}


class Users:
    def __init__(self, keycloak: Keycloak) -> None:
        self._keycloak = keycloak

    async def find(self, user_id: str) -> User | None:
        stored = await self._stored(user_id)
        return _as_user(stored) if stored else None

    async def get(self, user_id: str) -> User:
        if user := await self.find(user_id):
            return user
        raise Problem(404, "user_not_found", "There is no such user.")

    async def described(self, user: User) -> User:
        """With `blocked`, which takes a call of its own that the token exchange does without."""
        if user.type == "USER" and user.state is State.ACTIVE:
            user.blocked = (await self._keycloak.get(f"{_BLOCKS}/{user.id}"))["disabled"]
        return user

    async def as_stored(self, user: User) -> User:
        """After a write, since Keycloak changes an address to lower case. The write stands even if this read fails."""
        with suppress(Problem):
            return await self.described(await self.get(user.id))
        return user

    async def page(self, search: str, first: int, limit: int, *, with_expired: bool) -> tuple[list[User], int | None]:
        """Users in the order of their names, and where the next page begins. A search puts machine clients first."""
        users: list[User] = []
        words = search.lower().split()
        position, more = first, False
        async for stored in self._candidates(words, first):
            user = _as_user(stored)
            # Matched here, as text: to Keycloak, `%` and `*` match anything.
            found = any(
                " ".join(words) in " ".join(text.lower().split())
                for text in (user.username, user.name, user.email or "")
            )
            if found and _is_ours(stored) and (with_expired or user.state is not State.EXPIRED):
                if more := len(users) == limit:
                    break
                users.append(user)
            position += 1
        more = more or position - first >= MAX_SCANNED
        for start in range(0, len(users), MAX_LOOKUPS):
            await asyncio.gather(*map(self.described, users[start : start + MAX_LOOKUPS]))
        return users, position if more else None

    async def _candidates(self, words: list[str], first: int) -> AsyncIterator[Json]:
        query = {"exact": "false"}  # With `exact`, Keycloak lists service accounts too.
        if words:  # Its `search` looks at names and address, but leaves service accounts out.
            programs = [stored async for stored in self._scan(0, q="teapot_type:APP", **query)]
            for stored in programs[first:]:
                yield stored
            first, query = max(0, first - len(programs)), {"search": f"*{max(words, key=len)}*"}
        async for stored in self._scan(first, **query):
            yield stored

    async def with_role(self, role: str) -> AsyncIterator[User]:
        async for stored in self._scan(0, q=f"teapot_role:{role}"):
            if _is_ours(stored) and _attribute(stored, "teapot_role") == role:
                yield _as_user(stored)

    async def create_person(self, new: NewUser) -> User:
        person = _new(new) | {"credentials": [{"type": "password", "value": new.password, "temporary": False}]}
        await self._free_address(new.email)
        reply = await self._keycloak.call("POST", "/users", person, expect=_REFUSALS)
        await self._raise_password_refusal(reply, new.password or "")
        return _as_user(person | {"id": reply.headers["Location"].rpartition("/")[2]})

    async def create_program(self, new: NewUser, client: Json) -> User:
        # An import makes the client and its account in one transaction.
        account = _new(new) | {"serviceAccountClientId": client["clientId"]}
        both = {"ifResourceExists": "FAIL", "clients": [client], "users": [account]}
        reply = await self._keycloak.call("POST", "/partialImport", both, expect=_REFUSALS)
        _raise_refusal(reply, otherwise="username")
        (made,) = (result for result in reply.json()["results"] if result["resourceType"] == "USER")
        return _as_user(account | {"id": made["id"]})

    async def save(self, before: User, after: User) -> None:
        # Keycloak drops the attributes and names that an update leaves out, so all are sent back.
        stored = await self._stored(before.id) or {}
        update = {key: stored.get(key) for key in ("username", "email", "firstName", "lastName")}
        update["attributes"] = stored.get("attributes", {}) | {
            "teapot_role": [after.role] if after.role else [],
            "teapot_state": [after.state],
            "teapot_totp": ["required"] if after.totp_required else [],
            "teapot_stamp": [after.stamp] if after.stamp else [],
        }
        if after.state is not before.state:
            update["enabled"] = after.state is State.ACTIVE
        if after.name != before.name:
            update |= {"firstName": after.name, "lastName": ""}
        if after.email != before.email:
            await self._free_address(after.email)
            update |= {"email": after.email or "", "emailVerified": False}
        if after.totp_required or before.totp_required:
            actions = [action for action in stored.get("requiredActions", []) if action != _SET_UP_TOTP]
            must_set_up = after.totp_required and not after.totp_configured
            update["requiredActions"] = [*actions, _SET_UP_TOTP] if must_set_up else actions
        reply = await self._keycloak.call("PUT", f"/users/{before.id}", update, expect=_REFUSALS)
        _raise_refusal(reply, otherwise="name")

    async def set_password(self, user: User, new: NewPassword) -> None:
        credential = {"type": "password", "value": new.password, "temporary": new.temporary}
        reply = await self._keycloak.call("PUT", f"/users/{user.id}/reset-password", credential, expect=_REFUSALS)
        await self._raise_password_refusal(reply, new.password)

    async def unblock(self, user: User) -> None:
        await self._keycloak.call("DELETE", f"{_BLOCKS}/{user.id}")

    async def ask_for_totp(self, user: User) -> None:
        """For someone who must use TOTP and has deleted their device: Keycloak sets it up at the next sign-in."""
        stored = await self._stored(user.id)
        if stored and not stored.get("totp") and _SET_UP_TOTP not in (actions := stored.get("requiredActions", [])):
            await self.revoke(user)  # first, or a stolen session could enrol a device without the password
            # Nothing else is sent, so an administrator's change of this moment stays.
            await self._keycloak.call("PUT", f"/users/{user.id}", {"requiredActions": [*actions, _SET_UP_TOTP]})
            await next_second()

    async def forget_totp(self, user: User) -> None:
        if user.totp_required:  # first, so that no moment has neither a second factor nor the duty to set one up
            await self.save(user, user.model_copy(update={"totp_configured": False}))
        for credential in await self._keycloak.get(f"/users/{user.id}/credentials"):
            if credential["type"] == "otp":
                await self._keycloak.call("DELETE", f"/users/{user.id}/credentials/{credential['id']}", expect=[404])

    async def revoke(self, user: User) -> None:
        """Ends the user's logins, and sets the time before which no token of theirs counts."""
        await self._keycloak.call("POST", f"/users/{user.id}/logout")

    async def end_login(self, session_id: str) -> None:
        if _ID.fullmatch(session_id):
            await self._keycloak.call("DELETE", f"/sessions/{session_id}", expect=[404])

    async def _free_address(self, email: str | None) -> None:
        """Users that a release up to 0.2 deleted still hold their addresses."""
        for stored in await self._keycloak.get("/users", email=email, exact="true") if email else ():
            if (holder := _as_user(stored)).state is State.EXPIRED:
                await self.save(holder, holder.model_copy(update={"email": None}))

    async def _raise_password_refusal(self, reply: httpx.Response, password: str) -> None:
        try:
            _raise_refusal(reply, otherwise="password")
        except Problem as refusal:
            if refusal.errors[0][0] == "password" and (
                why := password_rules.why_refused(await password_rules.read(self._keycloak), password)
            ):
                raise invalid("password", why) from None
            raise

    async def _stored(self, user_id: str) -> Json | None:
        if not _ID.fullmatch(user_id):
            return None
        reply = await self._keycloak.call("GET", f"/users/{user_id}", expect=[404])
        stored = reply.json() if reply.is_success else None
        # `/users/count` and `/users/profile` answer too, with something else.
        return stored if isinstance(stored, dict) and stored.get("id") == user_id and _is_ours(stored) else None

    async def _scan(self, first: int, **query: str) -> AsyncIterator[Json]:
        for start in range(first, first + MAX_SCANNED, BATCH):
            batch = await self._keycloak.get("/users", first=start, max=BATCH, **query)
            for stored in batch:
                yield stored
            if len(batch) < BATCH:
                return


def _new(new: NewUser) -> Json:
    return {
        "username": new.username,
        "firstName": new.name,
        "email": new.email,
        "enabled": True,
        "requiredActions": [_SET_UP_TOTP] if new.totp_required else [],
        "attributes": {
            "teapot_type": [new.type],
            "teapot_role": [new.role],
            "teapot_totp": ["required"] if new.totp_required else [],
        },
    }


def _is_ours(stored: Json) -> bool:
    """The service accounts of other clients, this service's own among them, are not for administrators to change."""
    return not stored["username"].startswith(SERVICE_ACCOUNT)


def _attribute(stored: Json, name: str) -> str | None:
    return next(iter(stored.get("attributes", {}).get(name, [])), None)


def _state(stored: Json) -> State:
    if _attribute(stored, "teapot_state") == State.EXPIRED:
        return State.EXPIRED
    return State.ACTIVE if stored["enabled"] else State.LOCKED


def _as_user(stored: Json) -> User:
    return User(
        id=stored["id"],
        type="APP" if _attribute(stored, "teapot_type") == "APP" else "USER",
        username=stored["username"],
        name=" ".join(filter(None, (stored.get("firstName"), stored.get("lastName")))) or stored["username"],
        email=stored.get("email"),
        role=_attribute(stored, "teapot_role"),
        state=_state(stored),
        totp_required=_attribute(stored, "teapot_totp") == "required",
        totp_configured=stored.get("totp", False),
        revoked_at=stored.get("notBefore", 0),
        stamp=_attribute(stored, "teapot_stamp"),
    )


def _raise_refusal(reply: httpx.Response, *, otherwise: str) -> None:
    """Turn Keycloak's 400 or 409 into ours, naming the field. `otherwise` is the field where Keycloak names none."""
    if reply.is_success:
        return
    cause = reply.json()
    cause = cause.get("errors", [cause])[0]
    message = cause.get("error_description") or cause.get("errorMessage") or cause.get("error", "")
    if reply.status_code == 409:
        raise duplicate("email" if "email" in message.lower() else "username")
    field = {"firstName": "name", "lastName": "name"}.get(cause.get("field"), cause.get("field", otherwise))
    if field == "password" and ("regex" in message.lower() or "policy" in message.lower()):
        message = "It does not meet the password rules."
    raise invalid(field, _IN_WORDS.get(message, message[:200]))
