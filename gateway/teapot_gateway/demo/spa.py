"""Serves the demo's single-page app, which the build puts into the folder `page` beside this file."""

from pathlib import Path
from urllib.parse import urlsplit

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.staticfiles import StaticFiles
from starlette.types import Scope

from teapot_gateway.call import call_of
from teapot_gateway.settings import Settings
from teapot_runtime import problems

FOLDER = Path(__file__).with_name("page")


class Page(StaticFiles):
    def __init__(self, settings: Settings) -> None:
        super().__init__(directory=FOLDER, check_dir=False)
        provider = ""
        if settings.mode == "resource-server" and settings.provider:  # Only then does the page talk to it.
            provider = " {0.scheme}://{0.netloc}".format(urlsplit(settings.provider.issuer))
        self._policy = (
            f"default-src 'self'; connect-src 'self'{provider}; frame-src 'self'{provider}; "
            "form-action 'self'; base-uri 'none'; object-src 'none'; frame-ancestors "
        )

    async def check_config(self) -> None:
        if not FOLDER.is_dir():
            raise problems.Problem(404, "page_not_built", "The SPA is not built. Install Teapot again to build it.")

    async def get_response(self, path: str, scope: Scope) -> Response:
        if scope["method"] not in ("GET", "HEAD"):
            raise problems.not_found()
        try:
            response = await super().get_response(path, scope)
        except HTTPException:
            # The page routes its own addresses. What a script asks for and is not there stays a 404.
            is_page = scope["path"] in ("/", "/goodbye") or call_of(Request(scope)).is_navigation
            if not is_page or path.startswith(("assets/", "auth/", "api/")):
                raise problems.not_found() from None
            response = await super().get_response("index.html", scope)
        # Silent renewal loads this one file in a frame of the page itself.
        response.headers["Content-Security-Policy"] = self._policy + ("'self'" if path == "silent.html" else "'none'")
        response.headers["Referrer-Policy"] = "same-origin"
        response.headers["Cache-Control"] = "max-age=31536000, immutable" if path.startswith("assets/") else "no-cache"
        return response
