"""JSON whose values know where they stand in the file."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from teapot_policy.errors import PolicyError, Position
from teapot_policy.source import Source

MAX_JSON_DEPTH = 100
_TOKEN = re.compile(
    r"""[\s\u200b]*+(?:
        (?P<string>"(?:[^"\\\n]|\\.)*+")
      | [\u201c-\u201e](?P<curly>(?:[^"\u201c\u201d\\\n]|\\.)*+)["\u201c\u201d]
      | (?P<word>[\w.+-]++)
      | (?P<mark>.|\Z)
    )""",
    re.VERBOSE,
)
_WORD = re.compile(r"true|false|null|-?(0|[1-9][0-9]{0,30})(\.[0-9]+)?([eE][+-]?[0-9]+)?")


@dataclass(frozen=True, slots=True)
class Node:
    """`value` is a scalar, a list of nodes or a dict of nodes."""

    value: Any
    source: Source
    offset: int

    @property
    def position(self) -> Position:
        return self.source.position(self.offset)

    def error(self, detail: str) -> PolicyError:
        return PolicyError(detail, self.position)

    def fields(self, required: tuple[str, ...], optional: tuple[str, ...] = ()) -> dict[str, Node]:
        if not isinstance(self.value, dict):
            raise self.error(f"expected an object with {', '.join(required or optional)}")
        # Unknown keys are refused: a policy with a misspelt "condition" would apply to everybody.
        for key, node in self.value.items():
            if key not in required and key not in optional:
                raise node.error(f"expected one of the keys {', '.join(required + optional)}; found {key!r}")
        for key in required:
            if key not in self.value:
                raise self.error(f"expected the key {key!r}")
        return self.value

    def has(self, key: str) -> bool:
        return isinstance(self.value, dict) and key in self.value

    def items(self) -> list[Node]:
        if not isinstance(self.value, list):
            raise self.error("expected an array")
        return self.value

    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self.error("expected a string")
        return self.value

    def plain(self) -> Any:
        if isinstance(self.value, dict):
            return {key: node.plain() for key, node in self.value.items()}
        return [node.plain() for node in self.value] if isinstance(self.value, list) else self.value


class _Reader:
    """The standard parser keeps no positions, takes the last of two equal keys, and knows no curly quotes."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._tokens: Iterator[re.Match[str]] = _TOKEN.finditer(source.text)
        self._advance()

    def _advance(self) -> None:
        token = next(self._tokens)
        self._kind = token.lastgroup or "mark"
        self._text = token[self._kind]
        self._offset = token.start(self._kind) - (self._kind == "curly")

    def _error(self, expected: str) -> PolicyError:
        found = repr(self._text[:40]) if self._text or self._kind != "mark" else "the end of the file"
        return self._source.error(self._offset, f"expected {expected}, found {found}")

    def _take(self, mark: str) -> bool:
        if taken := self._kind == "mark" and self._text == mark:
            self._advance()
        return taken

    def document(self) -> Node:
        node = self._node(0)
        if self._text or self._kind != "mark":
            raise self._error("the end of the file")
        return node

    def _node(self, depth: int) -> Node:
        offset = self._offset
        if depth > MAX_JSON_DEPTH:
            raise self._source.error(offset, f"expected JSON nested at most {MAX_JSON_DEPTH} deep")
        if self._take("["):
            return Node([self._node(depth + 1) for _ in self._until("]")], self._source, offset)
        if not self._take("{"):
            return Node(self._scalar(), self._source, offset)
        fields: dict[str, Node] = {}
        for _ in self._until("}"):
            if self._kind not in ("string", "curly"):
                raise self._error("a key in double quotes")
            at, key = self._offset, self._scalar()
            if key in fields:
                raise self._source.error(at, f"expected each key once, found {key!r} again")
            if not self._take(":"):
                raise self._error("':'")
            fields[key] = self._node(depth + 1)
        return Node(fields, self._source, offset)

    def _until(self, closing: str) -> Iterator[None]:
        if self._take(closing):
            return
        yield
        while not self._take(closing):
            if not self._take(","):
                raise self._error(f"',' or '{closing}'")
            yield

    def _scalar(self) -> Any:
        if self._kind == "mark" or (self._kind == "word" and not _WORD.fullmatch(self._text)):
            raise self._error("a JSON value")
        try:
            value = json.loads(f'"{self._text}"' if self._kind == "curly" else self._text)
            if isinstance(value, str):
                value.encode()  # refuses half of a surrogate pair
        except ValueError:
            raise self._error("a string with valid escapes and no control character") from None
        self._advance()
        return value


def read_document(source: Source) -> Node:
    return _Reader(source).document()
