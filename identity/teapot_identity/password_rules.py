"""Password rules, as a policy that Keycloak enforces: built-in policies where there are any, else a pattern."""

from itertools import combinations
from typing import Self

from pydantic import Field, model_validator

from teapot_identity.keycloak import Keycloak
from teapot_service.bodies import Body

RUN_LENGTH = 4

_ATTRIBUTE = "teapot.password-rules.v1"
_ROWS = ("abcdefghijklmnopqrstuvwxyz", "01234567890", "qwertyuiop", "qwertzuiop", "azertyuiop", "asdfghjkl", "zxcvbnm")
_CLASSES = (r"\p{Ll}", r"\p{Lu}", r"\p{Nd}", r"[^\p{L}\p{Nd}]")


class PasswordRules(Body):
    enabled: bool = False
    min_length: int = Field(8, ge=1, le=256)
    max_length: int = Field(64, ge=8, le=256)
    validity_days: int = Field(0, ge=0, le=3650, description="0: a password does not expire.")
    min_letters: int = Field(0, ge=0, le=64)
    min_digits: int = Field(0, ge=0, le=64)
    min_special: int = Field(0, ge=0, le=64)
    min_classes: int = Field(0, ge=0, le=4, description="Of lower case, upper case, digits and special characters.")
    allow_runs: bool = Field(True, description=f"{RUN_LENGTH} characters in a row, as in 1234, dcba, qwer or aaaa.")
    allow_whitespace: bool = True

    @model_validator(mode="after")
    def _can_be_met(self) -> Self:
        if self.min_length > self.max_length:
            raise ValueError("min_length is greater than max_length")
        classes = min(self.min_letters, 2) + bool(self.min_digits) + bool(self.min_special)
        if self.min_letters + self.min_digits + self.min_special + max(0, self.min_classes - classes) > self.max_length:
            raise ValueError("max_length leaves no room for min_letters, min_digits, min_special and min_classes")
        return self


def as_policy(rules: PasswordRules) -> str:
    if not rules.enabled:
        return ""
    policies = {
        "length": rules.min_length,
        "maxLength": rules.max_length,
        "digits": rules.min_digits,
        "specialChars": rules.min_special,
        "forceExpiredPasswordChange": rules.validity_days,
        "regexPattern": _pattern(rules),
    }
    return " and ".join(f"{name}({value})" for name, value in policies.items() if value)


def _pattern(rules: PasswordRules) -> str:
    """A realm has one pattern, so each rule is a lookahead in it. None of them backtracks more than linearly."""
    looks = []
    if rules.min_letters:
        looks.append(rf"(?=(?:\P{{L}}*+\p{{L}}){{{rules.min_letters}}})")
    if rules.min_classes > 1:
        choices = ("".join(f"(?=.*{kind})" for kind in kinds) for kinds in combinations(_CLASSES, rules.min_classes))
        looks.append(f"(?:{'|'.join(choices)})")
    if not rules.allow_runs:
        runs = {row[start : start + RUN_LENGTH] for row in _ROWS for start in range(len(row) - RUN_LENGTH + 1)}
        runs |= {run[::-1] for run in runs}
        looks.append(rf"(?!.*(?i:{'|'.join(sorted(runs))}|(.)\1{{{RUN_LENGTH - 1}}}))")
    if not rules.allow_whitespace:
        looks.append(r"(?!.*\p{IsWhite_Space})")
    return f"(?s){''.join(looks)}.*" if looks else ""


async def read(keycloak: Keycloak) -> PasswordRules:
    return PasswordRules.model_validate_json((await keycloak.get(""))["attributes"].get(_ATTRIBUTE, "{}"))


async def write(keycloak: Keycloak, rules: PasswordRules) -> None:
    """The rules are kept beside the policy, in the same write, so the two cannot differ."""
    attributes = (await keycloak.get(""))["attributes"] | {_ATTRIBUTE: rules.model_dump_json()}
    await keycloak.call("PUT", "", {"passwordPolicy": as_policy(rules), "attributes": attributes})
