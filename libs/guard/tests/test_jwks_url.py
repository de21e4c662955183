import httpx
import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from teapot_guard import Guard, InvalidToken, Provider, ProviderSettings, ProviderUnavailable

ISSUER = "https://id.example"
URL = "https://id.example/keys?appid=shop%2F1"
KEY = ec.generate_private_key(ec.SECP256R1())
TOKEN = jwt.encode({"iss": ISSUER, "aud": "api", "sub": "ada", "exp": 2**33}, KEY, "ES256", {"typ": "at+jwt"})


def answer(request):
    documents = {
        f"{ISSUER}/.well-known/openid-configuration": {"issuer": ISSUER, "jwks_uri": f"{ISSUER}/keys"},
        f"{ISSUER}/keys": {"keys": []},
        URL: {"keys": [jwt.algorithms.ECAlgorithm.to_jwk(KEY.public_key(), as_dict=True)]},
    }
    return httpx.Response(200 if str(request.url) in documents else 404, json=documents.get(str(request.url)))


async def test_the_keys_come_from_jwks_url_with_its_query():
    options = {"transport": httpx.MockTransport(answer)}
    guard = Guard.for_issuer(ISSUER, audience="api", jwks_url=URL, **options)
    assert (await guard.verify(TOKEN)).subject == "ada"
    with pytest.raises(InvalidToken, match="unknown key"):  # Nor are they taken over once the setting is gone.
        await Provider(ISSUER, earlier=guard.provider, **options).verify_signature(TOKEN)


async def test_a_wrong_address_is_blamed_on_its_setting():
    provider = ProviderSettings(issuer=ISSUER, jwks_url=f"{URL}0").new_provider(transport=httpx.MockTransport(answer))
    with pytest.raises(ProviderUnavailable) as refusal:
        await provider.keys.usable()
    assert refusal.value.diagnosis.settings == ("jwks_url",)


@pytest.mark.parametrize("url", ["", "keys", "file:///keys", "https://a:b@id.example/", f"{URL}#a", "https://a:x/"])
def test_what_is_no_address_is_refused(url):
    for make in (Provider, ProviderSettings):
        with pytest.raises(ValueError, match="jwks_url must be"):
            make(issuer=ISSUER, jwks_url=url)
