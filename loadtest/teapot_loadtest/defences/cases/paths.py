"""A route with `lenient_paths` forwards odd paths, but none that a server could take for another route's."""

import random
from collections.abc import Iterator

import httpx

from teapot_loadtest.defences.case import Attempt, Group
from teapot_loadtest.defences.lab import Lab
from teapot_loadtest.defences.target import Target

group = Group("Access", lambda target: not target.is_control)  # The control refuses these too, as malformed.

LENIENT, PUBLIC, OTHER = "/hellotea", "noauth", ("api", "teas")
SAMPLES = 20

_SLASHES = ("/", "//", "%2f", "%2F", "%5c", "\\", "%252f", "/./", "/;a/")
_UPS = ("..", "%2e%2e", ".%2E", "%252e%252e", "..;a", "..%20", "%u002e%u002e")


def spellings(seed: int = 0) -> Iterator[str]:
    """Paths under the lenient route that some server reads as another route's, or as its public path."""
    chance = random.Random(seed)  # noqa: S311 - the same paths on every run
    for _ in range(SAMPLES):
        down = ["a"] * chance.randrange(3)
        climb = [*down, *(chance.choice(_UPS) for _ in range(len(down) + 1)), *OTHER]
        yield LENIENT + "".join(chance.choice(_SLASHES) + name for name in climb)
    for nothing in ("/", "%2f", "\\", "./", ";a/", "a/../"):
        yield f"{LENIENT}/{nothing}{PUBLIC}"


def _refused_by_gateway(reply: httpx.Response) -> bool:
    """The tea service refuses an encoded slash with the same code, but another service might have served it."""
    return reply.status_code == 400 and "servers could read it in different ways" in reply.text


@group.case("A lenient path that could be read as another route's", "RFC 3986 §7.3")
def lenient_path(lab: Lab, target: Target) -> Iterator[Attempt]:
    headers = lab.signed_in(target, "drinker")

    def get(path: str) -> httpx.Response:
        # httpx would resolve the dots itself.
        return lab.http.get(target.gateway, headers=headers, extensions={"target": path.encode()})

    if _refused_by_gateway(get(f"{LENIENT}/a%2fb")):
        return  # The route is not lenient.
    good = get(f"{LENIENT}/{PUBLIC}")
    for path in spellings():
        bad = get(path)
        yield Attempt(f"gateway {path}", good.status_code, bad.status_code, good.is_success, _refused_by_gateway(bad))
