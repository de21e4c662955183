"""With the FAPI 2.0 profile, the endpoints that only discovery names need TLS too."""

import httpx
import pytest

from gateway.tests.providers.strict import StrictProvider, key_file
from gateway.tests.support.in_process import URL, gateway_of
from gateway.tests.support.processes import secret_file
from teapot_gateway.settings import _fapi2


@pytest.mark.parametrize(
    ("plain", "sign_in", "signs_out_there"), [("/none", 303, True), ("/keys", 503, None), ("/logout", 303, False)]
)
async def test_neither_keys_nor_an_id_token_travel_without_tls(tmp_path, monkeypatch, plain, sign_in, signs_out_there):
    # All of the mock is on this machine, which counts as protected.
    monkeypatch.setattr(_fapi2, "is_protected", lambda url: not url.endswith(plain))
    with StrictProvider("PS256") as provider:
        key = key_file(tmp_path / "client.pem", provider.client_key)
        client = {"id": provider.client_id, "profile": "fapi2", "private_key_file": key}
        tables = {"provider": {"issuer": provider.issuer}, "login": {"key_file": secret_file(tmp_path, "key")}}
        gateway = gateway_of({"mode": "client", "client": client} | tables)
        async with httpx.AsyncClient(transport=httpx.ASGITransport(gateway), base_url=URL) as browser:
            there = (await browser.get("/auth/login")).headers["location"]
            assert (await browser.get(httpx.get(there, trust_env=False).headers["location"])).status_code == sign_in
            if signs_out_there is not None:
                onward = (await browser.post("/auth/logout", headers={"X-CSRF": "1"})).headers["location"]
                assert ("id_token_hint" in onward) == signs_out_there
