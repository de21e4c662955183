"""The sessions that this process has read lately. Requests find one by its cookie, logouts by its id or an index."""

from collections import OrderedDict
from dataclasses import dataclass
from random import random
from time import time

from teapot_guard import Caller
from teapot_guard._eviction import Eviction

STREAM_SECONDS = 5  # A stream that has not asked for this long has closed.


@dataclass(slots=True, eq=False, repr=False)
class Cached:
    cookie: bytes
    id: str
    indexes: tuple[int, ...]  # The hashes of their keys are smaller, and a collision costs only a read.
    caller: Caller
    subject: str
    obtained_at: float
    refresh_at: float  # from when a refresh should run behind its requests
    until: float  # when its requests must wait for a refresh, or it may have ended by age
    idle_at: float  # by the last use that the store is known to have


class SessionCache:
    """Up to `size` sessions, and beyond that those of open streams, which ask for theirs several times a second."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._by_cookie: OrderedDict[bytes, Cached] = OrderedDict()  # which spares each request the digest
        self._eviction = Eviction[bytes, Cached](lambda known: min(known.until, known.idle_at) <= time(), random)
        self._streams: dict[bytes, float] = {}  # when a stream last asked for this cookie
        self._for_streams: dict[bytes, Cached] = {}  # evicted, but still wanted
        self._by_id: dict[str, Cached] = {}
        self._by_index: dict[int, list[Cached]] = {}
        self.get, self.with_id = self._by_cookie.get, self._by_id.get

    def get_for_stream(self, cookie: bytes) -> Cached | None:
        self._streams[cookie] = time()
        return self._by_cookie.get(cookie) or self._for_streams.get(cookie)

    def put(self, known: Cached) -> None:
        self.drop(known.id)
        self._by_cookie[known.cookie] = self._by_id[known.id] = known
        for index in known.indexes:
            self._by_index.setdefault(index, []).append(known)
        if len(self._by_cookie) > self._size:
            victim = self._by_cookie.pop(self._eviction.victim(self._by_cookie, known.cookie))
            if victim.cookie in self._streams:
                self._for_streams[victim.cookie] = victim
            else:
                self.drop(victim.id)

    def drop(self, session_id: str) -> None:
        if known := self._by_id.pop(session_id, None):
            self._by_cookie.pop(known.cookie, None)
            self._for_streams.pop(known.cookie, None)
            for index in known.indexes:
                self._by_index[index].remove(known)
                if not self._by_index[index]:
                    del self._by_index[index]

    def drop_index(self, index: int) -> None:
        for known in list(self._by_index.get(index, ())):
            self.drop(known.id)

    def drop_closed_streams(self) -> None:
        long_ago = time() - STREAM_SECONDS
        for cookie in [cookie for cookie, asked_at in self._streams.items() if asked_at < long_ago]:
            del self._streams[cookie]
            if known := self._for_streams.get(cookie):
                self.drop(known.id)

    def clear(self) -> None:
        for table in (self._by_cookie, self._for_streams, self._by_id, self._by_index):
            table.clear()
