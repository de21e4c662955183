"""The settings file as a JSON Schema, for editors. The models own each setting's type, default and meaning."""

import json

from teapot_gateway.settings import Settings


def schema_text() -> str:
    return json.dumps(Settings.model_json_schema(), indent=2)
