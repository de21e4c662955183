"""What applying the realm needs to know, from `TEAPOT_*` variables."""

from pathlib import Path
from typing import Any

from pydantic import Field
from pydantic_settings import BaseSettings, SettingsConfigDict


class AdminSettings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="TEAPOT_")

    keycloak_url: str = Field(description="Keycloak's address as this process reaches it.")
    ca_file: Path | None = Field(None, description="The authority that signed Keycloak's certificate.")
    admin_client_id: str = Field("teapot-admin", description="A service account of the master realm.")
    admin_secret_file: Path = Field(description="That account's secret.")
    wait_seconds: float = Field(120, description="How long to wait for Keycloak to answer.")


class Settings(AdminSettings):
    secrets_dir: Path = Field(description="Where the clients' secrets and keys are; missing ones are made.")
    gateways: dict[str, list[str]] = Field(description="Each configuration's gateways, as browsers reach them (JSON).")
    inner_gateways: dict[str, str] = Field(description="Each configuration's gateway, as Keycloak reaches it (JSON).")
    pages: list[str] = Field([], description="The gateways whose SPA signs in by itself (JSON).")
    services: list[str] = Field([], description="Services whose OpenAPI page may sign in (JSON).")
    realm_dir: Path | None = Field(None, description="A folder of realm files, in place of the demo's.")
    with_identity: bool = Field(False, description="With `realm_dir`: add what the identity service needs.")
    additions: dict[str, Any] = Field({}, description="Merged in after the files, like one more of them (JSON).")
    allow_http: bool = Field(False, description="The realm takes plain HTTP from any address, not only private ones.")
