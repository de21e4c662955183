"""The `httpx.Auth` classes, with faults that Keycloak does not make. The rest is in test_calling_keycloak.py."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import parse_qsl

import httpx
import jwt
import pytest

from teapot_guard import (
    ClientCredentials,
    InvalidToken,
    MissingToken,
    Provider,
    ProviderUnavailable,
    TokenExchange,
    TokenRelay,
    TokenRequestRefused,
)
from teapot_guard.testing import MockProvider

CLIENT = {"client_id": "orders", "client_secret": "secret"}


class World:
    """A provider, and a service that answers with the Authorization header that it got."""

    def __init__(self):
        self.mock, self.grants, self.reply, self.refused, self.calls = MockProvider(), [], None, set(), 0
        self.provider = Provider(self.mock.issuer, transport=httpx.MockTransport(self._provide))
        self.transport = httpx.MockTransport(self._serve)
        self.http = httpx.Client(transport=self.transport, base_url="https://stock.test")

    def exchange(self, **options):
        return TokenExchange(self.provider, audience="stock", **CLIENT | options)

    async def _provide(self, request):
        if request.method == "POST":
            self.grants.append(dict(parse_qsl(request.content.decode())))
            await asyncio.sleep(0.002)
        return (request.method == "POST" and self.reply) or self.mock.transport.handler(request)

    def _serve(self, request):
        self.calls += 1
        if target := request.url.params.get("to"):
            return httpx.Response(307, headers={"Location": target})
        sent = request.headers.get("authorization", "")
        return httpx.Response(401 if sent in self.refused else 200, text=sent)


@pytest.fixture
def world():
    return World()


@pytest.fixture(params=["sync", "async"])
def send(request, world):
    async def asynchronously(method, path, **options):
        async with httpx.AsyncClient(transport=world.transport, base_url=world.http.base_url) as http:
            return await http.request(method, path, **options)

    if request.param == "sync":
        return world.http.request
    return lambda *arguments, **options: asyncio.run(asynchronously(*arguments, **options))


def claims(reply):
    return jwt.decode(reply.text.removeprefix("Bearer "), options={"verify_signature": False})


def test_tokens_are_cached_and_never_shared(world, send):
    stock, callers = world.exchange(), [world.mock.caller(name) for name in ("ada", "ada", "bob")]
    got = [claims(send("GET", "/", auth=stock.for_caller(caller))) for caller in callers * 2]
    assert [(each["sub"], each["aud"]) for each in got] == [(caller.subject, "stock") for caller in callers * 2]
    assert len({each["jti"] for each in got}) == len(world.grants) == 3


async def test_tasks_and_threads_fetch_once(world):
    stock, caller = world.exchange(), world.mock.caller()
    with ThreadPoolExecutor(8) as threads:
        async with httpx.AsyncClient(transport=world.transport) as http:
            in_threads = [threads.submit(world.http.get, "/", auth=stock.for_caller(caller)) for _ in range(20)]
            in_tasks = [http.get("https://stock.test", auth=stock.for_caller(caller)) for _ in range(20)]
            replies = await asyncio.gather(*in_tasks, *map(asyncio.wrap_future, in_threads))
    assert len({reply.text for reply in replies}) == len(world.grants) == 1


def test_the_cache_is_bounded(world):
    stock, callers = world.exchange(cache_size=2), [world.mock.caller(name) for name in "abc"]
    for caller in (*callers, callers[2], callers[0]):
        world.http.get("/", auth=stock.for_caller(caller))
    assert len(world.grants) == 4


@pytest.mark.parametrize(("expires_in", "good_for"), [(300, 270), ("100", 80), (None, 48), (86400, 1000)])
def test_a_token_is_renewed_before_it_or_the_callers_token_expires(world, later, expires_in, good_for):
    caller = world.mock.caller()
    auth = world.exchange().for_caller(world.mock.caller(exp=caller.expires_at + 700))
    world.reply = httpx.Response(200, json={"access_token": "t", "expires_in": expires_in})
    for seconds, grants in [(0, 1), (good_for - 20, 1), (21, 2)]:
        later(seconds)
        world.http.get("/", auth=auth)
        assert len(world.grants) == grants


@pytest.mark.parametrize("kind", ["relay", "exchange", "own"])
@pytest.mark.parametrize("target", ["https://other.test/", "https://stock.test:8443/", "http://stock.test/", "/moved"])
def test_no_token_follows_a_redirect_to_another_origin(world, send, kind, target):
    caller, world.refused = world.mock.caller(), {""}
    auth = {
        "relay": TokenRelay(caller),
        "exchange": world.exchange().for_caller(caller),
        "own": ClientCredentials(world.provider, **CLIENT),
    }[kind]
    token = send("GET", "/", auth=auth).text
    followed = send("GET", "/", params={"to": target}, auth=auth, follow_redirects=True)
    by_hand = world.http.send(world.http.get("/", params={"to": target}, auth=auth).next_request, auth=auth)
    assert token.startswith("Bearer ey")
    assert followed.text == by_hand.text == (token if target == "/moved" else "")
    assert world.calls == 5


def test_a_cached_token_that_is_refused_is_replaced_once(world, send):
    auth = ClientCredentials(world.provider, **CLIENT)
    world.refused.add(send("GET", "/", auth=auth).text)
    renewed = send("POST", "/", json={}, auth=auth)
    assert renewed.status_code == 200
    world.refused.add(renewed.text)
    world.reply = httpx.Response(200, json={"access_token": renewed.text.split()[1]})
    assert send("GET", "/", auth=auth).status_code == 401
    assert (world.calls, len(world.grants)) == (5, 3)


def test_a_token_that_is_refused_after_a_redirect_is_dropped_and_the_request_not_repeated(world, send):
    auth = ClientCredentials(world.provider, **CLIENT)
    world.refused.add(send("GET", "/", auth=auth).text)
    replies = [send("POST", "/", params={"to": "/moved"}, auth=auth, follow_redirects=True) for _ in range(2)]
    assert [reply.status_code for reply in replies] == [401, 200]
    assert world.calls == 5


async def test_a_body_that_is_a_stream_is_sent_once(world):
    class Unbuffered(httpx.AsyncBaseTransport):  # MockTransport would turn the stream into bytes.
        async def handle_async_request(self, request):
            bodies.append(b"".join([chunk async for chunk in request.stream]))
            return httpx.Response(401)

    async def body():
        yield b"once"

    auth, bodies = ClientCredentials(world.provider, **CLIENT), []
    async with httpx.AsyncClient(transport=Unbuffered(), auth=auth) as http:
        for _ in range(2):
            assert (await http.post("https://stock.test", content=body())).status_code == 401
    assert bodies == [b"once"] * 2


def test_a_wrong_secret_reaches_the_log_but_not_for_each_request(world, caplog, monkeypatch):
    monkeypatch.setattr("teapot_guard._token_source.LOG_PAUSE_SECONDS", 3600)
    auth, world.reply = ClientCredentials(world.provider, client_id="a", client_secret="hunter2"), httpx.Response(401)
    for _ in range(10):
        with pytest.raises(ProviderUnavailable):
            world.http.get("/", auth=auth)
    assert caplog.text.count("See client_id, client_secret") == 1
    assert "hunter2" not in caplog.text


def refusal(words):
    return httpx.Response(400, json={"error": "invalid_request", "error_description": words})


@pytest.mark.parametrize(
    ("reply", "error"),
    [
        (refusal("Sender-constrained tokens are not supported as subject_token."), TokenRequestRefused),
        (refusal("Parameter 'subject_token' supports access tokens only"), TokenRequestRefused),
        (refusal("Invalid subject_token_type"), TokenRequestRefused),
        (refusal("Invalid token"), InvalidToken),
        (httpx.Response(400, json={"error": "invalid_target"}), TokenRequestRefused),
        (httpx.Response(403, json={"error": "access_denied"}), TokenRequestRefused),
        (httpx.Response(401), ProviderUnavailable),
        (httpx.Response(500), ProviderUnavailable),
        (httpx.Response(200, json={"access_token": "a\r\nb"}), ProviderUnavailable),
        (httpx.Response(200, json={"access_token": "a", "token_type": "DPoP"}), ProviderUnavailable),
    ],
)
def test_without_a_token_nothing_is_sent_and_the_failure_is_not_cached(world, send, reply, error):
    auth, world.reply = world.exchange().for_caller(world.mock.caller()), reply
    with pytest.raises(error):
        send("GET", "/", auth=auth)
    assert world.calls == 0
    world.reply = None
    assert send("GET", "/", auth=auth).status_code == 200


def test_what_cannot_be_passed_on_is_refused(world):
    bound, world.reply = world.mock.caller(cnf={"jkt": "key"}), refusal("Invalid token")
    with pytest.raises(InvalidToken, match="bound") as relayed:
        TokenRelay(bound)
    with pytest.raises(InvalidToken) as exchanged:
        world.http.get("/", auth=world.exchange().for_caller(bound))
    assert relayed.value.challenge[:5] == exchanged.value.challenge[:5] == "DPoP "
    for make in (TokenRelay, world.exchange().for_caller):
        with pytest.raises(MissingToken):
            make(None)


@pytest.mark.parametrize(
    "options",
    [{"client_secret": ""}, {"private_key": "x"}, {"client_secret": None, "private_key": "key.pem"}, {"scopes": "a"}],
)
def test_a_mistake_stops_the_start(world, options):
    with pytest.raises(ValueError, match=[*options][-1]):
        world.exchange(**options)


async def test_an_exchange_that_keeps_scopes_asks_for_the_callers_and_takes_no_more(world):
    exchange = world.exchange(keep_scopes=True, cache_size=0)
    caller = world.mock.caller("ada", scopes=["openid", "stock.read"])
    world.reply = httpx.Response(200, json={"access_token": "narrow", "scope": "profile stock.read"})
    assert await exchange.token_for(caller) == "narrow"
    assert world.grants[0]["scope"] == "stock.read"

    world.reply = httpx.Response(200, json={"access_token": "wide", "scope": "stock.read stock.write"})
    with pytest.raises(TokenRequestRefused):
        await exchange.token_for(caller)
    with pytest.raises(MissingToken):
        await exchange.token_for(None)
    with pytest.raises(ValueError, match="either scopes or keep_scopes"):
        world.exchange(keep_scopes=True, scopes=["stock.read"])
