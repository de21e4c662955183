"""The operations of an OpenAPI 3 document. Nothing that it names is fetched: no server, and no other file."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlencode

import yaml

from teapot_runtime.files import FileError, read_text

MAX_BYTES = 16 * 1024 * 1024
MAX_OPERATIONS = 5000
_MAX_KEYS = 100_000
_MAX_REFERENCES = 20  # in a row
_MAX_EXAMPLE_DEPTH, _MAX_EXAMPLE_VALUES, _MAX_EXAMPLE_TEXT = 8, 200, 200
_METHODS = ("get", "head", "options", "trace", "query", "post", "put", "patch", "delete")
_PARAMETER = re.compile(r"\{([^{}/]*)\}")
_BY_FORMAT = {
    "uuid": "00000000-0000-4000-8000-000000000001",
    "date": "2000-01-01",
    "date-time": "2000-01-01T00:00:00Z",
    "email": "somebody@example.com",
}

Json = dict[str, Any]


class DocumentError(Exception):
    """The message names the document and the cause."""


@dataclass(frozen=True)
class Operation:
    method: str
    template: str  # "/orders/{id}"
    path: str  # with a value for each parameter that it needs: "/orders/1?lang=en"
    summary: str
    json: Any  # an example of its body, or None
    public: bool  # the document says so; silence does not count
    secured: bool  # the document asks for a credential
    scopes: Sequence[str]

    def __str__(self) -> str:
        return f"{self.method} {self.template}"


@dataclass(frozen=True)
class Document:
    title: str
    operations: Sequence[Operation]
    unread: Sequence[str]  # paths that are described in another file

    def operation_of(self, method: str, path: str) -> Operation | None:
        """As a router chooses: `/orders/new` before `/orders/{id}`."""
        segments = unquote(path.partition("?")[0]).split("/")
        found = [each for each in self.operations if each.method == method and _fits(each.template, segments)]
        return min(found, key=lambda each: ["{" in part for part in each.template.split("/")], default=None)


def _fits(template: str, segments: list[str]) -> bool:
    def fits(part: str, segment: str) -> bool:
        if "{" not in part:
            return unquote(part) == segment
        return bool(segment) and segment.startswith(part.partition("{")[0]) and segment.endswith(part.split("}")[-1])

    parts = template.split("/")
    return len(parts) == len(segments) and all(map(fits, parts, segments))


def read(file: Path) -> Document:
    try:
        return parse(read_text(file, MAX_BYTES), str(file))
    except FileError as error:
        raise DocumentError(str(error)) from None


def parse(text: str, source: str) -> Document:
    """`source` names the document in messages."""
    root = _table(_load(text, source))
    if "swagger" in root:
        raise DocumentError(f"{source} is a Swagger 2 document. Teapot reads OpenAPI 3: convert it first.")
    if not isinstance(version := root.get("openapi"), str | int | float):
        raise DocumentError(f"{source} is not an OpenAPI document: it has no key `openapi`, such as `openapi: 3.1.0`.")
    if str(version).partition(".")[0] != "3":
        raise DocumentError(f"{source} is OpenAPI {str(version)[:20]!r}. Teapot reads OpenAPI 3.")
    operations, unread = [], []
    for path, described in _table(root.get("paths")).items():
        if str(path).startswith("x-"):
            continue
        if not str(path).startswith("/"):
            raise DocumentError(f"{source}: the path {str(path)[:80]!r} must begin with a slash.")
        if "$ref" in (item := _resolve(root, described)):
            unread.append(path)
        more = _table(item.get("additionalOperations"))
        methods = {name: item[name] for name in _METHODS if name in item} | {
            name: value for name, value in more.items() if re.fullmatch("[A-Z]{1,20}", str(name))
        }
        operations += [_operation(root, path, item, name.upper(), _table(value)) for name, value in methods.items()]
        if len(operations) > MAX_OPERATIONS:
            raise DocumentError(f"{source} has more than {MAX_OPERATIONS} operations.")
    if not operations:
        hint = " Its paths are in other files, which Teapot does not read: bundle it into one." if unread else ""
        raise DocumentError(f"{source} has no operations under `paths`.{hint}")
    return Document(_text(_table(root.get("info")).get("title")), operations, unread)


class _Loader(yaml.SafeLoader):
    def flatten_mapping(self, node: yaml.MappingNode) -> None:
        super().flatten_mapping(node)
        if len(node.value) > _MAX_KEYS:  # in older PyYAML, merge keys can double a table with each line
            raise yaml.YAMLError(f"a table has more than {_MAX_KEYS} keys")


# JSON has no dates.
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda loader, node: node.value)


def _load(text: str, source: str) -> Any:
    is_json = text.lstrip().startswith("{")
    try:
        return json.loads(text) if is_json else yaml.load(text, _Loader)  # noqa: S506 - a SafeLoader
    except RecursionError:
        raise DocumentError(f"{source} is nested too deeply.") from None
    except (ValueError, yaml.YAMLError) as error:
        cause = " ".join(str(error).replace('in "<unicode string>", ', "in ").split())[:300]
        raise DocumentError(f"{source} is not valid {'JSON' if is_json else 'YAML'}: {cause}") from None


def _table(value: Any) -> Json:
    return value if isinstance(value, dict) else {}


def _list(value: Any) -> list[Any]:
    return value[:_MAX_EXAMPLE_VALUES] if isinstance(value, list) else []


def _text(value: Any) -> str:
    """JSON can write half of a surrogate pair, which no file or URL can hold."""
    text = str(value) if isinstance(value, str | int | float) else ""
    return text[:_MAX_EXAMPLE_TEXT].encode(errors="replace").decode()


def _resolve(root: Json, value: Any) -> Json:
    """Follows references within the document. Any other stays as it is."""
    for _ in range(_MAX_REFERENCES):
        reference = _table(value).get("$ref")
        if not (isinstance(reference, str) and reference.startswith("#/")):
            break
        target: Any = root
        for key in unquote(reference[2:]).split("/"):
            target = _table(target).get(key.replace("~1", "/").replace("~0", "~"))
        if target is None:
            break
        value = target
    return _table(value)


def _operation(root: Json, path: str, item: Json, method: str, own: Json) -> Operation:
    template = _base_path(own.get("servers") or item.get("servers") or root.get("servers")) + path
    listed = [_resolve(root, each) for each in _list(item.get("parameters")) + _list(own.get("parameters"))]
    parameters = {(_text(each.get("in")), _text(each.get("name"))): each for each in listed}

    def value_of(place: str, name: str) -> str:
        value = _Examples(root).of(parameters.get((place, name)))
        value = value[0] if isinstance(value, list) and value else value
        text = json.dumps(value) if isinstance(value, bool) else _text(value)
        return text if text.strip(".") else "1"  # dots alone would lead to another path

    # Split leaves the names at the odd places.
    filled = "".join(
        quote(value_of("path", part), safe="") if number % 2 else quote(part, "/%:@!$&'()*+,;=", errors="replace")
        for number, part in enumerate(_PARAMETER.split(template))
    )
    needed = [name for (place, name), each in parameters.items() if place == "query" and each.get("required")]
    query = urlencode({name: value_of("query", name) for name in needed})
    content = _table(_resolve(root, own.get("requestBody")).get("content"))
    body = next((_Examples(root).of(each) for kind, each in content.items() if "json" in str(kind)), None)
    security = own.get("security", root.get("security"))
    scopes = [_text(name) for way in _list(security) for names in _table(way).values() for name in _list(names)]
    return Operation(
        method,
        template,
        f"{filled}?{query}" if query else filled,
        _text(own.get("summary") or own.get("operationId")),
        body,
        security == [] or {} in _list(security),
        any(_list(security)),
        list(dict.fromkeys(scopes)),
    )


def _base_path(servers: Any) -> str:
    """Of the first server's address only the path counts, such as `/v1`."""
    server = _table(next(iter(_list(servers)), None))
    variables = _table(server.get("variables"))
    url = _PARAMETER.sub(lambda match: _text(_table(variables.get(match[1])).get("default")), _text(server.get("url")))
    path = re.sub(r"^([^/]*//[^/]*|\.)|[?#].*", "", url).rstrip("/")
    return path if path.startswith("/") else ""


class _Examples:
    """Makes one small value that a schema is likely to accept. Schemas and YAML's aliases can be endless."""

    def __init__(self, root: Json) -> None:
        self._root, self._left = root, _MAX_EXAMPLE_VALUES

    def of(self, described: Any, depth: int = 0) -> Any:
        """`described` is a parameter, a media type or a schema."""
        if self._is_spent(depth):
            return None
        node = _resolve(self._root, described)
        named = [_resolve(self._root, each).get("value") for each in _list([*_table(node.get("examples")).values()])]
        given = [node.get("example"), *named, *_list(node.get("examples")), node.get("const"), node.get("default")]
        if (value := next((each for each in given + _list(node.get("enum")) if each is not None), None)) is not None:
            return self._copy(value, depth)
        if inner := [node["schema"]] if "schema" in node else _list(node.get("oneOf") or node.get("anyOf")):
            return self.of(inner[0], depth + 1)
        if parts := [self.of(each, depth + 1) for each in _list(node.get("allOf"))]:
            tables = [each for each in [*parts, self._object(node, depth)] if isinstance(each, dict) and each]
            return {key: item for each in tables for key, item in each.items()} if tables else parts[0]
        kind = next((each for each in _list(node.get("type")) if each != "null"), node.get("type"))
        if kind == "object" or "properties" in node:
            return self._object(node, depth)
        if kind == "array":
            return [each for each in [self.of(node.get("items"), depth + 1)] if each is not None]
        if kind in ("integer", "number"):
            return least if isinstance(least := node.get("minimum"), int) and 1 < least < 2**53 else 1
        return True if kind == "boolean" else _BY_FORMAT.get(_text(node.get("format")), "1")

    def _object(self, schema: Json, depth: int) -> Json:
        properties = _table(schema.get("properties"))
        made = {name: self.of(properties.get(name), depth + 1) for name in map(_text, _list(schema.get("required")))}
        return {name: value for name, value in made.items() if value is not None}

    def _copy(self, value: Any, depth: int) -> Any:
        """Without nulls, which TOML cannot write."""
        if value is None or self._is_spent(depth):
            return None
        if isinstance(value, dict):
            copied = {_text(key): self._copy(item, depth + 1) for key, item in _list([*value.items()])}
            return {key: item for key, item in copied.items() if item is not None}
        if isinstance(value, list):
            return [each for item in _list(value) if (each := self._copy(item, depth + 1)) is not None]
        return value if isinstance(value, int | float) and abs(value) < 2**63 else _text(value)

    def _is_spent(self, depth: int) -> bool:
        self._left -= 1
        return self._left < 0 or depth > _MAX_EXAMPLE_DEPTH
