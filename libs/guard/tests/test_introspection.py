"""What Keycloak cannot be made to answer. The rest is in test_with_keycloak.py."""

import time

import httpx
import pytest

from teapot_guard import IntrospectionVerifier, InvalidToken, ProviderUnavailable


@pytest.fixture
def verifier(signer):
    signer.introspection = signer.claims(active=True, token_type="Bearer", iss=None)
    return lambda **options: IntrospectionVerifier(
        signer.provider(), audience="api", client_id="api", client_secret="secret", **options
    )


@pytest.mark.parametrize(
    "change",
    [{"active": "true"}, {"token_type": None}, {"iss": "https://x.example"}, {"aud": "x"}, {"exp": 1}, {"sub": ""}],
)
async def test_active_is_not_enough(signer, verifier, change):
    assert await verifier().verify("opaque")
    signer.introspection |= change
    with pytest.raises(InvalidToken):
        await verifier().verify("opaque")


@pytest.mark.parametrize("token", ["", "a b", "a\n", "é", "\ud800", "a" * 40_000], ids=range(6))
async def test_what_cannot_be_a_token_is_not_sent(signer, verifier, token):
    with pytest.raises(InvalidToken):
        await verifier().verify(token)
    assert signer.requests == []


@pytest.mark.parametrize(
    "fault",
    [
        httpx.ConnectError("refused"),
        httpx.Response(401),
        httpx.Response(400, json={"error": "invalid_client"}),
        httpx.Response(200, json=[]),
    ],
)
async def test_without_the_provider_even_a_token_just_seen_is_503(signer, verifier, fault):
    asking = verifier()
    await asking.verify("opaque")
    signer.fault = fault
    with pytest.raises(ProviderUnavailable):
        await asking.verify("opaque")


async def test_a_cache_time_delays_a_logout_by_that_long(signer, verifier, monkeypatch):
    asking = verifier(cache_seconds=100)
    await asking.verify("opaque")
    signer.introspection["active"] = False
    assert await asking.verify("opaque")
    later = time.time() + 101
    monkeypatch.setattr(time, "time", lambda: later)
    with pytest.raises(InvalidToken, match="not active"):
        await asking.verify("opaque")
