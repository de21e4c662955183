"""The milk service's settings."""

from pydantic import Field

from teapot_service.settings import ServiceSettings

MAX_MILLILITRES = 1_000_000_000


class Settings(ServiceSettings):
    first_millilitres: int = Field(10_000, ge=0, le=MAX_MILLILITRES)
    """How much milk the jug of a new database holds."""
