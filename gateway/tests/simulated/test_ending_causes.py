"""Each way in which a session ends gives one audit event with its cause, and some give the 401 a reason."""

import asyncio
import logging

import pytest

from gateway.tests.support.simulation import both_stores
from teapot_gateway.session._endings import WORDS
from teapot_gateway.session.parts import SWEEP_SECONDS

LOGIN = {"frontchannel_logout": True, "max_sessions_per_user": 2, "idle_seconds": 600, "absolute_seconds": 1000}


async def sign_out(site, session):
    await site.sign_out(session)


async def replaced(site, session):
    callback, cookie = await site.start()
    await site.request("GET", callback, {"Cookie": f"{cookie['Cookie']}; {session['Cookie']}"})


async def backchannel_logout(site, session):
    await site.deliver(sid="ours")


async def frontchannel_logout(site, session):
    await site.request("GET", "/auth/frontchannel-logout?sid=ours")


async def idle(site, session):
    await site.clock.leap(601)
    await asyncio.sleep(SWEEP_SECONDS + 1)


async def too_old(site, session):
    for _ in range(2):
        assert await site.status(session) == 200
        await site.clock.leap(501)


async def token_expired(site, session):
    await site.clock.leap(301)


async def refresh_refused(site, session):
    site.provider.blocked["ours"] = 400, {"error": "invalid_grant"}
    await site.clock.leap(301)


async def too_many(site, session):
    for _ in range(2):
        await asyncio.sleep(2)
        await site.sign_in()


ENDINGS = [sign_out, replaced, backchannel_logout, frontchannel_logout, idle, too_old, token_expired, refresh_refused]


def events(caplog, kind):
    return [(r.subject, getattr(r, "cause", None)) for r in caplog.records if getattr(r, "event", None) == kind]


@both_stores
@pytest.mark.parametrize("ending", [*ENDINGS, too_many])
def test_the_cause_is_logged_once_and_told_if_it_would_surprise(simulate, caplog, ending):
    caplog.set_level(logging.INFO)
    cause = ending.__name__

    @simulate(login=LOGIN)
    async def _(site, provider):
        provider.gives_refresh_token = lambda asked: ending is not token_expired
        session = await site.sign_in(sid="ours")
        assert await site.gateway.flow.store.count_live() == 1
        await ending(site, session)
        for reply in await asyncio.gather(*(site.request("GET", "/auth/me", session) for _ in range(3))):
            problem = reply.json()
            assert (problem["code"], problem.get("reason")) == ("login_required", cause if cause in WORDS else None)
            assert problem["detail"] == WORDS.get(cause, "Sign in at /auth/login.")
        assert events(caplog, "session_ended") == [("ada", cause)]
        assert events(caplog, "sign_out") == [("ada", None)] * (ending is sign_out)

        others = len(events(caplog, "sign_in")) - 1
        assert await site.gateway.flow.store.count_live() == others
        await idle(site, session)
        assert events(caplog, "session_ended")[1:] == [("ada", "idle")] * others
        assert await site.gateway.flow.store.count_live() == 0
        assert "reason" not in (await site.request("GET", "/auth/me", session)).json()


@pytest.mark.parametrize("simulate", ["valkey"], indirect=True)
def test_a_session_of_an_earlier_release_is_counted_from_its_next_use(simulate, store):
    @simulate()
    async def _(site, provider):
        session, sessions = await site.sign_in(), site.gateway.flow.store
        assert store.client.delete(sessions.key("sub", "live"))
        assert (await site.status(session), await sessions.count_live()) == (200, 1)


@pytest.mark.parametrize("simulate", ["valkey"], indirect=True)
def test_a_session_that_only_an_earlier_release_serves_is_not_reported_as_idle(simulate, store, caplog):
    caplog.set_level(logging.INFO)

    @simulate(login=LOGIN)
    async def _(site, provider):
        session = await site.sign_in()
        store.client.expire(*store.client.keys("*:login:*"), 900)
        await idle(site, session)
        assert (events(caplog, "session_ended"), await site.gateway.flow.store.count_live()) == ([], 1)
