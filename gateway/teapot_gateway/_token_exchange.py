"""`routes.exchange_for`: the provider exchanges the caller's token for one that only that upstream takes (RFC 8693)."""

import time
from contextlib import suppress
from typing import Any

from teapot_gateway.settings import ClientSettings, Settings
from teapot_gateway.settings.file import SettingsError, given, naming
from teapot_guard import Caller, InvalidToken, Provider, RoleMapping, TokenExchange
from teapot_guard.caller import numeric_date
from teapot_runtime.files import read_secret
from teapot_runtime.token_exchange.client import ExchangeRefused

JUST_ISSUED_SECONDS = 10


class ProviderExchange:
    """Each audience keeps up to `provider.cache_size` tokens, and none of them longer than the caller's own."""

    def __init__(self, settings: Settings, provider: Provider) -> None:
        self.audiences = sorted({route.exchange_for for route in settings.routes if route.exchange_for})
        options = _credentials(settings.client) if self.audiences else {}
        size, self._leeway = given(settings.provider).cache_size, given(settings.provider).leeway_seconds
        with naming("client.private_key_file"):
            self._exchanges = {
                audience: TokenExchange(provider, audience=audience, keep_scopes=True, cache_size=size, **options)
                for audience in self.audiences
            }

    async def exchange(self, caller: Caller, audience: str) -> str:
        """Raises `ExchangeRefused` if the user's session at the provider has ended, so that ours ends too."""
        try:
            return await self._exchanges[audience].token_for(caller)
        except InvalidToken as refusal:
            issued_at = numeric_date(caller.claims.get("iat")) or 0  # by the provider's clock
            if time.time() < issued_at + self._leeway + JUST_ISSUED_SECONDS:
                raise  # The next sign-in would be refused too, and the browser would go round in a loop.
            ended = ExchangeRefused(refusal.code, refusal.detail)
            ended.checked, ended.scheme = refusal.checked, refusal.scheme
            raise ended from None

    async def check_client(self, audience: str) -> None:
        """For `--probe`. A provider that objects only to a made-up token has accepted the client and the grant."""
        with suppress(InvalidToken):
            await self._exchanges[audience].token_for(
                Caller.from_claims({"sub": "probe", "exp": time.time()}, "not.a.token", RoleMapping())
            )


def _credentials(client: ClientSettings | None) -> dict[str, Any]:
    if client is None or not (client.secret_file or client.private_key_file):
        raise SettingsError("routes.exchange_for: needs client.id, and client.secret_file or client.private_key_file")
    if client.dpop:
        raise SettingsError("routes.exchange_for: a token that client.dpop binds to a key cannot be exchanged")
    if client.secret_file:
        with naming("client.secret_file"):
            secret = read_secret(client.secret_file)
        return {"client_id": client.id, "client_secret": secret, "auth_method": client.auth_method}
    with naming("client.private_key_file"):
        key = read_secret(given(client.private_key_file))
    audience = client.assertion_audience
    return {"client_id": client.id, "private_key": key, "key_id": client.key_id, "assertion_audience": audience}
