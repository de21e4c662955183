"""A group is an organisation, a team or a book. All who hold roles in it are in its one document."""

import secrets
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Annotated, Literal, Self

from pydantic import BaseModel, Field, StringConstraints

from teapot_runtime.problems import Problem
from teapot_service._conditional import tag_of
from teapot_service._fields import IS_VISIBLE, invalid_field
from teapot_service.bodies import IS_TEXT
from teapot_service.database import Document, readable

VERSION = 1

MAX_MEMBERS = 200
MAX_INVITATIONS = 100
MAX_SHARES = 50
MAX_CHILDREN = 200
MAX_GROUPS_PER_PERSON = 500
MAX_RECIPES = 1000
MAX_BREWS = 100

Role = Literal["owner", "admin", "member", "guest"]
ROLES: tuple[Role, ...] = ("owner", "admin", "member", "guest")  # From most to least.

Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=100), IS_TEXT, IS_VISIBLE]
Description = Annotated[str, Field(max_length=2000), IS_TEXT]
Identifier = Annotated[str, Field(max_length=255), IS_TEXT]


@dataclass(frozen=True)
class Kind:
    name: str
    roles: tuple[Role, ...]
    parent: str | None
    child: str | None

    @property
    def path(self) -> str:
        return f"/api/{self.name}s"

    def check_role(self, role: Role) -> None:
        if role not in self.roles:
            raise invalid_field("role", f"The roles here are {', '.join(self.roles)}.")


ORGANISATION = Kind("organisation", ("owner", "admin", "member"), parent=None, child="team")
TEAM = Kind("team", ROLES, parent="organisation", child="book")
BOOK = Kind("book", ROLES, parent="team", child=None)
KINDS = {kind.name: kind for kind in (ORGANISATION, TEAM, BOOK)}


def new_id() -> str:
    """In order of creation. The rest is random: a counter would tell how much else has been made."""
    return f"{time.time_ns() // 1_000_000:012x}{secrets.token_hex(10)}"


def check_room(count: int, limit: int, what: str) -> None:
    if count >= limit:
        raise Problem(409, "limit_reached", f"There can be at most {limit} {what}.")


def username_key(username: str) -> str:
    return username.lower()  # As Keycloak does. Case folding would make two accounts of "ß" and "ss" into one.


class Member(BaseModel):
    subject: str
    name: str
    role: Role
    stamp: str | None = None


class Share(BaseModel):
    """A team's role in a book."""

    team: str
    role: Role
    stamp: str | None = None


class Invitation(BaseModel):
    id: str  # The group's id, a dot, and a random part.
    username: str
    role: Role
    invited_by: str
    expires_at: datetime
    sender: str | None = None  # The subject. Releases up to 0.2 stored only the name.


class Group(BaseModel):
    id: str
    kind: str
    name: str
    description: str = ""
    parent: str | None = None
    revision: int = 0  # Counts every write to the document.
    stamp: str | None = None  # Of the name and the description alone.
    members: list[Member] = []
    shares: list[Share] = []
    invitations: list[Invitation] = []

    @classmethod
    def stored(cls, document: Document) -> Self:
        group = cls.model_validate(readable(document, VERSION) | {"id": document["_id"]})
        now = datetime.now(UTC)
        group.invitations = [invitation for invitation in group.invitations if invitation.expires_at > now]
        return group

    def document(self) -> Document:
        return {
            "_id": self.id,
            "version": VERSION,
            **self.model_dump(exclude={"id"}),
            # Flat copies, for the indexes and for the policies' list filters.
            "people": [member.subject for member in self.members],
            "teams": [share.team for share in self.shares],
            "invited": [invitation.username for invitation in self.invitations],
        }

    @property
    def path(self) -> str:
        return f"{KINDS[self.kind].path}/{self.id}"

    @property
    def related(self) -> list[str]:
        """Its parent, and the teams that it is shared with."""
        return [self.parent or "", *(share.team for share in self.shares)]

    def tag(self, part: Member | Share | None = None) -> str:
        """The group, each member and each share have their own, so a change of one is no conflict for another."""
        return tag_of(self.id, part.model_dump() if part else [self.name, self.description, self.stamp])

    def share(self, team: str) -> Share | None:
        return next((share for share in self.shares if share.team == team), None)

    def member(self, subject: str) -> Member | None:
        return next((member for member in self.members if member.subject == subject), None)

    def check_has_owner(self) -> None:
        if not any(member.role == "owner" for member in self.members):
            raise Problem(409, "last_owner", f"The last owner stays. Name another one, or delete the {self.kind}.")
