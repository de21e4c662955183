"""The `teapot` command, and the system that it starts."""

from importlib.util import find_spec

from teapot_runtime import aliases

# These three are also distributions of their own. Removing one from this environment deletes the files of both.
for _part in ("teapot_gateway", "teapot_guard", "teapot_policy"):
    if not ((_spec := find_spec(_part)) and _spec.origin):
        raise ImportError(
            f"{_part} is missing, probably because it was uninstalled from this environment. "
            "Install teapot again with --force-reinstall (see docs/compatibility.md)."
        )

aliases.install()
