import asyncio
import sys

from teapot_service.database import Database
from teapot_service.settings import MongoDBSettings
from tests.support import free_port
from tests.support.kitchen import Spare

IMPATIENT_SERVER = """
import sys, time
from secantus import SecantusDBServer

with SecantusDBServer(port=int(sys.argv[1]), storage_path="data", client_idle_timeout_s=1.5):
    time.sleep(300)
"""


async def test_a_write_works_after_the_server_has_dropped_idle_connections(tmp_path, monkeypatch):
    monkeypatch.setattr("teapot_service.database.IDLE_SECONDS", 0.5)
    port = free_port()
    with Spare(tmp_path, port, [sys.executable, "-c", IMPATIENT_SERVER, str(port)]) as server:
        server.listening()
        database = Database(MongoDBSettings(url=f"mongodb://127.0.0.1:{port}", database="idle", timeout_seconds=30))
        async with database.running():
            await database["things"].insert_one({})
            await asyncio.sleep(1.8)
            await database["things"].insert_one({})
            assert await database["things"].count_documents({}) == 2
