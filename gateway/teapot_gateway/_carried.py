"""What a gateway hands to the one that replaces it at a reload. The new one keeps none of what refers to the old."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from teapot_gateway._rate_limits import Buckets
from teapot_gateway.proxy.names import Names
from teapot_gateway.proxy.upstreams import Upstream
from teapot_gateway.readiness import Readiness
from teapot_guard import Provider


@dataclass(slots=True)
class Carried:
    provider: Provider | None = None  # with its keys, which cannot be fetched again during an outage
    readiness: dict[str, Readiness] = field(default_factory=dict)  # by a digest of the settings that it has checked
    upstreams: dict[Hashable, Upstream] = field(default_factory=dict)  # with their places and instances
    buckets: Buckets = field(default_factory=Buckets)  # of the rate limits
    names: Names = field(default_factory=Names)
    unsound_origins: set[str] = field(default_factory=set)
