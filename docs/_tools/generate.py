"""Fills each part of a page between `<!-- generated: NAME -->` and `<!-- end generated -->`."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

from docs._tools import api, configurations, settings

PAGES = sorted(Path(__file__).parents[1].glob("*.md"))
PART = re.compile(r"(<!-- generated: ([\w -]+) -->\n).*?(<!-- end generated -->)", re.DOTALL)
WRITERS: dict[str, Callable[..., Iterator[str]]] = {
    "api": api.page,
    "configuration": configurations.diff,
    "gateway-settings": settings.gateway,
    "service-settings": settings.services,
}


def renewed(text: str) -> str:
    def fill(part: re.Match[str]) -> str:
        name, *arguments = part[2].split()
        return "\n".join([part[1], *(f"{block}\n" for block in WRITERS[name](*arguments)), part[3]])

    return PART.sub(fill, text)
