"""A configuration: a small file that says where security sits. It is in `configurations/`, or it is a user's own."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from teapot_cli import _toml
from teapot_cli._placeholders import fill_some
from teapot_cli.errors import TeapotError
from teapot_cli.launcher.ports import PUBLIC_PORTS

Table = dict[str, Any]

FOLDER = Path(__file__).with_name("configurations")
_MODES = ("client", "resource-server", "none")
_NOT_FOR_A_FILE = ("all", "realm", "keycloak", "valkey", "mongodb")  # the commands take these words for other things
_OF_THE_SERVICES = {"parts", "features", "services", "callers", "service", "tea", "milk"}


class Configuration(BaseModel):
    """docs/running.md lists the placeholders that strings in the tables may hold."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    name: str
    description: str
    port_offset: int | None = Field(ge=1, lt=PUBLIC_PORTS)  # None for a user's own, which gets a free port
    default: bool = False  # started by a plain `teapot up`; not inherited
    parts: list[str] = []  # modules of teapot_cli.parts
    features: list[str] = []  # what the page shows beyond the kitchen
    gateway: Table = {}  # as in the gateway's own file; `routes` are added to the project's
    each_route: Table = {}  # laid over every route
    services: Table = {}  # for each service: `provider.issuer` becomes TEAPOT_PROVIDER__ISSUER
    callers: Table = {}  # for each service that calls another
    service: dict[str, Table] = {}  # for one service, by its name
    tea: Table = {}  # the released spellings of [service.tea] and [service.milk]
    milk: Table = {}

    def for_service(self, name: str) -> Table:
        return merge({"tea": self.tea, "milk": self.milk}.get(name, {}), self.service.get(name, {}))


def merge(base: Mapping[str, Any], extra: Mapping[str, Any]) -> Table:
    """A copy of `base` with `extra` laid over it, table by table. None takes a key away."""
    merged = {key: merge(value, {}) if isinstance(value, Mapping) else value for key, value in base.items()}
    for key, value in extra.items():
        if value is None:
            merged.pop(key, None)
        elif isinstance(value, Mapping):
            merged[key] = merge(merged[key] if isinstance(merged.get(key), Mapping) else {}, value)
        else:
            merged[key] = value
    return merged


def read_toml(path: Path) -> Table:
    return _toml.read(path)


def is_file(name: str) -> bool:
    """Whether this names a user's own configuration, and not a shipped one."""
    return "/" in name or name.lower().endswith(".toml")


def name_of(name: str) -> str:
    """What the commands call it: `mine` for ./mine.toml."""
    return Path(name).stem.lower() if is_file(name) else name


def configurations(folder: Path = FOLDER) -> dict[str, Configuration]:
    """All the shipped ones by name, in the order of their ports."""
    return _by_port([_read(path, folder) for path in folder.glob("*.toml")])


def sound_configurations() -> dict[str, Configuration]:
    """Without those whose file has a mistake, which shows when somebody asks for that one."""
    found = []
    for path in FOLDER.glob("*.toml"):
        with suppress(TeapotError):
            found.append(_read(path, FOLDER))
    return _by_port(found)


def configuration(name: str, services_of: str | None = None) -> Configuration:
    """`name` may be a file's path. With `services_of`, the gateway of the first with the services of the second."""
    front = _own(Path(name).expanduser()) if is_file(name) else _shipped(name)
    if services_of is None:
        return front
    back = configuration(services_of)
    for each in (front, back):
        if each.services.get("access") in ("none", "internal-token"):
            raise TeapotError(f"{each.name} combines with no other: its services do not take the provider's tokens.")
        if "exchange_for" in each.each_route:
            raise TeapotError(f"{each.name} combines with no other: its services take only exchanged tokens.")
    description = f"The gateway of {front.name}, and the services of {back.name}"
    return front.model_copy(update=back.model_dump(include=_OF_THE_SERVICES) | {"description": description})


def _by_port(found: list[Configuration]) -> dict[str, Configuration]:
    return {each.name: each for each in sorted(found, key=lambda each: each.port_offset or 0)}


def _names(folder: Path) -> set[str]:
    return {path.stem for path in folder.glob("*.toml")}


def _shipped(name: str) -> Configuration:
    if name not in _names(FOLDER):
        raise TeapotError(
            f"There is no configuration {name!r}. Choose from: {', '.join(sound_configurations())}. "
            "For one of your own, give its path, such as ./mine.toml."
        )
    return _read(FOLDER / f"{name}.toml", FOLDER)


def _own(path: Path) -> Configuration:
    name, own = path.stem.lower(), fill_some(read_toml(path), {"folder": str(path.resolve().parent)})
    if "name" in own:
        raise TeapotError(f"{path}: name: a configuration is named by its file. For a project file, use --project.")
    if not re.fullmatch(r"[a-z0-9-]{1,30}", name) or name in (*_NOT_FOR_A_FILE, *_names(FOLDER)):
        raise TeapotError(f"{path}: rename the file. Use up to 30 of a-z, 0-9 and -, and no name that Teapot uses.")
    if "port_offset" in own:
        raise TeapotError(f"{path}: port_offset: leave it out, since a configuration of your own gets a free port")
    described = {"description": f"Your own, from {path.name}"} | own
    return _validated(path, _with_parents(path, described, FOLDER) | {"name": name, "port_offset": None})


def _read(path: Path, folder: Path) -> Configuration:
    return _validated(path.name, _with_parents(path.name, read_toml(path), folder, path.stem) | {"name": path.stem})


def _with_parents(file: Path | str, own: Table, folder: Path, *children: str) -> Table:
    if (parent := own.pop("extends", None)) is None:
        return own
    if not isinstance(parent, str) or parent not in _names(folder) - {*children}:
        known = ", ".join(sorted(_names(folder) - {*children}))
        raise TeapotError(f"{file}: extends: {parent!r} is unknown, or extends this one in turn. There are: {known}.")
    inherited = _with_parents(f"{parent}.toml", read_toml(folder / f"{parent}.toml"), folder, parent, *children)
    return merge(inherited | {"default": False}, own)


def _validated(file: Path | str, document: Table) -> Configuration:
    try:
        found = Configuration.model_validate(document)
    except ValidationError as error:
        raise _toml.mistakes(file, error, ["extends", *Configuration.model_fields]) from None
    if found.gateway.get("mode") not in _MODES:
        raise TeapotError(f"{file}: gateway.mode: must be one of {', '.join(_MODES)}, or come with `extends`")
    routes = found.gateway.get("routes", [])
    if not (isinstance(routes, list) and all(isinstance(route, dict) for route in routes)):
        raise TeapotError(f"{file}: gateway.routes: must be a list of tables")
    tables = {f"gateway.{key}": found.gateway.get(key, {}) for key in ("client", "provider", "token_exchange", "demo")}
    for own in (found.services, found.callers, found.tea, found.milk, *found.service.values()):
        for key in ("mongodb", "identity", "introspection", "policy", "opa"):
            if not isinstance(own.get(key, {}), dict):
                tables[f"the services' {key}"] = own[key]
    if wrong := [key for key, value in tables.items() if not isinstance(value, dict)]:
        raise TeapotError(f"{file}: {wrong[0]}: must be a table")
    return found
