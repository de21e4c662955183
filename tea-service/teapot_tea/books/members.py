"""A group's people and their roles."""

from itertools import compress
from typing import Annotated
from urllib.parse import quote

from fastapi import APIRouter, Query, Security
from pydantic import Field

from teapot_runtime.problems import not_found
from teapot_service import links
from teapot_service._conditional import UNCONDITIONAL, Conditional, Conditions, ETag, new_stamp
from teapot_service.access import Step, Visit
from teapot_service.bodies import Body
from teapot_service.openapi import errors
from teapot_service.paging import Cursor, Page, from_cursor, page_of
from teapot_service.routes import Admitted
from teapot_tea.books._views import readable_among
from teapot_tea.books.dependencies import GroupsDep, KindDep
from teapot_tea.books.model import Group, Identifier, Kind, Member, Role
from teapot_tea.books.standing import BY_POLICY, NO_ROLE, RoleSource, Standing, caller_of, look_up, permitted
from teapot_tea.books.store import Groups, attempts

MAX_PAGE = 50  # Each member has a Link header, and proxies take about a hundred headers.

router = APIRouter()  # Included once for each kind of group.


class NewRole(Body):
    role: Role


class MemberView(Member):
    assignable: list[Role] = Field(description="The roles that the caller may give this member.")
    remaining: list[RoleSource] | None = Field(
        None, description="The access that they keep if they are removed. Null if the caller may not remove them."
    )
    etag: ETag = ""
    stamp: str | None = Field(None, exclude=True)


@router.get("/{id}/members", dependencies=[Security(BY_POLICY)], response_model=Page[MemberView])
async def list_members(
    visit: Admitted,
    store: GroupsDep,
    kind: KindDep,
    id: Identifier,
    cursor: Cursor = None,
    limit: Annotated[int, Query(ge=1, le=MAX_PAGE)] = MAX_PAGE,
) -> object:
    after = from_cursor(cursor)
    standing = await permitted(visit, store, kind, id)
    rest = sorted((one for one in standing.group.members if one.subject > after), key=lambda one: one.subject)
    views = await _describe(visit, store, standing, kind, rest[:limit])
    keys = [{"_id": member.subject} for member in rest[: limit + 1]]
    return page_of(visit.request, keys, limit, lambda key: views[key["_id"]])


async def _change(
    visit: Visit, store: Groups, kind: Kind, id: str, subject: str, role: Role | None, conditions: Conditions
) -> None:
    # Decided anew on each attempt: of two owners who demote each other, the second is no owner any more.
    async for _ in attempts():
        standing = await look_up(visit, store, kind, id)
        member = standing.group.member(subject)
        own = subject == caller_of(visit).subject
        await standing.require(visit, old_role=member.role if member else NO_ROLE, new_role=role or NO_ROLE, own=own)
        if member is None:
            raise not_found()
        conditions.check(standing.group.tag(member))
        if role is None:
            standing.group.members.remove(member)
        else:
            member.role, member.stamp = role, new_stamp()
            conditions.answer(standing.group.tag(member))
        if await store.save(standing.group):
            return


@router.put("/{id}/members/{subject}", dependencies=[Security(BY_POLICY)], status_code=204, responses=errors(409))
async def change_role(
    visit: Admitted,
    store: GroupsDep,
    kind: KindDep,
    id: Identifier,
    subject: Identifier,
    body: NewRole,
    conditions: Conditional = UNCONDITIONAL,
) -> None:
    kind.check_role(body.role)
    await _change(visit, store, kind, id, subject, body.role, conditions)


@router.delete("/{id}/members/{subject}", dependencies=[Security(BY_POLICY)], status_code=204, responses=errors(409))
async def remove_member(
    visit: Admitted,
    store: GroupsDep,
    kind: KindDep,
    id: Identifier,
    subject: Identifier,
    conditions: Conditional = UNCONDITIONAL,
) -> None:
    """Remove someone, or leave."""
    await _change(visit, store, kind, id, subject, None, conditions)


async def _describe(
    visit: Visit, store: Groups, standing: Standing, kind: Kind, members: list[Member]
) -> dict[str, MemberView]:
    """Each member with the roles that the caller may give them, and a link if there is anything to do."""

    def step(method: str, member: Member, role: str) -> Step:
        below, own = f"/members/{quote(member.subject, safe='')}", member.subject == caller_of(visit).subject
        return standing.steps(method, below, old_role=member.role, new_role=role, own=own)[0]

    owners = [member for member in standing.group.members if member.role == "owner"]
    movable = [member for member in members if owners != [member]]
    changes = [(member, role) for member in movable for role in kind.roles]
    verdicts = await visit.may([step("PUT", member, role) for member, role in changes])
    views = {
        one.subject: MemberView(**one.model_dump(), assignable=[], etag=standing.group.tag(one)) for one in members
    }
    for (member, role), allowed in zip(changes, verdicts, strict=True):
        if allowed:
            views[member.subject].assignable.append(role)

    items = [step("PUT", member, role) for member in movable for role in views[member.subject].assignable[:1]]
    removals = [step("DELETE", member, NO_ROLE) for member in movable]
    removable = [member.subject for member in compress(movable, await visit.may(removals))]
    for subject, sources in (await _remaining(visit, store, standing.group, removable)).items():
        views[subject].remaining = sources
    await links.offer(visit, {"item": items + removals, "up": standing.steps("GET")})
    return views


async def _remaining(visit: Visit, store: Groups, group: Group, subjects: list[str]) -> dict[str, list[RoleSource]]:
    """Each person's access apart from their membership. A team is named only to those who may see its people."""
    roles = await store.roles_around(group, subjects)
    others = await store.outlines(id for held in roles.values() for id in held)
    open_to_caller = await readable_among(visit, store, others.values(), "/members")

    def told(source: RoleSource) -> RoleSource:
        if source.id in open_to_caller:
            return source.model_copy(update={"name": others[source.id].name})
        return RoleSource(via=source.via, role=source.role)

    return {
        subject: [told(source) for source in Standing.of(subject, group, roles[subject]).sources if source.id]
        for subject in subjects
    }
