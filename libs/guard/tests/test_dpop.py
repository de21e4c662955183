import time

import jwt
import pytest
from jwt.algorithms import ECAlgorithm

from teapot_guard import InvalidProof, InvalidToken, MemoryReplayStore, ProofChecker, ProviderUnavailable, thumbprint
from tests.support.dpop import ProofKey

URL = "https://api.example/teas/earl%20grey"
KEY = ProofKey()


@pytest.fixture
def check():
    checker = ProofChecker(MemoryReplayStore())
    return lambda proof, url=URL: checker.check(proof, method="GET", url=url, access_token="token")


def test_the_thumbprint_is_that_of_the_rfc():
    jwk = {  # RFC 9449, section 6.1
        "kty": "EC",
        "x": "l8tFrhx-34tV3hRICRDY9zCkDlpBhF42UQUfWVAWBFs",
        "y": "9VE4jf_Ok_o64zbTTlcuNJajHmt6v9TDVrU0CdvGRDA",
        "crv": "P-256",
    }
    assert thumbprint(jwk) == "0ZcOCORZNYy-DWpqq30jZyJGHTN0d2HglBV3uiguA4I"


async def test_a_proof_is_good_once(check):
    proof = KEY.proof("GET", URL, "token", jti="one")
    assert await check(proof) == KEY.thumbprint
    for replay in (proof, KEY.proof("GET", URL, "token", jti="one")):
        with pytest.raises(InvalidProof, match="used before"):
            await check(replay)
    assert await check(ProofKey().proof("GET", URL, "token", jti="one"))


async def test_the_urls_spelling_and_query_do_not_count(check):
    assert await check(KEY.proof("GET", "HTTPS://API.example:443/%74eas/earl%20grey", "token"), URL + "?limit=1")


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"htm": "POST"}, "another method"),
        ({"htm": "get"}, "another method"),
        ({"htu": "https://api.example/teas"}, "another URL"),
        ({"htu": "https://api.example/teas%2Fearl%20grey"}, "another URL"),
        ({"htu": URL.replace("https", "http")}, "another URL"),
        ({"htu": URL.replace("example", "example:8443")}, "another URL"),
        ({"htu": "https://[:x/"}, "another URL"),
        ({"htu": "https://api.example/\ud800"}, "another URL"),
        ({"htu": 7}, "another URL"),
        ({"iat": 1}, "too old"),
        ({"iat": 9_999_999_999}, "in the future"),
        ({"iat": None}, "too old"),
        ({"ath": "x"}, "another access token"),
        ({"ath": None}, "another access token"),
        ({"jti": None}, "no jti"),
        ({"header": {"typ": "JWT"}}, "type"),
        ({"header": {"jwk": ProofKey().jwk}}, "not a JWT signed"),
        ({"header": {"jwk": ECAlgorithm.to_jwk(KEY.private, as_dict=True)}}, "not a JWT signed"),
        ({"padding": "x" * 9000}, "at most"),
    ],
)
async def test_each_way_to_fail(check, changes, reason):
    with pytest.raises(InvalidProof, match=reason):
        await check(KEY.proof("GET", URL, "token", **changes))


async def test_a_proof_ages(check, monkeypatch):
    proof, later = KEY.proof("GET", URL, "token"), time.time() + 31
    monkeypatch.setattr(time, "time", lambda: later)
    with pytest.raises(InvalidProof, match="too old"):
        await check(proof)


async def test_malformed_keys_are_always_401(check):
    junk = [None, 7, "", "d", "AA", [], ["d"], {}, {"d": 1}, "\ud800"]
    models = (KEY.jwk, {"kty": "RSA", "n": "AQAB", "e": "AQAB"}, {"kty": "OKP", "crv": "Ed25519", "x": "AA"})
    keys = junk + [model | {name: value} for model in models for name in [*model, "alg", "use"] for value in junk]
    proofs = [KEY.proof("GET", URL, "token", header={"jwk": key}) for key in keys]
    proofs.append(jwt.encode({}, "s" * 32, "HS256", {"typ": "dpop+jwt", "jwk": {"kty": "oct", "k": "c3Nz"}}))
    for proof in proofs:
        with pytest.raises(InvalidProof):
            await check(proof)


async def test_a_copied_token_is_useless_and_its_proofs_are_not_stored(signer):
    checker, verifier = ProofChecker(MemoryReplayStore(size=1)), signer.verifier()
    token = signer.token(cnf={"jkt": KEY.thumbprint})

    def call(key, token=token):
        return checker.authenticate(verifier, key.proof("GET", URL, token), method="GET", url=URL, access_token=token)

    with pytest.raises(InvalidToken, match="another key"):
        await call(ProofKey())
    with pytest.raises(InvalidToken, match="not bound"):
        await call(KEY, signer.token())
    assert (await call(KEY)).key_thumbprint == KEY.thumbprint
    with pytest.raises(ProviderUnavailable):  # full: it refuses rather than forget
        await call(KEY)
