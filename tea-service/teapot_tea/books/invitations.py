"""Invitations. One names a user name; accepting it gives the role to that account's subject, which never changes."""

import secrets
from datetime import UTC, datetime, timedelta
from itertools import compress

from fastapi import APIRouter, Security
from pydantic import BaseModel, Field

from teapot_runtime.problems import Problem, not_found
from teapot_service import links
from teapot_service._conditional import new_stamp
from teapot_service.access import Step, Visit
from teapot_service.bodies import Body
from teapot_service.openapi import errors
from teapot_service.paging import DEFAULT_LIMIT, Cursor, Limit, Page, from_cursor, page_of
from teapot_service.routes import Admitted
from teapot_tea.books._views import GroupDetails, details_of
from teapot_tea.books.dependencies import GroupsDep, KindDep
from teapot_tea.books.groups import present
from teapot_tea.books.model import (
    MAX_INVITATIONS,
    MAX_MEMBERS,
    Group,
    Identifier,
    Invitation,
    Member,
    Name,
    Role,
    check_room,
    username_key,
)
from teapot_tea.books.standing import BY_POLICY, Standing, caller_of, list_filter, permitted, standing_in
from teapot_tea.books.store import Groups, attempts

LIFETIME = timedelta(days=7)
_ONE = "/api/invitations/{invitation}"

router = APIRouter()  # Included once for each kind of group.
answers = APIRouter(tags=["invitations"])  # For the person who is invited.


class NewInvitation(Body):
    username: Name
    role: Role = "member"


class Place(BaseModel):
    id: str
    kind: str
    name: str


class InvitationView(Invitation):
    to: Place
    sender: str | None = Field(None, exclude=True)


def _view(group: Group, invitation: Invitation) -> InvitationView:
    return InvitationView(**invitation.model_dump(), to=Place(id=group.id, kind=group.kind, name=group.name))


def _find(group: Group, id: str) -> Invitation | None:
    return next((invitation for invitation in group.invitations if invitation.id == id), None)


async def _in_force(visit: Visit, store: Groups, group: Group, invitations: list[Invitation]) -> list[Invitation]:
    """Those that their senders could still send. Otherwise an admin could keep a way back in after being removed."""
    if not invitations:
        return []
    named = {} if all(one.sender for one in invitations) else await store.subjects_named(group)
    senders = [one.sender or named.get(one.invited_by, "") for one in invitations]
    roles = await store.roles_around(group, senders)
    steps = [
        Standing.of(sender, group, roles[sender]).steps("POST", "/invitations", new_role=one.role)[0]
        for sender, one in zip(senders, invitations, strict=True)
    ]
    # Not `visit.may`: the scopes of the caller's token say nothing about the sender.
    return list(compress(invitations, await visit.access.may(visit, steps)))


@router.get("/{id}/invitations", dependencies=[Security(BY_POLICY)])
async def list_invitations(visit: Admitted, store: GroupsDep, kind: KindDep, id: Identifier) -> Page[InvitationView]:
    standing = await permitted(visit, store, kind, id)
    steps = {
        "self": standing.steps("GET POST", "/invitations", new_role="member"),
        "item": standing.steps("DELETE", "/invitations/{invitation}"),
    }
    await links.offer(visit, steps)
    invitations = await _in_force(visit, store, standing.group, standing.group.invitations)
    return Page(items=[_view(standing.group, one) for one in invitations], next=None)


@router.post("/{id}/invitations", dependencies=[Security(BY_POLICY)], status_code=201, responses=errors(409))
async def invite(
    visit: Admitted, store: GroupsDep, kind: KindDep, id: Identifier, body: NewInvitation
) -> InvitationView:
    """Replaces an earlier invitation of the same person. Nobody is notified, and the name is not checked: the reply
    does not tell whether the account exists. An e-mail address reaches only an account that has it as its user name."""
    kind.check_role(body.role)
    username = username_key(body.username)
    async for _ in attempts():
        group = (await permitted(visit, store, kind, id, new_role=body.role)).group
        if any(username_key(member.name) == username for member in group.members):
            raise Problem(409, "already_member", "That person is a member already. Change their role instead.").at(
                "username"
            )
        others = [other for other in group.invitations if other.username != username]
        group.invitations = await _in_force(visit, store, group, others)
        check_room(len(group.invitations), MAX_INVITATIONS, "open invitations")
        invitation = Invitation(
            id=f"{group.id}.{secrets.token_hex(8)}",
            username=username,
            role=body.role,
            invited_by=caller_of(visit).name,
            sender=caller_of(visit).subject,
            expires_at=datetime.now(UTC).replace(microsecond=0) + LIFETIME,
        )
        group.invitations.append(invitation)
        if await store.save(group):
            break
    return _view(group, invitation)


@router.delete("/{id}/invitations/{invitation}", dependencies=[Security(BY_POLICY)], status_code=204)
async def withdraw(visit: Admitted, store: GroupsDep, kind: KindDep, id: Identifier, invitation: Identifier) -> None:
    async for _ in attempts():
        group = (await permitted(visit, store, kind, id)).group
        found = _find(group, invitation)
        if found is None:
            raise not_found()
        group.invitations.remove(found)
        if await store.save(group):
            return


@answers.get("/api/invitations", dependencies=[Security(BY_POLICY)], response_model=Page[InvitationView])
async def list_own_invitations(
    visit: Admitted, store: GroupsDep, cursor: Cursor = None, limit: Limit = DEFAULT_LIMIT
) -> object:
    after = from_cursor(cursor)
    username = username_key(caller_of(visit).name)
    unexpired = {"invitations": {"$elemMatch": {"username": username, "expires_at": {"$gt": datetime.now(UTC)}}}}
    documents = await store.page([await list_filter(visit), unexpired], after, limit + 1)
    own = {"own": True}
    steps = {"item": [Step("DELETE", _ONE, BY_POLICY, own), Step("POST", _ONE + "/acceptance", BY_POLICY, own)]}
    await links.offer(visit, steps)
    views = [
        _view(group, invitation)
        for group in map(Group.stored, documents[:limit])
        for invitation in await _in_force(
            visit, store, group, [one for one in group.invitations if one.username == username]
        )
    ]
    # The cursor counts those that are left out, so a page can be short and still have a next one.
    return page_of(visit.request, documents, limit, lambda document: None) | {"items": views}


async def _take(visit: Visit, store: Groups, id: str) -> tuple[Group, Invitation]:
    """The group without this invitation, and the invitation. Another person's looks like none at all."""
    group = await store.get(id.partition(".")[0])
    invitation = _find(group, id) if group else None
    facts = {"own": invitation is not None and invitation.username == username_key(caller_of(visit).name)}
    if not all(await visit.may([Step("DELETE", _ONE, BY_POLICY, facts)])) or not group or not invitation:
        raise not_found()
    await visit.require(BY_POLICY, facts)
    group.invitations.remove(invitation)
    return group, invitation


@answers.post("/api/invitations/{invitation}/acceptance", dependencies=[Security(BY_POLICY)], responses=errors(409))
async def accept(visit: Admitted, store: GroupsDep, invitation: Identifier) -> GroupDetails:
    caller = caller_of(visit)
    async for _ in attempts():
        group, taken = await _take(visit, store, invitation)
        if not await _in_force(visit, store, group, [taken]):
            raise not_found()
        if group.member(caller.subject) is None:
            check_room(len(group.members), MAX_MEMBERS, "members")
            await store.check_room_for(caller.subject)
            group.members.append(Member(subject=caller.subject, name=caller.name, role=taken.role, stamp=new_stamp()))
        standing = await standing_in(visit, store, group)
        details = await details_of(visit, store, standing)
        if await store.save(group):
            break
    await present(visit, standing)
    return details


@answers.delete("/api/invitations/{invitation}", dependencies=[Security(BY_POLICY)], status_code=204)
async def decline(visit: Admitted, store: GroupsDep, invitation: Identifier) -> None:
    async for _ in attempts():
        group, _invitation = await _take(visit, store, invitation)
        if await store.save(group):
            return
