"""The routes under /api/identity, and what each needs."""

import re
from typing import Annotated
from urllib.parse import urlencode

from fastapi import APIRouter, Depends, Path, Query, Request, Security
from pydantic import BaseModel

from teapot_guard import MissingToken
from teapot_identity import password_rules, programs
from teapot_identity._audit_entries import EVERYTHING, Filter, Kind
from teapot_identity.administration import Administration
from teapot_identity.audit import Audit, Entry, Outcome
from teapot_identity.keys import KeyView
from teapot_identity.lifetimes import TokenLifetimes
from teapot_identity.password_rules import PasswordRules
from teapot_identity.permissions import Catalogue
from teapot_identity.programs import ClientKey
from teapot_identity.roles import NewRole, Role, RoleChange, as_role
from teapot_identity.user_bodies import NewKey, NewPassword, NewUser, User, UserChange
from teapot_runtime.problems import Problem
from teapot_runtime.token_exchange.announce import Announcement
from teapot_service._conditional import UNCONDITIONAL, Conditional
from teapot_service.access import SIGNED_IN, Need, Service
from teapot_service.access.scopes import Scopes
from teapot_service.bodies import IS_TEXT
from teapot_service.dependencies import app_state
from teapot_service.openapi import errors
from teapot_service.paging import DEFAULT_LIMIT, Cursor, Limit, Page, from_cursor, to_cursor
from teapot_service.routes import Admitted, Routes

BASE = "/api/identity"
# No EDIT is offered: whoever may edit a role or a user can give themselves everything.
READ = Need(permission="ADMINISTRATION:READ")
FULL = Need(permission="ADMINISTRATION:FULL")

SERVICE = Service(
    "identity", "1", BASE, ("ADMINISTRATION:READ", "ADMINISTRATION:FULL"), scopes=Scopes("tea_read", "tea_write")
)

_KEPT_PARAMETERS = ("search", "expired", "limit", "actor", "action", "kind", "outcome")

_others = APIRouter()
_users = APIRouter(tags=["users"], responses=errors(409))
_roles = APIRouter(tags=["roles"], responses=errors(409))
_settings = APIRouter(tags=["settings"])

AdminDep = Annotated[Administration, Depends(app_state("admin"))]
CatalogueDep = Annotated[Catalogue, Depends(app_state("catalogue"))]
AuditDep = Annotated[Audit, Depends(app_state("audit"))]


async def _subject(visit: Admitted) -> str:
    if visit.caller is None:
        raise MissingToken
    return visit.caller.subject


By = Annotated[str, Depends(_subject)]
Identifier = Annotated[str, Path(max_length=64), IS_TEXT]
WithExpired = Annotated[bool, Query(description="List deleted ones too.")]


async def _filter(
    search: Annotated[str, Query(max_length=100, description="Text in actor, target, action or detail.")] = "",
    actor: Annotated[str, Query(max_length=255, description="The whole name.")] = "",
    action: Annotated[str, Query(max_length=100, description="Its beginning, such as `user.`.")] = "",
    kind: Kind | None = None,
    outcome: Outcome | None = None,
) -> Filter:
    return Filter(search, actor, action, kind, outcome)


class OwnRights(BaseModel):
    role: str | None
    permissions: list[str]


@_others.get("/me", dependencies=[Security(SIGNED_IN)], tags=["users"])
async def read_own_rights(by: By, admin: AdminDep) -> OwnRights:
    """For any user, so that a page can show what they may do."""
    role = (await admin.users.get(by)).role
    return OwnRights(role=role, permissions=await admin.roles.granted(role))


@_others.get("/audit", dependencies=[Security(READ)], tags=["audit"])
async def read_audit(
    audit: AuditDep,
    request: Request,
    limit: Limit = DEFAULT_LIMIT,
    cursor: Cursor = None,
    wanted: Annotated[Filter, Depends(_filter)] = EVERYTHING,
) -> Page[Entry]:
    """Sign-ins and changes, newest first. With a filter, a page can be short and still have a next one."""
    entries, last = await audit.page(from_cursor(cursor), limit, wanted)
    return Page(items=entries, next=_next(request, last))


@_users.get("/users", dependencies=[Security(READ)])
async def list_users(
    admin: AdminDep,
    request: Request,
    search: Annotated[
        str, Query(max_length=100, description="Part of the user name, full name or address."), IS_TEXT
    ] = "",
    expired: WithExpired = False,
    limit: Limit = DEFAULT_LIMIT,
    cursor: Cursor = None,
) -> Page[User]:
    first = from_cursor(cursor) or "0"
    if not re.fullmatch(r"[0-9]{1,9}", first):
        raise Problem(422, "invalid_cursor", "query.cursor: It belongs to another list.")
    users, following = await admin.users.page(search, int(first), limit, with_expired=expired)
    return Page(items=users, next=_next(request, str(following) if following else None))


@_users.post("/users", dependencies=[Security(FULL)], status_code=201)
async def create_user(by: By, admin: AdminDep, new: NewUser, conditions: Conditional = UNCONDITIONAL) -> User:
    user = await admin.create_user(by, new)
    conditions.answer(user.tag)
    return user


@_users.get("/users/{user_id}", dependencies=[Security(READ)])
async def read_user(admin: AdminDep, user_id: str, conditions: Conditional = UNCONDITIONAL) -> User:
    user = await admin.users.get(user_id)
    conditions.show(user.tag)
    return await admin.users.described(user)


@_users.patch("/users/{user_id}", dependencies=[Security(FULL)])
async def change_user(
    by: By, admin: AdminDep, user_id: str, change: UserChange, conditions: Conditional = UNCONDITIONAL
) -> User:
    """No session from before a lock works after it."""
    user = await admin.change_user(by, user_id, change, conditions)
    conditions.answer(user.tag)
    return user


@_users.delete("/users/{user_id}", dependencies=[Security(FULL)], status_code=204)
async def delete_user(by: By, admin: AdminDep, user_id: str, conditions: Conditional = UNCONDITIONAL) -> None:
    """The user becomes EXPIRED, for good. Their address is free for another user."""
    await admin.delete_user(by, user_id, conditions)


@_users.put("/users/{user_id}/password", dependencies=[Security(FULL)], status_code=204)
async def set_password(
    by: By, admin: AdminDep, user_id: str, new: NewPassword, conditions: Conditional = UNCONDITIONAL
) -> None:
    """Ends the user's sessions."""
    await admin.set_password(by, user_id, new, conditions)


@_users.get("/users/{user_id}/public-key", dependencies=[Security(READ)])
async def read_key(admin: AdminDep, user_id: str, conditions: Conditional = UNCONDITIONAL) -> ClientKey:
    return await programs.read_key(admin.keycloak, (await admin.users.get(user_id)).username, conditions)


@_users.put("/users/{user_id}/public-key", dependencies=[Security(FULL)], status_code=204)
async def set_key(by: By, admin: AdminDep, user_id: str, new: NewKey, conditions: Conditional = UNCONDITIONAL) -> None:
    """The program's old key no longer signs in. Its tokens last until they expire or are revoked."""
    await admin.set_key(by, user_id, new, conditions)


@_users.delete("/users/{user_id}/totp", dependencies=[Security(FULL)], status_code=204)
async def forget_totp(by: By, admin: AdminDep, user_id: str, conditions: Conditional = UNCONDITIONAL) -> None:
    """For a lost phone. Ends the user's sessions. If TOTP is required, they set it up anew at the next sign-in."""
    await admin.forget_totp(by, user_id, conditions)


@_users.delete("/users/{user_id}/block", dependencies=[Security(FULL)], status_code=204)
async def unblock_user(by: By, admin: AdminDep, user_id: str, conditions: Conditional = UNCONDITIONAL) -> None:
    """Forgets the wrong passwords, so that the user can sign in at once."""
    await admin.unblock_user(by, user_id, conditions)


@_users.post("/users/{user_id}/revocation", dependencies=[Security(FULL)], status_code=204)
async def revoke_user(by: By, admin: AdminDep, user_id: str, conditions: Conditional = UNCONDITIONAL) -> None:
    await admin.revoke_user(by, user_id, conditions)


@_roles.get("/permissions", dependencies=[Security(READ)])
async def list_permissions(catalogue: CatalogueDep) -> Page[Announcement]:
    """What each service has announced."""
    return Page(items=await catalogue.services(), next=None)


@_roles.get("/roles", dependencies=[Security(READ)])
async def list_roles(
    admin: AdminDep, request: Request, expired: WithExpired = False, limit: Limit = DEFAULT_LIMIT, cursor: Cursor = None
) -> Page[Role]:
    roles = list(map(as_role, await admin.roles.page(from_cursor(cursor), limit + 1, with_expired=expired)))
    return Page(items=roles[:limit], next=_next(request, roles[limit - 1].identifier if roles[limit:] else None))


@_roles.post("/roles", dependencies=[Security(FULL)], status_code=201)
async def create_role(by: By, admin: AdminDep, new: NewRole, conditions: Conditional = UNCONDITIONAL) -> Role:
    role = await admin.create_role(by, new)
    conditions.answer(role.tag)
    return role


@_roles.get("/roles/{identifier}", dependencies=[Security(READ)])
async def read_role(admin: AdminDep, identifier: Identifier, conditions: Conditional = UNCONDITIONAL) -> Role:
    role = await admin.roles.get(identifier)
    conditions.show(role.tag)
    return role


@_roles.patch("/roles/{identifier}", dependencies=[Security(FULL)])
async def change_role(
    by: By, admin: AdminDep, identifier: Identifier, change: RoleChange, conditions: Conditional = UNCONDITIONAL
) -> Role:
    return await admin.change_role(by, identifier, change, conditions)


@_roles.delete("/roles/{identifier}", dependencies=[Security(FULL)], status_code=204)
async def delete_role(by: By, admin: AdminDep, identifier: Identifier, conditions: Conditional = UNCONDITIONAL) -> None:
    """The role becomes EXPIRED, for good, and grants its users nothing."""
    await admin.delete_role(by, identifier, conditions)


@_settings.get("/password-rules", dependencies=[Security(READ)])
async def read_password_rules(admin: AdminDep, conditions: Conditional = UNCONDITIONAL) -> PasswordRules:
    return await password_rules.read(admin.keycloak, conditions)


@_settings.put("/password-rules", dependencies=[Security(FULL)])
async def set_password_rules(
    by: By, admin: AdminDep, rules: PasswordRules, conditions: Conditional = UNCONDITIONAL
) -> PasswordRules:
    await admin.set_password_rules(by, rules, conditions)
    return rules


@_settings.get("/token-lifetimes", dependencies=[Security(READ)])
async def read_lifetimes(admin: AdminDep, conditions: Conditional = UNCONDITIONAL) -> TokenLifetimes:
    return await admin.lifetimes.read(conditions)


@_settings.put("/token-lifetimes", dependencies=[Security(FULL)])
async def set_lifetimes(
    by: By, admin: AdminDep, lifetimes: TokenLifetimes, conditions: Conditional = UNCONDITIONAL
) -> TokenLifetimes:
    await admin.set_lifetimes(by, lifetimes, conditions)
    return lifetimes


@_settings.get("/keys", dependencies=[Security(READ)])
async def list_keys(admin: AdminDep) -> Page[KeyView]:
    return Page(items=await admin.keys.views(), next=None)


@_settings.post("/keys", dependencies=[Security(FULL)], status_code=201, responses=errors(409))
async def rotate_keys(by: By, admin: AdminDep) -> KeyView:
    return await admin.rotate_keys(by)


@_settings.post("/revocation", dependencies=[Security(FULL)], status_code=204)
async def revoke_everything(by: By, admin: AdminDep) -> None:
    """No token from a sign-in before now is exchanged again, the caller's included."""
    await admin.revoke_everything(by)


def _next(request: Request, key: str | None) -> str | None:
    """Relative, so that it holds behind the gateway. It keeps the list's filters."""
    if key is None:
        return None
    kept = {name: value for name, value in request.query_params.items() if name in _KEPT_PARAMETERS}
    return f"{request.scope['path']}?{urlencode(kept | {'cursor': to_cursor(key)})}"


def add(routes: Routes, admin: Administration, catalogue: Catalogue, audit: Audit) -> None:
    state = routes.app.state
    state.admin, state.catalogue, state.audit = admin, catalogue, audit
    for each in (_users, _roles, _settings, _others):
        routes.include(each, prefix=BASE)
