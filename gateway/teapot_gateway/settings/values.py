"""The kinds of value that the tables share."""

import re
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ByteSize,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationInfo,
)

from teapot_runtime.server import split_address

MIB = 1024 * 1024


def _http_url(value: str) -> str:
    parts = urlsplit(value)
    plain = re.fullmatch(r"[!-~]+", value) and "@" not in parts.netloc and not (parts.query or parts.fragment)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or not plain:
        raise ValueError("must be an http:// or https:// address, without a user name, query or fragment")
    return value


def _origin(value: str) -> str:
    """Spell the origin as a browser does, since it is compared with the Origin header."""
    parts = urlsplit(_http_url(value))
    if parts.path not in ("", "/"):
        raise ValueError("must have no path, as in https://example.com")
    default_port = ":443" if parts.scheme == "https" else ":80"
    return f"{parts.scheme}://{parts.netloc.lower().removesuffix(default_port)}"


def _base_url(value: str) -> str:
    """An origin, and perhaps a path without its last slash."""
    parts = urlsplit(_http_url(value))
    return _origin(f"{parts.scheme}://{parts.netloc}") + _path(parts.path or "/").rstrip("/")


def _size(value: object) -> object:
    if not isinstance(value, str):
        return value
    # pydantic alone would read "1,5 MB" as one byte.
    if not re.fullmatch(r"\d{1,18}(\.\d+)? ?(([kmgt]i?)?b)?", value.strip(), re.ASCII | re.IGNORECASE):
        raise ValueError('must be a number of bytes, or a size such as "10MB" or "1.5GiB"')
    return int(TypeAdapter(ByteSize).validate_python(value))


def _address(value: str) -> str:
    split_address(value)
    return value


def _path(value: str) -> str:
    if not re.fullmatch(r"/|(/(?!\.+(/|$))[\w.~@:+-]+)+/?", value, re.ASCII):
        raise ValueError("must be a plain path such as /api, without wildcards or escapes")
    return value


def _file(value: Path, info: ValidationInfo) -> Path:
    path = (info.context or {}).get("folder", Path()) / value.expanduser()
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    return Path(path)


def covers(prefix: str, path: str) -> bool:
    return f"{path}/".startswith(f"{prefix.rstrip('/')}/")


def one_or_many(value: object) -> object:
    return [value] if isinstance(value, str) else value


HttpUrl = Annotated[str, AfterValidator(_http_url)]
Origin = Annotated[str, AfterValidator(_origin)]
BaseUrl = Annotated[str, AfterValidator(_base_url)]
Size = Annotated[int, BeforeValidator(_size), Field(ge=0)]
Address = Annotated[str, AfterValidator(_address)]
UrlPath = Annotated[str, AfterValidator(_path)]
File = Annotated[Path, AfterValidator(_file)]
Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")]
Text = Annotated[str, Field(min_length=1)]


class Table(BaseModel):
    # A misspelt key must stop the start: it may be the one that turns a check on.
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)
