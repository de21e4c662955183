"""OAuth scopes (RFC 6749 section 3.3). Roles say what the subject may do; scopes, how much of it a client may."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

SCOPE_CLAIMS = ("scope", "scp")

is_scope = re.compile(r"[!#-\[\]-~]+").fullmatch


def scopes_of(claims: Mapping[str, Any]) -> frozenset[str]:
    """From `scope` (RFC 9068 section 2.2.3) or else `scp`, each a list or words with spaces between."""
    return frozenset(words(claims.get("scope") or claims.get("scp")))


def words(value: object) -> list[str]:
    items = value if isinstance(value, list | tuple) else [value]
    return [word for item in items if isinstance(item, str) for word in item.split(" ") if word]


def scope_names(scopes: Iterable[str]) -> frozenset[str]:
    """Check the scopes that a rule asks for, and return them as a set.

    Raises `ValueError` if there are none, or if one is not a valid scope name.
    """
    names = frozenset(scopes)
    if not names or not all(map(is_scope, names)):
        raise ValueError("name one or more scopes, each by itself, in ASCII without spaces, quotes or backslashes")
    return names
