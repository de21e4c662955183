"""Runs in a container, and puts TLS in front of a release's Keycloak, Valkey and MongoDB."""

import asyncio
import ssl
from contextlib import suppress
from functools import partial

SERVERS = {443: ("teapot-keycloak", 8080), 6379: ("teapot-valkey", 6379), 27017: ("teapot-mongodb", 27017)}


async def copy(reader, writer):
    with suppress(OSError):
        while data := await reader.read(65536):
            # Or Keycloak would name its endpoints with http://.
            writer.write(data.replace(b" HTTP/1.1\r\n", b" HTTP/1.1\r\nX-Forwarded-Proto: https\r\n", 1))
            await writer.drain()
    writer.close()


async def relay(server, reader, writer):
    far_reader, far_writer = await asyncio.open_connection(*server)
    await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))


async def main():
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain("/relay/server.pem")
    for port, server in SERVERS.items():
        await asyncio.start_server(partial(relay, server), port=port, ssl=context)
    await asyncio.Future()


if __name__ == "__main__":
    asyncio.run(main())
