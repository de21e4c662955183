"""The few pages that the gateway writes itself: a sentence and a way on."""

from base64 import b64encode
from hashlib import sha256
from html import escape

from starlette.responses import HTMLResponse, Response

from teapot_runtime.problems import MEDIA_TYPE, Problem

_STYLE = (
    ":root{color-scheme:light dark}body{font:1rem/1.5 system-ui,sans-serif;max-width:34rem;margin:18vh auto;"
    "padding:0 1.25rem}h1{font-size:1.5rem}a{margin-right:1.5rem}button{font:inherit;padding:.4rem 1rem}"
)
_STYLE_HASH = b64encode(sha256(_STYLE.encode()).digest()).decode()
_HEADERS = {
    "Content-Security-Policy": f"default-src 'none'; style-src 'sha256-{_STYLE_HASH}'; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",  # A callback's address holds a code.
}


def page(
    title: str, text: str, links: dict[str, str], problem: Problem | None = None, button: tuple[str, str] | None = None
) -> Response:
    """`button` is a label, and the address that it posts to."""
    headers, form = _HEADERS | (problem.headers if problem else {}), ""
    if button:
        form = f'<form method="post" action="{escape(button[1])}"><button>{escape(button[0])}</button></form>'
        headers["Referrer-Policy"] = "same-origin"  # With none, the form would send `Origin: null`.
    anchors = "".join(f'<a href="{escape(address)}">{escape(label)}</a>' for label, address in links.items())
    code = f"<p><small>Error code: <code>{escape(problem.code)}</code></small></p>" if problem else ""
    html = (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style>"
        f"<main><h1>{escape(title)}</h1><p>{escape(text)}</p>{form}<p>{anchors}</p>{code}</main></html>"
    )
    return HTMLResponse(html, problem.status if problem else 200, headers)


def framed(problem: Problem | None = None) -> Response:
    """For the provider's hidden frame. It has nothing to click on and names nobody, so any site may frame it."""
    text = escape(f"{problem.detail} ({problem.code})") if problem else "Signed out."
    headers = _HEADERS | {"Content-Security-Policy": "default-src 'none'", "Cache-Control": "no-cache, no-store"}
    html = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>Logout</title><p>{text}</p></html>'
    return HTMLResponse(html, problem.status if problem else 200, headers | (problem.headers if problem else {}))


def as_response(problem: Problem) -> Response:
    return Response(problem.body(), problem.status, problem.headers, MEDIA_TYPE)
