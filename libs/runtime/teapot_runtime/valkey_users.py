"""A Valkey user for each kind of process, confined to its own keys.

Whoever can write to a service's entry in the registry is sent that service's tokens. So each service may write only its
own, and none can read a session. `python -m teapot_runtime.valkey_users FOLDER` prints the lines for valkey.conf, with
the passwords in FOLDER/valkey-USER. They need Valkey, or Redis 7. Further arguments, each `SERVICE` or
`SERVICE=CALLEE,CALLEE`, take the place of the demo's services.
"""

import hashlib
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from teapot_runtime.discovery import registry_key
from teapot_runtime.files import read_secret
from teapot_runtime.store import write_probe
from teapot_runtime.token_exchange import announce, change_feed

_SESSIONS = " ".join(
    f"~teapot:*:{kind}:v1:*" for kind in "login refreshing logout starts pending sub sid replica rates".split()
)
_FOLLOWS_CHANGES = f"(+xread ~{change_feed.stream('*')})"


def _finds(service: str) -> str:
    return f"(+zrangebyscore ~{registry_key(service, '*')})"


def _service(name: str, calls: Sequence[str] = ()) -> list[str]:
    return [
        f"(+zadd +zrem +zremrangebyscore +zrangebyscore ~{registry_key(name, '*')})",
        f"(+set ~teapot:*:{name}:proofs:v1:*)",
        f"(+xadd ~{announce.stream('*')})",
        *map(_finds, calls),
        *([_FOLLOWS_CHANGES] if calls else []),  # it keeps the tokens that it got by exchange
    ]


RULES = {
    "gateway": [
        "+info +pubsub|numsub +publish +subscribe &teapot:*:logouts:v1 &teapot:*:replica:v1:*",
        "(+get +set +del +exists +expire +pttl +incrby +eval +lpush +ltrim +lrange +lrem +llen"
        f" +zadd +zcard +zscore +zrange +zrem +zremrangebyscore {_SESSIONS})",
        "(+set ~teapot:*:proofs:v1:*)",
        _finds("*"),
        _FOLLOWS_CHANGES,
    ],
    "tea": _service("tea", ["milk"]),
    "milk": _service("milk"),
    "identity": [
        *_service("identity"),
        "+script|load +pubsub|numsub +subscribe &teapot:*:changing:v1:*",
        "(+get +set +del +evalsha ~teapot:*:changing:v1)",
        f"(+xadd +expire ~{change_feed.stream('*')})",
        f"(+xread ~{announce.stream('*')})",
    ],
}


def password_name(user: str) -> str:
    return f"valkey-{user}"


def configuration(secrets: Path, services: Mapping[str, Sequence[str]] | None = None) -> str:
    """For the gateway and these services, each with those that it calls. It holds only the passwords' digests."""
    users = RULES
    if services is not None:
        users = {"gateway": RULES["gateway"]} | {
            name: RULES[name] if name == "identity" else _service(name, calls) for name, calls in services.items()
        }
    lines = []
    for user, rules in users.items():
        digest = hashlib.sha256(read_secret(secrets / password_name(user)).encode()).hexdigest()
        probes = f"+ping +select +time +client|setinfo (+del +zrange ~{write_probe('*')}*)"
        lines.append(f"user {user} on #{digest} {probes} {' '.join(rules)}\n")
    return "".join(lines)


if __name__ == "__main__":
    _named = {name: calls.split(",") if calls else [] for name, _, calls in (it.partition("=") for it in sys.argv[2:])}
    print(configuration(Path(sys.argv[1]), _named or None), end="")
