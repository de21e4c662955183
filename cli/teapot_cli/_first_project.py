"""The text of a first project file. Whatever an OpenAPI document says stays a string or a comment in it."""

import json
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

from pydantic import ValidationError

from teapot_cli import _toml
from teapot_cli._project import GATEWAYS_OWN, PLAIN_PATH, Request, covers
from teapot_loadtest._project.description import SAFE_METHODS
from teapot_loadtest._project.junit import printable
from teapot_loadtest._project.openapi import Document, Operation

MAX_LISTED = 200
_MAX_PREFIXES = 20

STAND_IN_FILE = "stand_in.py"
STAND_IN = '''\
"""Stands in for your service until the project file names it. It answers each request with its method and path."""

import json
import os
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def answer(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = json.dumps({"method": self.command, "path": self.path}).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_GET = do_HEAD = do_OPTIONS = do_POST = do_PUT = do_PATCH = do_DELETE = answer

    def log_request(self, *_):
        """The gateway logs each request."""


class Server(ThreadingHTTPServer):
    request_queue_size = 128


Server(("127.0.0.1", int(os.environ["PORT"])), Handler).serve_forever()
'''

_HEAD = """\
# A Teapot project. `teapot up --project FILE` starts it, and `teapot check --project FILE` tests it.
name = {name}

# Each account's roles. A token has them in its claim realm_access.roles.
[accounts]
ada = ["admin"]
bob = []

[services.api]
# It runs in this file's folder, and must listen on 127.0.0.1 at ${{port}}, which is also in the variable PORT.
{command}
env = {{ ISSUER = "${{issuer}}", AUDIENCE = "${{audience}}", JWKS_URL = "${{jwks_url}}" }}
prefix = {prefixes} # what the gateway sends here
checks_tokens = {checks_tokens} # true: the service validates tokens and roles itself. false: only the gateway does
{openapi}

# `teapot check` sends each request as each account, and `teapot bench` measures them.
# Say who may with roles = ["admin"] or public = true. With neither, any account may.
"""
_WITHOUT_A_DOCUMENT = """
[[requests]]
method = "GET"
path = "/"

[[requests]]
method = "GET"
path = "/admin"
roles = ["admin"]

[[requests]]
method = "GET"
path = "/status"
public = true
"""


def name_from(title: str) -> str | None:
    letters = unicodedata.normalize("NFKD", title).encode("ascii", "ignore").decode().lower()
    name = "-".join(re.findall("[a-z0-9]+", letters)).lstrip("0123456789-")[:30].rstrip("-")
    return name if name not in ("", "master", "teapot") else None  # Keycloak's own realm, and the kitchen's


def text(name: str, command: Sequence[str], document: Document | None = None, document_file: str = "") -> str:
    """Without a command, the service is the stand-in."""
    operations = [each for each in document.operations if not _is_the_gateways(each.path)] if document else []
    stand_in = f'command = ["${{python}}", "{STAND_IN_FILE}"] # put your own here, such as ["node", "server.js"]'
    head = _HEAD.format(
        name=_value(name),
        command=f"command = {_value(list(command))}" if command else stand_in,
        prefixes=_value(_prefixes(operations)),
        checks_tokens=_value(bool(command) and any(each.secured for each in operations)),
        openapi=(f"openapi = {_value(document_file)}" if document else '# openapi = "/openapi.json"')
        + " # a file, or a path at the service",
    )
    if not document:
        return head + _WITHOUT_A_DOCUMENT
    parts, room = [head], _toml.MAX_BYTES // 2  # the other half is for the user's own changes
    for number, operation in enumerate(document.operations):
        part = "\n".join(["", *_request(operation), ""])
        if number == MAX_LISTED or (room := room - len(part.encode())) < 0:
            parts.append(f"\n# The document has {len(document.operations) - number} more operations.\n")
            break
        parts.append(part)
    return "".join(
        parts
        + [f"\n{_comment(f'Left out, because another file describes it: {path}')}\n" for path in document.unread[:20]]
    )


def _request(operation: Operation) -> Iterator[str]:
    yield _comment(f"{operation}: {operation.summary}" if operation.summary else str(operation))
    keys: dict[str, Any] = {"method": operation.method, "path": operation.path}
    if _is_the_gateways(operation.path):
        yield "# The gateway answers this path itself, so it is tried only straight at the service."
        keys["service"] = "api"
    if operation.public:
        keys["public"] = True  # of this one path: a prefix could open other operations too
    elif (
        "service" not in keys
        and "{" in operation.template
        and re.fullmatch(PLAIN_PATH, prefix := _before_parameters(operation), re.ASCII)
    ):
        keys["prefix"] = prefix
    if operation.json is not None:
        keys["json"] = operation.json
    try:
        request = Request.model_validate(keys)
    except ValidationError:
        yield "# Left out: a project file cannot hold this method or path."
        return
    if request.public and not request.service and not re.fullmatch(PLAIN_PATH, request.bare_path, re.ASCII):
        yield "# The gateway can open this path only through a `prefix`, so it is tried only straight at the service."
        keys["service"] = "api"
    if operation.scopes:
        yield _comment(f"The document asks for: {', '.join(operation.scopes)}. Add `roles` if these are roles.")
    if "{" in operation.template:
        yield "# Write values into `path` that your service knows."
        if operation.public:
            yield "# Only this one path is public. A `prefix` would open every path below it."
    lines = ["[[requests]]", *(f"{key} = {_value(value)}" for key, value in keys.items())]
    if operation.method not in SAFE_METHODS:
        lines = [
            f"# {line}" for line in ("This could change data. To have it sent, uncomment the lines below.", *lines)
        ]
    yield from lines


def _before_parameters(operation: Operation) -> str:
    return operation.template.partition("{")[0].rpartition("/")[0] or "/"


def _is_the_gateways(path: str) -> bool:
    return any(covers(own, path.partition("?")[0].lower()) for own in GATEWAYS_OWN)


def _prefixes(operations: Sequence[Operation]) -> str | list[str]:
    firsts = list(dict.fromkeys("/" + each.template.split("/")[1] for each in operations))
    are_plain = all(first != "/" and re.fullmatch(PLAIN_PATH, first, re.ASCII) for first in firsts)
    if not (are_plain and 0 < len({first.lower() for first in firsts}) == len(firsts) <= _MAX_PREFIXES):
        return "/"
    return firsts[0] if len(firsts) == 1 else firsts


def _comment(words: str) -> str:
    return f"# {printable(' '.join(words.split()))[:300]}"


def _value(value: Any) -> str:
    """On one line, so that it can stand in a comment too."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_value(key)} = {_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    # JSON's numbers and escapes are TOML's too, but JSON leaves DEL and other unprintable characters as they are.
    written = json.dumps(value, ensure_ascii=False)
    return "".join(each if each.isprintable() else f"\\U{ord(each):08x}" for each in written)
