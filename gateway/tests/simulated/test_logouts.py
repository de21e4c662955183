"""What a browser is told of its logout, the front channel, and where `next` may lead."""

import asyncio

import httpx
import pytest

from gateway.tests.simulated.tab import Tab
from gateway.tests.support.simulation import PAGE, both_stores
from teapot_gateway.session.next import allowed_address
from teapot_runtime.problems import unavailable

JSON = {"Accept": "application/json"}
FRONT = "/auth/frontchannel-logout"


async def sign_out(tab, headers=PAGE):
    """Where the gateway sends the browser in the end."""
    reply = await tab.get("/auth/logout", headers, "POST")
    address = reply.json()["redirect"] if headers is JSON else reply.headers["location"]
    return httpx.URL((await tab.get(address)).headers["location"] if "ticket=" in address else address)


async def told(tab):
    """What an SPA learns, and whether the next sign-in asks for the password."""
    await tab.start()
    return (await tab.get("/auth/config", JSON)).json().get("logout"), tab.asked.get("prompt")


def go_down(site):
    async def refuse(request):
        raise httpx.ConnectError("refused")

    site.provider.handle = refuse
    return lambda: delattr(site.provider, "handle")


async def store_is_down(*_, **__):
    raise unavailable("store_unavailable", "The session store is unavailable.")


@pytest.mark.parametrize("by", [PAGE, JSON], ids=["form", "script"])
def test_goodbye_says_that_the_providers_session_has_ended_only_once_the_state_is_back(simulate, by):
    @simulate()
    async def _(site, provider):
        tab, other = Tab(site), Tab(site)
        await tab.sign_in()
        assert "still signed in" in (await tab.get("/goodbye")).text
        state = (await sign_out(tab, by)).params["state"]
        assert (await sign_out(tab, by)).params["state"] == state  # a double click
        for wrong in ("", "finished", "é", "a" * 43):
            await tab.get(httpx.URL("/goodbye", params={"state": wrong}))
            assert "did not finish" in (await tab.get("/goodbye")).text
        assert await told(tab) == ("unfinished", "login")

        for each in (other, tab):
            assert (await each.get(f"/goodbye?state={state}")).headers["location"] == "/goodbye"
        assert "may still be signed in" in (await other.get("/goodbye")).text
        assert "here and at the identity provider" in (await tab.get("/goodbye")).text
        assert await told(tab) == ("finished", None)


@pytest.mark.parametrize("by", [PAGE, JSON], ids=["form", "script"])
def test_with_the_provider_down_the_user_is_told_and_sign_ins_ask_until_one_succeeds(simulate, by):
    @simulate()
    async def _(site, provider):
        tab = Tab(site)
        await tab.sign_in()
        session, come_back = tab.headers, go_down(site)
        assert (await sign_out(tab, by)).path == "/goodbye"
        assert "did not finish" in (await tab.get("/goodbye")).text
        assert await site.status(session) == 401

        come_back()
        await site.clock.leap(30 * 86_400)
        await tab.get((await tab.start()).copy_add_param("error", "access_denied"))
        assert await told(tab) == ("unfinished", "login")
        await tab.sign_in()
        assert await told(tab) == (None, None)


def test_a_logout_that_meets_an_unavailable_store_is_unfinished_too(simulate):
    @simulate()
    async def _(site, provider):
        tab = Tab(site)
        await tab.sign_in()
        site.patch.setattr(site.gateway.flow.store, "load", store_is_down)
        assert (await tab.get("/auth/logout", JSON, "POST")).status_code == 503
        assert await told(tab) == ("unfinished", "login")


def test_a_provider_without_a_logout_is_not_said_to_have_ended_anything(simulate):
    @simulate()
    async def _(site, provider):
        provider.discovery["end_session_endpoint"] = None
        await site.reload()
        tab = Tab(site)
        await tab.sign_in()
        assert (await sign_out(tab)).path == "/goodbye"
        assert "may still be signed in" in (await tab.get("/goodbye")).text
        assert await told(tab) == (None, None)


@both_stores
def test_the_front_channel_ends_the_sessions_of_one_sid_with_or_without_iss(simulate):
    @simulate(login={"frontchannel_logout": True})
    async def _(site, provider):
        sessions = [await site.sign_in(sid=sid) for sid in ("one", "one", "two", "three")]
        assert await site.statuses(sessions) == [200] * 4
        flawed = [{}, {"sid": ""}, {"sid": "a" * 2000}, *({"sid": "one", "iss": iss} for iss in ("", "<b>"))]
        for query in flawed:
            reply = await site.request("GET", FRONT, sessions[0], params=query)
            assert (reply.status_code, "<b>" in reply.text) == (400, False)
        assert await site.statuses(sessions) == [200] * 4

        queries = {"sid": "one"}, {"sid": "two", "iss": provider.issuer}, {"sid": "unknown"}
        replies = [await site.request("GET", FRONT, params=query) for query in queries]
        assert await site.statuses(sessions) == [401, 401, 401, 200]
        assert len({(reply.status_code, reply.text) for reply in replies}) == 1
        assert replies[0].status_code == 200
        headers = replies[0].headers
        assert headers["cache-control"] == "no-cache, no-store"
        assert "x-frame-options" not in headers
        assert "frame-ancestors" not in headers["content-security-policy"]


def test_the_front_channel_is_off_by_default(simulate):
    @simulate(routes=[{"prefix": "/x", "upstream": "http://127.0.0.1:9"}])
    async def _(site, provider):
        session = await site.sign_in(sid="one")
        assert (await site.request("GET", f"{FRONT}?sid=one")).status_code == 404
        assert await site.status(session) == 200


@pytest.mark.parametrize("simulate", ["valkey"], indirect=True)
def test_an_unknown_sid_leaves_nothing_in_the_store_and_disturbs_no_replica(simulate, store):
    @simulate(login={"frontchannel_logout": True})
    async def _(site, provider):
        with store.client.pubsub(ignore_subscribe_messages=True) as listener:
            listener.subscribe(channel := site.gateway.flow.store.channel)
            listener.get_message(timeout=5)
            await site.request("GET", f"{FRONT}?sid=unknown")
            store.client.publish(channel, "the end")
            assert listener.get_message(timeout=5)["data"] == b"the end"
        assert store.client.keys() == []


def test_a_front_channel_logout_outlasts_an_outage_of_the_store_and_a_flood(simulate):
    @simulate(login={"frontchannel_logout": True})
    async def _(site, provider):
        session, flow = await site.sign_in(sid="one"), site.gateway.flow
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(flow.store, "ids_with", store_is_down)
            for number in range(150):
                await site.request("GET", f"{FRONT}?sid={number}", address="192.0.2.1")
            assert (await site.request("GET", f"{FRONT}?sid=one")).status_code == 503
            assert len(flow.logins.unfinished) == 101
        await asyncio.sleep(1)
        assert (await site.request("GET", "/auth/me", session)).json()["reason"] == "frontchannel_logout"


def test_a_sign_in_may_end_on_an_allowed_origin(simulate):
    @simulate(allowed_origins=["https://app.example"])
    async def _(site, provider):
        for wanted, reached in (("https://app.example/a?b=c#d",) * 2, ("https://other.example/a", "/")):
            reply = await site.request("GET", *await site.start(wanted=wanted))
            assert reply.headers["location"] == reached


@pytest.mark.parametrize(
    ("rest", "reached"),
    [
        *((rest, "https://app.example/") for rest in ("", "/", "//evil.example", "/\\evil.example", "/\r\nx: y")),
        ("?a", "https://app.example/?a"),
        ("/é", "https://app.example/%C3%A9"),
        *((rest, "/") for rest in (".evil.example/", "@evil.example/", ":1/", ":x@evil.example", "\\@e", "\t.e", "x")),
    ],
)
def test_next_never_leaves_the_allowed_origin(rest, reached):
    assert allowed_address(f"https://app.example{rest}", "https://shop.example", ["https://app.example"]) == reached
