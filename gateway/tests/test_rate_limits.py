"""`routes.rate_limit`: who is counted, and that replicas hold one limit between them."""

import asyncio
import signal
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, aclosing
from types import SimpleNamespace

import pytest

from gateway.tests.providers.driving import replicas
from gateway.tests.support.admission import route
from gateway.tests.support.in_process import ask, gateway_of
from gateway.tests.support.processes import Valkey
from gateway.tests.support.stores import Store
from teapot_gateway import _rate_limits
from teapot_gateway._rate_limits import Buckets, RateLimit, RateLimited, RateLimiter
from teapot_gateway.settings import RouteSettings
from teapot_runtime import store, valkey_users
from tests.support import wait_until

KEY = "teapot:gateway:rates:v1:due"


@pytest.fixture
def settings(issuer):
    return {"mode": "resource-server", "provider": {"issuer": issuer.issuer, "audience": "teapot-api"}}


async def statuses(gateway, times, target="/", headers=(), **options):
    return [(await ask(gateway, "GET", target, headers, **options)).status for _ in range(times)]


async def test_each_subject_has_its_own_count_on_each_route(settings, token_of):
    gateway = gateway_of(settings | {"routes": [route("/", rate_limit="2/hour"), route("/b", rate_limit="2/hour")]})
    assert await statuses(gateway, 5) == [401] * 5
    assert await statuses(gateway, 3, headers=token_of()) == [200, 200, 429]
    assert await statuses(gateway, 1, headers=token_of(jti="new"), client="192.0.2.1", kind="websocket") == [429]
    assert await statuses(gateway, 1, headers=token_of(sub="bob")) == [200]
    assert await statuses(gateway, 1, "/b", token_of()) == [200]
    refusal = await ask(gateway, "GET", "/", token_of())
    assert refusal.code == "rate_limited" and 1700 < int(refusal.headers["retry-after"]) <= 1800


@pytest.mark.parametrize("rule", [{"public": True}, {"public_paths": ["/"]}, {"optional": True}])
async def test_strangers_are_counted_by_the_network_that_they_come_from(settings, rule):
    routes = [route("/", rate_limit="1/hour", **rule)]
    gateway = gateway_of(settings | {"routes": routes, "trusted_proxies": ["127.0.0.1"]})
    for client, forwarded_for, status in [
        ("192.0.2.1", "", 200),
        ("192.0.2.1", "192.0.2.9", 429),  # its own claim
        ("127.0.0.1", "192.0.2.9, 192.0.2.1", 429),
        ("127.0.0.1", "192.0.2.2", 200),
        ("2001:db8::1", "", 200),
        ("2001:db8::2", "", 429),
        ("2001:db8:1::1", "", 200),
    ]:
        assert await statuses(gateway, 1, headers={"X-Forwarded-For": forwarded_for}, client=client) == [status]


async def test_a_subject_cannot_use_up_an_address_by_its_name(settings, token_of):
    gateway = gateway_of(settings | {"routes": [route("/", rate_limit="1/hour", optional=True)]})
    assert await statuses(gateway, 2, headers=token_of(sub="127.0.0.1")) == [200, 429]
    assert await statuses(gateway, 2) == [200, 429]


async def test_forward_auth_counts_a_question_once_however_many_rules_it_meets(settings, token_of):
    gateway = gateway_of(settings | {"routes": [route("/", rate_limit="2/hour", public_paths=["/about"])]})
    question = token_of("clerk") | {"X-Original-URI": "/x", "X-Forwarded-Uri": "/about"}
    assert await statuses(gateway, 3, "/auth/verify?role=realm:clerk&redirect=true", question) == [200, 200, 429]
    for_nginx = await ask(gateway, "GET", "/auth/verify", question)
    assert (for_nginx.status, for_nginx.code, "retry-after" in for_nginx.headers) == (403, "rate_limited", True)


async def test_a_reload_keeps_the_counts_unless_it_changes_the_rate(settings):
    gateway = None
    for routes, status in [
        ([route("/", public=True, rate_limit="1/hour")], 200),
        ([route("/new"), route("/", public=True, rate_limit="1 / Hour", timeout_seconds=1)], 429),
        ([route("/", public=True, rate_limit="1/day")], 200),
    ]:
        gateway = gateway_of(settings | {"routes": routes}, gateway)
        assert await statuses(gateway, 1) == [status]


class Replica:
    def __init__(self, rate):
        self.now, self.buckets = 1e6, Buckets()
        self.limiter = RateLimiter(self.buckets, lambda: self.now)
        self.limit = RateLimit.of(RouteSettings(**route("/", rate_limit=rate)))

    def admits(self, times, subject="ann"):
        admitted = 0
        for _ in range(times):
            call = SimpleNamespace(scope={}, status=0, checked="", caller=SimpleNamespace(subject=subject))
            try:
                self.limiter.count(call, self.limit)
                admitted += 1
            except RateLimited as refusal:
                self.retry_after = int(refusal.headers["Retry-After"])
        return admitted


@pytest.mark.parametrize("requests", [1, 3, 7, 100, 30_000])
@pytest.mark.parametrize(("period", "seconds"), [("second", 1), ("minute", 60), ("day", 86400)])
def test_the_whole_limit_may_come_at_once_and_is_earned_back_evenly(requests, period, seconds):
    replica = Replica(f"{requests}/{period}")
    assert replica.admits(requests + 2) == requests
    replica.now += replica.retry_after
    assert replica.admits(1) == 1
    replica.now += 10 * seconds
    assert replica.admits(requests + 2) == requests
    replica.now += seconds / 2
    assert replica.admits(requests) == requests // 2


@pytest.fixture
async def shared(tmp_path):
    """A real store, and a client with the rights that the demo gives its gateways."""
    with Store(tmp_path) as server:
        rights = " ".join(valkey_users.RULES["gateway"])
        async with aclosing(store.connect(server.user("gateway", f"+time +client|setinfo {rights}"))) as client:
            yield server, client


async def test_what_replicas_admit_too_many_is_paid_back(shared):
    first, second = Replica("10/hour"), Replica("10/hour")
    assert (first.admits(10), second.admits(4)) == (10, 4)
    for replica in (first, second):
        await replica.limiter.report(shared[1], "gateway")
    assert second.admits(1) == 0 and 5 * 360 - 60 < second.retry_after <= 5 * 360


async def test_a_caller_who_keeps_to_the_rate_is_not_refused_because_a_report_came_late(shared):
    replica = Replica("1/hour")
    assert replica.admits(1) == 1
    replica.now += 600
    await replica.limiter.report(shared[1], "gateway")
    replica.now += 3000.001
    assert replica.admits(2) == 1


async def test_an_outage_is_not_charged_afterwards_and_a_store_that_lost_its_data_learns_it_again(shared):
    (server, client), first, second = shared, Replica("10/hour"), Replica("10/hour")
    for _ in range(5):  # hours in which no report gets through
        first.now += 3600
        assert first.admits(10) == 10
    first.now += 1800
    await first.limiter.report(client, "gateway")
    server.client.flushall()
    assert first.admits(1) == 1
    await first.limiter.report(client, "gateway")
    assert second.admits(1) == 1
    await second.limiter.report(client, "gateway")
    assert (first.admits(10), second.admits(10)) == (4, 3)


async def test_memory_is_bounded_here_and_in_the_store_and_a_busy_caller_is_not_forgotten(shared, monkeypatch):
    monkeypatch.setattr(_rate_limits, "MAX_BUCKETS", 600)
    (server, client), replica = shared, Replica("2/hour")
    assert replica.admits(2) == 2
    for number in range(2000):
        assert (replica.admits(1, f"stranger-{number}"), replica.admits(1)) == (1, 0)
        if number % 900 == 0:
            await replica.limiter.report(client, "gateway")
    assert len(replica.buckets) == server.client.zcard(KEY) == 600
    assert server.client.keys() == [KEY.encode()] and 0 < server.client.ttl(KEY) <= 3611


async def test_no_request_asks_the_store(settings, token_of):
    asked = []
    async with await asyncio.start_server(lambda *streams: asked.append(streams), "127.0.0.1", 0) as silent:
        valkey = {"url": f"valkey://127.0.0.1:{silent.sockets[0].getsockname()[1]}"}
        gateway = gateway_of(settings | {"valkey": valkey, "routes": [route("/", rate_limit="2/hour")]})
        assert await statuses(gateway, 3, headers=token_of()) == [200, 200, 429]
    assert asked == []


@pytest.mark.slow
def test_two_replicas_hold_one_limit_under_load_and_through_an_outage(tmp_path, settings, upstream, token_of):
    def load(pair, subject, times):
        token = token_of(sub=subject)
        with ThreadPoolExecutor(4) as pool:
            return Counter(pool.map(lambda n: pair[n % 2].get("/x", headers=token).status_code, range(times)))

    def is_reported(seconds):
        now = valkey.client.time()[0]
        return any(due - now > seconds for _, due in valkey.client.zrange(KEY, 0, -1, withscores=True))

    with ExitStack() as stack:
        valkey = stack.enter_context(Valkey(tmp_path))
        routes = [{"prefix": "/", "upstream": upstream.url, "rate_limit": "100/day"}]
        pair = replicas(stack, tmp_path, settings | {"valkey": {"url": valkey.url}, "routes": routes})

        # One replica hears of the other's use at its first report.
        assert [pair[0].get("/x", headers=token_of()).status_code for _ in range(100)] == [200] * 100
        wait_until(lambda: is_reported(86000))
        attempts = []
        wait_until(lambda: attempts.append(pair[1].get("/x", headers=token_of()).status_code) or 429 in attempts)
        assert len(attempts) < 50

        counts = load(pair, "busy", 600)
        assert counts.keys() == {200, 429} and 100 <= counts[200] < 200  # Each alone would admit 100.
        assert load(pair, "bystander", 10) == {200: 10}

        valkey.process.send_signal(signal.SIGSTOP)
        assert load(pair, "busy", 10) == {429: 10}
        assert load(pair, "during", 240) == {200: 200, 429: 40}
        wait_until(lambda: all("each process alone" in each.log.read_text() for each in pair))
        valkey.kill()
        valkey.start()
        subjects = map(str, range(10_000))
        wait_until(
            lambda: load(pair, next(subjects), 2) and all("all replicas again" in each.log.read_text() for each in pair)
        )
