"""`routes.rate_limit`: a token bucket for each caller of a route, decided in memory and added up in the store.

A bucket is one number, the time at which it will be full again. Each request moves that time on. What replicas admit
before they hear of each other is carried as a debt, so the rate over a longer time is that of the setting.
"""

import asyncio
import logging
import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from hashlib import blake2b
from itertools import islice
from time import monotonic
from typing import Any, Self

from valkey.asyncio import Valkey

from teapot_gateway.call import Call
from teapot_gateway.settings.routes import RouteSettings, rate_of
from teapot_runtime import store
from teapot_runtime._shares import network_of
from teapot_runtime.problems import Problem
from teapot_runtime.store_diagnosis import explain

SHARE_SECONDS = 0.1
MAX_BUCKETS = 50_000  # in a process, and in the store
_BATCH = 500
_ROUNDING = 1e-6
_COUNTED = "teapot.counted"  # in the ASGI scope: the limits that a call has been counted against

# ARGV: the most buckets, and the seconds since the last report. Then for each bucket its name, the seconds used and the
# seconds until the replica takes it to be full, which restore one that the store has lost. No two clocks are compared.
_ADD_UP = """
local clock = redis.call('TIME')
local now, owed = clock[1] + clock[2] / 1e6, {}
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now - 10)
for i = 3, #ARGV, 3 do
  local full_at = tonumber(redis.call('ZSCORE', KEYS[1], ARGV[i])) or 0
  full_at = math.max(math.max(full_at, now - ARGV[2]) + ARGV[i + 1], now + ARGV[i + 2])
  redis.call('ZADD', KEYS[1], full_at, ARGV[i])
  owed[#owed + 1] = tostring(full_at - now)
end
for _, fullest in ipairs(redis.call('ZRANGE', KEYS[1], 0, -1 - ARGV[1])) do redis.call('ZREM', KEYS[1], fullest) end
local last = redis.call('ZRANGE', KEYS[1], -1, -1, 'WITHSCORES')[2]
if last then redis.call('EXPIRE', KEYS[1], math.ceil(last - now) + 10) end
return owed
"""

log = logging.getLogger(__name__)

Buckets = OrderedDict[bytes, float]  # when each is full, the least recently used first


@dataclass(frozen=True, slots=True)
class RateLimit:
    name: bytes  # the same on every replica, and after a reload that leaves the route and its rate alone
    written: str
    seconds: int
    cost: float  # of one request, in seconds

    @classmethod
    def of(cls, route: RouteSettings) -> Self | None:
        if route.rate_limit is None:
            return None
        requests, seconds = rate_of(route.rate_limit)
        name = repr((route.host, route.prefix.rstrip("/"), sorted(route.methods), requests, seconds))
        return cls(blake2b(name.encode(), digest_size=16).digest(), route.rate_limit, seconds, seconds / requests)


class RateLimited(Problem):
    def __init__(self, limit: RateLimit, wait: float) -> None:
        seconds = math.ceil(wait)
        detail = f"This route takes {limit.written} from one caller (routes.rate_limit). Try again in {seconds} s."
        super().__init__(429, "rate_limited", detail, {"Retry-After": str(seconds)})


class RateLimiter:
    """`buckets` are handed on at a reload. Without `share` running, each process counts alone."""

    def __init__(self, buckets: Buckets, clock: Callable[[], float] = monotonic) -> None:
        self._buckets = buckets
        self._clock = clock
        self._unreported: dict[bytes, float] = {}  # seconds used, by bucket
        self._reported_at = clock()

    def count(self, call: Call, limit: RateLimit) -> None:
        """Raises `RateLimited`. A call counts once, however often its rule is asked."""
        counted: set[bytes] = call.scope.setdefault(_COUNTED, set())
        if call.status or limit.name in counted:  # With a status it is an open stream.
            return
        counted.add(limit.name)
        call.checked += " rate"
        who = f"subject {call.caller.subject}" if call.caller else f"address {network_of(call.client_address)}"
        bucket = blake2b(limit.name + who.encode(errors="surrogatepass"), digest_size=16).digest()
        now = self._clock()
        owed = max(self._buckets.get(bucket, now) - now, 0) + limit.cost
        if owed > limit.seconds + min(_ROUNDING, limit.cost / 2):
            self._buckets.move_to_end(bucket)  # A caller who keeps trying is not the one to forget.
            raise RateLimited(limit, owed - limit.seconds)
        self._buckets[bucket] = now + owed
        self._buckets.move_to_end(bucket)
        self._unreported[bucket] = self._unreported.get(bucket, 0) + limit.cost
        if len(self._buckets) > MAX_BUCKETS:
            self._unreported.pop(self._buckets.popitem(last=False)[0], None)

    async def share(self, valkey: Valkey, namespace: str) -> None:
        """Runs beside the requests, none of which waits for it."""
        failing = False
        while True:
            await asyncio.sleep(SHARE_SECONDS)
            if not self._unreported:
                self._reported_at = self._clock()
                continue
            try:
                await self.report(valkey, namespace)
            except store.ERRORS as error:
                if not failing:
                    log.warning("Rate limits hold for each process alone", extra={"cause": str(explain(error))})
                failing = True
            else:
                if failing:
                    log.info("Rate limits hold over all replicas again")
                failing = False

    async def report(self, valkey: Valkey, namespace: str) -> None:
        """Adds this process's use to the store's, and learns the sums. A report that fails is not sent again."""
        used, since = iter(self._unreported.items()), self._reported_at
        self._unreported, self._reported_at = {}, self._clock()
        while batch := dict(islice(used, _BATCH)):
            now, arguments = self._clock(), list[bytes | float]()
            for bucket, seconds in batch.items():
                owed = self._buckets.get(bucket, now) - now - self._unreported.get(bucket, 0)
                arguments += [bucket, seconds, owed]
            sums = await add_up(valkey, namespace, [now - since, *arguments])
            for bucket, total in zip(batch, sums, strict=True):
                if bucket in self._buckets:
                    full_at = now + float(total) + self._unreported.get(bucket, 0)
                    self._buckets[bucket] = max(self._buckets[bucket], full_at)


async def add_up(valkey: Valkey, namespace: str, arguments: list[bytes | float]) -> list[bytes]:
    client: Any = valkey
    sums: list[bytes] = await client.eval(_ADD_UP, 1, f"teapot:{namespace}:rates:v1:due", MAX_BUCKETS, *arguments)
    return sums
