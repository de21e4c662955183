"""What the faults need to know of the system that they break."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, Protocol

from teapot_loadtest.keycloak import KeycloakAdmin

Part = Literal["gateway", "tea", "milk", "valkey", "database", "keycloak"]
PART_NAMES: Mapping[Part, str] = {
    "gateway": "a gateway replica",
    "tea": "tea",
    "milk": "milk",
    "valkey": "Valkey",
    "database": "the database",
    "keycloak": "Keycloak",
}


@dataclass(frozen=True)
class Kitchen:
    """One running configuration."""

    name: str
    gateways: list[str]
    """The first is the public address, and the replica that faults hit."""
    tea: str
    milk: str
    tokens_stand_alone: bool
    """Whether a valid JWT is enough, with no word from Keycloak."""


class Stage(Protocol):
    @property
    def kitchens(self) -> list[Kitchen]: ...

    @property
    def admin(self) -> KeycloakAdmin: ...

    def send_signal(self, part: Part, number: int) -> None:
        """To every process of the part. A killed one is started again."""

    def answers(self, part: Part) -> bool: ...
