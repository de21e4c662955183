"""Ports. The public ones follow `--port`; the inner ones come from a block that one data folder has to itself."""

import errno
import socket
from collections.abc import Iterator

from teapot_cli.errors import TeapotError
from teapot_cli.launcher.folder import State

PUBLIC_PORTS = 9  # Keycloak and the eight configurations
BLOCK_SIZE = 400
# Below the ports that kernels hand to outgoing connections: from 32768 on Linux, from 49152 on macOS.
BLOCKS = range(16_000, 32_000, BLOCK_SIZE)
# The Fetch standard's "bad ports" from 1024 up. Neither a browser nor Node's `fetch` connects to them.
BAD_PORTS = frozenset(
    {1719, 1720, 1723, 2049, 3659, 4045, 4190, 5060, 5061, 6000, 6566, *range(6665, 6670), 6679, 6697, 10080}
)


def is_free(port: int) -> bool:
    # A browser may try ::1 for "localhost" first, and would then meet whatever listens there.
    for family, host in ((socket.AF_INET, "127.0.0.1"), (socket.AF_INET6, "::1")):
        try:
            with socket.socket(family) as probe:
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # as servers do: TIME_WAIT is no obstacle
                probe.bind((host, port))
        except OSError as error:
            if family == socket.AF_INET or error.errno == errno.EADDRINUSE:  # a machine need not have IPv6
                return False
    return True


def require_free(port: int, user: str) -> None:
    if port in BAD_PORTS:
        raise TeapotError(f"Browsers refuse to connect to port {port}, needed for {user}. Choose others with --port.")
    if not is_free(port):
        raise TeapotError(f"Port {port}, needed for {user}, is taken. Free it, or choose others with --port.")


def require_browsable(first: int) -> None:
    """A configuration can be added while the system runs, so not only those count that start now.

    The last port is left to `require_free`: a `--port` that was good when there were only eight stays good.
    """
    if bad := BAD_PORTS.intersection(range(first, first + PUBLIC_PORTS - 1)):
        raise TeapotError(
            f"Browsers refuse to connect to port {min(bad)}, and Teapot would use {first} to "
            f"{first + PUBLIC_PORTS - 1}. Choose others with --port."
        )


def are_usable(first: int) -> bool:
    """Whether a whole system can have its public ports from here up."""
    return all(port not in BAD_PORTS and is_free(port) for port in range(first, first + PUBLIC_PORTS))


def free_blocks(state: State) -> Iterator[int]:
    """Blocks in which nothing listens, last time's first. The supervisor claims one by listening on its first port."""
    start = (
        BLOCKS.index(state.block) if state.block and state.block in BLOCKS else state.port // PUBLIC_PORTS % len(BLOCKS)
    )
    for block in (*BLOCKS[start:], *BLOCKS[:start]):
        overlaps_public = block - PUBLIC_PORTS < state.port < block + BLOCK_SIZE
        if not overlaps_public and all(is_free(port) for port in range(block, block + BLOCK_SIZE)):
            yield block


def inner_port(state: State, name: str) -> int:
    """The port for `name`, the same each time. A new name is noted in `state`."""
    if state.block is None:
        raise TeapotError("Teapot has not been started from this data folder.")
    if name not in state.slots:
        unused = set(range(1, BLOCK_SIZE)) - set(state.slots.values())
        if not unused:
            raise TeapotError(f"All {BLOCK_SIZE} inner ports are in use. Run fewer replicas or configurations.")
        state.slots[name] = min(unused)
    return state.block + state.slots[name]
