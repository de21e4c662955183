"""Gateways in mode `client`, registered at the real Keycloak under a client of their own."""

import secrets
from contextlib import contextmanager

from gateway.tests.support.processes import Gateway, port, secret_file
from gateway.tests.support.relay import Relay
from teapot_loadtest.signin import Browser, sign_in_at_gateway

PAGE = {"Accept": "text/html", "Sec-Fetch-Mode": "navigate"}


class ClientSite:
    def __init__(self, admin, client_id, relay, gateways, issuer):
        self.admin, self.client_id, self.relay, self.gateways, self.issuer = admin, client_id, relay, gateways, issuer
        self.first, self.second = gateways[0], gateways[-1]
        self.url = self.first.settings["public_url"]
        self.cookie_name = f"teapot_{self.first.settings['name']}"

    def sign_in(self, username="user"):
        """The login's cookie and the CSRF header."""
        headers = sign_in_at_gateway(self.url, username)
        login = next(pair for pair in headers["Cookie"].split("; ") if pair.startswith(f"{self.cookie_name}="))
        return headers | {"Cookie": login}

    def start(self, browser: Browser, username="user", **query):
        """Sign in as far as the callback's address."""
        return browser.authorize(browser.build_request("GET", f"{self.url}/auth/login", params=query).url, username)

    def set_attributes(self, attributes):
        client = self.admin.find_client(self.client_id)
        client["attributes"] |= attributes
        self.admin.request("PUT", f"/clients/{client['id']}", client)

    @contextmanager
    def tokens_living(self, seconds):
        """Tokens issued inside the block are short-lived; those of a later refresh are not."""
        self.set_attributes({"access.token.lifespan": str(seconds)})
        try:
            yield
        finally:
            self.set_attributes({"access.token.lifespan": "300"})


def client_site(stack, system, admin, folder, valkey, routes, *, replicas=1, login=None, public_url=None, **settings):
    """Like the demo's client, with PAR and private_key_jwt. The ExitStack `stack` takes it down."""
    ports = [port() for _ in range(replicas)]
    url = public_url or f"http://localhost:{ports[0]}"
    attributes = {
        "post.logout.redirect.uris": f"{url}/goodbye",
        "backchannel.logout.url": f"http://127.0.0.1:{ports[0]}/auth/backchannel-logout",
    }
    client_id = stack.enter_context(
        admin.temporary_client("teapot-gateway", redirectUris=[f"{url}/auth/callback"], attributes=attributes)
    )
    relay = stack.enter_context(Relay(system.site.inner_issuer))
    key = str(system.folder.secret("teapot-gateway.pem"))
    settings = {
        "mode": "client",
        "name": secrets.token_hex(4),
        "public_url": url,
        "log_level": "debug",
        "valkey": {"url": valkey.url},
        "provider": {"issuer": system.issuer, "inner_url": relay.inner_issuer, "audience": "teapot-api"},
        "client": {"id": client_id, "private_key_file": key, "pushed_requests": True},
        "login": {"key_file": secret_file(folder, f"{client_id}.key")} | (login or {}),
        "routes": routes,
    } | settings
    gateways = [Gateway(folder, settings, number) for number in ports]
    for gateway in gateways:
        stack.enter_context(gateway)
    return ClientSite(admin, client_id, relay, gateways, system.issuer)
