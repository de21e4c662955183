"""A real PostgreSQL, from the machine's own programs."""

import os
import shutil
from functools import cache
from pathlib import Path

_SCRIPT = """
    PATH="$1:$PATH"
    initdb --no-sync --auth=scram-sha-256 --encoding=UTF8 --username="$3" --pwfile="$2/password" "$2/data"
    echo "CREATE DATABASE $3" | postgres --single -D "$2/data" postgres
    exec postgres -D "$2/data" -h "$4" -p "$5" -k "" -F
"""


@cache
def postgres_programs():
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    assert found, "this test needs PostgreSQL's server programs: apt-get install postgresql"
    return Path(found).parent


def postgres_command(folder, name, password, host, port):
    """Makes the user and the database `name` in an empty folder that any user can get to, and serves them."""
    (folder / "password").write_text(password)
    command = ["sh", "-ec", _SCRIPT, "-", *map(str, (postgres_programs(), folder, name, host, port))]
    if os.geteuid() != 0:
        return command
    for path in (folder, folder / "password"):  # it refuses to run as root
        shutil.chown(path, "nobody")
    return ["setpriv", "--reuid=nobody", *command]
