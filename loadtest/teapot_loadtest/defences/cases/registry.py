"""What a broken service could do in Valkey with its own password."""

import secrets
from collections.abc import Iterator
from typing import Any

from valkey import Valkey, exceptions

from teapot_loadtest.defences.case import Attempt, Group
from teapot_loadtest.defences.lab import Lab
from teapot_loadtest.defences.oauth import SetupError
from teapot_loadtest.defences.target import Target
from teapot_runtime.discovery import registry_key

group = Group("The registry", lambda target: target.valkey_of_tea and not target.is_control)


def _pair(target: Target, *bad: str) -> Iterator[Attempt]:
    """Valkey's answers are given as HTTP's: 200, or 403 for NOPERM."""

    def status(*command: str) -> int:
        try:
            client.execute_command(*command)
        except exceptions.NoPermissionError:
            return 403
        except exceptions.ValkeyError as error:
            raise SetupError(f"Valkey does not serve tea's user ({type(error).__name__})") from None
        return 200

    client: Any = Valkey.from_url(target.valkey_of_tea or "", socket_timeout=10)
    with client:
        good, got = status(*_registering(target, "tea")), status(*bad)
    yield Attempt("Valkey", good, got, good == 200, got == 403)


def _registering(target: Target, service: str) -> tuple[str, ...]:
    # It expired in 1970, so nobody is sent there even where it is taken.
    return "ZADD", registry_key(service, target.name), "0", "http://check.invalid"


@group.case("Tea registers as milk, to be sent milk's tokens", "RFC 9700 §4.9.1")
def registers_as_another(lab: Lab, target: Target) -> Iterator[Attempt]:
    return _pair(target, *_registering(target, "milk"))


@group.case("Tea reads the gateway's sessions", "RFC 9700 §4.9.2")
def reads_sessions(lab: Lab, target: Target) -> Iterator[Attempt]:
    return _pair(target, "GET", f"teapot:{target.name}:login:v1:{secrets.token_hex(32)}")
