"""What a caller is told about access to a group, so that no client has to guess it."""

from collections.abc import Iterable, Sequence

from pydantic import BaseModel, Field

from teapot_service.access import Visit
from teapot_tea.books.model import BOOK, KINDS, TEAM, Group
from teapot_tea.books.standing import GroupView, Standing, caller_of
from teapot_tea.books.store import Groups


class Deletion(BaseModel):
    recipes: int = Field(0, description="They are deleted with the book.")
    books: int = Field(0, description="They stay with their own owners, in no team.")
    teams: int = Field(0, description="They stay with their own owners, in no organisation.")
    shares: int = Field(0, description="Books in which the team loses its role.")


class GroupDetails(GroupView):
    sees_contents: bool = Field(description="If false, the list of its teams or books may leave some out.")
    deletion: Deletion | None = Field(description="What a delete takes along. Null if the caller may not delete it.")


async def readable_among(visit: Visit, store: Groups, groups: Iterable[Group], below: str = "") -> set[str]:
    """The ids of those teams or organisations that the policies let the caller read, or read a part of."""
    if not (groups := list(groups)):
        return set()
    entries = await store.roles_of(caller_of(visit).subject, [id for one in groups for id in (one.id, *one.related)])
    roles = {entry["_id"]: entry["members"][0]["role"] for entry in entries}
    standings = [Standing(group, roles.get(group.id), roles.get(group.parent or "")) for group in groups]
    verdicts = await visit.may([standing.steps("GET", below)[0] for standing in standings])
    return {group.id for group, allowed in zip(groups, verdicts, strict=True) if allowed}


async def views_of(visit: Visit, store: Groups, standings: Sequence[Standing]) -> list[GroupView]:
    views = [standing.view() for standing in standings]
    parents = {view.parent for view in views}
    others = await store.outlines([*parents, *(source.id for view in views for source in view.role_sources)])
    visible = await readable_among(visit, store, (other for other in others.values() if other.id in parents))
    for view in views:
        if parent := others.get(view.parent or ""):
            view.parent_visible = parent.id in visible
            # A book's readers are told which teams have access to it, and the owning team is one of them.
            view.parent_name = parent.name if view.parent_visible or view.kind == BOOK.name else None
        for source in view.role_sources:
            source.name = others[source.id].name if source.id in others else None
    return views


async def details_of(visit: Visit, store: Groups, standing: Standing) -> GroupDetails:
    group, child = standing.group, KINDS[standing.group.kind].child
    if child:  # Asked of a child in which the caller has no role, so the answer does not tell whether there is one.
        (contents,) = Standing(Group(id="any", kind=child, name=""), None, standing.role).steps("GET")
    else:
        (contents,) = standing.steps("GET", "/recipes")
    sees_contents, may_delete = await visit.may([contents, *standing.steps("DELETE")])
    (view,) = await views_of(visit, store, [standing])
    deletion = await _deletion(store, group) if may_delete else None
    return GroupDetails(**vars(view), sees_contents=sees_contents, deletion=deletion)


async def _deletion(store: Groups, group: Group) -> Deletion:
    if group.kind == BOOK.name:
        return Deletion(recipes=await store.count_recipes(group))
    if group.kind == TEAM.name:
        return Deletion(books=await store.count_children(group), shares=await store.count_shares(group))
    return Deletion(teams=await store.count_children(group))
