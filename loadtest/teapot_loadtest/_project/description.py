"""A running project, as the command line describes it to the security tests and the benchmark."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

SAFE_METHODS = ("GET", "HEAD", "OPTIONS", "TRACE", "QUERY")  # by their definitions, these change no data


@dataclass(frozen=True)
class Request:
    service: str
    method: str
    path: str
    accounts: Sequence[str] = ()  # those that may make it
    public: bool = False
    json: Any = None
    status: int | None = None
    weight: int = 1
    routed: bool = True  # the gateway forwards it
    roles: Sequence[str] = ()

    def __str__(self) -> str:
        return f"{self.method} {self.path}"

    @property
    def is_safe(self) -> bool:
        return self.method in SAFE_METHODS


@dataclass(frozen=True)
class Service:
    """One that checks tokens itself."""

    name: str
    url: str
    openapi: str | Path | None = None  # a path at the service, or a file


@dataclass(frozen=True)
class Stack:
    """The processes of one configuration."""

    name: str
    mode: str
    gateway: str
    services: Sequence[Service]


@dataclass(frozen=True)
class Description:
    name: str
    accounts: Mapping[str, Sequence[str]]
    audiences: Sequence[str]  # of the services
    requests: Sequence[Request]
    stacks: Sequence[Stack]
