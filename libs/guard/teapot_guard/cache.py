"""Callers that were verified a moment ago. Holds claims, never a verdict on what they may do."""

import time
from collections import OrderedDict

from teapot_guard.caller import Caller
from teapot_guard.jws import PublicKey


class CallerCache:
    """At most `size` entries; the oldest goes first. Only verified tokens get in, so strangers cannot flush it."""

    def __init__(self, size: int) -> None:
        if size < 0:
            raise ValueError("cache_size cannot be negative")
        self._size = size
        self._entries: OrderedDict[bytes, tuple[Caller, float, PublicKey | None]] = OrderedDict()

    def get(self, authorization: bytes) -> Caller | None:
        entry = self._entries.get(authorization)
        if entry is None:
            return None
        caller, until, key = entry
        if time.time() < until and not (key and key.withdrawn):
            return caller
        del self._entries[authorization]
        return None

    def put(self, caller: Caller, until: float, key: PublicKey | None = None) -> None:
        # `exp` is an int, which the clock's float is slower to compare with.
        self._entries[caller.authorization] = (caller, float(min(until, caller.expires_at)), key)
        if len(self._entries) > self._size:
            self._entries.popitem(last=False)
