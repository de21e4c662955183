"""Stores as others set them up: ACL users, missing commands, eviction, clusters, failovers and TLS. All are real."""

import asyncio
import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
import trustme

from gateway.tests.providers.driving import client_settings, replicas, sign_in, status
from gateway.tests.providers.mock import MockProvider
from gateway.tests.providers.tunnel import Tunnel
from gateway.tests.support.processes import Gateway, is_listening, port
from gateway.tests.support.relay import claims_of
from gateway.tests.support.stores import Store, redis_6, without
from teapot_gateway import Settings
from teapot_gateway.session.diagnosis import diagnose_store
from teapot_gateway.session.sealing import Sealer
from teapot_gateway.session.store import SessionStore
from teapot_gateway.settings import LoginSettings
from teapot_runtime import background, discovery, store
from teapot_runtime.replay import ValkeyReplayStore
from teapot_runtime.token_exchange import change_feed
from tests.support import ROOT, wait_until

EVERYTHING = "~* &* +@all"
NO_CHANNELS = "~* +@all"


@pytest.fixture(scope="module")
def provider():
    with MockProvider() as mock:
        yield mock


@pytest.fixture(scope="module")
def server(folder):
    with Store(folder) as running:
        yield running


@pytest.fixture(scope="module")
def two(folder, provider, upstream, server):
    """Two replicas, which are the users `one` and `two` of the store."""
    settings = client_settings(folder, provider, upstream, login={"starts_per_minute": 10_000})
    started = [
        Gateway(folder, settings | {"valkey": {"url": server.user(name, EVERYTHING)}}) for name in ("one", "two")
    ]
    with ExitStack() as stack:
        yield [stack.enter_context(gateway) for gateway in started]


@pytest.fixture
def pair(two, server, provider):
    provider.reset()
    server.client.config_set("maxmemory", 0)
    for name in ("one", "two"):
        server.user(name, EVERYTHING)
    return two


def statuses(gateways, session):
    return [status(gateway, session) for gateway in gateways]


def cached_session(gateways, server):
    """A session that each replica serves from its cache."""

    def reads():
        return server.client.info("commandstats").get("cmdstat_get", {}).get("calls")

    def is_cached():
        before = reads()
        return statuses(gateways, session) == [200] * len(gateways) and reads() == before

    session = sign_in(gateways[0])
    wait_until(is_cached, timeout=20)
    return session


def assert_ended(gateways, session):
    wait_until(lambda: set(statuses(gateways, session)) == {401}, timeout=5)  # A cache alone would keep it for 60 s.


def sign_in_refresh_and_out(gateways, provider):
    first, last = gateways[0], gateways[-1]
    wait_until(lambda: first.get("/readyz").status_code == 200, timeout=10)
    provider.reset()
    provider.response = {"expires_in": 0.001}
    session = sign_in(first)
    provider.response = {}
    with ThreadPoolExecutor(10) as pool:
        assert set(pool.map(lambda gateway: status(gateway, session), gateways * 5)) == {200}
    assert provider.refreshes == 1
    assert first.post("/auth/logout", headers=session).status_code == 303
    assert_ended(gateways, session)

    session = sign_in(last)
    assert set(statuses(gateways, session)) == {200}
    assert first.post("/auth/backchannel-logout", data={"logout_token": provider.logout_token()}).status_code == 200
    assert_ended(gateways, session)


def rules_in_the_manual():
    return " ".join(
        re.search(r"ACL SETUSER teapot on >PASSWORD ([^`]+)", (ROOT / "docs/sessions.md").read_text())[1].split()
    )


@pytest.mark.parametrize(
    "rules", [NO_CHANNELS, f"{EVERYTHING} -@pubsub", f"{EVERYTHING} -@scripting", f"{EVERYTHING} -@transaction", None]
)
def test_sessions_work_for_a_user_with_fewer_rights(pair, server, provider, rules):
    for name in ("one", "two"):
        server.user(name, rules or rules_in_the_manual())
    sign_in_refresh_and_out(pair, provider)
    wait_until(lambda: not server.client.keys("*:refreshing:*"), timeout=5)


@pytest.mark.parametrize("rules", [f"{EVERYTHING} -publish", pytest.param(NO_CHANNELS, marks=pytest.mark.slow)])
def test_a_logout_that_cannot_be_published_still_reaches_a_replica_that_caches(pair, server, rules):
    session = cached_session(pair, server)
    server.user("one", rules)
    assert pair[0].post("/auth/logout", headers=session).status_code == 303
    assert_ended(pair, session)


def test_a_logout_works_on_a_full_server(pair, server):
    session = cached_session(pair, server)
    server.client.config_set("maxmemory", 1)
    assert pair[0].post("/auth/logout", headers=session).status_code == 303
    assert_ended(pair, session)
    wait_until(lambda: "Cause: memory" in pair[0].get("/readyz").text, timeout=10)


@pytest.mark.parametrize("by", ["browser", "provider"])
def test_a_logout_that_the_store_refuses_is_finished_later(pair, server, provider, by):
    session = cached_session(pair, server)
    server.user("one", f"{EVERYTHING} -del")
    if by == "browser":
        reply = pair[0].post("/auth/logout", headers=session)
    else:
        token = provider.logout_token(sid=claims_of(provider.issued[-1]["id_token"])["sid"])
        reply = pair[0].post("/auth/backchannel-logout", data={"logout_token": token})
    assert reply.status_code == 503
    assert status(pair[0], session) in (401, 503)
    server.user("one", EVERYTHING)
    assert_ended(pair[1:], session)


def test_a_session_whose_index_was_evicted_does_not_outlive_a_back_channel_logout(pair, server, provider):
    session = cached_session(pair, server)
    server.client.delete(*server.client.keys("*:sub:*"))
    assert pair[0].post("/auth/backchannel-logout", data={"logout_token": provider.logout_token()}).status_code == 200
    assert_ended(pair, session)


def test_a_gateway_is_not_ready_without_a_command_and_its_log_names_it(pair, server):
    server.user("one", f"{EVERYTHING} -lpush -zscore")
    wait_until(lambda: "may not run LPUSH, ZSCORE" in (pair[0].get("/readyz"), pair[0].log.read_text())[1], timeout=10)
    reply = pair[0].get("/readyz")
    assert (reply.status_code, "Cause: commands" in reply.text, "LPUSH" in reply.text) == (503, True, False)
    assert "hunter2" not in pair[0].log.read_text()


@pytest.mark.parametrize("rules", [EVERYTHING, NO_CHANNELS, f"{EVERYTHING} -pubsub", f"{EVERYTHING} -@scripting"])
async def test_a_refresh_lock_stays_with_its_living_holder(server, rules):
    async with store.connect(server.user("locks", rules)) as valkey:
        settings = LoginSettings.model_construct()
        holder, other = (SessionStore(valkey, Sealer("k" * 32, ""), "locks", settings) for _ in range(2))
        feeds = [each.feed(lambda _: None, lambda: None) for each in (holder, other)]
        async with background.running(feeds[0].follow()), background.running(feeds[1].follow()):
            await until(lambda: rules == NO_CHANNELS or all(feed.is_current() for feed in feeds))
            assert await holder.lock("s", 60) == await other.lock("s", 60) == holder.replica
            assert await other.is_present(holder.replica)
        await other.unlock("s", other.replica)
        assert await other.lock("s", 60) == holder.replica
        await holder.unlock("s", holder.replica)
        assert await other.lock("s", 60) == other.replica
        await other.unlock("s", other.replica)


async def until(condition):
    await asyncio.to_thread(wait_until, condition, 20)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["as it comes", "without newer commands and scripts", "one shard"])
def test_redis_6_2(folder, provider, upstream, kind):
    options = {
        "without newer commands and scripts": without("GETEX", "EVAL", "EVALSHA", "CONFIG", "CLIENT", "INFO", "HELLO"),
        "one shard": ["--cluster-enabled", "yes"],
    }
    with ExitStack() as stack:
        redis = stack.enter_context(Store(folder, *options.get(kind, ()), program=redis_6()))
        if kind == "one shard":
            redis.client.execute_command("CLUSTER", "ADDSLOTS", *range(16384))
        settings = client_settings(folder, provider, upstream, valkey={"url": f"redis://{redis.address}"})
        sign_in_refresh_and_out(replicas(stack, folder, settings), provider)


@pytest.mark.slow
async def test_the_stores_other_users_work_on_redis_6_2_with_the_manuals_rights(folder):
    with Store(folder, program=redis_6()) as redis:
        async with store.connect(redis.user("teapot", f"{rules_in_the_manual()} +xadd")) as valkey:
            proofs, forgotten = ValkeyReplayStore(valkey, "n"), []
            assert [await proofs.first_use("proof", 5) for _ in range(2)] == [True, False]
            async with discovery.registration(valkey, "tea", "http://tea"):
                await until(lambda: redis.client.keys("*:instances:*"))
                assert await discovery.registered(valkey, "tea") == ["http://tea"]
            async with background.running(change_feed.ChangeFeed(valkey, "n", forgotten.append).follow()):
                await change_feed.publish(valkey, "n", "1", "begin", "ada")
                await until(lambda: "ada" in forgotten)


def fail_over(old, new, address, linked):
    wait_until(lambda: old.client.execute_command("WAIT", 1, 100) == 1 and new.client.dbsize() == old.client.dbsize())
    new.client.replicaof("NO", "ONE")
    address.target = new.port
    old.client.replicaof("127.0.0.1", new.port if linked else port())


@pytest.fixture
def primary_and_replica(folder):
    with (
        Store(folder, "--repl-diskless-sync-delay", 0) as old,
        Store(folder, "--replicaof", "127.0.0.1", old.port) as new,
        Tunnel(old.port) as address,
    ):
        yield old, new, address


@pytest.mark.slow
@pytest.mark.parametrize("linked", [True, False])
def test_a_failover_behind_one_address(folder, provider, upstream, primary_and_replica, linked):
    old, new, address = primary_and_replica
    settings = client_settings(folder, provider, upstream, valkey={"url": f"valkey://127.0.0.1:{address.port}"})
    with ExitStack() as stack:
        gateways = replicas(stack, folder, settings)
        kept, ended = cached_session(gateways, old), cached_session(gateways, old)
        fail_over(old, new, address, linked)

        assert gateways[0].post("/auth/logout", headers=ended).status_code == 303
        assert_ended(gateways, ended)
        assert statuses(gateways, kept) == [200, 200]
        sign_in_refresh_and_out(gateways, provider)


@pytest.mark.slow
async def test_readers_leave_an_old_primary_that_hears_nothing(primary_and_replica):
    old, new, address = primary_and_replica
    url, forgotten = f"valkey://127.0.0.1:{address.port}", []
    async with (
        store.connect(url) as for_registry,
        store.connect(url) as for_feed,
        store.connect(url) as for_proofs,
        store.connect(new.url) as writer,
        discovery.Instances("tea", valkey=for_registry) as instances,
        background.running((feed := change_feed.ChangeFeed(for_feed, "n", forgotten.append)).follow()),
    ):
        proofs = ValkeyReplayStore(for_proofs, "n")
        assert await proofs.first_use("before", 60)
        await until(lambda: feed.trusted_until > time.monotonic())
        await asyncio.to_thread(fail_over, old, new, address, linked=False)

        assert [await proofs.first_use(proof, 60) for proof in ("before", "after")] == [False, True]
        await change_feed.publish(writer, "n", "1", "begin", "ada")
        async with discovery.registration(writer, "tea", "http://tea"):
            await until(lambda: "ada" in forgotten and instances.urls == ("http://tea",))


@pytest.fixture
def findings(folder, provider, upstream):
    async def find(url, ca_file=None, **tables):
        settings = Settings(public_url="http://localhost", **client_settings(folder, provider, upstream, **tables))
        async with store.connect(url, ca_file=ca_file) as valkey:
            found = await diagnose_store(settings, valkey)
        assert "hunter2" not in str(found)
        return found

    return find


@pytest.mark.parametrize(
    ("rules", "kind", "blocking", "words"),
    [
        (NO_CHANNELS, "channels", False, "&teapot:*"),
        (f"{EVERYTHING} -publish", "commands", False, "PUBLISH"),
        ("~other:* &* +@all", "keys", True, "~teapot:*"),
        (f"{EVERYTHING} -@list", "commands", True, "LLEN, LPUSH, LRANGE, LREM, LTRIM"),
        (f"{EVERYTHING} -@scripting -@transaction", "commands", True, "EVAL"),
        (f"{EVERYTHING} off", "password", True, "valkey.password_file"),
    ],
)
async def test_the_diagnosis_of_a_user(server, findings, rules, kind, blocking, words):
    [found] = await findings(server.user("someone", rules))
    assert (found.kind, found.blocking, words in str(found)) == (kind, blocking, True)


async def test_the_diagnosis_covers_what_the_settings_use_and_leaves_nothing_behind(folder, findings):
    with Store(folder) as empty:
        assert await findings(empty.user("teapot", rules_in_the_manual())) == []
        url = empty.user("teapot", f"{EVERYTHING} -time")
        assert await findings(url) == []
        assert "TIME" in str(await findings(url, routes=[{"prefix": "/", "service": "tea"}], valkey={"url": url}))
        assert empty.client.dbsize() == 0
        assert [found.kind for found in await findings(f"{empty.url}/99")] == ["database"]
        assert [found.kind for found in await findings(f"valkey://127.0.0.1:{port()}")] == ["connection"]


@pytest.mark.parametrize(
    ("options", "kind", "blocking"),
    [
        (without("LTRIM"), "commands", True),
        (["--replicaof", "127.0.0.1", port()], "replica", True),
        (["--replicaof", "127.0.0.1", port(), "--replica-serve-stale-data", "no"], "replica", True),
        (["--min-replicas-to-write", 1], "replica", True),
        (["--requirepass", "hunter2"], "password", True),
        (["--maxmemory", "100mb", "--maxmemory-policy", "volatile-lru"], "eviction", False),
    ],
)
async def test_the_diagnosis_of_a_server(folder, findings, options, kind, blocking):
    with Store(folder, *options) as odd:
        assert [(found.kind, found.blocking) for found in await findings(odd.url)] == [(kind, blocking)]


@pytest.mark.slow
async def test_a_shard_of_a_cluster_is_told_from_a_whole_store(folder, findings):
    with (
        Store(folder, "--cluster-enabled", "yes", "--cluster-port", bus := port()) as other,
        Store(folder, "--cluster-enabled", "yes", "--cluster-port", port()) as shard,
    ):
        shard.client.execute_command("CLUSTER", "ADDSLOTSRANGE", 0, 8191)
        other.client.execute_command("CLUSTER", "ADDSLOTSRANGE", 8192, 16383)
        shard.client.execute_command("CLUSTER", "MEET", "127.0.0.1", other.port, bus)
        await until(lambda: "cluster_state:ok" in str(shard.client.execute_command("CLUSTER", "INFO")))
        assert [found.kind for found in await findings(shard.url)] == ["cluster"]


@pytest.mark.slow
async def test_the_password_goes_only_to_a_server_with_a_certificate_for_its_name(folder, findings, provider, upstream):
    authority, number = trustme.CA(), port()
    authority.cert_pem.write_to_path(ca_file := folder / "store-ca.pem")
    authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(pem := folder / "store.pem")
    tls = ["--tls-port", number, "--tls-cert-file", pem, "--tls-key-file", pem, "--tls-auth-clients", "no"]
    with Store(folder, *tls, program=redis_6()) as redis:
        redis.user("teapot", EVERYTHING)
        wait_until(lambda: is_listening(number))
        for scheme in ("valkeys", "rediss"):
            [found] = await findings(f"{scheme}://teapot:hunter2@127.0.0.1:{number}", ca_file)
            assert (found.kind, found.setting, "mismatch" in found.cause) == ("certificate", "valkey.url", True)
        url = f"valkeys://teapot:hunter2@localhost:{number}"
        assert [found.setting for found in await findings(url)] == ["valkey.ca_file"]
        assert "cmdstat_auth" not in redis.client.info("commandstats")

        assert await findings(url, ca_file) == []
        assert "cmdstat_auth" in redis.client.info("commandstats")
        assert "TLS" in str(await findings(f"valkey://localhost:{number}"))
        [found] = await findings(f"{url}?ssl_cert_reqs=none")
        assert (found.kind, found.blocking) == ("certificate", False)
        settings = client_settings(folder, provider, upstream, valkey={"url": url, "ca_file": str(ca_file)})
        with Gateway(folder, settings) as gateway:
            sign_in_refresh_and_out([gateway], provider)


@pytest.mark.parametrize("url", ["valkey://localhost?sll=1", "valkeys://localhost?ssl_cert_reqs=maybe"])
def test_an_option_in_the_url_that_cannot_be_used_stops_the_start(url):
    with pytest.raises(ValueError, match=r"sll|maybe"):
        store.connect(url)
