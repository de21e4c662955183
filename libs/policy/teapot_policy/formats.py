"""A policy file in whichever format it has."""

import re

from teapot_policy.errors import PolicyError, Position
from teapot_policy.model import Rules
from teapot_policy.restacl import read_restacl
from teapot_policy.rule_file import read_sentences

# Past any byte order mark and the zero bytes of UTF-16.
_FIRST = re.compile(rb"[\s\0\xef\xbb\xbf\xfe\xff]*+(.?)")


def read_policies(data: bytes, name: str, *, host: str = "", strict: bool = False) -> Rules:
    """Read a rule file or RestACL's JSON. The ending of `name` and the first character decide which it is."""
    first = match[1] if (match := _FIRST.match(data)) else b""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"{\\rtf")):
        detail = "expected plain text, found a word processor's document: save it as text"
        raise PolicyError(detail, Position(name, 1, 1))
    if first == b"<":
        detail = "expected rules or JSON, found XML: turn XACML into JSON with `teapot-policy convert --to restacl`"
        raise PolicyError(detail, Position(name, 1, 1))
    if name.lower().endswith(".json") or first in (b"{", b"["):
        return read_restacl(data, name, host=host, strict=strict)
    return read_sentences(data, name, strict=strict)
