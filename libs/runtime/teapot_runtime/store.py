"""The connection to Valkey, or to Redis."""

from pathlib import Path
from typing import Any

from valkey.asyncio import BlockingConnectionPool, Valkey
from valkey.asyncio.client import Pipeline
from valkey.asyncio.connection import AbstractConnection, SSLConnection
from valkey.asyncio.retry import Retry
from valkey.backoff import NoBackoff
from valkey.exceptions import ConnectionError as ValkeyConnectionError
from valkey.exceptions import ReadOnlyError, ResponseError, ValkeyError

from teapot_runtime._calls import store_call
from teapot_runtime.files import read_secret
from teapot_runtime.sentinel import Primary, SentinelUrl

TIMEOUT_SECONDS = 2.0
MAX_CONNECTIONS = 64

ERRORS = (ValkeyError, OSError)
"""What a command raises when Valkey is unavailable, frozen or still loading, or refuses the command."""


class NotPrimary(ValkeyConnectionError):
    """The server is a replica. As a connection error it has the command repeated on a new connection."""


class _Pool(BlockingConnectionPool):
    """After a failover the address leads to the new primary, but open connections still lead to the old one.

    So when one of them meets a replica, all are opened anew: the others would go on reading stale data.
    """

    _failovers = 0

    def make_connection(self) -> AbstractConnection:
        connection: Any = super().make_connection()  # type: ignore[no-untyped-call]
        connection.failovers = self._failovers
        read = connection.read_response

        async def read_from_primary(*arguments: Any, **options: Any) -> Any:
            try:
                return await read(*arguments, **options)
            except ResponseError as error:
                if not isinstance(error, ReadOnlyError) and not str(error).startswith("MASTERDOWN"):
                    raise
                self._failovers += 1
                await connection.disconnect(nowait=True)
                raise NotPrimary("The server is a read-only replica.") from None

        connection.read_response = read_from_primary
        return connection  # type: ignore[no-any-return]

    async def ensure_connection(self, connection: Any) -> None:
        if connection.failovers != self._failovers:
            connection.failovers = self._failovers
            await connection.disconnect(nowait=True)
        await super().ensure_connection(connection)


class _SentinelPool(_Pool):
    primary: Primary

    def make_connection(self) -> AbstractConnection:
        connection: Any = super().make_connection()
        open_socket = connection._connect

        async def open_to_primary() -> None:
            if (address := await self.primary.find()) is None:
                raise ValkeyConnectionError("No sentinel names a primary.")
            connection.host, connection.port = address
            await open_socket()

        connection._connect = open_to_primary
        return connection  # type: ignore[no-any-return]

    async def ensure_connection(self, connection: Any) -> None:
        self.primary.keep_fresh()
        if (connection.host, connection.port) != self.primary.address:
            await connection.disconnect(nowait=True)
        await super().ensure_connection(connection)

    async def disconnect(self, inuse_connections: bool = True) -> None:
        await super().disconnect(inuse_connections)
        await self.primary.aclose()


class _CountedPipeline(Pipeline):
    async def execute(self, raise_on_error: bool = True) -> Any:
        executing = super().execute(raise_on_error)
        return await (store_call(executing) if self.command_stack else executing)


class _Counted(Valkey):
    async def execute_command(self, *arguments: Any, **options: Any) -> Any:
        executing = super().execute_command(*arguments, **options)  # type: ignore[no-untyped-call]
        return await store_call(executing, timed=arguments[0] != "XREAD")  # That one waits for news.

    def pipeline(self, transaction: bool = True, shard_hint: str | None = None) -> Pipeline:
        return _CountedPipeline(self.connection_pool, self.response_callbacks, transaction, shard_hint)


def connect(url: str, password_file: str | Path | None = None, ca_file: str | Path | None = None) -> Valkey:
    """A client that connects on first use and answers in bytes. A blocking read must end within `TIMEOUT_SECONDS`.

    A command that meets a closed connection or a replica is sent once more on a new connection, so a restart or a
    failover goes unnoticed. One that times out is not. With TLS, the certificate must be for the URL's host, from
    `ca_file` or one of the system's roots. Raises `ValueError` or `OSError` for a URL that cannot be used.
    """
    sentinels = SentinelUrl.parse(url)
    pool = (_SentinelPool if sentinels else _Pool).from_url(
        sentinels.server_url if sentinels else url,
        password=read_secret(password_file) if password_file else None,
        max_connections=MAX_CONNECTIONS,
        timeout=TIMEOUT_SECONDS,
        socket_timeout=TIMEOUT_SECONDS,
        socket_connect_timeout=TIMEOUT_SECONDS,
        retry=Retry(NoBackoff(), 1, supported_errors=(ValkeyConnectionError,)),
        retry_on_error=[ValkeyConnectionError],
    )
    options = pool.connection_kwargs
    options.update(protocol=2, decode_responses=False)  # whatever a URL that other programs share may say
    if pool.connection_class is SSLConnection:
        # The library's default takes any name, and so hands the password to whoever has some certificate.
        options.setdefault("ssl_check_hostname", options.get("ssl_cert_reqs") != "none")
        options.setdefault("ssl_ca_certs", str(ca_file) if ca_file else None)
    try:
        trial = pool.make_connection()
    except (TypeError, ValkeyError) as error:
        raise ValueError(f"the URL has an option that cannot be used: {str(error).rpartition('() ')[2]}") from None
    if isinstance(trial, SSLConnection):
        trial.ssl_context.get()  # reads the files now
    if sentinels and isinstance(pool, _SentinelPool):
        pool.primary = Primary(sentinels, options, tls=isinstance(trial, SSLConnection))
    return _Counted.from_pool(pool)


def write_probe(namespace: str) -> str:
    """A key that never exists. Deleting it changes nothing, and shows a reader that its server has become a replica."""
    return f"teapot:{namespace}:primary:v1"
