"""What sessions ask of a real store, counted by that store, and the limits that batches of uses must keep."""

import asyncio
import random
import re
from collections import Counter

import pytest

from gateway.tests.simulated.test_session_ends import DAY, store_fails
from gateway.tests.support.simulation import both_stores
from teapot_gateway.session import _cache, refresh
from teapot_gateway.session.parts import SWEEP_SECONDS
from teapot_gateway.session.store import SessionStore, digest
from teapot_runtime import store as connection

in_valkey = pytest.mark.parametrize("simulate", ["valkey"], indirect=True)
IDLE = 1800


class Meter:
    """Counts the commands that name a session, those inside scripts too, and the round trips that carry them."""

    def __init__(self, site):
        self._client, self.trips = site.store.client, 0
        self._client.config_set("slowlog-log-slower-than", 0, "slowlog-max-len", 100_000)
        self._client.slowlog_reset()
        site.callback(self._client.config_set, "slowlog-log-slower-than", -1)

        def counted(call, count=connection.store_call, **options):
            self.trips += 1
            return count(call, **options)

        site.patch.setattr(connection, "store_call", counted)
        site.patch.setattr(SessionStore, "take_idle", lambda _: asyncio.sleep(0, []))
        site.patch.setattr(SessionStore, "count_live", lambda _: asyncio.sleep(0, 0))

    @property
    def commands(self):
        lines = [entry["command"].decode(errors="replace") for entry in self._client.slowlog_get(100_000)]
        by_the_clock = ("pttl", "pexpire")  # which ages the keys, and alone writes these in lower case
        names = [line.split()[0] for line in lines if re.search(":(login|refreshing|sub|sid):v1:", line)]
        return Counter(name.upper() for name in names if name not in by_the_clock)


def cookie_of(session):
    return session["Cookie"].partition("=")[2].encode()


def recalled(site, session):
    """`recall` is synchronous, so a caller from it has waited for nothing."""
    return site.gateway.flow.logins.recall(cookie_of(session))


def key_of(site, session):
    return site.gateway.flow.store.key("login", digest(cookie_of(session)))


async def leap(site, seconds):
    await site.clock.leap(seconds)
    await site.gateway.flow.logins.feed.catch_up()  # It has slept too.


async def cached_sessions(site, count):
    sessions = [await site.sign_in(f"user {number}", sid=str(number)) for number in range(count)]
    await asyncio.sleep(1)
    for session in sessions:
        assert await site.status(session) == 200
    return sessions


@in_valkey
def test_sessions_that_call_once_a_minute_share_one_round_trip_and_do_not_wait_for_it(simulate):
    @simulate()
    async def _(site, provider):
        provider.lifetime = DAY
        sessions, meter = await cached_sessions(site, 20), Meter(site)
        for _ in range(5):
            await leap(site, 60)
            assert all(recalled(site, session) for session in sessions)
            await asyncio.sleep(2)
        assert (meter.commands, meter.trips) == ({"EXPIRE": 5 * 20}, 5)

        assert all(recalled(site, session) for session in sessions * 50)
        await asyncio.sleep(2)
        assert meter.trips == 5


@both_stores
def test_such_a_session_waits_for_no_refresh_either_and_lives_until_its_greatest_age(simulate):
    @simulate(login={"idle_seconds": 200, "absolute_seconds": 1000})
    async def _(site, provider):
        [session] = await cached_sessions(site, 1)
        for _ in range(16):
            await leap(site, 59)
            assert recalled(site, session).token == provider.issued[-1]["access_token"]
            await asyncio.sleep(2)
        await leap(site, 30)
        assert (recalled(site, session), await site.status(session), provider.refreshes) == (None, 401, 4)


@in_valkey
@pytest.mark.parametrize(
    ("after", "cached", "commands", "trips"), [(250, True, 7, 4), (310, True, 8, 4), (310, False, 11, 5)]
)
def test_the_commands_of_a_refresh(simulate, after, cached, commands, trips):
    @simulate()
    async def _(site, provider):
        [session] = await cached_sessions(site, 1) if cached else [await site.sign_in()]
        await leap(site, after)
        meter = Meter(site)
        assert await site.status(session) == 200
        await asyncio.sleep(2)
        assert recalled(site, session).token == provider.issued[1]["access_token"]
        assert (meter.commands.total(), meter.trips, provider.refreshes) == (commands, trips, 1)


@both_stores
def test_a_new_refresh_token_is_stored_before_any_wait_for_the_provider(simulate):
    @simulate()
    async def _(site, provider):
        async def slowly(*arguments, check=refresh.Validator.refreshed):
            await asyncio.sleep(5)
            return await check(*arguments)

        session = await site.sign_in()
        await leap(site, 300)
        site.patch.setattr(refresh.Validator, "refreshed", slowly)
        await site.hang_up(site.status(session))
        stored, _ = await site.gateway.flow.store.load(digest(cookie_of(session)))
        assert stored.refresh_token == provider.issued[1]["refresh_token"]
        assert (stored.access_token, await site.status(session)) == (provider.issued[0]["access_token"], 200)


@in_valkey
@pytest.mark.parametrize("index_lost", [False, True])
def test_a_refresh_behind_a_request_does_not_bring_back_a_session_that_ended_meanwhile(simulate, store, index_lost):
    @simulate()
    async def _(site, provider):
        [session], provider.delay = await cached_sessions(site, 1), 5
        await leap(site, 250)
        assert recalled(site, session)
        await asyncio.sleep(1)
        if index_lost:
            store.client.delete(*store.client.keys("*:sid:*"))
        assert await site.deliver(sid="0") == 200
        await asyncio.sleep(10)
        assert (await site.status(session), provider.refreshes) == (401, 1)


@in_valkey
@pytest.mark.parametrize("then", ["nothing", "a reload", "an outage", "an outage, and a later use elsewhere"])
def test_the_idle_time_counts_from_the_last_use_however_late_that_is_written(simulate, store, then):
    @simulate()
    async def _(site, provider):
        provider.lifetime = DAY
        first, session = await cached_sessions(site, 2)
        await leap(site, 200)
        assert recalled(site, first)
        await asyncio.sleep(0.1)  # Its batch is written, and the next must wait.
        mend = store_fails(site, "note_uses") if "outage" in then else lambda: None
        assert recalled(site, session)
        if then == "a reload":
            await site.reload()
            await asyncio.sleep(0.1)
        await leap(site, 100)
        if "elsewhere" in then:
            store.client.expire(key_of(site, session), IDLE)
        mend()
        await asyncio.sleep(3)
        expected = IDLE - (3 if "elsewhere" in then else 103)
        assert store.client.ttl(key_of(site, session)) == pytest.approx(expected, abs=20)


@in_valkey
def test_a_use_after_a_long_pause_is_in_the_store_before_it_is_served_so_no_crash_can_lose_it(simulate, store):
    @simulate()
    async def _(site, provider):
        provider.lifetime = DAY
        [session] = await cached_sessions(site, 1)
        store_fails(site, "note_uses")
        await leap(site, 301)
        assert await site.status(session) == 200
        assert store.client.ttl(key_of(site, session)) > IDLE - 20


@in_valkey
def test_a_session_that_the_store_has_lost_ends_with_its_next_batch(simulate, store):
    @simulate()
    async def _(site, provider):
        [session] = await cached_sessions(site, 1)
        store.client.delete(key_of(site, session))
        await leap(site, 60)
        await site.status(session)
        await asyncio.sleep(1)
        assert await site.status(session) == 401


@in_valkey
def test_an_idle_session_is_reported_behind_any_number_that_only_seem_idle(simulate, store, monkeypatch):
    monkeypatch.setattr("teapot_gateway.session.store._BATCH", 2)

    @simulate(login={"idle_seconds": 200})
    async def _(site, provider):
        busy = await cached_sessions(site, 12)
        await site.sign_in()
        await leap(site, 90)
        await site.statuses(busy)
        await asyncio.sleep(1)
        await leap(site, 120)
        await asyncio.sleep(1)
        assert await site.gateway.flow.store.count_live() == 12


@in_valkey
@pytest.mark.parametrize("cache_size", [0, 2, 100])
def test_silent_streams_ask_the_store_nothing_and_still_hear_of_a_logout(simulate, cache_size):
    @simulate(login={"cache_size": cache_size})
    async def _(site, provider):
        async def open_streams():
            return [bool(await logins.caller(cookie_of(session), as_use=False)) for session in sessions]

        sessions, logins = await cached_sessions(site, 5), site.gateway.flow.logins
        await open_streams()
        meter = Meter(site)
        for _ in range(2 * SWEEP_SECONDS):
            assert all(await open_streams())
            await asyncio.sleep(1)
        assert (meter.commands, meter.trips) == ({}, 0)

        await site.deliver(sub="user 0", sid="0")
        assert await open_streams() == [False] + [True] * 4
        await asyncio.sleep(2 * SWEEP_SECONDS)
        assert (len(logins._cache._by_id) <= cache_size, logins._cache._streams) == (True, {})


@pytest.mark.parametrize(("crowd", "most_misses"), [(1000, 0), (1010, 0.03), (1100, 0.13), (2000, 0.55)])
def test_misses_grow_in_proportion_to_the_crowd_beyond_the_cache(monkeypatch, crowd, most_misses):
    monkeypatch.setattr(_cache, "random", random.Random(0).random)
    cache, never = _cache.SessionCache(1000), float("inf")
    for _ in range(5):
        misses = 0
        for number in range(crowd):
            if not cache.get(cookie := b"%d" % number):
                misses += 1
                cache.put(_cache.Cached(cookie, str(number), (number, -1), None, "", 0, never, never, never))
    assert misses / crowd <= most_misses
    assert (len(cache._by_id), len(cache._by_index), len(cache._by_index[-1])) == (1000, 1001, 1000)


@both_stores
@pytest.mark.parametrize("claims", [{"sub": "user 7"}, {"sid": "7"}])
def test_a_back_channel_logout_looks_at_no_other_cached_session(simulate, claims):
    @simulate()
    async def _(site, provider):
        def noting(known, name):
            looked_at.add(object.__getattribute__(known, "subject"))
            return object.__getattribute__(known, name)

        sessions, looked_at = await cached_sessions(site, 20), set()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_cache.Cached, "__getattribute__", noting, raising=False)
            assert await site.deliver(**claims) == 200
            await asyncio.sleep(1)
        assert looked_at == {"user 7"}
        assert [number for number, session in enumerate(sessions) if not recalled(site, session)] == [7]
