"""Database servers that the user runs, in place of the embedded ones. Their URLs may hold passwords."""

import socket
from typing import Any
from urllib.parse import SplitResult, unquote, urlsplit

from pydantic import BaseModel, ConfigDict, Field

from teapot_cli.errors import TeapotError

ANSWER_SECONDS = 3
_SCHEMES = {
    "mongodb": ("mongodb", "mongodb+srv"),
    "valkey": tuple(name + kind for kind in ("", "+sentinel") for name in ("valkey", "valkeys", "redis", "rediss")),
    "postgres": ("postgresql", "postgres"),
}


class OwnServers(BaseModel):
    """The URLs of servers that you run yourself, for Teapot to use in place of its own. `postgres` is for Keycloak."""

    model_config = ConfigDict(frozen=True)

    mongodb: str | None = Field(None, repr=False)
    valkey: str | None = Field(None, repr=False)
    postgres: str | None = Field(None, repr=False)  # for Keycloak

    def require_answers(self) -> None:
        """Name a wrong URL now. A service would wait for its database until the start times out."""
        for name, reach in (("mongodb", _reach_mongodb), ("valkey", _reach_valkey), ("postgres", _reach_postgres)):
            if (url := getattr(self, name)) is None:
                continue
            if url.partition("://")[0] not in _SCHEMES[name]:
                raise TeapotError(f"--{name}-url must begin with {' or '.join(f'{s}://' for s in _SCHEMES[name])}.")
            try:
                cause = reach(url)
            except ValueError:  # Its text may quote a part of the password.
                cause = "the URL is malformed; a password's special characters must be percent-encoded"
            if cause:
                raise TeapotError(f"--{name}-url: {cause.rstrip('.')}.")


def address(url: str) -> str:
    """The scheme and the hosts, for showing."""
    scheme, _, rest = url.partition("://")
    return f"{scheme}://{rest.rpartition('@')[2].partition('/')[0].partition('?')[0]}"


def valkey_options(url: str) -> dict[str, bool]:
    """By default the client would send its password to any server that has a valid certificate, for whatever name."""
    return {"ssl_check_hostname": True} if url.startswith(("valkeys://", "rediss://")) else {}


def valkey_client(url: str, **options: Any) -> Any:
    """For a Sentinel URL, of the server that is the primary now."""
    from valkey import Sentinel, Valkey

    from teapot_runtime.sentinel import SentinelUrl, sentinel_options

    if (group := SentinelUrl.parse(url)) is None:
        return Valkey.from_url(url, **options, **valkey_options(url))
    tls = valkey_options(group.server_url)
    client: Any = Valkey.from_url(group.server_url, **options, **tls)
    server = client.connection_pool.connection_kwargs
    asked: Any = Sentinel(group.sentinels, sentinel_kwargs=sentinel_options(group, server, tls=bool(tls)))  # type: ignore[no-untyped-call]
    try:
        server["host"], server["port"] = asked.discover_master(group.name)
    finally:
        for sentinel in asked.sentinels:
            sentinel.close()
    return client


def keycloak_variables(postgres_url: str) -> dict[str, str]:
    """Keycloak may log its database's URL, so the password goes apart."""
    url = urlsplit(postgres_url)
    bare = SplitResult("postgresql", url.netloc.rpartition("@")[2], url.path, url.query, "")
    return {
        "KC_DB_URL": f"jdbc:{bare.geturl()}",
        "KC_DB_USERNAME": unquote(url.username or ""),
        "KCRAW_DB_PASSWORD": unquote(url.password or ""),  # as KC_DB_PASSWORD, a `$` would be read as an expression
    }


def _reach_mongodb(url: str) -> str | None:
    from pymongo import MongoClient, errors

    try:
        with MongoClient[dict[str, object]](url, timeoutMS=ANSWER_SECONDS * 1000) as client:
            client.list_database_names()
    except errors.ConfigurationError:
        raise ValueError from None
    except errors.OperationFailure:
        return f"{address(url)} refuses this user or password"
    except errors.PyMongoError:
        return f"{address(url)} does not answer"
    return None


def _reach_valkey(url: str) -> str | None:
    from valkey import exceptions

    try:
        with valkey_client(url, socket_timeout=ANSWER_SECONDS) as client:
            client.ping()
    except (exceptions.AuthenticationError, exceptions.ResponseError):
        return f"{address(url)} refuses this user, password or database"
    except exceptions.ValkeyError:
        return f"{address(url)} does not answer"
    except TypeError:  # an option in the query that the client does not know
        raise ValueError from None
    return None


def _reach_postgres(url: str) -> str | None:
    """Only the connection. Keycloak stops at once on a wrong password, and `up` then shows its log."""
    parts = urlsplit(url)
    port = parts.port or 5432
    if not (parts.hostname and parts.username and parts.path.strip("/")):
        return "the form is postgresql://USER:PASSWORD@HOST:PORT/DATABASE"
    try:
        socket.create_connection((parts.hostname, port), ANSWER_SECONDS).close()
    except OSError:
        return f"{address(url)} does not answer"
    return None
