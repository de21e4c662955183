"""The inside keys over time, on the real database."""

import secrets
import time

import jwt
import pymongo
import pytest

from teapot_identity.keys import KEPT_SECONDS, LEAD_SECONDS, Keys
from teapot_service.database import Database
from teapot_service.settings import MongoDBSettings


@pytest.fixture
def settings(system):
    name = f"keys-{secrets.token_hex(4)}"
    yield MongoDBSettings(url=system.site.mongodb_url, database=name, timeout_seconds=30)
    with pymongo.MongoClient(system.site.mongodb_url) as client:
        client.drop_database(name)


async def signer_of(keys):
    return jwt.get_unverified_header(await keys.sign({}))["kid"]


async def published(keys):
    return [key["kid"] for key in (await keys.key_set())["keys"]]


async def test_a_key_is_published_before_it_signs_and_until_its_tokens_expire(settings, monkeypatch):
    database = Database(settings)
    keys, replica = Keys(database, "secret"), Keys(database, "secret")
    async with database.running():
        now = time.time()
        monkeypatch.setattr(time, "time", lambda: now)
        old, new = await signer_of(keys), (await keys.rotate()).kid
        assert (await published(replica), await signer_of(replica)) == ([old, new], old)

        now += LEAD_SECONDS + KEPT_SECONDS - 1
        await keys.tidy()
        assert (await published(replica), await signer_of(replica)) == ([old, new], new)

        now += 2
        await keys.tidy()
        assert await published(replica) == [new]
        assert "d" not in (await keys.key_set())["keys"][0]


async def test_keys_outlive_a_restart_but_not_their_secret(settings):
    found = []
    for secret in ("one", "one", "another"):
        database = Database(settings)
        keys = Keys(database, secret)
        async with database.running():
            found += await published(keys)
    assert len(found) == 3
    assert found[0] == found[1] != found[2]
