"""The library's errors."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Position:
    """The place in a file to which an error or a warning refers."""

    file: str
    line: int
    column: int

    def __str__(self) -> str:
        return f"{self.file}:{self.line}:{self.column}"


class PolicyError(Exception):
    """A policy, a resource or a change was refused. Deciding never raises it."""

    def __init__(self, detail: str, position: Position | None = None) -> None:
        super().__init__(f"{position}: {detail}" if position else detail)
        self.detail = detail
        self.position = position


class PolicyWarning(UserWarning):
    """The policies load, but contain a likely mistake. With `strict=True`, a `PolicyError` is raised instead."""


class EvaluationError(PolicyError):
    """A condition met values that it cannot compare. It ends a decision as Undetermined."""
