"""What the OpenAPI document says about signing in and about errors."""

from http import HTTPStatus
from typing import Any

from fastapi import FastAPI

from teapot_runtime.problems import MEDIA_TYPE
from teapot_service.settings import ServiceSettings

SECURITY: dict[str, Any] = {"security": [{"AccessToken": []}]}

_FIELD_ERRORS = {
    "type": "array",
    "description": "The fields that are at fault, each with a sentence for a person.",
    "items": {
        "type": "object",
        "required": ["field", "detail"],
        "properties": {"field": {"type": "string"}, "detail": {"type": "string"}},
    },
}
_PROBLEM = {
    "type": "object",
    "description": "RFC 9457",
    "required": ["status", "code", "detail"],
    "properties": {name: {"type": "string"} for name in ("type", "title", "code", "detail")}
    | {"status": {"type": "integer"}, "errors": _FIELD_ERRORS},
}


def errors(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """For a route's `responses`: the problems that it adds to the usual ones."""
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    return {status: {"description": HTTPStatus(status).phrase, "content": content} for status in sorted(statuses)}


def problem_responses(statuses: tuple[int, ...], *, signs_in: bool) -> dict[int | str, dict[str, Any]]:
    return errors(400, 404, 413, 422, 503, *statuses, *((401, 403) if signs_in else ()))


def describe(app: FastAPI, settings: ServiceSettings) -> None:
    """Add the parts that routes refer to. With a public client the page at /docs signs in; else it takes a token."""
    scheme = {"type": "http", "scheme": "bearer"}
    if settings.provider and settings.provider.docs_client_id:
        discovery = f"{settings.provider.issuer.rstrip('/')}/.well-known/openid-configuration"
        scheme = {"type": "openIdConnect", "openIdConnectUrl": discovery}
        app.swagger_ui_init_oauth = {
            "clientId": settings.provider.docs_client_id,
            "scopes": "openid",
            "usePkceWithAuthorizationCodeGrant": True,
        }
    generate = app.openapi

    def document() -> dict[str, Any]:
        schema = generate()
        components = schema.setdefault("components", {})
        components.setdefault("schemas", {})["Problem"] = _PROBLEM
        if settings.access != "none":
            components["securitySchemes"] = {"AccessToken": scheme}
        return schema

    app.openapi = document  # type: ignore[method-assign]
