"""Listing, making, reading, changing and deleting organisations, teams and books."""

from typing import Annotated

from fastapi import Query, Response

from teapot_service import links
from teapot_service.access import SIGNED_IN, Step, Visit
from teapot_service.bodies import Body
from teapot_service.database import Document
from teapot_service.paging import DEFAULT_LIMIT, Cursor, Limit, Page, from_cursor, page_of
from teapot_service.routes import Admitted, Routes
from teapot_tea.books.model import (
    BOOK,
    KINDS,
    MAX_CHILDREN,
    ORGANISATION,
    TEAM,
    Description,
    Group,
    Identifier,
    Kind,
    Member,
    Name,
    check_room,
    new_id,
)
from teapot_tea.books.standing import (
    BY_POLICY,
    GroupView,
    Memberships,
    Standing,
    caller_of,
    list_filter,
    permitted,
    standing_in,
)
from teapot_tea.books.store import Groups, attempts


class NewGroup(Body):
    name: Name
    description: Description = ""


class GroupChange(Body):
    name: Name | None = None
    description: Description | None = None


async def present(visit: Visit, standing: Standing) -> GroupView:
    """The group, with links to all that this caller may do with it."""
    kind = KINDS[standing.group.kind]
    related = standing.steps("GET", "/members") + standing.steps("GET POST", "/invitations", new_role="member")
    if kind.child:
        related += standing.steps("POST", f"/{kind.child}s")
    if kind is BOOK:
        related += standing.steps("GET POST", "/recipes") + standing.steps("GET", "/brews")
        related += standing.steps("GET", "/teams")
    await links.offer(visit, {"self": standing.steps("GET PATCH DELETE"), "related": related})
    return standing.view()


def add_routes(routes: Routes, store: Groups, kind: Kind) -> None:
    tags = [f"{kind.name}s"]
    one = kind.path + "/{id}"

    async def list_groups(visit: Visit, cursor: str | None, limit: int, within: dict[str, str]) -> object:
        after = from_cursor(cursor)
        own = await Memberships.of(visit, store)
        allowed = await list_filter(
            visit,
            teams=own.ids(TEAM),
            organisations_owned=own.ids(ORGANISATION, ("owner",)),
            organisations_administered=own.ids(ORGANISATION, ("admin",)),
        )
        conditions = [allowed, {"kind": kind.name}, *({"parent": parent} for parent in within.values())]
        documents = await store.page(conditions, after, limit + 1)
        await links.offer(visit, {"self": [Step("GET", kind.path), Step("POST", kind.path)]})

        def show(document: Document) -> GroupView:
            return Standing.of(caller_of(visit).subject, Group.stored(document), own.roles).view()

        return page_of(visit.request, documents, limit, show, within)

    async def create(visit: Visit, response: Response, body: NewGroup, parent: Group | None) -> GroupView:
        caller = caller_of(visit)
        await store.check_room_for(caller.subject)
        group = Group(
            id=new_id(),
            kind=kind.name,
            parent=parent.id if parent else None,
            members=[Member(subject=caller.subject, name=caller.name, role="owner")],
            **body.model_dump(),
        )
        standing = await standing_in(visit, store, group)
        await store.add(group)
        response.headers["Location"] = group.path
        return await present(visit, standing)

    @routes.add("POST", kind.path, SIGNED_IN, status_code=201, errors=(409,), tags=tags)
    async def create_group(visit: Admitted, response: Response, body: NewGroup) -> GroupView:
        """Whoever creates it owns it."""
        return await create(visit, response, body, None)

    listing = routes.add("GET", kind.path, BY_POLICY, response_model=Page[GroupView], tags=tags)
    if kind.parent is None:

        @listing
        async def list_all(visit: Admitted, cursor: Cursor = None, limit: Limit = DEFAULT_LIMIT) -> object:
            return await list_groups(visit, cursor, limit, {})

    else:
        above = KINDS[kind.parent]

        @listing
        async def list_some(
            visit: Admitted,
            parent: Annotated[Identifier | None, Query(alias=above.name)] = None,
            cursor: Cursor = None,
            limit: Limit = DEFAULT_LIMIT,
        ) -> object:
            return await list_groups(visit, cursor, limit, {above.name: parent} if parent else {})

        @routes.add("POST", f"{above.path}/{{id}}/{kind.name}s", BY_POLICY, status_code=201, errors=(409,), tags=tags)
        async def create_within(visit: Admitted, response: Response, id: Identifier, body: NewGroup) -> GroupView:
            parent = (await permitted(visit, store, above, id)).group
            check_room(await store.count_children(parent), MAX_CHILDREN, f"{kind.name}s in one {above.name}")
            return await create(visit, response, body, parent)

    @routes.add("GET", one, BY_POLICY, tags=tags)
    async def read_group(visit: Admitted, id: Identifier) -> GroupView:
        return await present(visit, await permitted(visit, store, kind, id))

    @routes.add("PATCH", one, BY_POLICY, tags=tags)
    async def change_group(visit: Admitted, id: Identifier, body: GroupChange) -> GroupView:
        async for _ in attempts():
            standing = await permitted(visit, store, kind, id)
            for field, value in body.model_dump(exclude_none=True).items():
                setattr(standing.group, field, value)
            if await store.save(standing.group):
                break
        return await present(visit, standing)

    @routes.add("DELETE", one, BY_POLICY, status_code=204, tags=tags)
    async def delete_group(visit: Admitted, id: Identifier) -> None:
        async for _ in attempts():
            if await store.remove(kind, (await permitted(visit, store, kind, id)).group):
                return
