"""Password rules, as a policy that Keycloak enforces: built-in policies where there are any, else a pattern."""

import re
from contextlib import suppress
from itertools import combinations
from typing import Self

from pydantic import Field, model_validator

from teapot_identity.keycloak import Json, Keycloak
from teapot_runtime._field_errors import FieldError
from teapot_runtime.problems import Problem
from teapot_service._conditional import UNCONDITIONAL, Conditions, new_stamp, tag_of
from teapot_service.bodies import Body

RUN_LENGTH = 4

_ATTRIBUTE = "teapot.password-rules.v1"
_STAMP = "teapot.password-rules.stamp"
_ROWS = ("abcdefghijklmnopqrstuvwxyz", "01234567890", "qwertyuiop", "qwertzuiop", "azertyuiop", "asdfghjkl", "zxcvbnm")
_CLASSES = (r"\p{Ll}", r"\p{Lu}", r"\p{Nd}", r"[^\p{L}\p{Nd}]")


class PasswordRules(Body):
    enabled: bool = Field(False, description="While this is false, no rule applies and any password is accepted.")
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
            raise FieldError("min_length", f"Enter at most the greatest length, which is {self.max_length}.")
        classes = min(self.min_letters, 2) + bool(self.min_digits) + bool(self.min_special)
        needed = self.min_letters + self.min_digits + self.min_special + max(0, self.min_classes - classes)
        if needed > self.max_length:
            raise FieldError("max_length", f"The required kinds of character take {needed}. Enter that or more.")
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
        looks.append(f"(?!.*{_run()})")
    if not rules.allow_whitespace:
        looks.append(r"(?!.*\p{IsWhite_Space})")
    return f"(?s){''.join(looks)}.*" if looks else ""


def _run() -> str:
    runs = {row[start : start + RUN_LENGTH] for row in _ROWS for start in range(len(row) - RUN_LENGTH + 1)}
    runs |= {run[::-1] for run in runs}
    return rf"(?i:{'|'.join(sorted(runs))}|(.)\1{{{RUN_LENGTH - 1}}})"


def _verdicts(rules: PasswordRules, password: str) -> dict[str, bool]:
    """Each rule in words, and whether the password meets it. Keycloak decides; this only explains its refusal."""
    letters, digits = sum(map(str.isalpha, password)), sum(map(str.isdecimal, password))
    special = len(password) - letters - digits
    classes = sum(map(bool, (any(map(str.islower, password)), any(map(str.isupper, password)), digits, special)))
    least = [
        (rules.min_length, len(password), "character"),
        (rules.min_letters, letters, "letter"),
        (rules.min_digits, digits, "digit"),
        (rules.min_special, special, "special character"),
    ]
    verdicts = {f"at least {n} {what}{'s' * (n > 1)}": found >= n for n, found, what in least if n}
    verdicts[f"at most {rules.max_length} characters"] = len(password) <= rules.max_length
    if rules.min_classes > 1:
        kinds = f"{rules.min_classes} of the 4 kinds of character (small, capital, digit, special)"
        verdicts[kinds] = classes >= rules.min_classes
    if not rules.allow_runs:
        verdicts["no run such as 1234, qwer or aaaa"] = not re.search(_run(), password, re.DOTALL | re.ASCII)
    if not rules.allow_whitespace:
        verdicts["no spaces"] = not any(map(str.isspace, password))
    return verdicts


def why_refused(rules: PasswordRules, password: str) -> str | None:
    """None if it meets these rules, as when the policy was set in Keycloak's console."""
    broken = [rule for rule, met in _verdicts(rules, password).items() if not met]
    return f"Use {'; '.join(broken)}." if rules.enabled and broken else None


def _tag(attributes: Json) -> str:
    return tag_of(attributes.get(_ATTRIBUTE), attributes.get(_STAMP))


async def read(keycloak: Keycloak, conditions: Conditions = UNCONDITIONAL) -> PasswordRules:
    attributes = (await keycloak.get(""))["attributes"]
    conditions.show(_tag(attributes))
    return PasswordRules.model_validate_json(attributes.get(_ATTRIBUTE, "{}"))


async def write(keycloak: Keycloak, rules: PasswordRules, conditions: Conditions = UNCONDITIONAL) -> None:
    """The rules are kept beside the policy, in the same write, so the two cannot differ."""
    attributes = (await keycloak.get(""))["attributes"]
    conditions.check(_tag(attributes))
    attributes |= {_ATTRIBUTE: rules.model_dump_json(), _STAMP: new_stamp()}
    await keycloak.call("PUT", "", {"passwordPolicy": as_policy(rules), "attributes": attributes})
    conditions.answer(_tag(attributes))
    # Keycloak's own form would say "fails to match regex pattern(s)". The rules are in force with or without this.
    words = f"Invalid password. Use {'; '.join(_verdicts(rules, ''))}." if _pattern(rules) else "Invalid password."
    with suppress(Problem):
        await keycloak.call("POST", "/localization/en", {"invalidPasswordRegexPatternMessage": words})
