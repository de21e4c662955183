"""Step-up at /auth/login and its callback, with a provider that may ignore what it is asked."""

import asyncio
import time

import httpx
import pytest

from gateway.tests.simulated.tab import Tab
from gateway.tests.support.simulation import PAGE, both_stores
from teapot_gateway.session._caller import id_token_of
from teapot_gateway.session._step_up import MAX_ROUNDS, ROUND_SECONDS

GOLD = "/auth/login?next=/pay&acr_values=gold+platinum"
FRESH = "/auth/login?next=/pay&max_age=60"


async def caller_in(tab):
    return await tab.site.gateway.flow.logins.caller(tab.session.encode())


@both_stores
@pytest.mark.parametrize("pushed", [False, True])
def test_a_met_demand_leads_back_to_the_page_with_a_new_session(simulate, pushed):
    @simulate(client={"pushed_requests": pushed})
    async def _(site, provider):
        tab = Tab(site)
        await tab.sign_in(acr="silver")
        earlier = tab.headers
        reply = await tab.sign_in(f"{GOLD}&max_age=60", acr="platinum", auth_time=int(time.time()) - 50)
        assert (tab.asked["acr_values"], tab.asked["max_age"]) == ("gold platinum", "60")
        assert (reply.status_code, reply.headers["location"]) == (303, "/pay")
        assert (await caller_in(tab)).claims["acr"] == "platinum"
        assert await site.status(earlier) == 401


@pytest.mark.parametrize(
    ("address", "claims"),
    [
        *((GOLD, {"acr": acr}) for acr in (None, "silver", "GOLD", "gold platinum", ["gold"], 2)),
        *((FRESH, {"auth_time": auth_time}) for auth_time in (None, 1, "now", True, [1], float("nan"))),
    ],
)
def test_an_unmet_demand_ends_in_a_page_and_keeps_the_earlier_session(simulate, address, claims):
    @simulate()
    async def _(site, provider):
        tab = Tab(site)
        await tab.sign_in()
        earlier = tab.session
        reply = await tab.sign_in(address, **claims)
        assert (reply.status_code, "step_up_failed" in reply.text) == (403, True)
        assert address.rpartition("&")[2] in reply.text  # in the link to try again
        assert (tab.session, await site.status(tab.headers)) == (earlier, 200)


def test_the_providers_own_word_for_an_unmet_demand(simulate):
    @simulate()
    async def _(site, provider):
        tab = Tab(site)
        callback = await tab.start(GOLD)
        reply = await tab.get(callback.copy_add_param("error", "unmet_authentication_requirements"))
        assert (reply.status_code, "step_up_failed" in reply.text) == (403, True)


def test_the_age_counts_from_the_question_however_long_the_user_takes(simulate):
    @simulate()
    async def _(site, provider):
        tab = Tab(site)
        for age, status in ((0, 303), (30, 403)):
            callback = await tab.start("/auth/login?max_age=0")
            assert (tab.asked["max_age"], tab.asked["prompt"]) == ("0", "login")
            provider.id_claims = {"auth_time": int(time.time()) - age}
            await asyncio.sleep(120)
            assert (await tab.get(callback)).status_code == status
            await asyncio.sleep(10)


def test_a_sign_in_that_is_just_too_old_here_is_not_left_to_the_providers_clock(simulate):
    @simulate()
    async def _(site, provider):
        tab = Tab(site)
        await tab.sign_in(auth_time=time.time())
        for seconds, prompt in ((59, None), (1.1, "login")):
            await asyncio.sleep(seconds)
            await tab.start(FRESH)
            assert tab.asked.get("prompt") == prompt


@pytest.mark.parametrize(
    ("address", "seconds", "rounds"),
    [
        (lambda _: GOLD, 0.1, 1),
        (lambda _: "/auth/login?max_age=0", 0.1, 1),
        (lambda _: GOLD, 30, MAX_ROUNDS),
        (lambda number: f"/auth/login?next=/{number}&acr_values=gold", 0.1, MAX_ROUNDS),
    ],
    ids=["at once", "max_age 0", "a slow service", "another page each time"],
)
def test_a_page_that_keeps_challenging_ends_in_a_page_whose_link_works(simulate, address, seconds, rounds):
    @simulate()
    async def _(site, provider):
        tab = Tab(site)
        for number in range(rounds):
            assert (await tab.sign_in(address(number), acr="gold", auth_time=time.time())).status_code == 303
            await asyncio.sleep(seconds)
        reply = await tab.get(address(rounds))
        assert (reply.status_code, "step_up_failed" in reply.text) == (403, True)
        assert (await tab.get(address(rounds))).status_code == 302


def test_a_provider_that_keeps_sending_the_browser_back_ends_in_a_page(simulate):
    @simulate()
    async def _(site, provider):
        tab = Tab(site)
        await tab.sign_in()
        late = (await tab.start(GOLD)).copy_add_param("error", "temporarily_unavailable")
        assert (await tab.get(late)).headers["location"] == "/pay"
        assert (await tab.get(GOLD)).status_code == 403


def test_a_person_can_step_up_again_and_again(simulate):
    @simulate()
    async def _(site, provider):
        tab = Tab(site)
        for _ in range(2 * MAX_ROUNDS):
            assert (await tab.sign_in(FRESH, auth_time=time.time())).status_code == 303
            await asyncio.sleep(ROUND_SECONDS + 1)


@pytest.mark.parametrize(
    ("at_refresh", "acr"),
    [({"acr": "gold"}, "gold"), ({}, "gold"), ({"acr": "silver"}, None), ({"acr": "platinum"}, None)],
)
@pytest.mark.parametrize("auth_time", [1000, "1000", None])
def test_a_refresh_makes_a_sign_in_neither_fresher_nor_stronger(simulate, at_refresh, acr, auth_time):
    @simulate()
    async def _(site, provider):
        tab = Tab(site)
        await tab.sign_in(acr="gold", auth_time=auth_time)
        await site.clock.leap(400)
        provider.id_claims = at_refresh | {"auth_time": int(time.time())}
        claims = (await caller_in(tab)).claims
        assert (provider.refreshes, claims.get("acr"), claims.get("auth_time")) == (1, acr, auth_time and 1000)


def test_a_link_cannot_weaken_what_the_settings_ask_for(simulate):
    @simulate(client={"extra_parameters": {"acr_values": "gold", "max_age": 30, "prompt": "consent"}})
    async def _(site, provider):
        tab = Tab(site)
        await tab.start("/auth/login?acr_values=silver&max_age=9999")
        assert (tab.asked["acr_values"], tab.asked["max_age"], tab.asked["prompt"]) == ("gold", "30", "consent")
        await tab.start("/auth/login?max_age=0")
        assert (tab.asked["max_age"], tab.asked["prompt"]) == ("0", "login consent")


def test_a_malformed_demand_is_refused_by_name(simulate):
    @simulate()
    async def _(site, provider):
        ages, levels = ("-1", "1.5", "x", "9" * 5000, "٣", "1\n"), ('"', "é", "a" * 201, "a " * 17, "\x00")
        for name, value in [*(("max_age", age) for age in ages), *(("acr_values", level) for level in levels)]:
            reply = await site.request("GET", httpx.URL("/auth/login", params={name: value}))
            assert (reply.status_code, reply.json()["detail"].partition(":")[0]) == (422, name)
        for value in ("", "x", "9." * 50, "\xff"):
            cookie = {"Cookie": f"teapot_{site.settings.name}.step-up={value}".encode("latin-1")}
            assert (await site.request("GET", GOLD, PAGE | cookie)).status_code == 302


@pytest.mark.parametrize("passed", [False, True])
def test_the_id_token_is_cached_only_where_a_route_passes_it(simulate, passed):
    @simulate(routes=[{"prefix": "/x", "upstream": "http://127.0.0.1:9", "pass_id_token": passed}])
    async def _(site, provider):
        tab = Tab(site)
        await tab.sign_in()
        await caller_in(tab)
        cached = site.gateway.flow.logins.recall(tab.session.encode())
        assert id_token_of(cached) == (provider.issued[-1]["id_token"] if passed else None)
        assert "eyJ" not in repr(cached)
