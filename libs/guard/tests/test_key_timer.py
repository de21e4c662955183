"""The timer that fetches the provider's keys belongs to no request."""

import asyncio
from contextvars import ContextVar

from teapot_guard._freshness import Freshness


async def test_a_later_fetch_does_not_join_the_first_requests_trace():
    trace, seen = ContextVar("trace", default=None), asyncio.Queue()
    freshness = Freshness(lambda: seen.put(trace.get()), timeout=1)
    trace.set("the first request's")
    freshness.renew((), 0.001)
    assert await seen.get() is None
    await freshness.aclose()
