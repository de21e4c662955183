"""Two replicas of the identity service, of which either may die."""

import asyncio
import signal
import sys

import pytest

from teapot_cli.system import Variant
from teapot_identity import lock
from teapot_runtime import store
from tests.support.kitchen import spare_valkey

pytestmark = pytest.mark.slow

HOLDER = """
import asyncio, sys
from teapot_identity import lock
from teapot_runtime import store

async def hold():
    async with lock.held(store.connect(sys.argv[1]), "lock", seconds=600, wait_seconds=1):
        print(flush=True)
        await asyncio.sleep(600)

asyncio.run(hold())
"""


async def test_the_lock_is_taken_from_a_dead_holder_and_not_from_a_frozen_one(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "ABSENT_POLLS", 5)
    with spare_valkey(tmp_path).listening() as server:
        url = f"valkey://127.0.0.1:{server.port}"
        holder = await asyncio.create_subprocess_exec(sys.executable, "-c", HOLDER, url, stdout=asyncio.subprocess.PIPE)
        async with store.connect(url) as valkey:
            try:
                assert await holder.stdout.readline()
                holder.send_signal(signal.SIGSTOP)
                with pytest.raises(lock.Busy):
                    async with lock.held(valkey, "lock", seconds=600, wait_seconds=1):
                        pass
            finally:
                holder.kill()
                await holder.wait()
            async with lock.held(valkey, "lock", seconds=600, wait_seconds=30):
                assert await valkey.exists("lock")
            assert not await valkey.exists("lock")


@pytest.mark.release
def test_tokens_are_exchanged_and_keys_are_read_while_either_replica_is_down(system):
    uncached = {"gateway": {"token_exchange": {"cache_size": 0}}, "services": {"identity": {"exchange_cache_size": 0}}}
    with (
        system.variants(Variant("internal-token", name="twins", replicas=2, **uncached)),
        system.http(base_url=system.url("twins")) as http,
    ):
        system.stop("twins/identity")  # before anybody has read its keys
        http.headers.update(system.credentials("twins", "user"))

        def order():
            return {http.post("/api/cups", json={"tea": "sencha", "milk": True}).status_code for _ in range(4)}

        assert order() == {201}
        system.start("twins/identity")
        system.stop("twins/identity-2")
        assert order() == {201}
        system.stop("twins/identity")
        assert order() == {503}
