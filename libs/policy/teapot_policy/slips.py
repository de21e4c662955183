"""What loads but can hardly be meant: a path, a word or a condition, looked at alone. Each gives a message or None."""

import re
from collections.abc import Collection, Iterator, Sequence
from difflib import get_close_matches
from itertools import pairwise
from typing import Any
from urllib.parse import unquote

from teapot_policy.errors import EvaluationError
from teapot_policy.functions import FUNCTIONS, ORDERINGS, quantity, type_of
from teapot_policy.index import SUBTREE, VARIABLE
from teapot_policy.model import Attribute, Call, Condition, Literal, Logic, PathVariable

MAX_COMPARED = 64  # values of one attribute in one AND or OR; a longer list is not searched for a contradiction

_FOREIGN_VARIABLE = re.compile(r":(\w+)\??|<(?:\w+:)?(\w+)>|\[+\.*(\w+)\]+|\$\{?([a-z_]\w*)\}?|\((\w+)\)|\{(\w+)\}")
_ODATA = {"$metadata", "$batch", "$count", "$value", "$ref"}
_REFERENCE = re.compile(r"[${\s]*(subject|object|resource|environment|action|context|path)\.[^\W\d][\w.-]*[}\s]*", re.I)
_NO_VALUE = {"nil", "none", "undefined", "empty", "blank", "nothing", "missing", "absent", "present", "defined", "set"}
_NOT_TEXT = {"subject", "object", "resource", "environment", "now", "today", "any", "anyone", "anybody", "anything"}
_PERSONS = {"owner", "author", "creator", "self", "me", "myself", "caller", "requester", "user", "currentuser"}
_IDENTITY = re.compile(r"(sub|u?id|user(id|name)?|name|e?mail|login|owner(id)?|author|creator|createdby)")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_CALENDAR = re.compile(r"(mon|tues|wednes|thurs|fri|satur|sun)day|(jan|febr)uary|march|april|june|july|august", re.I)


def squeezed(text: str) -> str:
    return re.sub(r"[\W_]", "", text).casefold()


def path_slip(uri: str) -> str | None:
    """Another framework's syntax, which is a plain segment here."""
    path = re.sub(r"^[^/]*//[^/]*", "", uri, count=1) if "://" in uri else uri
    if "*" in uri.removesuffix(path):
        return "a * in a host is not a wildcard; leave the host out to cover every host"
    if "//" in path:
        return f"{path} has an empty segment; did you mean a single /?"
    for segment in path.removesuffix(SUBTREE).split("/"):
        text = unquote(VARIABLE.sub("x", segment))
        found = _FOREIGN_VARIABLE.match(text) or re.search(r"<(?:\w+:)?(\w+)>|\.:(\w+)", text)
        if segment.startswith("${") or (found and text not in _ODATA):
            name = next(filter(None, found.groups())) if found else segment.strip("${}")
            return f"{segment} is not a variable, and matches only itself; did you mean {{{name}}}?"
        if re.search(r"[*|^\\…]|\.\+|\]\+|^\.{3}$|^\+$", text):
            return (
                f"{segment} is not a wildcard, and matches only itself; "
                "write {id} for a segment, {**} for a subtree"
            )
        if re.search(r"[,;\s]$|^\s|[\"“”]", segment):
            return f"the segment {segment!r} has a stray mark or space, and matches only itself"
    return None


def word_slip(word: str, other: str, names: Collection[str], *, excludes: bool) -> str | None:
    """A word without quotes, compared with the attribute `other`. If the word `excludes`, a slip lets everybody in."""
    plain, quote = squeezed(word), f'write "{word}" if you mean the word'
    spellings = {
        squeezed(spelling): name
        for name in sorted(names, key=lambda name: name != other)
        for spelling in (name, name.partition(".")[2], name.rpartition(".")[2])
    }
    close = get_close_matches(plain, spellings, n=1, cutoff=0.85) if excludes and len(plain) > 3 else []
    # `admin` beside an attribute `admins` is a role's name.
    if name := spellings.get(plain) or next((spellings[each] for each in close if each != f"{plain}s"), None):
        like = "is also" if plain in spellings else "is close to"
        return f"{word} is read as text, but {like} an attribute's name: did you mean {name}? Or {quote}"
    person = is_person(word) and is_identity(other)  # `owner` may be somebody's role, but is nobody's identifier
    if re.match(r"(subject|object|environment)[:/_]", word, re.I) or plain in _NOT_TEXT or person:
        return f"{word} is read as text, not as an attribute or a keyword: name an attribute, or {quote}"
    if plain in _NO_VALUE and word != "none":  # as a role or a plan, `none` is a common value
        return f"{word} is read as text: did you mean `{other} exists` or `does not exist`? Or {quote}"
    return None


def is_person(word: str) -> bool:
    return squeezed(word).removesuffix("id") in _PERSONS


def is_identity(name: str) -> bool:
    return bool(_IDENTITY.fullmatch(squeezed(name.rpartition(".")[2])))


def text_slip(text: str, function: str, *, excludes: bool) -> str | None:
    """A string in quotes."""
    if _REFERENCE.fullmatch(text) and not re.search(r"\.(com|org|net|json|txt|pdf|read|write)$", text):
        return f"{text!r} is read as text, not as the attribute"
    if re.fullmatch(r"\$?\{\{?\s*[\w.]+\s*\}\}?", text):
        return f"{text!r} is read as text, not as a variable"
    if re.search(r"[\b\f]|\r\w|^([A-Z][A-Z0-9_-]+|[A-Za-z]:)[\n\t]\w", text):
        return f"{text!r} has a control character, because a backslash starts an escape; write \\\\ for a backslash"
    if excludes and text != text.strip() and function != "startsWith":
        return f"{text!r} has a space at one end, so it differs from {text.strip()!r}"
    if excludes and len(text) > 1 and (text[0] in "*^" or text[-1] == "*"):
        return f"{text!r} is not a pattern, and matches only itself; for a prefix, use `starts with` or startsWith"
    if excludes and re.fullmatch(r"\[.*\]|[\w:-]+(\|[a-zA-Z_:-]+)+", text) and function in ("equal", "unequal"):
        return f"{text!r} is one string, not a list; use `in` and a list"
    return None


def unordered(samples: Sequence[str]) -> str | None:
    """The first of these strings that stands for a number or a time, which text puts in another order."""
    if all(map(_DATE.fullmatch, samples)):
        return None
    return next((text for text in samples if re.match(r"[-+$€£v]?\d", text) or _CALENDAR.fullmatch(text)), None)


def logic_slips(condition: Condition) -> Iterator[str]:
    """Comparisons of one attribute that can never hold together, or of which one always holds."""
    if isinstance(condition, Call):
        match condition:
            case Call(_, (Attribute() as one, other)) if one == other and condition.function in FUNCTIONS:
                yield f"{one} is compared with itself"
            case Call("in" | "overlaps", arguments) if Literal(()) in arguments:
                yield "nothing is in an empty list, so the condition is never true"
        return
    by_operand: dict[object, list[Call]] = {}
    for part in _parts(condition):
        yield from logic_slips(part)
        if isinstance(part, Call) and part.function in ("equal", "unequal", "in", "notIn", *ORDERINGS):
            varying = [argument for argument in part.arguments if not isinstance(argument, Literal)]
            if len(varying) == 1 and (part.function not in ("in", "notIn") or varying[0] is part.arguments[0]):
                by_operand.setdefault(repr(varying[0]), []).append(part)
    for calls in by_operand.values():
        if len(calls) > 1 and (outcomes := _outcomes(calls)):
            name = _name(next(each for each in calls[0].arguments if not isinstance(each, Literal)))
            if condition.operation == "AND" and not any(map(all, outcomes)):
                yield f"no value of {name} meets all of its conditions; did you mean OR?"
            # `x == a OR x != a` is a way to ask whether x is there.
            if condition.operation == "OR" and all(map(any, outcomes)) and any(map(all, outcomes)):
                yield f"every value of {name} meets one of its conditions; did you mean AND?"


def _parts(condition: Logic) -> Iterator[Condition]:
    for child in condition.conditions:
        if isinstance(child, Logic) and child.operation == condition.operation != "NOT":
            yield from _parts(child)
        else:
            yield child


def _name(operand: Any) -> str:
    if isinstance(operand, Call):
        return _name(operand.arguments[0]) if operand.arguments else operand.function
    return f"{{{operand.name}}}" if isinstance(operand, PathVariable) else str(operand)


def _outcomes(calls: list[Call]) -> list[list[bool]]:
    """What each call gives for each value that could matter: the literals, and one in every gap between them."""
    rows = [[each.value if isinstance(each, Literal) else None for each in call.arguments] for call in calls]
    if any(call.function in ORDERINGS for call in calls):
        rows = [[_size(value) for value in row] for row in rows]
    values = [item for row in rows for v in row if v is not None for item in (v if isinstance(v, tuple) else [v])]
    kinds = {type_of(value) for value in values}
    if len(values) > MAX_COMPARED or kinds not in ({"string"}, {"number"}, {"boolean"}):
        return []
    values = sorted(set(values))
    if kinds == {"number"}:
        values += [values[0] - 1, values[-1] + 1, *((low + high) / 2 for low, high in pairwise(values))]
    else:
        values = [True, False] if kinds == {"boolean"} else [*values, "", *(f"{value}\0" for value in values)]
    try:
        return [
            [
                FUNCTIONS[call.function].apply(*(value if each is None else each for each in row))
                for call, row in zip(calls, rows, strict=True)
            ]
            for value in values
        ]
    except EvaluationError:
        return []


def _size(value: Any) -> Any:
    return found[1] if isinstance(value, str) and (found := quantity(value)) else value
