"""What administrators can change, and the rules that span users and roles."""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from pydantic import BaseModel

from teapot_identity import password_rules, programs
from teapot_identity.changes import Changes
from teapot_identity.fields import State, expired, invalid
from teapot_identity.keycloak import Json, Keycloak
from teapot_identity.keys import Keys, KeyView
from teapot_identity.lifetimes import Lifetimes, TokenLifetimes
from teapot_identity.password_rules import PasswordRules
from teapot_identity.permissions import ADMINISTER
from teapot_identity.revocation import Revocation, next_second
from teapot_identity.roles import NewRole, Role, RoleChange, Roles
from teapot_identity.user_bodies import NewKey, NewPassword, NewUser, User, UserChange
from teapot_identity.users import Users
from teapot_runtime.problems import Problem
from teapot_runtime.token_exchange.change_feed import EVERYONE
from teapot_service._conditional import UNCONDITIONAL, Conditions, new_stamp
from teapot_service.access.internal_token import MissingPermission


@dataclass(frozen=True)
class Administration:
    """Each method takes `by`, the id of the administrator who acts."""

    keycloak: Keycloak
    users: Users
    roles: Roles
    lifetimes: Lifetimes
    revocation: Revocation
    keys: Keys
    changes: Changes
    audience: str  # of external tokens

    async def create_user(self, by: str, new: NewUser) -> User:
        async with self._change(by, "user.create", new.username, _values(new) | {"type": new.type}):
            await self.roles.check_assignable(new.role)
            if new.public_key is None or new.type == "USER":
                return await self.users.as_stored(await self.users.create_person(new))
            seconds = (await self.lifetimes.read()).APP.outside_seconds
            client = programs.client_for(new.username, new.public_key, audience=self.audience, token_seconds=seconds)
            return await self.users.as_stored(await self.users.create_program(new, client))

    async def change_user(
        self, by: str, user_id: str, change: UserChange, conditions: Conditions = UNCONDITIONAL
    ) -> User:
        async with self._user_change(by, "user.change", user_id, conditions, _values(change)) as before:
            after = User(**vars(before) | change.model_dump(exclude_unset=True) | {"stamp": new_stamp()})
            if after.role != before.role:
                await self.roles.check_assignable(change.role)
            if after.totp_required and after.type == "APP":
                raise invalid("totp_required", "A program has no second factor.")
            # The lock has refused the sessions so far. Ending them only now lets it tell their holder the reason.
            if unlocking := before.state is State.LOCKED and after.state is State.ACTIVE:
                await self.users.revoke(before)
            await self._save_user(before, after)
            after = await self.users.as_stored(after)
        if unlocking:
            await next_second()
        return after

    async def delete_user(self, by: str, user_id: str, conditions: Conditions = UNCONDITIONAL) -> None:
        async with self._user_change(by, "user.delete", user_id, conditions) as user:
            await self._save_user(user, user.model_copy(update={"state": State.EXPIRED, "email": None}))

    async def set_password(
        self, by: str, user_id: str, new: NewPassword, conditions: Conditions = UNCONDITIONAL
    ) -> None:
        async with self._ending_sessions(by, "user.set-password", user_id, conditions, _values(new)) as user:
            if user.type == "APP":
                raise invalid("password", "A program signs in with its key.")
            await self.users.set_password(user, new)

    async def set_key(self, by: str, user_id: str, new: NewKey, conditions: Conditions = UNCONDITIONAL) -> None:
        async with self._user_change(by, "user.set-key", user_id, UNCONDITIONAL) as user:  # The key has its own tag.
            await programs.replace_key(self.keycloak, user.username, new.public_key, conditions)

    async def forget_totp(self, by: str, user_id: str, conditions: Conditions = UNCONDITIONAL) -> None:
        async with self._ending_sessions(by, "user.forget-totp", user_id, conditions) as user:
            await self.users.forget_totp(user)

    async def unblock_user(self, by: str, user_id: str, conditions: Conditions = UNCONDITIONAL) -> None:
        async with self._user_change(by, "user.unblock", user_id, conditions) as user:
            await self.users.unblock(user)

    async def revoke_user(self, by: str, user_id: str, conditions: Conditions = UNCONDITIONAL) -> None:
        async with self._ending_sessions(by, "user.revoke", user_id, conditions):
            pass

    async def create_role(self, by: str, new: NewRole) -> Role:
        async with self._change(by, "role.create", new.identifier, _values(new)):
            return await self.roles.create(new)

    async def change_role(
        self, by: str, identifier: str, change: RoleChange, conditions: Conditions = UNCONDITIONAL
    ) -> Role:
        async with self._change(by, "role.change", identifier, _values(change), EVERYONE):
            before = await self.roles.get(identifier)
            after = await self.roles.changed(before, change)
            await self._save_role(before, after, conditions)
            return after

    async def delete_role(self, by: str, identifier: str, conditions: Conditions = UNCONDITIONAL) -> None:
        async with self._change(by, "role.delete", identifier, affects=EVERYONE):
            role = await self.roles.get(identifier)
            await self._save_role(role, role.model_copy(update={"state": State.EXPIRED}), conditions)

    async def set_password_rules(self, by: str, rules: PasswordRules, conditions: Conditions = UNCONDITIONAL) -> None:
        async with self._change(by, "password-rules.set", None, _values(rules)):
            await password_rules.write(self.keycloak, rules, conditions)

    async def set_lifetimes(self, by: str, lifetimes: TokenLifetimes, conditions: Conditions = UNCONDITIONAL) -> None:
        async with self._change(by, "token-lifetimes.set", None, _values(lifetimes), EVERYONE):
            await self.lifetimes.write(lifetimes, conditions)

    async def rotate_keys(self, by: str) -> KeyView:
        async with self._change(by, "keys.rotate", None):
            return await self.keys.rotate()

    async def revoke_everything(self, by: str) -> None:
        async with self._change(by, "everything.revoke", None, affects=EVERYONE):
            await self.revocation.revoke_everything()
        await next_second()

    @asynccontextmanager
    async def _change(
        self, by: str, action: str, target: str | None, values: Json | None = None, affects: str | None = None
    ) -> AsyncIterator[None]:
        async with (
            self.changes.turn(),
            self.changes.recorded(await self._actor(by), action, target, _summary(values), affects, values),
        ):
            yield

    @asynccontextmanager
    async def _user_change(
        self, by: str, action: str, user_id: str, conditions: Conditions, values: Json | None = None
    ) -> AsyncIterator[User]:
        """Keycloak has no conditional write, so it is the turn that keeps other saves from between check and write."""
        async with self.changes.turn():
            actor, user = await self._actor(by), await self.users.get(user_id)
            async with self.changes.recorded(actor, action, user.username, _summary(values), user.id, values):
                if user.state is State.EXPIRED:
                    raise expired("user")
                conditions.check(user.tag)
                yield user

    @asynccontextmanager
    async def _ending_sessions(
        self, by: str, action: str, user_id: str, conditions: Conditions, values: Json | None = None
    ) -> AsyncIterator[User]:
        """A change of credentials, after which no sign-in that was made with the old ones counts."""
        async with self._user_change(by, action, user_id, conditions, values) as user:
            yield user
            await self.users.revoke(user)
        conditions.answer(user.tag)
        await next_second()

    async def _actor(self, user_id: str) -> str:
        """Their internal token is from before they waited their turn. A dead Keycloak also shows before any write."""
        actor = await self.users.find(user_id)
        if actor is None or not await self._administers(actor):
            raise MissingPermission([ADMINISTER])
        return actor.username

    async def _administers(self, user: User) -> bool:
        return user.state is State.ACTIVE and ADMINISTER in await self.roles.granted(user.role)

    async def _save_user(self, before: User, after: User) -> None:
        if await self._administers(before) and not await self._administers(after):
            await self._require_another_administrator(except_user=before.id)
        await self.users.save(before, after)

    async def _save_role(self, before: Role, after: Role, conditions: Conditions) -> None:
        conditions.check(before.tag)
        if ADMINISTER in before.granted and ADMINISTER not in after.granted:
            await self._require_another_administrator(except_role=before.identifier)
        await self.roles.save(after, conditions)

    async def _require_another_administrator(self, *, except_user: str = "", except_role: str = "") -> None:
        """Only a person counts: with a program as the last one, nobody could sign in to the page."""
        for role in set(await self.roles.administering()) - {except_role}:
            async for user in self.users.with_role(role):
                if user.id != except_user and user.state is State.ACTIVE and user.type == "USER":
                    return
        raise Problem(409, "last_administrator", "This would leave no administrator. Make another one first.")


def _values(body: BaseModel) -> Json:
    """What a request sets, for the audit trail. Not a key either: people paste the private one by mistake."""
    return body.model_dump(mode="json", exclude_unset=True, exclude={"password", "public_key"})


def _summary(values: Json | None) -> str:
    return "; ".join(_in_words(values or {}))[:4000]


def _in_words(values: Json, above: str = "") -> Iterator[str]:
    for name, value in values.items():
        if isinstance(value, dict):
            yield from _in_words(value, f"{above}{name}.")
        elif isinstance(value, bool):
            yield f"{above}{name}: {'yes' if value else 'no'}"
        else:
            text = ", ".join(value) if isinstance(value, list) else "" if value is None else str(value)
            yield f"{above}{name}: {text or 'none'}"
