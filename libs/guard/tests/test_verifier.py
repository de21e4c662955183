import base64
import hashlib
import hmac
import json
import random
import time

import jwt
import pytest

from teapot_guard import InvalidToken, JWTVerifier, Provider, RoleMapping

JUNK = [None, True, 0, -1, 1e999, 10**400, "", "x", "\ud800", [], [[]], {}, {"a": {}}, ["b64"], "A" * 5000]


def encoded(value):
    data = value if isinstance(value, bytes) else json.dumps(value).encode()
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


async def test_a_good_token_gives_its_caller(signer):
    token = signer.token(aud=["other", "api"], preferred_username="Ada", realm_access={"roles": ["cook"]})
    caller = await signer.verifier().verify(token)
    assert (caller.subject, caller.name, caller.roles, caller.token) == ("ada", "Ada", {"realm:cook"}, token)
    assert token not in repr(caller)
    with pytest.raises(TypeError):
        caller.claims["sub"] = "eve"


async def test_a_token_needs_neither_name_nor_roles_nor_a_key_id(signer):
    caller = await signer.verifier().verify(signer.token({"kid": None, "typ": "Application/AT+JWT"}))
    assert (caller.name, caller.roles) == ("ada", frozenset())


@pytest.mark.parametrize(
    ("header", "claims", "reason"),
    [
        ({"typ": "JWT"}, {"typ": "Bearer"}, "not an access token"),
        ({"typ": None}, {}, "not an access token"),
        ({"typ": "logout+jwt"}, {}, "not an access token"),
        ({}, {"typ": "ID"}, "not an access token"),
        ({}, {"events": {}}, "not an access token"),
        ({"crit": ["unheard-of"]}, {}, "not a JWT"),
        ({"kid": "unknown"}, {}, "unknown key"),
        ({}, {"iss": "https://id.example/realms/r/"}, "another issuer"),
        ({}, {"iss": None}, "another issuer"),
        ({}, {"aud": "api-2"}, "another audience"),
        ({}, {"aud": {"api": 1}}, "another audience"),
        ({}, {"aud": None}, "another audience"),
        ({}, {"exp": 1}, "expired"),
        ({}, {"exp": None}, "no expiry"),
        ({}, {"exp": float("nan")}, "no expiry"),
        ({}, {"exp": float("inf")}, "no expiry"),
        ({}, {"exp": "9999999999"}, "no expiry"),
        ({}, {"nbf": 9_999_999_999}, "not valid yet"),
        ({}, {"iat": 9_999_999_999}, "not valid yet"),
        ({}, {"sub": None}, "no subject"),
        ({}, {"cnf": {"jkt": "abc"}}, "needs a DPoP proof"),
        ({}, {"cnf": {"x5t#S256": "abc"}}, "cannot be checked"),
    ],
)
async def test_each_way_to_fail(signer, header, claims, reason):
    verifier, token = signer.verifier(), signer.token(header, **claims)
    for _ in ("first", "with a warm cache"):
        with pytest.raises(InvalidToken, match=reason):
            await verifier.verify(token)


async def test_the_leeway_is_small(signer):
    verifier, now = signer.verifier(leeway=60), time.time()
    assert await verifier.verify(signer.token(exp=now - 30, nbf=now + 30))
    with pytest.raises(InvalidToken, match="expired"):
        await signer.verifier().verify(signer.token(exp=now - 6))


@pytest.mark.parametrize("algorithm", ["none", "None", "HS256"])
async def test_no_signature_or_the_public_key_as_a_secret(signer, algorithm):
    signed = f"{encoded({'alg': algorithm, 'typ': 'at+jwt', 'kid': signer.kid})}.{encoded(signer.claims())}"
    mac = hmac.digest(json.dumps(signer.published[0]).encode(), signed.encode(), hashlib.sha256)
    with pytest.raises(InvalidToken, match="algorithm"):
        await signer.verifier().verify(f"{signed}.{encoded(mac) if algorithm == 'HS256' else ''}")


async def test_an_algorithm_that_is_not_listed(signer):
    with pytest.raises(InvalidToken, match="algorithm"):
        await signer.verifier(algorithms=["RS256"]).verify(signer.token())


async def test_a_key_that_the_token_brings_along_is_ignored(signer):
    stranger = signer.add_key()
    header = {"kid": signer.kid, "jwk": signer.published.pop(), "jku": "https://stranger.example/keys"}
    with pytest.raises(InvalidToken, match="signature is wrong"):
        await signer.verifier().verify(signer.token(header, kid=stranger))
    assert {request.url.host for request in signer.requests} == {"id.example"}


async def test_the_cache_ends_with_the_token(signer, monkeypatch):
    verifier, token = signer.verifier(), signer.token()
    caller = await verifier.verify(token)
    assert await verifier.verify(token) is caller
    monkeypatch.setattr(time, "time", lambda: caller.expires_at + 6)
    assert verifier.recall(caller.authorization) is None
    with pytest.raises(InvalidToken, match="expired"):
        await verifier.verify(token)


async def test_only_the_whole_of_a_verified_token_is_recalled(signer):
    verifier, token = signer.verifier(), signer.token()
    header = f"Bearer {token}".encode()
    assert verifier.recall(header) is None
    caller = await verifier.verify(token)

    assert verifier.recall(header) is caller
    assert caller.authorization == header
    assert token not in repr(caller)
    for other in (b"", header[:-1], header + b"A", header.replace(b".", b".A", 1), header.replace(b"Bearer", b"DPoP")):
        assert verifier.recall(other) is None


async def test_a_bound_token_is_never_recalled_since_each_use_needs_a_proof(signer):
    verifier = signer.verifier()
    caller = await verifier.verify(signer.token(cnf={"jkt": "abc"}), key_thumbprint="abc")
    assert verifier.recall(caller.authorization) is None


@pytest.mark.parametrize("size", [0, 2])
async def test_the_cache_is_bounded(signer, size):
    verifier = signer.verifier(cache_size=size)
    callers = [await verifier.verify(signer.token(jti=str(number))) for number in range(3)]
    kept = [await verifier.verify(caller.token) is caller for caller in reversed(callers)]
    assert kept == [size > 0, size > 1, False]


@pytest.mark.parametrize("options", [{"audience": ""}, {"algorithms": ["HS256"]}, {"algorithms": []}, {"leeway": 3600}])
async def test_unsafe_settings_are_refused(signer, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        JWTVerifier(signer.provider(), **{"audience": "api"} | options)


@pytest.mark.parametrize("issuer", ["localhost:8180", "ftp://id.example", "https://id.example?x=1", ""])
def test_an_issuer_must_be_a_url(issuer):
    with pytest.raises(ValueError, match="issuer"):
        Provider(issuer)


async def test_damaged_tokens_are_always_401(signer):
    rng, verifier, good = random.Random(9068), signer.verifier(), signer.token()
    header, payload, signature = good.split(".")
    tokens = ["", ".", "..", "...", "a.b.c", good + "=", good + "==", good + " ", good * 200, "\ud800.\0.é"]
    tokens += [f"{encoded(part)}.{payload}.{signature}" for part in [*JUNK, b"[" * 20_000, b"\xff", b"9" * 9000]]
    for name in ("alg", "kid", "typ", "crit", "b64", "jwk"):
        for value in JUNK:
            tokens.append(f"{encoded(jwt.get_unverified_header(good) | {name: value})}.{payload}.{signature}")
    tokens += [f"{header}.{encoded(part)}.{signature}" for part in JUNK]
    for _ in range(2000):
        start = rng.randrange(len(good))
        noise = "".join(rng.choices("Aa0_-.=+/ \n\0é", k=rng.randrange(3)))
        tokens.append(good[:start] + noise + good[start + rng.randrange(3) :])
    for token in set(tokens) - {good}:
        with pytest.raises(InvalidToken) as refusal:
            await verifier.verify(token)
        assert refusal.value.challenge.isascii()


async def test_odd_claims_from_the_provider_never_crash(signer):
    verifier = signer.verifier()
    for payload in (b"[]", b"{", b"\xff", b"[" * 20_000):
        with pytest.raises(InvalidToken):
            await verifier.verify(jwt.PyJWS().encode(payload, signer.private[signer.kid], "ES256", {"typ": "at+jwt"}))
    for value in JUNK:
        for name in ("iss", "aud"):
            with pytest.raises(InvalidToken):
                await verifier.verify(signer.token(**{name: value}))
        roles = {"realm_access": value, "resource_access": {"app": value}, "preferred_username": value}
        assert (await verifier.verify(signer.token(**roles))).roles == frozenset()


def test_roles_keep_their_origin():
    claims = {
        "realm_access": {"roles": ["admin", 7]},
        "resource_access": {name: {"roles": ["chef"]} for name in ("app", "my.app", "realm", "app:x")},
    }
    assert RoleMapping().roles(claims) == {"realm:admin", "app:chef", "my.app:chef"}


def test_other_layouts_of_roles():
    mapping = RoleMapping({"a": "https://example.com/roles", "b": "access.groups", "c": "role"})
    claims = {
        "https://example.com/roles": ["x"],
        "access": {"groups": ["y"]},
        "role": "z",
        "realm_access": {"roles": "q"},
    }
    assert mapping.roles(claims) == {"a:x", "b:y", "c:z"}


@pytest.mark.parametrize("claims", [{"a:b": "roles"}, {"*": "roles"}, {"a": "x.*.roles"}, {"a": ""}])
def test_a_mapping_that_could_confuse_origins_is_refused(claims):
    with pytest.raises(ValueError, match="role"):
        RoleMapping(claims)
