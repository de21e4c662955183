"""A second realm that plays a third party, through which people sign in to Teapot."""

import secrets
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class ThirdParty:
    alias: str  # Teapot's sign-in page has the link #social-ALIAS
    username: str
    password: str


@contextmanager
def third_party(system):
    """The person has an account there and none in Teapot, which makes one, without a role, at their first sign-in."""
    alias, secret = f"partner-{secrets.token_hex(4)}", secrets.token_hex(16)
    client = {"clientId": "teapot", "secret": secret, "redirectUris": [f"{system.issuer}/broker/{alias}/endpoint*"]}
    public = f"{system.site.keycloak_url}/realms/{alias}"
    endpoints = f"{public}/protocol/openid-connect"
    config = {
        "issuer": public,
        "authorizationUrl": f"{endpoints}/auth",
        "tokenUrl": f"{endpoints}/token",
        "jwksUrl": f"{endpoints}/certs",
        "useJwksUrl": "true",
        "validateSignature": "true",
        "clientId": "teapot",
        "clientSecret": secret,
        "clientAuthMethod": "client_secret_basic",
        "pkceEnabled": "true",
        "pkceMethod": "S256",
    }
    provider = {"alias": alias, "displayName": "Partner", "providerId": "oidc", "trustEmail": True, "config": config}
    with system.admin() as admin, admin.temporary_realm(realm=alias, clients=[client]) as other:
        person = other.create_user()
        admin.request("POST", "/identity-provider/instances", provider)
        try:
            yield ThirdParty(alias, person.username, person.password)
        finally:
            admin.request("DELETE", f"/identity-provider/instances/{alias}")
            for arrived in admin.get("/users", username=person.username, exact="true"):
                admin.request("DELETE", f"/users/{arrived['id']}")
