"""The places in a configuration that take a token. Each is tried alone, so that none can hide behind another."""

from dataclasses import dataclass, field, replace

import httpx

from teapot_loadtest.defences.forgery import ProofKey
from teapot_loadtest.defences.lab import Headers, Lab, bearer
from teapot_loadtest.defences.oauth import SetupError, expect
from teapot_loadtest.defences.target import Client, Target

_EXCHANGE = {
    "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
    "subject_token_type": "urn:ietf:params:oauth:token-type:access_token",
}


@dataclass(frozen=True)
class Door:
    where: str
    url: str
    token: str = field(repr=False)  # one that opens it
    key_set_url: str
    http: httpx.Client
    key: ProofKey | None = None  # set where tokens must come with a proof
    public_url: str | None = None  # what a proof names, if that is not `url`

    @property
    def proved_url(self) -> str:
        return self.public_url or self.url

    def headers(self, token: str, method: str = "GET") -> Headers:
        if self.key:
            return {"Authorization": f"DPoP {token}", "DPoP": self.key.proof(method, self.proved_url, token)}
        return bearer(token)

    def show(self, token: str) -> httpx.Response:
        return self.send(self.headers(token))

    def send(self, headers: Headers | list[tuple[str, str]], query: dict[str, str] | None = None) -> httpx.Response:
        return self.http.get(self.url, params=query, headers=headers)


@dataclass(frozen=True, kw_only=True)
class OneDoor(Target):
    """For the cases of bad tokens, outside the kitchen: the caller has found the place to try them."""

    door: Door


def inside_token(lab: Lab, target: Target, audience: str, kind: str = "drinker") -> str:
    return exchanged(lab, target, audience, lab.access_token(kind, bound=True))


def exchanged(lab: Lab, target: Target, audience: str, bound_token: str) -> str:
    """An internal token, got with the gateway's own secret: no caller ever sees one."""
    if not target.trade:
        raise SetupError("this configuration has no internal tokens")
    form = _EXCHANGE | {"subject_token": bound_token, "audience": audience, "key_thumbprint": lab.key.thumbprint}
    reply = lab.http.post(f"{target.trade.url}/token", data=form, auth=("gateway", target.trade.secret))
    return str(expect(reply).json()["access_token"])


def audience_of(service: str) -> str:
    return f"teapot-{service}"


def ask_for_exchange(lab: Lab, client: Client, token: str, audience: str) -> httpx.Response:
    return lab.provider.post("token", client, _EXCHANGE | {"subject_token": token, "audience": audience})


def _exchanged_at_provider(lab: Lab, client: Client, service: str, kind: str) -> str:
    """Got with the gateway's own key: no caller ever sees such a token."""

    def make() -> str:
        own = lab.provider.tokens(client, lab.visitor(kind))["access_token"]
        return str(expect(ask_for_exchange(lab, client, own, audience_of(service))).json()["access_token"])

    return lab.recent((client.id, service, kind), make)


def token_for(lab: Lab, target: Target, service: str, kind: str = "drinker") -> str:
    """The kind of token that reaches this service from the gateway."""
    if target.exchanges and target.client:
        return _exchanged_at_provider(lab, target.client, service, kind)
    return inside_token(lab, target, service, kind) if target.trade else lab.access_token(kind)


def gateway_door(lab: Lab, target: Target) -> Door:
    # The gateway answers /helloauth itself, so no service's check stands behind its own.
    token, key = lab.access_token("drinker", bound=bool(target.trade)), lab.key if target.trade else None
    return Door("gateway", f"{target.gateway}/helloauth", token, lab.provider.endpoint("certs"), lab.http, key)


def service_doors(lab: Lab, target: Target) -> list[Door]:
    keys = f"{target.trade.url}/jwks" if target.trade else lab.provider.endpoint("certs")
    urls = {"tea": f"{target.tea}/hellotea/check", "milk": f"{target.milk}/api/milk"}
    return [Door(name, url, token_for(lab, target, name), keys, lab.http) for name, url in urls.items()]


def proof_doors(lab: Lab, target: Target) -> list[Door]:
    """Those that take a bound token. A service is shown the proof that the gateway would pass on."""
    if not target.relays_proofs:
        return [gateway_door(lab, target)] if target.trade else []
    token = lab.access_token("drinker", bound=True)
    return [
        replace(door, token=token, key=lab.key, public_url=target.gateway + httpx.URL(door.url).path)
        for door in doors(lab, target)
    ]


def doors(lab: Lab, target: Target) -> list[Door]:
    if isinstance(target, OneDoor):
        return [target.door]
    takes_only_cookies = target.has_cookie and not target.trade
    return ([] if takes_only_cookies else [gateway_door(lab, target)]) + service_doors(lab, target)
