"""What the gateway adds to every reply, its own or an upstream's: the request id, CORS, and the hop report."""

import json
from email.utils import formatdate
from functools import lru_cache
from time import time

from starlette.responses import Response
from starlette.types import Message, Send

from teapot_gateway import _hops
from teapot_gateway.call import Call
from teapot_gateway.headers import Headers
from teapot_gateway.settings import Settings
from teapot_runtime.problems import Problem

_EXPOSED = b"link, location, retry-after, server-timing, www-authenticate, x-request-id, etag, content-range"


def date_header() -> tuple[bytes, bytes]:
    """For the gateway's own replies. An upstream's keeps the date that it came with."""
    return b"date", _date(int(time()))


@lru_cache(maxsize=1)
def _date(second: int) -> bytes:
    return formatdate(second, usegmt=True).encode()


class Replies:
    def __init__(self, settings: Settings) -> None:
        self._allowed_origins = frozenset(origin.encode() for origin in settings.allowed_origins)
        self._report_hops = settings.report_hops

    def start(self, call: Call, status: int, headers: Headers) -> Message:
        """The ASGI message that begins a reply. It adds to `headers`."""
        call.status = status
        headers.append((b"x-request-id", call.request_id))
        if self._allowed_origins:
            headers.append((b"vary", b"origin"))
            if (origin := call.header(b"origin")) in self._allowed_origins:
                headers += [
                    (b"access-control-allow-origin", origin),
                    (b"access-control-allow-credentials", b"true"),
                    (b"access-control-expose-headers", _EXPOSED),  # Browsers add it to the upstream's own.
                ]
        if self._report_hops:
            headers.insert(0, (b"server-timing", _hops.report(call)))
        return {"type": "http.response.start", "status": status, "headers": headers}

    async def send(self, call: Call, send: Send, status: int, headers: Headers, body: bytes = b"") -> None:
        headers.append(date_header())
        if status != 204:
            headers.append((b"content-length", b"%d" % len(body)))
        messages = [self.start(call, status, headers), {"type": "http.response.body", "body": body}]
        # A refused WebSocket handshake is an HTTP reply under another name.
        prefix = "websocket." if call.scope["type"] == "websocket" else ""
        for message in messages:
            await send({**message, "type": prefix + message["type"]})

    async def send_json(self, call: Call, send: Send, document: object) -> None:
        headers = [(b"content-type", b"application/json"), (b"cache-control", b"no-store")]
        await self.send(call, send, 200, headers, json.dumps(document).encode())

    async def send_problem(self, call: Call, send: Send, problem: Problem) -> None:
        headers = [(b"content-type", b"application/problem+json"), (b"cache-control", b"no-store")]
        headers += [(name.lower().encode(), value.encode()) for name, value in problem.headers.items()]
        await self.send(call, send, problem.status, headers, problem.body())

    async def send_page(self, call: Call, send: Send, page: Response) -> None:
        headers = [header for header in page.raw_headers if header[0] != b"content-length"]
        headers += [(b"cache-control", b"no-store"), (b"x-content-type-options", b"nosniff")]
        await self.send(call, send, page.status_code, headers, bytes(page.body))

    async def send_redirect(self, call: Call, send: Send, location: str) -> None:
        await self.send(call, send, 302, [(b"location", location.encode()), (b"cache-control", b"no-store")])

    async def send_preflight(self, call: Call, send: Send) -> None:
        """Answered before authentication, since a browser sends no credential with it, and never by an upstream."""
        if call.header(b"origin") not in self._allowed_origins:
            raise Problem(403, "origin_not_allowed", "This origin is not in the gateway's allowed_origins.")
        headers = [
            (b"access-control-allow-methods", call.header(b"access-control-request-method")),
            (b"access-control-allow-headers", call.header(b"access-control-request-headers")),
            (b"access-control-max-age", b"600"),
        ]
        await self.send(call, send, 204, headers)
