"""A running configuration, as its data folder describes it."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Client:
    """An OAuth client. It is public unless it has a key or a secret."""

    id: str
    redirect_uri: str
    pushed_requests: bool = False
    private_key: str | None = field(default=None, repr=False)
    secret: str | None = field(default=None, repr=False)

    @property
    def confidential(self) -> bool:
        return bool(self.private_key or self.secret)


@dataclass(frozen=True)
class Trade:
    """Where the gateway gets internal tokens."""

    url: str
    secret: str = field(repr=False)


@dataclass(frozen=True)
class Target:
    name: str
    mode: str  # what the configuration promises. The gateway is not asked: a broken one could say "none"
    gateways: tuple[str, ...]
    tea: str
    milk: str
    client: Client | None = None  # the gateway or the SPA, whichever signs users in
    trade: Trade | None = None
    has_books: bool = False
    hears_logouts: bool = True  # a client has one back-channel logout URL, so a second stack on it gets none
    relays_proofs: bool = False  # the gateway and the services take DPoP tokens beside bearer tokens
    valkey_of_tea: str | None = field(default=None, repr=False)  # a URL with its password; not for a user's own server
    introspects: bool = False  # the services ask the provider about each token
    exchanges: bool = False  # the provider exchanges tokens, and each service has an audience of its own

    @property
    def gateway(self) -> str:
        return self.gateways[0]

    @property
    def is_control(self) -> bool:
        return self.mode == "none"

    @property
    def has_cookie(self) -> bool:
        return self.mode == "client"
