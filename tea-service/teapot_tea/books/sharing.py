"""Teams that hold a role in a book."""

from typing import Annotated, Literal

from fastapi import APIRouter, Header, Security
from pydantic import Field

from teapot_runtime.problems import Problem, not_found
from teapot_service import links
from teapot_service._conditional import UNCONDITIONAL, Conditional, ETag, new_stamp
from teapot_service.bodies import Body
from teapot_service.openapi import errors
from teapot_service.paging import Page
from teapot_service.routes import Admitted
from teapot_tea.books._views import readable_among
from teapot_tea.books.dependencies import GroupsDep
from teapot_tea.books.model import BOOK, MAX_SHARES, TEAM, Identifier, Share, check_room
from teapot_tea.books.standing import BY_POLICY, look_up, permitted
from teapot_tea.books.store import attempts

router = APIRouter(tags=["books"])


class TeamRole(Body):
    role: Literal["admin", "member", "guest"]  # Owners are people, so that the last one can be told.


class ShareView(Share):
    name: str
    owning: bool = Field(False, description="The team also owns the book, so its people have access without the share.")
    parent_name: str | None = Field(None, description="The team's organisation, if the caller may see it.")
    etag: ETag = ""  # Only for a caller who may change the share.
    stamp: str | None = Field(None, exclude=True)


@router.get("/api/books/{id}/teams", dependencies=[Security(BY_POLICY)], response_model_exclude_defaults=True)
async def list_shares(visit: Admitted, store: GroupsDep, id: Identifier) -> Page[ShareView]:
    standing = await permitted(visit, store, BOOK, id)
    book, changes = standing.group, standing.steps("PUT DELETE", "/teams/{team}")
    await links.offer(visit, {"item": changes})
    may_change = any(await visit.may(changes))
    teams = await store.outlines(share.team for share in book.shares)
    parents = await store.outlines(team.parent for team in teams.values())
    names = {id: parents[id].name for id in await readable_among(visit, store, parents.values())}
    views = [
        ShareView(
            team=team.id,
            name=team.name,
            role=share.role,
            owning=team.id == book.parent,
            parent_name=names.get(team.parent or ""),
            etag=book.tag(share) if may_change else "",
        )
        for share in book.shares
        if (team := teams.get(share.team))
    ]
    return Page(items=views, next=None)


@router.put("/api/books/{id}/teams/{team}", dependencies=[Security(BY_POLICY)], status_code=204, responses=errors(409))
async def share(
    visit: Admitted,
    store: GroupsDep,
    id: Identifier,
    team: Identifier,
    body: TeamRole,
    if_none_match: Annotated[str | None, Header(description="`*` makes the share but never changes one.")] = None,
    conditions: Conditional = UNCONDITIONAL,
) -> None:
    """Share the book with a team that the caller may see, or change a team's role."""
    async for _ in attempts():
        book = (await permitted(visit, store, BOOK, id)).group
        if held := book.share(team):
            conditions.check(book.tag(held))
            if if_none_match == "*":
                raise Problem(412, "precondition_failed", "The book is shared with that team already.").at("team")
        else:
            in_team = await look_up(visit, store, TEAM, team)
            if not all(await visit.may(in_team.steps("GET"))) or not in_team.group.members:
                raise not_found()
            conditions.check(None)
            check_room(len(book.shares), MAX_SHARES, "teams on one book")
            book.shares.append(held := Share(team=team, role=body.role))
        held.role, held.stamp = body.role, new_stamp()
        if await store.save(book):
            conditions.answer(book.tag(held))
            return


@router.delete("/api/books/{id}/teams/{team}", dependencies=[Security(BY_POLICY)], status_code=204)
async def unshare(
    visit: Admitted, store: GroupsDep, id: Identifier, team: Identifier, conditions: Conditional = UNCONDITIONAL
) -> None:
    async for _ in attempts():
        book = (await permitted(visit, store, BOOK, id)).group
        held = book.share(team)
        if held is None:
            raise not_found()
        conditions.check(book.tag(held))
        book.shares.remove(held)
        if await store.save(book):
            return
