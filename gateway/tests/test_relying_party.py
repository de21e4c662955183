"""The cases of the OpenID Foundation's relying-party plans: Basic, Config, Back-Channel Logout and FAPI 2.0."""

import re
import time
import uuid
from contextlib import contextmanager

import pytest

from gateway.tests.providers.driving import client_settings, cookies_of, sign_in, try_sign_in
from gateway.tests.providers.mock import SECRET
from gateway.tests.providers.strict import StrictProvider, key_file, new_key, public_jwk
from gateway.tests.support.processes import Gateway
from teapot_guard import Provider, ProviderUnavailable


@contextmanager
def plan(folder, name):
    with StrictProvider("PS256" if name == "fapi2" else "RS256") as provider:
        settings = client_settings(folder, provider, provider, provider={"userinfo": True})
        if name == "fapi2":
            key = key_file(folder / "relying-party.pem", provider.client_key)
            settings["client"] = {"id": provider.client_id, "profile": "fapi2", "private_key_file": key}
        else:
            settings["provider"]["algorithms"] = ["RS256"]  # as the client is registered
        with Gateway(folder, settings) as gateway:
            yield gateway, provider


@pytest.fixture(scope="module")
def plans(folder):
    with plan(folder, "basic") as basic, plan(folder, "fapi2") as fapi2:
        yield {"basic": basic, "fapi2": fapi2}


@pytest.fixture
def start(plans):
    def start(name, **changes):
        gateway, provider = plans[name]
        provider.reset()
        vars(provider).update(changes)
        return gateway, provider

    return start


def cases(both, only_fapi2):
    everywhere = [(name, case) for name in ("basic", "fapi2") for case in both]
    return pytest.mark.parametrize(("name", "case"), everywhere + [("fapi2", case) for case in only_fapi2])


def asked(provider):
    return {endpoint for endpoint, _ in provider.requests} - {"discovery", "keys"}


ACCEPTED = {
    "happy path": {},
    "aud as a list": {"id_claims": {"aud": ["shop"]}},
    "azp": {"id_claims": {"azp": "shop"}},
    "no expires_in": {"response": {"expires_in": None}},
    "a narrower scope": {"response": {"scope": "openid"}},
    "no kid, among several keys": {"key_id": None, "other_keys": [public_jwk(new_key("RS256"), "RS256")]},
    "a key that cannot be read": {"key_id": "two", "other_keys": [{"kty": "future", "kid": "two"}]},
}
ACCEPTED_WITH_DPOP = {
    "no nonces": {"nonces": {}},
    "token_type in another case": {"response": {"token_type": "dpOp"}},
    "the scheme in another case": {"scheme": "dPoP"},
    "ES256": {"algorithm": "ES256"},
    "EdDSA": {"algorithm": "EdDSA"},
}


@cases(ACCEPTED, ACCEPTED_WITH_DPOP)
def test_the_sign_in_reaches_the_api(start, name, case):
    gateway, provider = start(name, **(ACCEPTED | ACCEPTED_WITH_DPOP)[case])
    interaction_id = str(uuid.uuid4())
    reply = gateway.get("/accounts", headers=sign_in(gateway) | {"x-fapi-interaction-id": interaction_id})
    assert (reply.status_code, provider.interaction_id) == (200, interaction_id)
    request = provider.forms("push" if name == "fapi2" else "authorize")[-1]
    assert all(re.fullmatch(r"[\w-]{43}", request[value], re.ASCII) for value in ("state", "nonce"))
    assert ("dpop_jkt" in request, "userinfo" in asked(provider)) == (name == "fapi2", True)


BAD_TOKENS = {
    **{f"no {claim}": {"id_claims": {claim: None}} for claim in ("iss", "sub", "aud", "exp", "iat", "nonce")},
    **{f"another {claim}": {"id_claims": {claim: "other"}} for claim in ("iss", "aud", "azp", "nonce", "at_hash")},
    "expired": {"id_claims": {"exp": int(time.time()) - 360}},
    "issued tomorrow": {"id_claims": {"iat": int(time.time()) + 86_400}},
    "alg none": {"algorithm": "none"},
    "signed with the secret": {"algorithm": "HS256", "signing_key": SECRET},
    "a wrong signature": {"signing_key": new_key("RS256")},
}
BAD_FOR_FAPI2 = {
    "RS256": {"algorithm": "RS256"},
    "a second aud": {"id_claims": {"aud": ["shop", "other"]}},
    "a second aud, with azp": {"id_claims": {"aud": ["shop", "other"], "azp": "shop"}},
    "a bearer token": {"response": {"token_type": "Bearer"}},
}


@cases(BAD_TOKENS, BAD_FOR_FAPI2)
def test_a_bad_token_response_is_not_used(start, name, case):
    gateway, provider = start(name, **(BAD_TOKENS | BAD_FOR_FAPI2)[case])
    reply = try_sign_in(gateway)
    assert (reply.json()["code"], cookies_of(reply)["Cookie"]) == ("login_failed", "")
    assert asked(provider) - {"push"} == {"authorize", "token"}


BAD_CALLBACKS = {"another iss": {"iss": "https://other"}, "another state": {"state": "x"}, "no state": {"state": None}}


@cases(BAD_CALLBACKS, ["no iss"])
def test_after_a_bad_callback_the_code_is_not_spent(start, name, case):
    gateway, provider = start(name, callback=BAD_CALLBACKS.get(case, {"iss": None}))
    assert try_sign_in(gateway).status_code == 400
    assert asked(provider) - {"push"} == {"authorize"}


@pytest.mark.parametrize("name", ["basic", "fapi2"])
def test_userinfo_about_another_user_is_refused(start, name):
    gateway, _ = start(name, user={"sub": "eve"})
    assert "UserInfo" in try_sign_in(gateway).json()["detail"]


@pytest.mark.parametrize("key_id", ["one", "new", None])
def test_a_new_signing_key_is_fetched(start, key_id):
    gateway, provider = start("basic")
    sign_in(gateway)
    provider.keys, provider.key_id = {"RS256": new_key("RS256")}, key_id
    sign_in(gateway)


async def test_a_discovery_document_of_another_issuer_is_refused():
    with StrictProvider("ES256") as server:
        server.discovery = {"issuer": f"{server.url}/other"}
        with pytest.raises(ProviderUnavailable, match="calls itself"):
            await (provider := Provider(server.issuer)).metadata()
        await provider.aclose()


@pytest.mark.parametrize(
    ("signing", "claims"),
    [
        ({"algorithm": "none"}, {}),
        ({"algorithm": "ES256"}, {}),
        *[({}, {claim: "other"}) for claim in ("iss", "aud", "nonce")],
        *[({}, {"events": events}) for events in (None, {"other": {}})],
    ],
    ids=str,
)
def test_a_bad_logout_token_gets_400_and_a_good_one_200(start, signing, claims):
    gateway, provider = start("basic")
    session, good = sign_in(gateway), provider.logout_token()
    vars(provider).update(signing)
    for token, statuses in [(provider.logout_token(**claims), (400, 200)), (good, (200, 401))]:
        reply = gateway.post("/auth/backchannel-logout", data={"logout_token": token})
        assert (reply.status_code, gateway.get("/auth/me", headers=session).status_code) == statuses
        assert "no-store" in reply.headers["cache-control"]
