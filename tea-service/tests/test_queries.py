"""Splitting a filter for the sake of indexes must not change what it finds."""

import random
import secrets

from pymongo import AsyncMongoClient

from teapot_tea.books.queries import first_matches


def condition(chance, depth):
    if depth and chance.random() < 0.7:
        parts = [condition(chance, depth - 1) for _ in range(chance.randint(1, 3))]
        return {chance.choice(["$or", "$or", "$and", "$nor"]): parts} | chance.choice([{}, {}, {"n": {"$ne": 1}}])
    value = chance.randrange(4)
    tests = [value, {"$eq": value, "$type": "array"}, {"$in": [value, 3]}, {"$in": []}, {"$gt": value}]
    return chance.choice([{"n": chance.choice(tests)}, {"list": chance.choice(tests)}, {}])


async def test_it_finds_what_the_whole_filter_finds(system):
    chance = random.Random(418)
    async with AsyncMongoClient(system.site.mongodb_url) as client:
        things = client[f"test_{secrets.token_hex(4)}"].things
        try:
            await things.create_index("list")
            await things.insert_many(
                {"_id": f"{n:02}", "n": n % 4, "list": chance.sample(range(4), 2)} for n in range(24)
            )
            for _ in range(60):
                conditions = [condition(chance, 3), condition(chance, 1)]
                expected = await things.find({"$and": conditions}, sort=[("_id", 1)], limit=5).to_list()
                assert await first_matches(things, conditions, indexed=["list"], limit=5) == expected, conditions
        finally:
            await client.drop_database(things.database.name)
