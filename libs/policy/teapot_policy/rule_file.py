"""A rule file: attribute tables, requirements and policies."""

import json
import re
import unicodedata
from collections.abc import Iterator

from teapot_policy.errors import PolicyError
from teapot_policy.findings import reported, two_spellings
from teapot_policy.model import Access, Policy, Requirement, Resource, Rules
from teapot_policy.rule import Sentence
from teapot_policy.source import Source, decode
from teapot_policy.tables import CATEGORIES, Tables

MAX_SENTENCE_BYTES = 1024 * 1024
"""The size limit for a rule file."""

_NAME = r"\w[\w.-]*+"
_HEAD = re.compile(
    rf"""^[ \t]*+(?:
        (?P<category>\w++)[ \t]++attributes[ \t]*+:
      | (?P<name>{_NAME})[ \t]*+(?:\((?P<note>[^()\n]*+)\)[ \t]*+)?:(?=\s|$|a\s++subject)
    )""",
    re.IGNORECASE | re.MULTILINE | re.VERBOSE,
)
_NOTE = re.compile(rf"\s*+requirement\s*+:?\s*+({_NAME})\s*+", re.IGNORECASE)
_REQUIREMENT = re.compile(r"(R|REQ)(-|\d)", re.IGNORECASE)
_PAPERS_REQUIREMENT = re.compile(r"AuthZ-?Req", re.IGNORECASE)
_SHAPE = re.compile(
    r"an? subject (with .{1,500}? )?can( ?not)? perform action .{1,200}? on (every )?object (?!if\b)\w(?!.*\bif\W*$)",
    re.I,
)
_POLICY_TEXT = re.compile(r"perform\s++action\s++[\w\s,]{1,60}?\son\s++(every\s++object\s++in\s++|object\s++)?/", re.I)
_NEARLY_A_BAN = re.compile(
    r"\b(?i:can\s*+not|can.t|(may|must)\s++not)\s[\w\s]{0,30}?\b(GET|POST|PUT|PATCH|DELETE)\b.{0,60}?\s/"
)
_QUOTED = r""""(?:[^"\\\n]|\\.){0,1000}+"|'[^'\n]{0,1000}+'|[\u201c-\u201e][^\u201c\u201d"\n]{0,1000}+[\u201c\u201d"]"""
_QUOTED += r"|[\u2018-\u201a][^\u2018\u2019\n]{0,1000}+[\u2018\u2019]|«[^»\n]{0,1000}+»"
_COMMENT = re.compile(rf"({_QUOTED})|#[^\n]*")
_DASH = re.compile(rf"({_QUOTED})|[\u2010-\u2014\u2212]")
# Comments that may have been meant as text.
_CUTTING = re.compile(
    r"""(?<=[\w/}])\#\w                           # team#1
      | (?<=[/}*])\#[/!]                          # /app/#/admin
      | (?P<item>\#\w[\w.:@/+-]*+[ \t]*+[,\]])    # [news, #general]
      | (?P<more>\#\w\S*+[ \t]++(IF|(?i:and|or))[ \t(]++((subject|object|environment|path)\.|\{|NOT\b))
    """,  # the last: Group #A AND subject.level > 1
    re.VERBOSE,
)
_SPACES = dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], " ")
_LINE_BREAKS = dict.fromkeys([0x0B, 0x0C, 0x85, 0x2028, 0x2029], "\n")
_SOFT = dict.fromkeys([0xAD, 0x200B, 0x2060, 0xFEFF])
# These can make a reviewer see another rule than the one that runs.
_HIDDEN = re.compile(r"[\x00-\x08\x0e-\x1f\x7f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def read_sentences(data: str | bytes, name: str = "<sentences>", *, strict: bool = False) -> Rules:
    """Read a rule file's content. `name` is for messages. Findings are warnings; with `strict` they are errors."""
    typed = decode(data, name, MAX_SENTENCE_BYTES).translate(_LINE_BREAKS)
    source, typed_lines = _tidy(typed, name), typed.split("\n")
    if not source.text.strip():
        raise source.error(0, "expected policies, found an empty file; write a comment if you mean to have none")
    heads = list(_HEAD.finditer(source.text))
    starts = [*(head.start() for head in heads), len(source.text)]
    if stray := re.search(r"\S", _without_comments(source.text[: starts[0]])):
        raise source.error(stray.start(), "expected `NAME: A subject ...` or a table such as `subject attributes:`")

    tables, statements = Tables(source), []
    for head, end in zip(heads, starts[1:], strict=True):
        if not head["category"]:
            statements.append((head, end))
        elif head["category"].lower() in CATEGORIES:
            tables.read(head["category"].lower(), head.end(), end)
        else:
            raise source.error(head.start("category"), f"expected one of the categories {', '.join(CATEGORIES)}")

    policies, resources, requirements = [], [], []
    findings: list[PolicyError] = []
    lines: dict[str, int] = {}
    for head, end in statements:
        position = source.position(head.start("name"))
        if head["name"] in lines:
            raise PolicyError(f"expected a new name, but line {lines[head['name']]} has {head['name']}", position)
        lines[head["name"]] = position.line
        body = _without_comments(source.text[head.end() : end])
        text = " ".join(body.split())
        # A policy may have a name of the second kind too.
        prose = _REQUIREMENT.match(head["name"]) or (
            _PAPERS_REQUIREMENT.match(head["name"]) and not _POLICY_TEXT.search(body)
        )
        if prose and head["note"] is None:
            # A prohibition that passed for prose would be lost without a word.
            if swallowed := _POLICY_TEXT.search(body):
                detail = "expected a requirement's prose, found a policy: start it with `NAME:`, not named R-..."
                raise source.error(head.end() + swallowed.start(), detail)
            if lost := _NEARLY_A_BAN.search(body):
                detail = f"this looks like a policy, but is read as part of the requirement {head['name']}"
                findings.append(source.error(head.end() + lost.start(), detail))
            requirements.append(Requirement(head["name"], text, position))
            continue
        note = _NOTE.fullmatch(head["note"] or "")
        if head["note"] is not None and not note:
            raise source.error(head.start("note"), "expected one requirement, as in (requirement: R-30)")
        sentence = Sentence(source, head.end(), end, tables)
        findings += [*sentence.findings, *_cut_values(source, head.end(), end)]
        for line in range(position.line, source.position(end - 1).line + 1):
            if changed := _changed_character(typed_lines[line - 1]):
                detail = f"U+{ord(changed):04X} is read as another character; to keep it, write {json.dumps(changed)}"
                findings.append(source.error(source.line_starts[line - 1], detail))
        requirement = note[1] if note else None
        policies.append(Policy(head["name"], sentence.effect, sentence.condition, None, text, requirement, position))
        resources.append(Resource(sentence.path, (Access(sentence.methods, (head["name"],)),), position))
    findings += two_spellings(policies, [(name, text) for name, texts in tables.examples.items() for text in texts])
    return reported(Rules(policies, resources, requirements, frozenset(tables.dynamic), findings), strict)


def find_shapeless(*rules: Rules) -> Iterator[PolicyError]:
    """Find requirements that do not follow Sänger and Abeck's template, `A subject can perform action …`."""
    for requirement in (requirement for each in rules for requirement in each.requirements):
        if not _SHAPE.match(requirement.text):
            shape = "A subject can perform action … on object … IF …"
            yield PolicyError(f"the requirement {requirement.id} lacks the shape `{shape}`", requirement.position)


def find_gaps(*rules: Rules) -> Iterator[PolicyError]:
    """Find what is probably unfinished: requirements without a rule, rules without a requirement, and undefined ids."""
    requirements = {requirement.id: requirement for each in rules for requirement in each.requirements}
    policies = {policy.id: policy for each in rules for policy in each.policies}
    met: dict[str, str] = {}
    for policy in policies.values():
        if policy.priority is not None:
            continue  # RestACL's JSON knows no requirements
        if policy.requirement is None:
            yield PolicyError(f"the policy {policy.id} has no requirement", policy.position)
        elif policy.requirement not in requirements:
            detail = f"the policy {policy.id} names the requirement {policy.requirement}, which is not written down"
            yield PolicyError(detail, policy.position)
        elif (first := met.setdefault(policy.requirement, policy.id)) != policy.id:
            detail = f"the requirement {policy.requirement} has two policies, {first} and {policy.id}"
            yield PolicyError(detail, policy.position)
    for requirement in requirements.values():
        if requirement.id not in met:
            yield PolicyError(f"the requirement {requirement.id} has no policy", requirement.position)
    for resource in (resource for each in rules for resource in each.resources):
        for name in dict.fromkeys(name for access in resource.access for name in access.policies):
            if name not in policies:
                yield PolicyError(f"{resource.uri} names the policy {name}, which is not defined", resource.position)


def _cut_values(source: Source, start: int, end: int) -> Iterator[PolicyError]:
    for comment in _COMMENT.finditer(source.text, start, end):
        if not comment[1] and (cut := _CUTTING.match(source.text, comment.start())):
            before = source.text[source.text.rfind("\n", 0, cut.start()) + 1 : cut.start()]
            # What has been commented out stands on a line of its own.
            if before.rstrip().endswith(("[", ",")) if cut["item"] else before.strip():
                detail = "this # starts a comment, so the rest of the line is ignored; quote it, or write ` # `"
                yield source.error(cut.start(), detail)


def _changed_character(line: str) -> str | None:
    """One that `_tidy` replaces, although people put it into names: an ideographic space, or a variant of a letter."""
    if line.isascii():
        return None
    if any("\u3000" in (match[1] or "") for match in _COMMENT.finditer(line)):
        return "\u3000"
    letters = filter(str.isalpha, _without_comments(line))
    return next((letter for letter in letters if not unicodedata.is_normalized("NFC", letter)), None)


def _tidy(text: str, name: str) -> Source:
    """Undo what a word processor does to typed text."""
    text = unicodedata.normalize("NFC", text).translate({**_SPACES, **_SOFT})
    source = Source(name, _DASH.sub(lambda match: match[1] or "-", text))
    if hidden := _HIDDEN.search(source.text):
        raise source.error(hidden.start(), f"expected visible text, found the character U+{ord(hidden[0]):04X}")
    return source


def _without_comments(text: str) -> str:
    return _COMMENT.sub(lambda match: match[1] or " " * len(match[0]), text)
