"""What `client.profile = "fapi2"` turns on and forbids. Sections are those of the FAPI 2.0 Security Profile."""

from collections.abc import Iterator
from ipaddress import ip_address
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

if TYPE_CHECKING:
    from teapot_gateway.settings import Settings

ALGORITHMS = ("PS256", "ES256", "EdDSA")  # section 5.4.1
MIN_RSA_BITS = 2048
PROFILE = 'client.profile = "fapi2"'


def with_defaults(document: dict[str, Any]) -> dict[str, Any]:
    """What the file states stays, so that `check` can refuse it by its key."""
    client, provider = document.get("client"), document.get("provider")
    if not isinstance(client, dict) or client.get("profile") != "fapi2":
        return document
    document = document | {"client": {"pushed_requests": True, "dpop": True} | client}
    return document | {"provider": {"algorithms": ALGORITHMS} | provider} if isinstance(provider, dict) else document


def check(settings: "Settings") -> None:
    client = settings.client
    if client and (client.profile or client.dpop) and settings.mode != "client":
        raise ValueError(f'client.{"profile" if client.profile else "dpop"}: needs mode "client"')
    for key, demand in _unmet(settings):
        raise ValueError(f"{key}: {PROFILE} {demand}")


def _unmet(settings: "Settings") -> Iterator[tuple[str, str]]:
    client, provider = settings.client, settings.provider
    if not (client and provider and client.profile):
        return
    if client.secret_file:
        yield "client.secret_file", "allows no shared secret; use private_key_file or certificate_file"
    if not client.pushed_requests:
        yield "client.pushed_requests", "needs pushed authorization requests"
    if not client.dpop:
        yield "client.dpop", "needs tokens that are bound to a key"
    if client.assertion_audience not in ("issuer", provider.issuer):
        yield "client.assertion_audience", "allows only the issuer"
    if not set(provider.algorithms) <= set(ALGORITHMS):
        yield "provider.algorithms", f"allows only {', '.join(ALGORITHMS)}"
    if provider.introspection:
        yield "provider.introspection", "allows no shared secret, and introspection is done with one"
    if settings.takes_tokens and not settings.needs_proofs:
        yield "login.accept_bearer", 'allows callers\' own tokens only with dpop = "required"'
    addresses = [(f"provider.{name}", getattr(provider, name)) for name in ("issuer", "inner_url", "jwks_url")]
    addresses += [("public_url", settings.public_url), *(("other_urls", url) for url in settings.other_urls)]
    for key, url in [*addresses, ("client.logout_url", client.logout_url)]:
        if url and not is_protected(url):
            yield key, "needs https://, except on this machine"


def is_protected(url: str) -> bool:
    """Section 5.2.1 wants TLS. What stays on this machine crosses no network."""
    try:
        parts = urlsplit(url)
        host = parts.hostname or ""
        return parts.scheme == "https" or f".{host}".endswith(".localhost") or ip_address(host).is_loopback
    except ValueError:
        return False
