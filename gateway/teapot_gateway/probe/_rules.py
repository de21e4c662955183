"""Asks the provider and the store for what the routes' rules need of them."""

from valkey.asyncio import Valkey

from teapot_gateway import _rate_limits, tokens
from teapot_gateway._token_exchange import ProviderExchange
from teapot_gateway.probe.lines import Line
from teapot_gateway.settings import Settings
from teapot_guard import Caller, GuardError, Provider, ProviderUnavailable
from teapot_guard.claims import listed
from teapot_guard.diagnosis import shown
from teapot_runtime import store
from teapot_runtime.store_diagnosis import explain


async def ask(settings: Settings, provider: Provider | None, valkey: Valkey | None) -> list[Line]:
    if provider is None:
        return []
    lines = await exchanges(settings, provider) + await _levels(settings, provider)
    if any(route.rate_limit for route in settings.routes):
        lines.append(await _rate_limit(settings, valkey))
    return lines


async def exchanges(settings: Settings, provider: Provider, caller: Caller | None = None) -> list[Line]:
    """Without a `caller`, only the client and the grant can be tried."""
    exchange, lines = ProviderExchange(settings, provider), []
    for audience in exchange.audiences:
        subject = f"{'token ' if caller else ''}exchange for {audience}"
        try:
            if caller:
                await exchange.exchange(caller, audience)
                lines.append(Line("ok", subject, "The provider exchanges this token."))
            else:
                await exchange.check_client(audience)
                lines.append(Line("ok", subject, "The provider takes this client's requests. Try one with --token -."))
        except GuardError as error:
            lines.append(Line.of(subject, tokens.diagnosis_of(error)))
    return lines


async def _levels(settings: Settings, provider: Provider) -> list[Line]:
    """Only a warning, since a provider need not list every level that it knows."""
    asking = {number: route for number, route in enumerate(settings.routes, 1) if route.acr_values}
    try:
        offered = listed((await provider.metadata()).get("acr_values_supported")) if asking else []
    except ProviderUnavailable:  # The provider's own line says so.
        return []
    return [
        Line(
            "warning",
            f"route {route.prefix}",
            f"The provider lists the levels {shown(offered)}, and none of routes[{number}].acr_values.",
        )
        for number, route in asking.items()
        if offered and not any(level in offered for level in route.acr_values)
    ]


async def _rate_limit(settings: Settings, valkey: Valkey | None) -> Line:
    if valkey is None:
        return Line("note", "rate limits", "Without [valkey], each replica counts alone.")
    try:
        await _rate_limits.add_up(valkey, settings.name, [0, b"probe", 0, 0])  # a full bucket, which soon expires
    except store.ERRORS as error:
        why = explain(error)
        return Line("FAILED", "rate limits", f"[{why.kind}] Each replica counts alone. {why.cause} See {why.setting}.")
    return Line("ok", "rate limits", "The store adds up the replicas' counts.")
