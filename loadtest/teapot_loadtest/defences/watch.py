"""Asks again and again, to see when access ends."""

import time
from collections.abc import Callable

import httpx


def until_refused(call: Callable[[], httpx.Response], limit: float) -> tuple[httpx.Response, float]:
    """The first reply that is no success, and how long from now the last successful request was sent (0 if none was).

    After `limit` seconds it gives up, with a successful reply. Times are those of sending, so that a slow machine
    does not count as lasting access.
    """
    start, last_served = time.monotonic(), 0.0
    while True:
        sent = time.monotonic() - start
        if (reply := call()).is_success:
            last_served = sent
        if not reply.is_success or sent >= limit:
            return reply, last_served
        time.sleep(0.05)
