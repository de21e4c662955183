"""A project's realm, in the words of Keycloak's admin API and of its import."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from teapot_cli._plan.processes import API_AUDIENCE, Plan
from teapot_cli._project import Project
from teapot_cli.configuration import Table, merge
from teapot_loadtest.signin import DEMO_PASSWORD, PAGE_CLIENT

_EXCHANGES = {"attributes": {"standard.token.exchange.enabled": "true"}}
_IN_ACCESS_TOKENS = {"access.token.claim": "true", "introspection.token.claim": "true", "id.token.claim": "false"}


@dataclass(frozen=True)
class Gateway:
    plan: Plan
    public_url: str
    inner_url: str  # as Keycloak reaches it


def realm(project: Project, gateways: Sequence[Gateway], *, accounts: bool = True) -> Table:
    """With the clients that these gateways need. Of several gateways with one client, the first hears of logouts.

    The only placeholders are whole values: `${secret:NAME}` for a secret, and `${jwks:NAME}` for a key's public half.
    """
    sharing: dict[str, list[Gateway]] = defaultdict(list)
    for gateway in gateways:
        if gateway.plan.mode != "none":
            sharing[gateway.plan.gateway.get("client", {}).get("id", PAGE_CLIENT)].append(gateway)
    exchanging = any(_exchanges(gateway.plan) for gateway in gateways)
    document = {
        "realm": project.name,
        "displayName": project.name,
        "enabled": True,
        "accessTokenLifespan": 300,
        "revokeRefreshToken": True,
        "refreshTokenMaxReuse": 0,
        "bruteForceProtected": True,
        "failureFactor": 10,
        "roles": {"realm": [{"name": role} for role in project.roles]},
        "clients": [
            *(_sign_in_client(project, client, its) for client, its in sharing.items()),
            _confidential(API_AUDIENCE, "The audience of tokens for the gateway; may introspect them"),
            *(_service_client(project, name, exchanging=exchanging) for name in project.services),
            _client("admin-cli", "Keycloak adds it to every realm, with the password grant on") | {"enabled": False},
        ],
    }
    with_identity = any("identity" in gateway.plan.services for gateway in gateways)
    return document | (_accounts(project, with_identity=with_identity) if accounts else {})


def demo_additions(project: Project, plans: Sequence[Plan]) -> Table:
    """For the demo's realm files: what token exchange needs of each service, so that a new one needs no edit there."""
    if not (gateways := [plan.gateway["client"]["id"] for plan in plans if _exchanges(plan)]):
        return {}
    clients = [{"clientId": client} | _audiences(project, list(project.services)) for client in gateways]
    for name in project.services:
        client: Table = {"clientId": project.audience(name)}
        if calls := project.calls(name):
            client |= {"secret": f"${{secret:{client['clientId']}}}"} | _EXCHANGES | _audiences(project, calls)
        clients.append(client)
    return {"clients": clients}


def _exchanges(plan: Plan) -> bool:
    """Whether its gateway exchanges tokens at Keycloak (RFC 8693)."""
    return any("exchange_for" in route for route in plan.gateway["routes"])


def _service_client(project: Project, name: str, *, exchanging: bool) -> Table:
    client = _confidential(project.audience(name), f"The service {name}")
    calls = project.calls(name) if exchanging else []
    return merge(client, _EXCHANGES if calls else {}) | _audiences(project, calls, _client_id(client["clientId"]))


def _client(client_id: str, description: str) -> Table:
    """No grant is on until the client asks for it."""
    return {
        "clientId": client_id,
        "description": description,
        "standardFlowEnabled": False,
        "implicitFlowEnabled": False,
        "directAccessGrantsEnabled": False,
        "attributes": {
            "pkce.code.challenge.method": "S256",
            "access.token.header.type.rfc9068": "true",
            "standard.token.exchange.enabled": "false",  # an update keeps the attributes that it leaves out
        },
    }


def _confidential(client_id: str, description: str) -> Table:
    return _client(client_id, description) | {"secret": f"${{secret:{client_id}}}"}


def _sign_in_client(project: Project, client_id: str, gateways: list[Gateway]) -> Table:
    first, urls = gateways[0], list(dict.fromkeys(gateway.public_url for gateway in gateways))
    attributes = {"post.logout.redirect.uris": "##".join(f"{url}/goodbye" for url in urls)}
    if first.plan.mode == "resource-server":
        client = _client(client_id, "A public client, such as an SPA or `teapot token`")
        client |= {"publicClient": True, "redirectUris": [f"{url}/signed-in" for url in urls]}
    else:
        own = first.plan.gateway["client"]
        client = _client(client_id, "The gateway as OpenID Connect client")
        client["redirectUris"] = [f"{url}/auth/callback" for url in urls]
        attributes |= {
            "require.pushed.authorization.requests": "true" if own.get("pushed_requests") else "false",
            "backchannel.logout.url": f"{first.inner_url}/auth/backchannel-logout",
            "backchannel.logout.session.required": "true",
        }
        if key := own.get("private_key_file"):
            client["clientAuthenticatorType"] = "client-jwt"
            attributes |= {"use.jwks.string": "true", "jwks.string": key.replace("${secret:", "${jwks:")}
        elif secret := own.get("secret_file"):
            client["secret"] = secret
    client = merge(client, {"standardFlowEnabled": True, "webOrigins": ["+"], "attributes": attributes})
    client = merge(client, _EXCHANGES if _exchanges(first.plan) else {})
    # A relayed token must be good at each service. An exchange can only narrow this list.
    return client | _audiences(
        project, list(project.services), _audience("The gateway", API_AUDIENCE), _client_id(client_id)
    )


def _audiences(project: Project, services: list[str], *more: Table) -> Table:
    return {"protocolMappers": [*(_audience(name, project.audience(name)) for name in services), *more]}


def _audience(name: str, audience: str) -> Table:
    return _mapper(name, "oidc-audience-mapper", {"included.client.audience": audience})


def _client_id(client_id: str) -> Table:
    """RFC 9068, section 2.2, asks for this claim."""
    return _mapper("Client id", "oidc-hardcoded-claim-mapper", {"claim.name": "client_id", "claim.value": client_id})


def _mapper(name: str, kind: str, config: Table) -> Table:
    return {"name": name, "protocol": "openid-connect", "protocolMapper": kind, "config": config | _IN_ACCESS_TOKENS}


def _accounts(project: Project, *, with_identity: bool) -> Table:
    users = [
        {
            "username": name,
            # Keycloak stops a user without e-mail and both names at a profile form.
            "firstName": name.title(),
            "lastName": "Demo",
            "email": f"{name}@teapot.example",
            "emailVerified": True,
            "enabled": True,
            "credentials": [{"type": "password", "value": DEMO_PASSWORD}],
            "realmRoles": list(account.roles),
            "attributes": {"teapot_role": list(account.roles[:1])} if with_identity else {},  # there a user has one
        }
        for name, account in project.accounts.items()
    ]
    return {
        "users": users,
        "attributes": {"teapot.accounts": " ".join(project.accounts)},  # see teapot_identity.realm.apply
        "userProfile": {"attributes": [{"name": "username", "validations": {"length": {"min": 1}}}]},
    }
