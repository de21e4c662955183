"""Callers that were verified a moment ago. Holds claims, never a verdict on what they may do."""

import threading
import time
from collections import OrderedDict
from random import random

from teapot_guard._eviction import Eviction
from teapot_guard.caller import Caller
from teapot_guard.jws import PublicKey

_Entry = tuple[Caller, float, PublicKey | None]


class CallerCache:
    """At most `size` entries. Only verified tokens get in, so strangers cannot flush it."""

    def __init__(self, size: int) -> None:
        if size < 0:
            raise ValueError("cache_size cannot be negative")
        self.size = size
        self._entries: OrderedDict[bytes, _Entry] = OrderedDict()
        self._eviction = Eviction[bytes, _Entry](lambda entry: entry[1] <= time.time(), random)
        self._lock = threading.Lock()  # for changes only: a hit is one read

    def get(self, authorization: bytes) -> Caller | None:
        entry = self._entries.get(authorization)
        if entry is None:
            return None
        caller, until, key = entry
        now = time.time()
        if now < until and (key is None or now < key.trusted_until):
            return caller
        with self._lock:
            self._entries.pop(authorization, None)
        return None

    def put(self, caller: Caller, until: float, key: PublicKey | None = None) -> None:
        if not self.size:
            return
        with self._lock:
            # `exp` is an int, which the clock's float is slower to compare with.
            self._entries[caller.authorization] = (caller, float(min(until, caller.expires_at)), key)
            if len(self._entries) > self.size:
                del self._entries[self._eviction.victim(self._entries, caller.authorization)]
