"""`--probe`: asks each part that the settings name, and says what is wrong and which setting mends it."""

import asyncio
import logging
import sys
from contextlib import AsyncExitStack

from teapot_gateway import _audiences, tokens
from teapot_gateway.probe import _rules, parts, token_steps
from teapot_gateway.probe.lines import Line
from teapot_gateway.settings import Settings
from teapot_runtime import store


def run(settings: Settings, token: str | None) -> bool:
    """Prints the findings. False if a part fails or the token is refused."""
    logging.disable(logging.WARNING)  # the parts would log what the lines say
    try:
        lines = asyncio.run(_ask(settings, token))
    finally:
        logging.disable(logging.NOTSET)
    width = max((len(line.subject) for line in lines), default=0)
    encoding = sys.stdout.encoding or "utf-8"  # a name may hold what the terminal cannot show
    for line in lines:
        print(line.written(width).encode(encoding, "backslashreplace").decode(encoding))
    if not lines:
        print("These settings name no provider, store or upstream.")
    return all(line.outcome != "FAILED" for line in lines)


async def _ask(settings: Settings, token: str | None) -> list[Line]:
    async with AsyncExitStack() as stack:
        provider = verifier = valkey = None
        if settings.provider and settings.mode != "none":
            provider = tokens.provider_of(settings)
            stack.push_async_callback(provider.aclose)
            verifier = _audiences.verifier(settings, provider, tokens.role_mapping(settings.provider), 0)
        if wanted := settings.valkey:
            valkey = store.connect(wanted.url, wanted.password_file, wanted.ca_file or settings.tls.ca_file)
            stack.push_async_callback(valkey.aclose)
        groups = await asyncio.gather(
            parts.ask_provider(settings, provider, verifier),
            parts.ask_store(settings, valkey),
            parts.ask_upstreams(settings, valkey),
            parts.ask_identity_service(settings),
            _rules.ask(settings, provider, valkey),
        )
        steps = [] if token is None else await token_steps.explain(settings, verifier, token)
        return [line for group in (*groups, steps) for line in group]
