"""A file's bytes as text, and places in that text for error messages."""

import codecs
from bisect import bisect_right
from functools import cached_property
from itertools import accumulate

from teapot_policy.errors import PolicyError, Position

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Source:
    def __init__(self, name: str, text: str) -> None:
        self.name = name
        self.text = text

    @cached_property
    def line_starts(self) -> list[int]:
        return [0, *accumulate(len(line) + 1 for line in self.text.split("\n")[:-1])]

    def position(self, offset: int) -> Position:
        line = bisect_right(self.line_starts, offset)
        return Position(self.name, line, offset - self.line_starts[line - 1] + 1)

    def error(self, offset: int, detail: str) -> PolicyError:
        return PolicyError(detail, self.position(offset))


def decode(data: str | bytes, name: str, limit: int) -> str:
    """Text with plain line ends, from UTF-8, UTF-16 or UTF-32. A legacy code page is refused, not guessed."""
    if len(data) > limit:
        raise PolicyError(f"expected a file of at most {limit:,} bytes", Position(name, 1, 1))
    if isinstance(data, bytes):
        unmarked = "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8"
        encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), unmarked)
        try:
            data = data.decode(encoding)
        except UnicodeDecodeError as error:
            before = error.object[: error.start].decode(encoding, "replace")
            found = f"found the byte 0x{error.object[error.start]:02X}: save the file as UTF-8"
            raise Source(name, before).error(len(before), f"expected {encoding.upper()} text, {found}") from None
    return data.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
