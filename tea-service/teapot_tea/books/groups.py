"""Listing, making, reading, changing and deleting organisations, teams and books."""

from fastapi import APIRouter, Response, Security

from teapot_service import links
from teapot_service._conditional import UNCONDITIONAL, Conditional, Conditions, new_stamp
from teapot_service.access import SIGNED_IN, Step, Visit
from teapot_service.bodies import Body
from teapot_service.openapi import errors
from teapot_service.paging import DEFAULT_LIMIT, Cursor, Limit, Page, from_cursor, page_of
from teapot_service.routes import Admitted
from teapot_tea.books._views import GroupDetails, details_of, views_of
from teapot_tea.books.dependencies import GroupsDep, KindDep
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

router = APIRouter()  # Included once for each kind of group.
nesting = APIRouter()  # Organisations hold teams, and teams hold books.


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


async def _list(
    visit: Visit, store: Groups, kind: Kind, cursor: str | None, limit: int, within: dict[str, str]
) -> object:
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
    standings = [Standing.of(caller_of(visit).subject, Group.stored(one), own.roles) for one in documents[:limit]]
    views = {view.id: view for view in await views_of(visit, store, standings)}
    return page_of(visit.request, documents, limit, lambda document: views[document["_id"]], within)


async def _create(
    visit: Visit,
    store: Groups,
    kind: Kind,
    response: Response,
    body: NewGroup,
    parent: Group | None,
    conditions: Conditions,
) -> GroupDetails:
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
    details = await details_of(visit, store, standing)  # Before the write: once that is done, nothing may fail.
    await store.add(group)
    response.headers["Location"] = group.path
    conditions.answer(group.tag())
    await present(visit, standing)
    return details


@router.post("", dependencies=[Security(SIGNED_IN)], status_code=201, responses=errors(409))
async def create_group(
    visit: Admitted,
    store: GroupsDep,
    kind: KindDep,
    response: Response,
    body: NewGroup,
    conditions: Conditional = UNCONDITIONAL,
) -> GroupDetails:
    """Whoever creates it owns it."""
    return await _create(visit, store, kind, response, body, None, conditions)


@router.get("/{id}", dependencies=[Security(BY_POLICY)])
async def read_group(
    visit: Admitted, store: GroupsDep, kind: KindDep, id: Identifier, conditions: Conditional = UNCONDITIONAL
) -> GroupDetails:
    standing = await permitted(visit, store, kind, id)
    conditions.show(standing.group.tag())
    await present(visit, standing)
    return await details_of(visit, store, standing)


@router.patch("/{id}", dependencies=[Security(BY_POLICY)])
async def change_group(
    visit: Admitted,
    store: GroupsDep,
    kind: KindDep,
    id: Identifier,
    body: GroupChange,
    conditions: Conditional = UNCONDITIONAL,
) -> GroupDetails:
    async for _ in attempts():
        standing = await permitted(visit, store, kind, id)
        conditions.check(standing.group.tag())
        for field, value in body.model_dump(exclude_none=True).items():
            setattr(standing.group, field, value)
        standing.group.stamp = new_stamp()
        details = await details_of(visit, store, standing)
        if await store.save(standing.group):
            break
    conditions.answer(standing.group.tag())
    await present(visit, standing)
    return details


@router.delete("/{id}", dependencies=[Security(BY_POLICY)], status_code=204)
async def delete_group(
    visit: Admitted, store: GroupsDep, kind: KindDep, id: Identifier, conditions: Conditional = UNCONDITIONAL
) -> None:
    async for _ in attempts():
        group = (await permitted(visit, store, kind, id)).group
        conditions.check(group.tag())
        if await store.remove(kind, group):
            return


@nesting.get(
    "/api/organisations", dependencies=[Security(BY_POLICY)], response_model=Page[GroupView], tags=["organisations"]
)
async def list_all(visit: Admitted, store: GroupsDep, cursor: Cursor = None, limit: Limit = DEFAULT_LIMIT) -> object:
    return await _list(visit, store, ORGANISATION, cursor, limit, {})


@nesting.get("/api/teams", dependencies=[Security(BY_POLICY)], response_model=Page[GroupView], tags=["teams"])
async def list_teams(
    visit: Admitted,
    store: GroupsDep,
    organisation: Identifier | None = None,
    cursor: Cursor = None,
    limit: Limit = DEFAULT_LIMIT,
) -> object:
    return await _list(visit, store, TEAM, cursor, limit, {"organisation": organisation} if organisation else {})


@nesting.get("/api/books", dependencies=[Security(BY_POLICY)], response_model=Page[GroupView], tags=["books"])
async def list_books(
    visit: Admitted,
    store: GroupsDep,
    team: Identifier | None = None,
    cursor: Cursor = None,
    limit: Limit = DEFAULT_LIMIT,
) -> object:
    return await _list(visit, store, BOOK, cursor, limit, {"team": team} if team else {})


@nesting.post(
    "/api/organisations/{id}/teams",
    dependencies=[Security(BY_POLICY)],
    status_code=201,
    responses=errors(409),
    tags=["teams"],
)
@nesting.post(
    "/api/teams/{id}/books", dependencies=[Security(BY_POLICY)], status_code=201, responses=errors(409), tags=["books"]
)
async def create_within(
    visit: Admitted,
    store: GroupsDep,
    above: KindDep,
    response: Response,
    id: Identifier,
    body: NewGroup,
    conditions: Conditional = UNCONDITIONAL,
) -> GroupDetails:
    kind = next(kind for kind in KINDS.values() if kind.parent == above.name)
    parent = (await permitted(visit, store, above, id)).group
    check_room(await store.count_children(parent), MAX_CHILDREN, f"{kind.name}s in one {above.name}")
    return await _create(visit, store, kind, response, body, parent, conditions)
