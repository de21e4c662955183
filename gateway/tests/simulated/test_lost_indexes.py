"""A store that evicts keys may lose an index. A logout must still reach a session that is served from the cache."""

import asyncio

import pytest

from gateway.tests.simulated.test_session_costs import cached_sessions, in_valkey, leap


@in_valkey
def test_a_front_channel_logout_takes_effect_by_the_next_refresh(simulate, store):
    @simulate(login={"frontchannel_logout": True})
    async def _(site, provider):
        [session] = await cached_sessions(site, 1)
        store.client.delete(*store.client.keys("*:sid:*"))
        assert (await site.request("GET", "/auth/frontchannel-logout?sid=0")).status_code == 200
        await leap(site, 250)
        await site.status(session)
        await asyncio.sleep(2)
        assert (await site.status(session), provider.refreshes) == (401, 0)


@in_valkey
@pytest.mark.parametrize("sid", [None, "another"])
def test_a_logout_token_reaches_a_session_whose_id_token_had_no_sid(simulate, store, sid):
    @simulate()
    async def _(site, provider):
        site.patch.setattr(provider, "id_token", lambda asked: provider.sign(asked | {"aud": "shop", "sid": sid}))
        [session] = await cached_sessions(site, 1)
        if sid is None:
            store.client.delete(*store.client.keys("*:sub:*"))
        assert await site.deliver(sub="user 0", sid="0") == 200
        await asyncio.sleep(1)
        assert await site.status(session) == (200 if sid else 401)
