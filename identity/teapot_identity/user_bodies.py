"""Users as the administration shows and takes them."""

import unicodedata
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from teapot_identity.fields import UNCHANGED, Name, RoleIdentifier, State
from teapot_runtime._field_errors import FieldError
from teapot_service._conditional import Stamped, tag_of
from teapot_service._fields import explained
from teapot_service.bodies import IS_TEXT, Body

SERVICE_ACCOUNT = "service-account-"  # how Keycloak names the accounts of clients that are not APP users

NOT_AN_ADDRESS = "Enter an address such as ada@example.org."
_NOT_IN_NAMES = '<>&"$%!#?§;*~/\\|^=[]{}()'

UserType = Literal["USER", "APP"]


def _username(value: str) -> str:
    if value.lower().startswith(SERVICE_ACCOUNT):
        raise ValueError(f"must not begin with {SERVICE_ACCOUNT}")
    return value.lower()  # as Keycloak stores it


def _personal_name(value: str) -> str:
    # Keycloak's own rule. It skips the rule when it makes an APP user, and then refuses every change, a lock too.
    if any(character in _NOT_IN_NAMES or unicodedata.category(character) in ("Cc", "Zl", "Zp") for character in value):
        raise ValueError(f"must be one line, without any of {_NOT_IN_NAMES}")
    return value


PersonalName = Annotated[Name, AfterValidator(_personal_name)]
Username = Annotated[
    str,
    Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._@-]{2,99}$"),
    explained("Use 3 to 100 letters (A to Z), digits and . _ @ -, and begin with a letter or a digit."),
    AfterValidator(_username),
]
Email = Annotated[str, Field(max_length=254, pattern=r"^[^@\s]+@[^@\s]+$"), explained(NOT_AN_ADDRESS), IS_TEXT]
PublicKey = Annotated[str, Field(max_length=10_000), IS_TEXT]
Password = Annotated[
    str, Field(min_length=1, max_length=1024, pattern=r"\S"), explained("Use more than spaces."), IS_TEXT
]


class User(Stamped):
    id: str
    type: UserType
    username: str
    name: str
    email: str | None
    role: str | None
    state: State
    totp_required: bool
    totp_configured: bool
    revoked_at: int = Field(exclude=True)  # seconds since 1970
    blocked: bool = Field(False, description="Keycloak refuses sign-ins for a while, after too many wrong passwords.")

    @property
    def tag(self) -> str:
        """Of what an administrator edits, so that the user's own sign-in is no conflict."""
        return tag_of(self.id, self.name, self.email, self.role, self.state, self.totp_required, self.stamp)


class NewUser(Body):
    type: UserType = "USER"
    username: Username
    name: PersonalName
    role: RoleIdentifier
    email: Email | None = None
    password: Password | None = Field(None, repr=False, description="For a USER.")
    totp_required: bool = False
    public_key: PublicKey | None = Field(None, description="For an APP: PEM.")

    @model_validator(mode="after")
    def _fits_its_type(self) -> Self:
        needed, *refused = (
            ("password", "public_key") if self.type == "USER" else ("public_key", "password", "email", "totp_required")
        )
        if not getattr(self, needed):
            raise FieldError(needed, f"Fill this in for a user of type {self.type}.")
        for field in refused:
            if getattr(self, field):
                raise FieldError(field, f"Leave this out for a user of type {self.type}.")
        return self


class UserChange(Body):
    name: PersonalName = UNCHANGED
    email: Email | None = UNCHANGED
    role: RoleIdentifier = UNCHANGED
    state: Literal["ACTIVE", "LOCKED"] = UNCHANGED
    totp_required: bool = UNCHANGED


class NewKey(Body):
    public_key: PublicKey


class NewPassword(Body):
    password: Password = Field(repr=False)
    temporary: bool = Field(False, description="The user must choose another at the next sign-in.")
