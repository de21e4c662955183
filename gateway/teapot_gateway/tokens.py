"""Token validation and role mapping: the guard, set up from the table `[provider]`."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from teapot_gateway.settings import ProviderSettings, Settings
from teapot_gateway.settings.file import SettingsError, given, naming
from teapot_guard import Diagnosis, GuardError, IntrospectionVerifier, JWTVerifier, Provider, RoleMapping
from teapot_runtime.files import read_secret

TokenVerifier = JWTVerifier | IntrospectionVerifier

LOG_PAUSE_SECONDS = 1
_KEYS = {
    "ca_file": "tls.ca_file",
    "leeway": "provider.leeway_seconds",
    "client_id": "client.id",
    "client_secret": "client.secret_file",
    "private_key": "client.private_key_file",
    "auth_method": "client.auth_method",
}
_logged_at: dict[str, float] = {}  # by cause, of which there are about twenty

log = logging.getLogger(__name__)


def provider_of(settings: Settings, earlier: Provider | None = None) -> Provider:
    """On a reload it takes over what `earlier` has fetched, so that the provider need not be available."""
    with _from_the_guard():
        return given(settings.provider).new_provider(ca_file=settings.tls.ca_file, earlier=earlier)


def role_mapping(wanted: ProviderSettings) -> RoleMapping:
    with naming("provider.role_claims"):
        RoleMapping(wanted.role_claims)
    with naming("provider.role_separators"):
        return RoleMapping(wanted.role_claims, wanted.role_separators)


def verifier(
    provider: Provider, wanted: ProviderSettings, roles: RoleMapping, cache_size: int, client_id: str | None = None
) -> TokenVerifier | None:
    """`client_id` is `client.id`, by which the verifier knows an ID token."""
    if wanted.audience is None:
        _needs_no_audience(wanted)
        return None
    options = {"roles": roles, "cache_size": cache_size, "client_id_of_sign_in": client_id}
    if asking := wanted.introspection:
        with naming("provider.introspection.client_secret_file"):
            secret = read_secret(asking.client_secret_file)
        with _from_the_guard():
            return asking.new_verifier(provider, wanted, client_secret=secret, **options)
    with _from_the_guard():
        return wanted.new_verifier(provider, **options)


def explain(diagnosis: Diagnosis) -> str:
    """For the log and the probe, with settings as the gateway's file spells them."""
    return diagnosis.explain(key_of)


def diagnosis_of(error: GuardError) -> Diagnosis:
    return error.diagnosis or Diagnosis(error.code, error.detail)


def log_refusal(error: GuardError, request_id: str = "") -> None:
    """Anybody can cause a refusal, so each cause is logged at most once a second."""
    why, now = error.diagnosis, time.monotonic()
    if why and now >= _logged_at.get(why.cause, 0) + LOG_PAUSE_SECONDS:
        _logged_at[why.cause] = now
        fields = {"cause": why.cause, "diagnosis": explain(why), "request_id": request_id}
        log.log(logging.WARNING if error.status == 503 else logging.INFO, "Refused a request", extra=fields)


def key_of(setting: str) -> str:
    of_the_provider = setting.partition(".")[0] in ProviderSettings.model_fields
    return _KEYS.get(setting, f"provider.{setting}" if of_the_provider else setting)


@contextmanager
def _from_the_guard() -> Iterator[None]:
    """The guard's message begins with the option's name, which is its key in `[provider]`."""
    try:
        yield
    except ValueError as error:
        raise SettingsError(f"provider.{error}") from None


def _needs_no_audience(wanted: ProviderSettings) -> None:
    """Without an audience no access token is checked, and a check that was asked for must not vanish silently."""
    checks = {"access_token_types", "audience_claim", "introspection", "other_audiences", "required_claims"}
    if unused := [key for key in sorted(checks) if getattr(wanted, key) != ProviderSettings.model_fields[key].default]:
        raise SettingsError(f"provider.{unused[0]}: needs provider.audience, without which no access token is checked")
