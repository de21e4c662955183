"""Refuses paths that two servers could read differently, so that what is authorized is what is served."""

import re
import unicodedata
from collections.abc import Iterable
from urllib.parse import unquote_to_bytes

from teapot_runtime.problems import Problem

# Nothing in such a path is decoded, folded or trimmed by any server.
is_plain = re.compile(rb"(?:/[a-z0-9_~-]+(?:[./][a-z0-9_~-]+)*)?/?").fullmatch

# What may turn into a slash or a backslash when it is decoded twice, or folded.
may_hide_separator = re.compile(rb"%25|%5c|%e[2f]", re.IGNORECASE).search

_NEVER = (
    (re.compile(rb"^(?!/)"), "does not start with a slash"),
    (re.compile(rb"#|[^!-~]"), "has a character that must be percent-encoded"),
    (re.compile(rb"%[01][0-9a-f]|%7f", re.IGNORECASE), "has a control character"),
    (re.compile(rb"%c[01]%[89ab]|%e0%[89]|%f[08c]%8", re.IGNORECASE), "has overlong UTF-8"),
)
_ONLY_IF_LENIENT = (
    (re.compile(rb"//"), "has an empty segment"),
    (re.compile(rb"[\\;]"), "has a character that must be percent-encoded"),
    (re.compile(rb"%(?![0-9a-f]{2})", re.IGNORECASE), "has a broken percent-escape"),
    (re.compile(rb"%2f", re.IGNORECASE), "has an encoded slash"),
)
_MAX_DECODINGS = 5
MAX_DOTTED_SEGMENTS = 256

_IIS_ESCAPE = re.compile(r"%u([0-9a-f]{4})", re.IGNORECASE)
_CUT = re.compile(r"[;?#\x00]")
_SKIPPED_BY_URL_PARSERS = dict.fromkeys(b"\t\r\n")


def ambiguous(reason: str) -> Problem:
    return Problem(400, "ambiguous_path", f"The path {reason}, so servers could read it in different ways.")


def check_readable(raw: bytes) -> None:
    """What not even a route with `lenient_paths` takes."""
    for pattern, reason in _NEVER:
        if pattern.search(raw):
            raise ambiguous(reason)


def strict_reading(raw: bytes) -> str:
    """The path as RFC 3986 reads it: decoded once."""
    check_readable(raw)
    for pattern, reason in _ONLY_IF_LENIENT:
        if pattern.search(raw):
            raise ambiguous(reason)
    try:
        return unquote_to_bytes(raw).decode()
    except UnicodeDecodeError:
        raise ambiguous("is not UTF-8") from None


def loosest_reading(path: str, *, with_dots: bool = False) -> str:
    """The path as the most forgiving servers read it, all at once. `with_dots` leaves dot segments out, unresolved.

    They decode again, fold width and case, take a backslash for a slash, cut off parameters, and trim dots and spaces.
    """
    names = _names(_unwrapped(path))
    if not with_dots and ("." in names or ".." in names):
        raise ambiguous("has a dot segment")
    return "/" + "/".join(filter(None, map(_trimmed, names)))


def check_stays(tail: str, elsewhere: Iterable[str]) -> None:
    """Refuse what follows a route's prefix, if some server could lose segments of it and end up `elsewhere` or above.

    Servers differ too much in which segments they lose to try each way, so any choice of segments counts.
    """
    text = _unwrapped(tail)
    names = _names(text)
    climbs = any(map(_climbs, names))
    if climbs:
        _check_depth(tail)
    # Some servers cut `;a%2Fb` off whole, and a URL parser takes the `a` of `//a/b` for a host.
    cuts_across = len(names) > tail.count("/") + 1 and _CUT.search(text)
    starts_with_host = len(names) > 2 and not _trimmed(names[1])
    if climbs or cuts_across or starts_with_host:
        present = {"", *map(_trimmed, names)}
        if any(present.issuperset(other.split("/")) for other in elsewhere):
            raise ambiguous("could lead to a different route")


def _check_depth(tail: str) -> None:
    """Only what every server takes for a segment leads down, and whatever any server takes for `..` leads up."""
    if tail.count("/") > MAX_DOTTED_SEGMENTS:
        raise ambiguous(f"has a dot segment among over {MAX_DOTTED_SEGMENTS} others")
    depth = 0
    for segment in tail.split("/"):
        names = _names(_unwrapped(segment))
        ups = sum(map(_climbs, names))
        depth += -ups if ups else bool(_trimmed(names[0]))
        if depth < 0:
            raise ambiguous("could climb out of its route")


def _unwrapped(path: str) -> str:
    data = path.encode()
    for _ in range(_MAX_DECODINGS):
        data = unquote_to_bytes(data)
    text = _IIS_ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), data.decode(errors="ignore"))
    return _folded(text.translate(_SKIPPED_BY_URL_PARSERS))


def _names(text: str) -> list[str]:
    return [_CUT.split(piece, 1)[0].strip() for piece in re.split(r"[/\\]", text)]


def _trimmed(name: str) -> str:
    return name.rstrip(". ")


def _climbs(name: str) -> bool:
    return name.startswith("..") and not _trimmed(name)


def _folded(path: str) -> str:
    # Through upper case and past the dot above, since Java and .NET take the Turkish i's for plain ones.
    return unicodedata.normalize("NFKC", path).upper().casefold().replace("i\u0307", "i")
