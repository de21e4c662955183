"""The nine conditions. Each test starts from a token that trades, and breaks one thing."""

import base64
import json
import time

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import rsa

from teapot_loadtest import signin
from teapot_runtime.token_exchange.client import GRANT_TYPE
from tests.support.dpop import ProofKey


def claims_of(token):
    return jwt.decode(token, options={"verify_signature": False})


def refusal(reply):
    assert (reply.status_code, reply.json().get("error")) == (400, "invalid_request"), reply.text
    return reply.json()["code"], reply.json()["error_description"]


@pytest.fixture
def token(identity):
    token = identity.sign_in("user").access_token
    identity.inside(token)
    return token


@pytest.fixture
def person(identity):
    user = identity.new_user()
    tokens = identity.sign_in(user["username"])
    identity.inside(tokens.access_token)
    return user, tokens


def test_1_a_token_is_there(identity):
    assert refusal(identity.trade(""))[0] == "missing_token"


def test_2_its_signature_is_good(identity, token):
    stranger = rsa.generate_private_key(65537, 2048)
    forged = jwt.encode(claims_of(token), stranger, "RS256", jwt.get_unverified_header(token))
    assert "signature is wrong" in refusal(identity.trade(forged))[1]


def test_3_it_is_unaltered(identity, token):
    header, _, signature = token.split(".")
    longer = claims_of(token) | {"exp": claims_of(token)["exp"] + 1}
    payload = base64.urlsafe_b64encode(json.dumps(longer).encode()).rstrip(b"=").decode()
    assert "signature is wrong" in refusal(identity.trade(f"{header}.{payload}.{signature}"))[1]


def test_4_the_issuer_is_ours(identity):
    """For a moment the realm goes by another address, so the token has our key, our user and another `iss`."""
    elsewhere = identity.system.site.keycloak_url.replace("localhost", "127.0.0.1")
    tokens = identity.sign_in("user")
    identity.inside(tokens.access_token)
    attributes = identity.keycloak.get("")["attributes"]
    identity.keycloak.request("PUT", "", {"attributes": attributes | {"frontendUrl": elsewhere}})
    try:
        other = signin.sign_in(f"{elsewhere}/realms/{identity.name}", "http://localhost:1/signed-in", "user")
    finally:
        identity.keycloak.request("PUT", "", {"attributes": attributes | {"frontendUrl": ""}})
    assert "another issuer" in refusal(identity.trade(other.access_token))[1]


def test_5_it_has_not_expired(identity, monkeypatch):
    token = identity.sign_in("user").access_token
    identity.inside(token)
    later = claims_of(token)["exp"] + 6
    monkeypatch.setattr(time, "time", lambda: later)
    assert "has expired" in refusal(identity.trade(token))[1]


def test_6_a_token_of_another_client_needs_a_proof(identity):
    key = ProofKey()
    with identity.keycloak.temporary_client() as client:
        plain = identity.sign_in("user", client_id=client).access_token
        bound = identity.sign_in("user", client_id=client, token_headers=key.for_sign_in(identity.issuer)).access_token

    identity.inside(bound, key_thumbprint=key.thumbprint)
    assert refusal(identity.trade(plain))[0] == "wrong_presenter"
    assert "not bound to a key" in refusal(identity.trade(plain, key_thumbprint=key.thumbprint))[1]
    assert "needs a DPoP proof" in refusal(identity.trade(bound))[1]
    assert "another key" in refusal(identity.trade(bound, key_thumbprint=ProofKey().thumbprint))[1]


def test_7_it_is_younger_than_the_users_revocation(identity, person, token):
    user, tokens = person
    identity.call("POST", f"/users/{user['id']}/revocation")
    assert refusal(identity.trade(tokens.access_token))[0] == "token_revoked"
    with pytest.raises(signin.SignInError):
        signin.refresh(identity.issuer, tokens)
    identity.inside(token)
    identity.inside(identity.sign_in(user["username"]).access_token)


def test_7_it_is_younger_than_revoke_everything_and_a_refresh_does_not_help(identity, person):
    user, tokens = person
    for_tea = identity.inside(tokens.access_token)
    identity.call("POST", "/revocation")
    refreshed = signin.refresh(identity.issuer, tokens)

    assert refusal(identity.trade(refreshed.access_token))[0] == "token_revoked"
    assert refusal(identity.trade(tokens.access_token))[0] == "token_revoked"
    assert refusal(identity.trade(for_tea, "milk", "tea"))[0] == "token_revoked"
    assert identity.keycloak.get(f"/users/{user['id']}/sessions") == []
    identity.inside(identity.sign_in(user["username"]).access_token)


def test_8_the_user_is_active(identity, person):
    user, tokens = person
    for_tea = identity.inside(tokens.access_token)
    identity.call("PATCH", f"/users/{user['id']}", {"state": "LOCKED"})
    assert refusal(identity.trade(tokens.access_token))[0] == "user_not_active"
    assert refusal(identity.trade(for_tea, "milk", "tea"))[0] == "user_not_active"
    with pytest.raises(signin.SignInError, match="disabled"):
        identity.sign_in(user["username"])

    identity.call("PATCH", f"/users/{user['id']}", {"state": "ACTIVE"})
    assert refusal(identity.trade(tokens.access_token))[0] == "token_revoked"
    tokens = identity.sign_in(user["username"])
    identity.inside(tokens.access_token)

    identity.call("DELETE", f"/users/{user['id']}")
    assert refusal(identity.trade(tokens.access_token))[0] == "user_not_active"
    identity.keycloak.request("DELETE", f"/users/{user['id']}")
    assert refusal(identity.trade(tokens.access_token))[0] == "user_not_active"


def test_9_the_role_is_the_same(identity, person):
    user, tokens = person
    for_tea = identity.inside(tokens.access_token)
    identity.call("PATCH", f"/users/{user['id']}", {"role": "manager"})
    assert refusal(identity.trade(tokens.access_token))[0] == "role_changed"
    assert refusal(identity.trade(for_tea, "milk", "tea"))[0] == "role_changed"
    renewed = signin.refresh(identity.issuer, tokens).access_token
    assert "TEAS:FULL" in claims_of(identity.inside(renewed))["permissions"]


def test_requiring_totp_ends_a_login_without_it(identity, person):
    user, tokens = person
    assert identity.call("PATCH", f"/users/{user['id']}", {"totp_required": True})["totp_required"]
    assert identity.keycloak.get(f"/users/{user['id']}")["requiredActions"] == ["CONFIGURE_TOTP"]
    assert refusal(identity.trade(tokens.access_token))[0] == "totp_required"
    with pytest.raises(signin.SignInError):
        identity.sign_in(user["username"])

    identity.call("PATCH", f"/users/{user['id']}", {"totp_required": False})
    identity.inside(identity.sign_in(user["username"]).access_token)


def test_a_strangers_wrong_passwords_do_not_end_a_login_or_lock_for_good(identity, person):
    user, tokens = person
    for _ in range(12):
        if identity.keycloak.get(f"/attack-detection/brute-force/users/{user['id']}")["disabled"]:
            break
        with pytest.raises(signin.SignInError):
            identity.sign_in(user["username"], "a guess")
    else:
        pytest.fail("Keycloak did not pause the account")
    identity.inside(tokens.access_token)
    assert identity.call("PATCH", f"/users/{user['id']}", {"name": "Una"})["state"] == "ACTIVE"
    identity.keycloak.request("DELETE", f"/attack-detection/brute-force/users/{user['id']}")
    identity.sign_in(user["username"])


def test_the_inside_token_holds_one_audience_and_only_its_permissions(identity):
    outside = identity.sign_in("client-admin").access_token
    reply = identity.trade(outside).json()
    for_tea = reply.pop("access_token")
    assert reply == {
        "issued_token_type": "urn:ietf:params:oauth:token-type:access_token",
        "token_type": "Bearer",
        "expires_in": 60,
    }
    header = jwt.get_unverified_header(for_tea)
    key = jwt.PyJWKSet.from_dict(identity.http.get("/jwks").json())[header["kid"]]
    claims = jwt.decode(for_tea, key, audience="tea", issuer=identity.url)
    assert header["typ"] == "inside+jwt"
    assert set(claims.pop("scope").split()) == set(claims_of(outside)["scope"].split()) >= {"tea_read", "tea_write"}
    assert set(claims) == {"iss", "iat", "exp", "sub", "jti", "aud", "preferred_username", "permissions", "teapot_role"}
    assert (claims["sub"], claims["preferred_username"]) == (claims_of(outside)["sub"], "client-admin")
    assert claims["permissions"] == [
        *("CUPS:EDIT", "CUPS:READ", "SPECIAL_CUPS:EDIT", "SPECIAL_CUPS:READ", "TEAS:EDIT", "TEAS:FULL", "TEAS:READ")
    ]

    for_milk = claims_of(identity.inside(for_tea, "milk", party="tea"))
    assert (for_milk["aud"], for_milk["act"], for_milk["sub"]) == ("milk", {"sub": "tea"}, claims["sub"])
    assert for_milk["permissions"] == ["POURINGS:EDIT", "POURINGS:READ", "STOCK:EDIT", "STOCK:READ"]
    assert for_milk["exp"] <= claims["exp"]


def test_each_party_trades_only_what_is_its_own(identity):
    tokens = identity.sign_in("tea-admin")
    for_tea, for_milk = identity.inside(tokens.access_token), identity.inside(tokens.access_token, "milk")
    assert identity.trade(for_tea, "identity", "tea").json()["error"] == "invalid_target"
    assert identity.trade(tokens.access_token, "TEA").json()["error"] == "invalid_target"
    assert "another audience" in refusal(identity.trade(for_milk, "milk", "tea"))[1]
    refusal(identity.trade(tokens.access_token, "milk", "tea"))
    refusal(identity.trade(for_tea, "milk"))
    refusal(identity.trade(tokens.id_token))
    refusal(identity.trade(tokens.refresh_token))


@pytest.mark.parametrize("authorization", ["", "Basic", "Basic !!", "Basic Z2F0ZXdheTo=", "Basic /w==", "Bearer x"])
def test_a_party_must_authenticate(identity, authorization):
    reply = identity.http.post("/token", data={"grant_type": GRANT_TYPE}, headers={"Authorization": authorization})
    assert (reply.status_code, reply.json()["error"]) == (401, "invalid_client")


@pytest.mark.parametrize(
    ("body", "error"),
    [
        (b"grant_type=password", "unsupported_grant_type"),
        (b"\xff\xfe", "invalid_request"),
        (b"a=1&" * 100, "invalid_request"),
        (b"audience=tea&audience=milk", "invalid_request"),
        (f"grant_type={GRANT_TYPE}&subject_token_type=id_token".encode(), "invalid_request"),
    ],
)
def test_a_malformed_request_gets_an_oauth_error(identity, body, error):
    secret = identity.system.folder.secret("trade-gateway").read_text()
    reply = identity.http.post("/token", content=body, auth=("gateway", secret))
    assert (reply.status_code, reply.json()["error"]) == (400, error)
