"""The tea service's settings."""

from typing import Self

from pydantic import Field, model_validator

from teapot_service.settings import HttpUrl, Section, ServiceSettings


class MilkSettings(Section):
    urls: list[HttpUrl] = Field(default_factory=list)
    """The addresses of milk instances, beside those in the registry. Tea needs this or `TEAPOT_VALKEY__URL`."""
    timeout_seconds: float = Field(4, gt=0, le=60)
    """How long one pouring may take, all attempts together."""


class Settings(ServiceSettings):
    milk: MilkSettings = MilkSettings()
    """How tea calls milk."""

    @model_validator(mode="after")
    def _can_find_milk(self) -> Self:
        if not self.milk.urls and self.valkey is None:
            raise ValueError("TEAPOT_MILK__URLS or TEAPOT_VALKEY__URL is required, to find the milk service")
        return self
