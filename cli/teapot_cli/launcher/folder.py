"""The data folder: databases, logs, secrets, and the state that the commands share."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from teapot_cli.errors import TeapotError
from teapot_cli.launcher.own_servers import OwnServers
from teapot_runtime.secret_files import ensure_secret

DEFAULT_PORT = 8180


class StackState(BaseModel):
    configuration: str
    services_of: str | None = None  # with `teapot up client+policy`, the second name
    urls: dict[str, list[str]]  # "gateway", "tea", "milk", ... -> one address for each replica
    processes: list[str]
    file: str | None = None  # of a user's own configuration; `configuration` is then the nearest shipped one
    mode: str | None = None  # these two are None if an earlier release started it
    description: str | None = None


class State(BaseModel):
    version: Literal[1] = 1
    port: int = DEFAULT_PORT
    tls: bool = False
    guarded_stores: bool = False  # False if an earlier release started them: no TLS, and no users in the database
    own: OwnServers = OwnServers()
    block: int | None = None  # the first of the inner ports
    slots: dict[str, int] = {}  # what listens at which distance from `block`
    stacks: dict[str, StackState] = {}
    project: dict[str, Any] | None = None  # as it was read at the start, so that a later edit breaks no command
    programs: dict[str, str] = {}  # of the latest start, such as "mongodb": "MongoDB 8.0.23"

    @property
    def program_list(self) -> str:
        return ", ".join(self.programs.values())


def cache_folder() -> Path:
    """Where downloads are kept, for all data folders."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "teapot"


def write_atomically(path: Path, text: str) -> None:
    """A reader, or a crash, meets the old content or the new. Only the owner can read the file."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    with open(draft, "w", encoding="utf-8", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


class DataFolder:
    def __init__(self, path: Path | str | None = None) -> None:
        default = Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "teapot"
        self.path = Path(path or os.environ.get("TEAPOT_DATA_DIR") or default).expanduser().resolve()
        self.logs = self.path / "logs"
        self.run = self.path / "run"
        self.secrets = self.path / "secrets"
        self._state_file = self.path / "state.json"

    def create(self) -> None:
        # Keycloak's database URL and its list of trusted files are split at these, and know no escape.
        if unusable := set(str(self.path)) & set(";,$\\\n"):
            raise TeapotError(f"The data folder's path cannot hold {min(unusable)!r}: {self.path}")
        try:
            if self.path.parent.name == "projects":  # the kitchen's folder is private too, whoever comes first
                self.path.parents[1].mkdir(mode=0o700, parents=True, exist_ok=True)
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            for folder in (self.logs, self.run, self.secrets):
                folder.mkdir(mode=0o700, exist_ok=True)
        except OSError as error:
            raise TeapotError(f"The data folder {self.path} cannot be used: {error.strerror}.") from None

    def secret(self, name: str) -> Path:
        return ensure_secret(self.secrets / name)

    def read_state(self) -> State:
        try:
            return State.model_validate_json(self._state_file.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return State()
        except ValidationError as error:
            cause = "is from another version of Teapot" if error.errors()[0]["loc"] == ("version",) else "is damaged"
            raise TeapotError(f"{self._state_file} {cause}. It holds no data, so it can be deleted.") from None

    def write_state(self, state: State) -> None:
        write_atomically(self._state_file, state.model_dump_json(indent=2))

    @contextmanager
    def lock(self, *, wait: bool = True) -> Iterator[None]:
        """Held while the state changes. The kernel frees it when its holder dies."""
        with (self.run / "lock").open("w") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except BlockingIOError:
                raise TeapotError(f"Teapot is already starting from {self.path}.") from None
            yield
