"""Both verifiers on tokens from the real Keycloak."""

import re

import httpx
import pytest

from teapot_guard import IntrospectionVerifier, InvalidToken, JWTVerifier, MemoryReplayStore, ProofChecker, Provider
from tests.support import ROOT
from tests.support.dpop import ProofKey


@pytest.fixture
async def provider(system):
    provider = Provider(system.issuer, inner_url=system.site.inner_issuer)
    yield provider
    await provider.aclose()


@pytest.fixture
def introspection(system, provider):
    secret = system.folder.secret("teapot-api").read_text()
    return IntrospectionVerifier(provider, audience="teapot-api", client_id="teapot-api", client_secret=secret)


@pytest.fixture(params=["jwt", "introspection"])
def verifier(request, provider, introspection):
    return introspection if request.param == "introspection" else JWTVerifier(provider, audience="teapot-api")


@pytest.fixture(scope="module")
def tokens(system):
    return system.sign_in("privileged")


async def test_only_the_access_token_is_one(verifier, tokens):
    caller = await verifier.verify(tokens.access_token)
    assert caller.name == "privileged"
    assert caller.roles == {"realm:tea_user", "teapot-gateway:user", "teapot-gateway:privileged_user"}
    header, payload, signature = tokens.access_token.split(".")
    damaged = [
        "x",
        "a.b.c",
        "e30.e30.",
        f"{header}.{payload}.",
        f"{header}.e30.{signature}",
        f"W10.{payload}.{signature}",
    ]
    for token in (tokens.id_token, tokens.refresh_token, *damaged):
        with pytest.raises(InvalidToken):
            await verifier.verify(token)


async def test_a_bound_token_needs_its_proof(system, verifier):
    key, url = ProofKey(), "https://api.example/"
    token = system.sign_in("user", token_headers=key.for_sign_in(system.issuer)).access_token
    checker = ProofChecker(MemoryReplayStore())
    assert await checker.authenticate(verifier, key.proof("GET", url, token), method="GET", url=url, access_token=token)
    with pytest.raises(InvalidToken, match="needs a DPoP proof"):
        await verifier.verify(token)


async def test_stock_tokens_need_a_setting_and_id_tokens_stay_out(system, provider, admin, new_client):
    client = new_client(attributes={"access.token.header.type.rfc9068": "false"})
    both = {"included.custom.audience": client, "access.token.claim": "true"}
    mapper = {"name": "own", "protocol": "openid-connect", "protocolMapper": "oidc-audience-mapper", "config": both}
    admin.request("POST", f"/clients/{admin.find_client(client)['id']}/protocol-mappers/models", mapper)
    tokens = system.sign_in("user", client_id=client)

    with pytest.raises(InvalidToken, match="not an access token"):
        await JWTVerifier(provider, audience=client).verify(tokens.access_token)
    lenient = JWTVerifier(provider, audience=client, accept_stock_tokens=True)
    assert await lenient.verify(tokens.access_token)
    with pytest.raises(InvalidToken, match="not an access token"):
        await lenient.verify(tokens.id_token)


async def test_a_token_for_another_audience(system, verifier, new_client):
    token = system.sign_in("user", client_id=new_client(protocolMappers=[])).access_token
    with pytest.raises(InvalidToken, match=r"another audience|not active"):
        await verifier.verify(token)


async def test_an_id_token_that_keycloak_calls_active_is_refused(system, provider, admin, new_client):
    client = new_client()
    id_token = system.sign_in("user", client_id=client).id_token
    admin.request("PUT", f"/clients/{admin.find_client(client)['id']}", {"publicClient": False, "secret": "secret"})
    assert (await provider.post("introspection_endpoint", {"token": id_token}, (client, "secret")))["active"]
    with pytest.raises(InvalidToken, match="not an access token"):
        await IntrospectionVerifier(provider, audience=client, client_id=client, client_secret="secret").verify(
            id_token
        )


async def test_introspection_sees_a_lost_role_and_a_logout_at_once(system, introspection, admin, new_user):
    user = new_user("realm:tea_user")
    token = system.sign_in(user.username).access_token
    assert "realm:tea_user" in (await introspection.verify(token)).roles
    admin.revoke(user, "realm:tea_user")
    assert (await introspection.verify(token)).roles == frozenset()
    admin.sign_out(user)
    with pytest.raises(InvalidToken, match="not active"):
        await introspection.verify(token)


async def test_the_manuals_first_example(system, tokens):
    code = re.search(r"```python\n(.*?)```", (ROOT / "docs/guard.md").read_text(), re.DOTALL)[1]
    names = {}
    exec(code.replace("http://localhost:8180/realms/teapot", system.issuer), names)
    async with httpx.AsyncClient(transport=httpx.ASGITransport(names["app"]), base_url="http://service") as http:
        assert (await http.get("/hello")).status_code == 401
        assert (await http.get("/hello", headers=tokens.headers)).json() == "Hello, privileged"
    await names["guard"].verifier.provider.aclose()
