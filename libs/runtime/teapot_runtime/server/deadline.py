"""A time limit on a request's body that does not blame the caller for the server's own stall."""

import asyncio

from starlette.types import Message, Receive

LAST_LOOK_SECONDS = 0.25


def within(seconds: float, receive: Receive) -> Receive:
    """A `receive` that raises `TimeoutError` once `seconds` have passed since its first call.

    A process that was frozen or starved runs its timers before it reads its sockets, where the body may have long
    been waiting. So the limit is extended briefly, and only once, or a trickle could go on for ever.
    """
    deadline: float | None = None
    cutoff: float | None = None

    def extend(limit: asyncio.Timeout) -> None:
        nonlocal cutoff
        cutoff = cutoff or asyncio.get_running_loop().time() + LAST_LOOK_SECONDS
        limit.reschedule(cutoff)

    async def receive_in_time() -> Message:
        nonlocal deadline
        loop = asyncio.get_running_loop()
        deadline = deadline or loop.time() + seconds
        # Not a second call after a timeout: a `receive` that was cancelled may pass the body off as ended.
        async with asyncio.timeout(None) as limit:
            timer = loop.call_at(deadline, extend, limit)
            try:
                return await receive()
            finally:
                timer.cancel()

    return receive_in_time
