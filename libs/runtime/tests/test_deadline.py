import asyncio
import socket
import time

import pytest

from teapot_runtime.server.deadline import within


async def test_a_body_that_came_while_the_server_stalled_is_read():
    ours, callers = socket.socketpair()
    reader, writer = await asyncio.open_connection(sock=ours)
    with callers:
        reading = asyncio.create_task(within(0.01, lambda: reader.read(4))())
        await asyncio.sleep(0)
        callers.sendall(b"body")
        time.sleep(0.05)
        assert await reading == b"body"
    writer.close()


async def test_a_trickle_gets_one_extension_and_no_more():
    receive = within(0.01, lambda: asyncio.sleep(0.02))
    with pytest.raises(TimeoutError):
        for _ in range(100):
            await receive()
