"""Reads roles from claims and keeps each role's origin in its name."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

KEYCLOAK = {"realm": "realm_access.roles", "*": "resource_access.*.roles"}


class RoleMapping:
    """Maps claims to roles named `ORIGIN:ROLE`.

    `claims` maps an origin to the dotted path of a list of roles. The origin `*` takes its name from the `*` in its
    path. A claim with dots in its name (`https://example.com/roles`) is found too. The default is Keycloak's layout.
    """

    def __init__(self, claims: Mapping[str, str] | None = None) -> None:
        self._paths = dict(KEYCLOAK if claims is None else claims)
        for origin, path in self._paths.items():
            if not origin or ":" in origin or not path:
                raise ValueError(f"role origin {origin!r} needs a name without ':' and a claim path")
            if path.split(".").count("*") != (origin == "*"):
                raise ValueError(f"role path {path!r}: the origin '*', and no other, takes one '*' in its path")

    def roles(self, claims: Mapping[str, Any]) -> frozenset[str]:
        roles = frozenset(
            f"{origin}:{role}"
            for origin, found in self._sources(claims)
            for role in ([found] if isinstance(found, str) else found if isinstance(found, list | tuple) else ())
            if isinstance(role, str)
        )
        return _shared(roles)

    def _sources(self, claims: Mapping[str, Any]) -> Iterator[tuple[str, object]]:
        for origin, path in self._paths.items():
            if origin != "*":
                yield origin, _follow(claims, path)
                continue
            before, _, after = f".{path}.".partition(".*.")
            clients = _follow(claims, before[1:])
            if isinstance(clients, Mapping):
                for name, access in clients.items():
                    # A client called "realm", or "realm:x", must not be able to hand out the realm's roles.
                    if name not in self._paths and ":" not in name:
                        yield name, _follow(access, after[:-1])


@lru_cache(maxsize=256)
def _shared(roles: frozenset[str]) -> frozenset[str]:
    """Callers with the same roles get one set, which saves memory and stays in the processor's cache."""
    return roles


def _follow(value: object, path: str) -> object:
    while path:
        if not isinstance(value, Mapping):
            return None
        if path in value:
            return value[path]
        step, _, path = path.partition(".")
        value = value.get(step)
    return value
