"""What the administration's bodies and refusals have in common."""

from enum import StrEnum
from typing import Annotated, Any

from pydantic import Field

from teapot_runtime.problems import Problem
from teapot_service._fields import INVISIBLE, IS_VISIBLE, explained, invalid_field
from teapot_service.bodies import IS_TEXT

Name = Annotated[str, Field(min_length=1, max_length=100, pattern=r"\S"), explained(INVISIBLE), IS_TEXT, IS_VISIBLE]
RoleIdentifier = Annotated[
    str,
    Field(pattern=r"^[a-z][a-z0-9-]{0,63}$"),
    explained("Use up to 64 small letters (a to z), digits and hyphens, and begin with a letter."),
]

#: The default of a field that a PATCH may leave out, but not set to null.
UNCHANGED: Any = Field(default_factory=lambda: None)


class State(StrEnum):
    ACTIVE = "ACTIVE"
    LOCKED = "LOCKED"
    EXPIRED = "EXPIRED"


def invalid(field: str, reason: str) -> Problem:
    return invalid_field(field, reason)


def duplicate(field: str) -> Problem:
    why = "Another user has this address." if field == "email" else "A deleted user or role keeps its name."
    return Problem(409, "duplicate", f"body.{field}: This is taken. {why}").at(field, f"This is taken. {why}")


def expired(what: str) -> Problem:
    return Problem(409, "expired", f"This {what} is deleted, which cannot be undone.")
