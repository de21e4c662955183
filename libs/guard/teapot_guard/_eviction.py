"""Which entry leaves a full cache.

If the oldest always went first, a crowd just larger than the cache that calls in turn would never get a hit. So in a
full cache most new entries stay only briefly, and a random few take the place of the oldest (bimodal insertion).
"""

from collections import OrderedDict, deque
from collections.abc import Callable
from typing import Generic, TypeVar

_MOST_ON_PROBATION = 64
_PROMOTED = 1 / 32

Key = TypeVar("Key")
Entry = TypeVar("Entry")


class Eviction(Generic[Key, Entry]):
    def __init__(self, has_expired: Callable[[Entry], bool], random: Callable[[], float]) -> None:
        self._has_expired = has_expired
        self._random = random
        self._on_probation: deque[Key] = deque()

    def victim(self, entries: OrderedDict[Key, Entry], added: Key) -> Key:
        """The key to remove, now that `added` has made `entries` one too many."""
        self._on_probation.append(added)
        oldest = next(iter(entries))
        # Such a crowd gets no hits from the places for probation, so a small cache has few of them.
        if len(self._on_probation) <= min(_MOST_ON_PROBATION, 1 + len(entries) // 128):
            return oldest
        newcomer = self._on_probation.popleft()
        is_promoted = self._has_expired(entries[oldest]) or self._random() < _PROMOTED
        return oldest if is_promoted or newcomer not in entries else newcomer
