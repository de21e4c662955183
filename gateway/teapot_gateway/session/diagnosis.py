"""What is wrong with the store or the client's credentials, in words for an operator."""

import secrets

from valkey.asyncio import Valkey

from teapot_gateway import tokens
from teapot_gateway.session.client import Client, GrantRefused, RequestRefused
from teapot_gateway.session.pending import Attempt
from teapot_gateway.session.sealing import Sealer
from teapot_gateway.session.store import SessionStore
from teapot_gateway.settings import Settings
from teapot_guard import Diagnosis, ProviderUnavailable
from teapot_runtime import discovery, replay
from teapot_runtime.store_diagnosis import Finding, Needs, diagnose
from teapot_runtime.token_exchange import change_feed

__all__ = ["Finding", "diagnose_store", "other_needs", "try_credentials"]


def other_needs(settings: Settings) -> Needs:
    """What the gateway asks of the store besides sessions."""
    needs = discovery.needs(settings.name) if any(not route.upstream for route in settings.routes) else []
    needs += replay.needs(settings.name) if settings.takes_proofs else []
    return needs + (change_feed.needs(settings.name) if settings.token_exchange else [])


async def diagnose_store(settings: Settings, valkey: Valkey | None) -> list[Finding]:
    """Tries every command that these settings need, on keys of its own. Raises nothing."""
    sessions = settings.login if settings.mode == "client" else None
    if valkey is None:
        in_memory = Finding(
            "Sessions are in one process's memory, and a restart ends them.", "valkey.url", False, "memory"
        )
        return [in_memory] if sessions else []
    needs = other_needs(settings)
    if not sessions:
        return await diagnose(valkey, needs, settings.name)

    store = SessionStore(valkey, Sealer(secrets.token_hex(), ""), settings.name, sessions, needs)
    findings = await store.diagnose()
    if not any(finding.blocking for finding in findings) and (
        refusal := await store.feed(on_message=lambda _: None, on_gap=lambda: None).refusal()
    ):
        cause = f"Sessions are not cached, so each request asks the store. {refusal.cause}"
        findings.append(Finding(cause, refusal.setting, blocking=False, kind=refusal.kind))
    return findings


async def try_credentials(client: Client) -> Finding | None:
    """Redeems a made-up code. None if the provider objects to the code, and not to the client."""
    try:
        await client.redeem(secrets.token_urlsafe(32), Attempt("/", dpop_key=client.new_dpop_key()))
    except GrantRefused:
        pass
    except ProviderUnavailable as error:
        if type(error) is not RequestRefused:
            why = error.diagnosis or Diagnosis("reply", error.detail)
            return Finding(why.finding, ", ".join(map(tokens.key_of, why.settings or ["issuer"])), kind=why.cause)
    return None
