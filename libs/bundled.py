"""Makes a wheel's own copies of the guard and the runtime importable, and refuses another version of them.

No index has these libraries, so a requirement by name would fetch a stranger's package. The wheels of the gateway and
of the policy package therefore bundle them in a private folder, and this file is that folder's `__init__.py`.
The folder comes last on `sys.path`, so that an installed guard is the one that everything in the process uses.
"""

import re
import sys
import warnings
from importlib.metadata import distributions
from importlib.util import find_spec
from pathlib import Path

_FOLDER = Path(__file__).parent
_ADVICE = "Install all of Teapot's parts in this environment from one release (see docs/compatibility.md)."


def _version(init_file: Path) -> str:
    # Read and not imported, since another release may fail at its import with a message that explains nothing.
    found = re.search(r'(?m)^__version__ = "(.+)"', init_file.read_text("utf-8"))
    return found[1] if found else "0.1.0"


def _check(library: str) -> None:
    part = _FOLDER.name.removesuffix("_libs").strip("_").replace("_", "-")
    needed = _version(_FOLDER / library / "__init__.py")
    spec = find_spec(library)
    if spec and spec.origin and (found := _version(Path(spec.origin))) != needed:
        raise ImportError(f"{part} {needed} cannot use {library} {found}, in {Path(spec.origin).parent}. {_ADVICE}")
    for installed in distributions(name=library):
        if installed.version != needed:
            # The gateway 0.2 also owned the guard's files, so upgrading it has deleted them.
            message = f"{installed.name} {installed.version} is installed, but {part}'s copy of {needed} is in use."
            warnings.warn(f"{message} {_ADVICE}", stacklevel=1)


if str(_FOLDER) not in sys.path:
    sys.path.append(str(_FOLDER))
_check("teapot_guard")
_check("teapot_runtime")
