"""The tea service's settings."""

from typing import Self

from pydantic import Field, model_validator

from teapot_service.settings import HttpUrl, Section, ServiceSettings


class MilkSettings(Section):
    urls: list[HttpUrl] = Field(default_factory=list)
    timeout_seconds: float = Field(4, gt=0, le=60)


class Settings(ServiceSettings):
    milk: MilkSettings = MilkSettings()

    @model_validator(mode="after")
    def _can_find_milk(self) -> Self:
        if not self.milk.urls and self.valkey is None:
            raise ValueError("TEAPOT_MILK__URLS or TEAPOT_VALKEY__URL is required, to find the milk service")
        return self
