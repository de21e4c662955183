"""The addresses and files that all configurations of one data folder share."""

from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from teapot_cli._project import DEMO_REALM, KITCHEN, Project, read_project
from teapot_cli.launcher.certificates import Certificates
from teapot_cli.launcher.folder import DataFolder, State
from teapot_cli.launcher.ports import inner_port
from teapot_runtime import valkey_users

REALM = DEMO_REALM


@dataclass(frozen=True)
class Deployment:
    folder: DataFolder
    state: State

    @property
    def project(self) -> Project:
        return Project.model_validate(self.state.project) if self.state.project else read_project(KITCHEN)

    @property
    def realm(self) -> str:
        return str(self.state.project["name"]) if self.state.project else REALM

    def port(self, name: str) -> int:
        return inner_port(self.state, name)

    def public_url(self, port: int) -> str:
        return f"{self.scheme}://localhost:{port}"

    def inner_url(self, port: int) -> str:
        return f"{self.scheme}://127.0.0.1:{port}"

    @property
    def scheme(self) -> str:
        return "https" if self.state.tls else "http"

    @property
    def tls(self) -> Certificates | None:
        return Certificates.at(self.folder.path / "tls") if self.state.tls else None

    @property
    def keycloak_url(self) -> str:
        return self.public_url(self.state.port)

    @property
    def inner_keycloak_url(self) -> str:
        return self.inner_url(self.state.port)

    @property
    def management_url(self) -> str:
        """Keycloak's `/health` and `/metrics`."""
        return self.inner_url(self.port("keycloak-management"))

    @property
    def issuer(self) -> str:
        return f"{self.keycloak_url}/realms/{self.realm}"

    @property
    def inner_issuer(self) -> str:
        return f"{self.inner_keycloak_url}/realms/{self.realm}"

    @property
    def valkey_url(self) -> str:
        if self.state.own.valkey:
            return self.state.own.valkey
        if tls := self._stores_tls:
            return f"valkeys://127.0.0.1:{self.port('valkey')}?ssl_ca_certs={quote(str(tls.ca_file))}"
        return f"valkey://127.0.0.1:{self.port('valkey')}"

    @property
    def valkey_password_file(self) -> Path | None:
        """None for the user's own server, whose password is in its URL."""
        return None if self.state.own.valkey else self.folder.secret("valkey")

    def valkey_settings(self, service: str) -> dict[str, str | Path | None]:
        """With that service's own user in the embedded server. `servers.grant_valkey` makes the user."""
        if self.state.own.valkey:
            return {"url": self.valkey_url, "password_file": None}
        password = self.folder.secret(valkey_users.password_name(service))
        return {"url": self.valkey_url.replace("://", f"://{service}@"), "password_file": password}

    @property
    def mongodb_url(self) -> str:
        """It reaches every database, so it holds root's password: keep it out of logs."""
        if not self.has_mongodb_users:
            return self.bare_mongodb_url
        return self.bare_mongodb_url.replace("://", f"://root:{quote(self.mongodb_password_file('root').read_text())}@")

    @property
    def bare_mongodb_url(self) -> str:
        """The embedded server's names no user."""
        if self.state.own.mongodb:
            return self.state.own.mongodb
        tls = f"&tls=true&tlsCAFile={quote(str(files.ca_file))}" if (files := self._stores_tls) else ""
        # SecantusDB hangs up after five idle minutes, and the driver would fail the next request on that connection.
        return f"mongodb://127.0.0.1:{self.port('mongodb')}/?directConnection=true&maxIdleTimeMS=120000{tls}"

    @property
    def has_mongodb_users(self) -> bool:
        return self.state.guarded_stores and not self.state.own.mongodb

    def mongodb_password_file(self, user: str) -> Path:
        return self.folder.secret(f"mongodb-{user}")

    @property
    def _stores_tls(self) -> Certificates | None:
        return self.tls if self.state.guarded_stores else None
