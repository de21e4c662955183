import asyncio
from types import SimpleNamespace

import httpx
import pytest
from cryptography.hazmat.primitives.asymmetric import rsa
from jwt.algorithms import ECAlgorithm, RSAAlgorithm

from teapot_guard import InvalidToken, ProviderUnavailable

FAULTS = [
    httpx.ConnectError("refused"),
    httpx.Response(500),
    httpx.Response(302, headers={"Location": "https://elsewhere.example"}),
    httpx.Response(200, text="<html>"),
    httpx.Response(200, json={"keys": "none"}),
    httpx.Response(200, text=" " * 2**21),
]


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)


async def test_many_first_requests_share_one_fetch(signer):
    verifier = signer.verifier()
    await asyncio.gather(*(verifier.verify(signer.token(jti=str(number))) for number in range(20)))
    assert len(signer.requests) == 2  # metadata and keys


async def test_a_new_key_works_at_once(signer):
    verifier = signer.verifier(signer.provider(key_refetch_seconds=3600))
    for _ in range(3):
        assert await verifier.verify(signer.token(kid=signer.add_key()))


async def test_made_up_key_ids_cannot_hammer_the_provider(signer):
    verifier = signer.verifier(signer.provider(key_refetch_seconds=3600))
    for number in range(50):
        with pytest.raises(InvalidToken, match="unknown key"):
            await verifier.verify(signer.token({"kid": str(number)}))
    assert signer.key_fetches == 2


async def test_wrong_signatures_do_not_delay_a_new_key(signer):
    verifier = signer.verifier(signer.provider(key_refetch_seconds=3600))
    for _ in range(3):
        newest = signer.add_key()
        assert await verifier.verify(signer.token(kid=newest))
        for _ in range(10):
            with pytest.raises(InvalidToken, match="signature is wrong"):
                await verifier.verify(signer.token({"kid": newest}))
    assert signer.key_fetches == 4  # one for each key, and one in vain


async def test_another_providers_tokens_do_not_delay_a_new_key(signer, monkeypatch):
    verifier = signer.verifier()
    for seconds in (0, 2, 4):
        monkeypatch.setattr("teapot_guard.keys.time", SimpleNamespace(monotonic=lambda now=seconds: now))
        for _ in range(10):
            with pytest.raises(InvalidToken, match="unknown key"):
                await verifier.verify(signer.token({"kid": "foreign"}))
        assert await verifier.verify(signer.token(kid=signer.add_key()))
    assert signer.key_fetches == 7  # the first; then in each round one in vain, and one for the key


async def test_an_id_token_with_a_new_key_waits_out_the_limit(signer):
    provider = signer.provider(key_refetch_seconds=0.2)
    for made_up in ("one", "another"):
        with pytest.raises(InvalidToken):
            await provider.verify_signature(signer.token({"kid": made_up}))
    assert (await provider.verify_signature(signer.token(kid=signer.add_key())))[1]["sub"] == "ada"


@pytest.mark.parametrize("fault", FAULTS)
async def test_keys_are_kept_while_the_provider_is_away(signer, fault):
    verifier = signer.verifier(signer.provider(key_refresh_seconds=0.01, key_refetch_seconds=0.01))
    await verifier.verify(signer.token())
    signer.fault, fetches = fault, signer.key_fetches
    await until(lambda: signer.key_fetches > fetches + 1)
    assert await verifier.verify(signer.token(jti="not cached"))
    newer = signer.token(kid=signer.add_key())
    with pytest.raises(ProviderUnavailable):
        await verifier.verify(newer)

    signer.fault, fetches = None, signer.key_fetches
    await until(lambda: signer.key_fetches > fetches + 1)
    assert await verifier.verify(newer)


async def test_a_known_key_never_waits_for_a_provider_that_hangs(signer):
    verifier = signer.verifier(signer.provider(key_refresh_seconds=0.01, timeout=3600))
    await verifier.verify(signer.token())
    signer.fault, fetches = asyncio.Event(), signer.key_fetches
    await until(lambda: signer.key_fetches > fetches)
    with pytest.raises(StopIteration):  # it finishes without once yielding to the event loop
        verifier.verify(signer.token(jti="not cached")).send(None)


async def test_a_provider_that_hangs_at_the_start_is_503(signer):
    signer.fault = asyncio.Event()
    with pytest.raises(ProviderUnavailable):
        await signer.verifier(signer.provider(timeout=0.02)).verify(signer.token())


@pytest.mark.parametrize("same_id", [False, True])
async def test_a_removed_key_stops_working_even_from_the_cache(signer, same_id):
    verifier, token = signer.verifier(signer.provider(key_refresh_seconds=0.01)), signer.token()
    caller = await verifier.verify(token)
    signer.published.clear()
    signer.add_key(signer.kid if same_id else None)
    fetches = signer.key_fetches
    await until(lambda: signer.key_fetches > fetches + 1)  # with no request in between
    assert verifier.recall(caller.authorization) is None
    with pytest.raises(InvalidToken):
        await verifier.verify(token)


async def test_keys_that_cannot_be_used_are_skipped(signer):
    for_encryption, leaked = signer.add_key(), signer.add_key()
    signer.published[1]["use"] = "enc"
    signer.published[2] |= ECAlgorithm.to_jwk(signer.private[leaked], as_dict=True)
    weak = RSAAlgorithm.to_jwk(rsa.generate_private_key(65537, 1024).public_key(), as_dict=True)
    junk = [None, 7, "d", [], {}, {"kty": "oct", "k": "AA"}, {"kty": "AKP"}, {"kty": "RSA", "n": 1, "e": []}, weak]
    signer.published[:0] = [*junk, signer.published[0] | {"kid": []}, signer.published[0] | {"x": "AA"}]
    verifier = signer.verifier()
    assert await verifier.verify(signer.token())
    for kid in (for_encryption, leaked):
        with pytest.raises(InvalidToken, match="unknown key"):
            await verifier.verify(signer.token(kid=kid))


async def test_the_public_issuer_and_the_inner_address_differ(signer):
    provider = signer.provider(inner_url="http://inside:8080/realms/r")
    await signer.verifier(provider).verify(signer.token())
    assert {request.url.host for request in signer.requests} == {"inside"}
    assert await provider.endpoint("introspection_endpoint") == "http://inside:8080/realms/r/introspect"


async def test_metadata_of_another_issuer_is_refused_by_name(signer):
    signer.metadata["issuer"] = "https://other.example"
    with pytest.raises(ProviderUnavailable, match=r"other\.example"):
        await signer.verifier().verify(signer.token())
