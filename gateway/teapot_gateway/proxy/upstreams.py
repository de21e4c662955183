"""A service behind the gateway: its instances, and how many requests it is working on."""

from teapot_gateway._dpop import Nonces
from teapot_gateway.headers import Headers
from teapot_runtime._shares import Shares
from teapot_runtime.discovery import DEAD_BEHIND_PROXY, Instances
from teapot_runtime.problems import Problem

MAX_ATTEMPTS = 3


class Upstream:
    """Each has limits of its own, so that one stalled service cannot use up the gateway."""

    __slots__ = ("instances", "max_in_flight", "nonces", "places", "streams")

    def __init__(self, instances: Instances, max_in_flight: int, in_flight: int = 0, max_streams: int = 10_000) -> None:
        self.instances = instances
        self.max_in_flight = max_in_flight
        self.nonces = Nonces()
        self.places, self.streams = Shares(max_in_flight), Shares(max_streams)
        for _ in range(in_flight):
            self.enter()

    @property
    def in_flight(self) -> int:
        return self.places.taken

    def enter(self, who: str = "") -> None:
        if not self.places.take(who):
            raise self.no_place()

    def no_place(self) -> Problem:
        return _overloaded("requests in hand", "max_in_flight", self.places)

    def leave(self, who: str = "") -> None:
        self.places.give_back(who)

    def open_stream(self, who: str) -> None:
        if not self.streams.take(who):
            raise _overloaded("WebSockets and event streams open", "max_streams", self.streams)

    def take_over(self, earlier: "Upstream") -> None:
        """After a reload, the requests of the earlier gateway still count."""
        self.places.count_with(earlier.places)
        self.streams.count_with(earlier.streams)
        self.nonces = earlier.nonces
        self.instances.take_over(earlier.instances)


def _overloaded(what: str, setting: str, shares: Shares) -> Problem:
    whose = "" if shares.is_full else ", and this caller has more than its share"
    return Problem(
        503, "overloaded", f"The service has too many {what}{whose} (limits.{setting}).", {"Retry-After": "1"}
    )


def is_dead_behind_proxy(reply: Headers) -> bool:
    return any(name == b"proxy-status" and DEAD_BEHIND_PROXY.encode() in value for name, value in reply)


def unavailable() -> Problem:
    return Problem(503, "upstream_unavailable", "No instance of the service can be reached.", {"Retry-After": "1"})


def broken(reason: object) -> Problem:
    return Problem(502, "upstream_broken", f"The service gave no usable reply: {reason}.")


def timed_out(seconds: float) -> Problem:
    return Problem(504, "upstream_timeout", f"The service was silent for {seconds:g} s (routes.timeout_seconds).")
