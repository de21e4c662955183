"""XML whose elements know where they stand in the file. No DTD is read, so there are no entities and no network."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass, field
from xml.parsers import expat

from teapot_policy.errors import PolicyError, Position
from teapot_policy.source import decode
from teapot_policy.xacml.model import NAMESPACE

MAX_XML_BYTES = 32 * 1024 * 1024
"""The size limit for a XACML file."""
MAX_XML_DEPTH = 100
MAX_ELEMENTS = 500_000
SPACE = " \t\r\n"
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,80}?encoding\s*=\s*["'](iso-8859-\d+|windows-125\d|latin-?1)["']""", re.I)


@dataclass(slots=True)
class Element:
    """`name` is bare for XACML 3.0's elements, and `{namespace}name` for any other."""

    name: str
    attributes: dict[str, str]
    position: Position
    children: list[Element] = field(default_factory=list)
    text: str = ""

    def error(self, detail: str) -> PolicyError:
        return PolicyError(detail, self.position)

    def expect(self, attributes: str = "", children: str = "", *, text: bool = False) -> None:
        """Refuse all that is not listed: a rule with a misspelt Condition would apply to everybody."""
        for name in self.attributes:
            if " " not in name and name not in attributes.split():  # those with a space have a namespace, as xsi: has
                raise self.error(f"the attribute {name} of {self.name} is not supported")
        for child in self.children:
            if child.name not in children.split():
                expected = f"; expected {', '.join(children.split())}" if children else ""
                raise child.error(f"{child.name} is not supported in {self.name}{expected}")
        if not text and self.text.strip():
            raise self.error(f"expected no text in {self.name}, found {self.text.strip()[:40]!r}")

    def get(self, name: str) -> str:
        if name not in self.attributes:
            raise self.error(f"expected the attribute {name} on {self.name}")
        return self.attributes[name].strip()

    def flag(self, name: str) -> bool:
        if (text := self.get(name)) not in ("true", "false", "1", "0"):
            raise self.error(f"expected true or false for {name}, found {text!r}")
        return text in ("true", "1")

    def all(self, name: str) -> list[Element]:
        return [child for child in self.children if child.name == name]

    def some(self, name: str, attributes: str = "") -> list[Element]:
        self.expect(attributes, name)
        if not self.children:
            raise self.error(f"expected at least one {name} in {self.name}")
        return self.children

    def optional(self, name: str) -> Element | None:
        found = self.all(name)
        if len(found) > 1:
            raise found[1].error(f"expected at most one {name} in {self.name}")
        return found[0] if found else None


def read_xml(data: str | bytes, name: str, *roots: str) -> Element:
    text = _text(data, name)
    # XML allows nothing before its declaration, but a pasted file often starts with a blank line.
    body = text.lstrip()
    skipped = text.count("\n", 0, len(text) - len(body))
    parser = expat.ParserCreate("utf-8", " ")
    top = Element("", {}, Position(name, 1, 1))
    stack: list[tuple[Element, list[str]]] = [(top, [])]
    count = 0

    def here() -> Position:
        return Position(name, parser.CurrentLineNumber + skipped, parser.CurrentColumnNumber + 1)

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal count
        count += 1
        if len(stack) > MAX_XML_DEPTH or count > MAX_ELEMENTS:
            raise PolicyError(
                f"expected at most {MAX_ELEMENTS:,} elements, nested at most {MAX_XML_DEPTH} deep", here()
            )
        namespace, _, local = tag.rpartition(" ")
        element = Element(local if namespace == NAMESPACE else f"{{{namespace}}}{local}", attributes, here())
        stack[-1][0].children.append(element)
        stack.append((element, []))

    def end(tag: str) -> None:
        element, texts = stack.pop()
        element.text = "".join(texts)

    def doctype(*details: object) -> None:
        raise PolicyError("DOCTYPE is not supported: entities can read files and fill the memory", here())

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda piece: stack[-1][1].append(piece)
    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(body.encode("utf-8", "surrogatepass"), True)
    except expat.ExpatError as error:
        line = body.split("\n")[error.lineno - 1]
        odd = re.search("[\u2018-\u201e\xa0\u200b]", line[error.offset : error.offset + 2])
        hint = f" (found U+{ord(odd[0]):04X}, as a word processor writes it)" if odd else ""
        position = Position(name, error.lineno + skipped, error.offset + 1)
        raise PolicyError(f"expected well-formed XML: {expat.ErrorString(error.code)}{hint}", position) from None
    [root] = top.children
    if root.name not in roots:
        raise root.error(f"expected a XACML 3.0 {' or '.join(roots)} (xmlns {NAMESPACE}), found {root.name}")
    return root


def _text(data: str | bytes, name: str) -> str:
    if isinstance(data, bytes) and len(data) <= MAX_XML_BYTES and (declared := _DECLARED.match(data)):
        with suppress(LookupError, UnicodeDecodeError):
            text = data.decode(declared[1].decode())
            if not data.isascii() and data.decode("utf-8", "ignore").encode() == data:
                # Read in the wrong one, a name in a Deny would match nobody.
                detail = f"the file declares {declared[1].decode()} but reads as UTF-8: correct its declaration"
                raise PolicyError(detail, Position(name, 1, 1))
            data = text
    return decode(data, name, MAX_XML_BYTES)
