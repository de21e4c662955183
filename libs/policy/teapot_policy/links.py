"""`Link` headers (RFC 8288) that say which methods a caller may use on each target."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote

_URI_CHARACTERS = "%/:?#[]@!$&'()*+="


@dataclass(frozen=True, slots=True)
class Link:
    """A request that a reply may offer as a next step. `Engine.links` keeps those that the caller may follow."""

    method: str
    uri: str
    rel: str = "related"
    attributes: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, compare=False)  # those of the target


def link_headers(links: Iterable[Link]) -> list[str]:
    """One header value for each target and relation: `</loans/7>; rel="related"; verb="Get,Put"`."""
    verbs: dict[tuple[str, str], dict[str, None]] = {}
    for link in links:
        verbs.setdefault((link.uri, link.rel), {})[quote(link.method.capitalize())] = None
    # Quoted, so that a name which a user chose cannot end the link or the header.
    return [
        f'<{quote(uri, _URI_CHARACTERS)}>; rel="{quote(rel, _URI_CHARACTERS + " ")}"; verb="{",".join(methods)}"'
        for (uri, rel), methods in verbs.items()
    ]
