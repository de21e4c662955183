"""Tokens that Keycloak really signed, and that differ from a good one in as little as it allows."""

import copy
import secrets
from dataclasses import replace
from typing import Any
from urllib.parse import parse_qs

from teapot_loadtest.defences.forgery import ProofKey, claims_of
from teapot_loadtest.defences.lab import Lab
from teapot_loadtest.defences.oauth import SetupError, expect
from teapot_loadtest.defences.target import Client

AUDIENCE = Lab.audience
SHORT_LIFE_SECONDS = 10
_AUDIENCE_MAPPER = "oidc-audience-mapper"
# Without roles, an ID token that a service accepts would still get 403, and pass for refused.
_ROLES_IN_ID_TOKEN = {
    "name": "roles in the ID token",
    "protocol": "openid-connect",
    "protocolMapper": "oidc-usermodel-realm-role-mapper",
    "config": {"claim.name": "realm_access.roles", "multivalued": "true", "id.token.claim": "true"},
}


def _like_the_page(lab: Lab, **changes: Any) -> Client:
    return replace(lab.page, id=lab.new_client(lab.page.id, **changes))


def _mappers(lab: Lab, audience: str) -> list[dict[str, Any]]:
    """The page's mappers, with this audience in access tokens and in ID tokens."""
    kept = [
        mapper | {"id": None}
        for mapper in lab.admin.find_client(lab.page.id)["protocolMappers"]
        if mapper["protocolMapper"] != _AUDIENCE_MAPPER
    ]
    return [*kept, *audience_mappers(audience, *(lab.service_audiences if audience == lab.audience else ()))]


def audience_mappers(*audiences: str) -> list[dict[str, Any]]:
    mapper = {"protocol": "openid-connect", "protocolMapper": _AUDIENCE_MAPPER}
    shown_in = {"access.token.claim": "true", "id.token.claim": "true"}
    return [mapper | {"name": each, "config": shown_in | {"included.custom.audience": each}} for each in audiences]


def _issued_for(lab: Lab, audience: str, key: ProofKey | None) -> dict[str, Any]:
    def register() -> Client:
        return _like_the_page(lab, protocolMappers=[*_mappers(lab, audience), _ROLES_IN_ID_TOKEN])

    client = lab.once(audience, register)
    return lab.recent((audience, key), lambda: lab.provider.tokens(client, lab.visitor("drinker"), key))


def id_token(lab: Lab, key: ProofKey | None) -> str:
    """It names the API as its audience, so only its type gives it away."""
    return str(_issued_for(lab, lab.audience, key)["id_token"])


def refresh_token(lab: Lab, key: ProofKey | None) -> str:
    return str(_issued_for(lab, lab.audience, key)["refresh_token"])


def bound(lab: Lab) -> str:
    return str(_issued_for(lab, lab.audience, lab.key)["access_token"])


def for_another_audience(lab: Lab, key: ProofKey | None) -> str:
    token = str(_issued_for(lab, "another-api", key)["access_token"])
    named = claims_of(token)["aud"]
    if lab.audience in ([named] if isinstance(named, str) else named):
        raise SetupError(f"Keycloak put {lab.audience} into a token that was not meant for it")
    return token


def short_lived(lab: Lab, key: ProofKey | None) -> str:
    brief = {"access.token.lifespan": SHORT_LIFE_SECONDS}
    client = lab.once(
        "brief", lambda: _like_the_page(lab, attributes=brief, protocolMappers=_mappers(lab, lab.audience))
    )
    return str(lab.provider.tokens(client, lab.visitor("drinker"), key)["access_token"])


def long_expired(lab: Lab) -> str:
    """Keycloak takes a negative lifespan. No leeway for clocks excuses an hour."""
    client = lab.once("past", lambda: _like_the_page(lab, attributes={"access.token.lifespan": -3600}))
    return lab.once("expired", lambda: str(lab.provider.tokens(client, lab.visitor("drinker"))["access_token"]))


def from_another_realm(lab: Lab, key: ProofKey | None) -> str:
    """Of a client without rights in Keycloak's own realm, with our audience and type."""

    def register() -> Client:
        secret = secrets.token_hex(16)
        attributes = {"access.token.header.type.rfc9068": "true", "access.token.lifespan": 300}
        fields = {"secret": secret, "serviceAccountsEnabled": True, "protocolMappers": _mappers(lab, lab.audience)}
        return Client(lab.new_client(None, in_master=True, attributes=attributes, **fields), "", secret=secret)

    def issue() -> str:
        provider = copy.copy(lab.provider)
        provider.issuer = f"{lab.admin.url}/realms/master"
        reply = provider.post("token", lab.once("master", register), {"grant_type": "client_credentials"}, key)
        return str(expect(reply).json()["access_token"])

    return lab.recent(("master", key), issue)


def logout_token(lab: Lab, _: ProofKey | None) -> str:
    return lab.once("logout token", lambda: _catch_logout_token(lab))


def _catch_logout_token(lab: Lab) -> str:
    with lab.catcher() as (url, posted):
        client = _like_the_page(lab, attributes={"backchannel.logout.url": url})
        tokens = lab.provider.tokens(client, lab.new_visitor(lab.user("drinker")))
        expect(lab.provider.sign_out(tokens["id_token"]))
        caught = parse_qs(posted()).get("logout_token")
    if not caught:
        raise SetupError("Keycloak sent no logout token")
    return caught[0]
