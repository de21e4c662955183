"""A person's standing in a group: the facts that the policies decide on. Read anew for each request."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import BaseModel, Field

from teapot_guard import Caller, GuardError, MissingToken
from teapot_runtime.problems import Problem, not_found
from teapot_service.access import Need, Step, Visit
from teapot_service.database import Document
from teapot_tea.books.model import BOOK, ROLES, Group, Kind, Role, username_key
from teapot_tea.books.store import Groups

BY_POLICY = Need(on_object=True)
NO_ROLE = "none"

_LOOKED_UP = ("teams", "books", "organisations_owned", "organisations_administered")


class RoleSource(BaseModel):
    """One way in which a person has access to a group."""

    via: Literal["member", "share", "team", "organisation"] = Field(description="`team` is the team that owns a book.")
    role: Role | None = Field(description="What it gives here. An organisation's admins get no role in its teams.")
    id: str | None = Field(None, description="Of the team or organisation.")
    name: str | None = None
    role_there: Role | None = None


class GroupView(BaseModel):
    id: str
    kind: str
    name: str
    description: str
    parent: str | None
    role: Role | None = Field(description="The caller's role as a member or through a share.")
    effective_role: Role | None = Field(None, description="The best of `role_sources`.")
    role_sources: list[RoleSource] = Field([], description="Best first.")
    parent_name: str | None = Field(None, description="Null if it is hidden from the caller.")
    parent_visible: bool = Field(False, description="The caller may read the parent.")


def _lesser(one: Role, other: Role) -> Role:
    return max(one, other, key=ROLES.index)


@dataclass(frozen=True)
class Standing:
    group: Group
    role: Role | None
    parent_role: Role | None  # In the team that holds this book, or the organisation that holds this team.
    sources: tuple[RoleSource, ...] = ()  # Best first, and without names.

    @classmethod
    def of(cls, subject: str, group: Group, roles_elsewhere: Mapping[str, Role]) -> "Standing":
        # Through a team a person has the lesser of the team's role here and their role in it; the best role counts.
        sources = [RoleSource(via="member", role=member.role)] if (member := group.member(subject)) else []
        sources += [
            RoleSource(via="share", role=_lesser(share.role, there), id=share.team, role_there=there)
            for share in group.shares
            if (there := roles_elsewhere.get(share.team))
        ]
        role = min((source.role for source in sources if source.role), key=ROLES.index, default=None)
        # The policies get `parent_role` as a fact of its own. Here it is only described, as `books.policy` treats it.
        above = roles_elsewhere.get(group.parent or "")
        if above and group.kind == BOOK.name:
            sources.append(RoleSource(via="team", role=_lesser(above, "member"), id=group.parent, role_there=above))
        elif above in ("owner", "admin"):
            sources.append(RoleSource(via="organisation", role=None, id=group.parent, role_there=above))
        sources.sort(key=lambda source: (*ROLES, None).index(source.role))
        return cls(group, role, above, tuple(sources))

    def facts(self, **more: Any) -> dict[str, Any]:
        """The object's attributes. `old_role`, `new_role` and `own` describe a change of someone's role."""
        roles = {"role": self.role or NO_ROLE, "parent_role": self.parent_role or NO_ROLE}
        return roles | {"old_role": NO_ROLE, "new_role": NO_ROLE, "own": False} | more

    def steps(self, methods: str, below: str = "", **more: Any) -> list[Step]:
        return [Step(method, self.group.path + below, BY_POLICY, self.facts(**more)) for method in methods.split()]

    def view(self) -> GroupView:
        return GroupView(
            **self.group.model_dump(include=set(GroupView.model_fields)),
            role=self.role,
            effective_role=self.sources[0].role if self.sources else None,
            role_sources=[source.model_copy() for source in self.sources],
        )

    async def require(self, visit: Visit, **more: Any) -> None:
        """Decide this request. A caller who may not even see the group is told that there is none."""
        try:
            await visit.require(BY_POLICY, self.facts(**more))
        except (GuardError, Problem) as refusal:
            if refusal.status == 403 and not all(await visit.may(self.steps("GET"))):
                raise not_found() from None
            raise
        if not self.group.members:  # The stand-in, which an edited policy might allow.
            raise not_found()


def caller_of(visit: Visit) -> Caller:
    if visit.caller is None:
        raise MissingToken
    return visit.caller


async def look_up(visit: Visit, store: Groups, kind: Kind, id: str) -> Standing:
    """A missing group gets an empty stand-in, so that it takes the same steps to its 404 as a hidden one."""
    group = await store.get(id)
    if group is None or group.kind != kind.name:
        group = Group(id="missing", kind=kind.name, name="")
    return await standing_in(visit, store, group)


async def standing_in(visit: Visit, store: Groups, group: Group) -> Standing:
    subject = caller_of(visit).subject
    roles = {entry["_id"]: entry["members"][0]["role"] for entry in await store.roles_of(subject, group.related)}
    return Standing.of(subject, group, roles)


async def permitted(visit: Visit, store: Groups, kind: Kind, id: str, **more: Any) -> Standing:
    standing = await look_up(visit, store, kind, id)
    await standing.require(visit, **more)
    return standing


async def list_filter(visit: Visit, **looked_up: list[str]) -> Document:
    """The policies' query for this list. Every looked-up attribute is set, so that no claim can stand in for one."""
    nothing: dict[str, list[str]] = {name: [] for name in _LOOKED_UP}
    return await visit.filter({**nothing, **looked_up, "username": username_key(caller_of(visit).name)})


@dataclass(frozen=True)
class Memberships:
    """All of the caller's own roles, by the id of the group, for lists."""

    roles: dict[str, Role]
    kinds: dict[str, str]

    @classmethod
    async def of(cls, visit: Visit, store: Groups) -> "Memberships":
        entries = await store.roles_of(caller_of(visit).subject)
        roles = {entry["_id"]: entry["members"][0]["role"] for entry in entries}
        return cls(roles, {entry["_id"]: entry["kind"] for entry in entries})

    def ids(self, kind: Kind, roles: tuple[Role, ...] = ROLES) -> list[str]:
        return [id for id, role in self.roles.items() if self.kinds[id] == kind.name and role in roles]
