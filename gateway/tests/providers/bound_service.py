"""A service on the guard that takes only DPoP tokens. Under /nonces it also wants a nonce."""

import secrets
import threading
from contextlib import contextmanager
from types import SimpleNamespace

import jwt
import uvicorn
from fastapi import Depends, FastAPI, Request, WebSocket
from fastapi.responses import Response

from gateway.tests.support.processes import port
from teapot_guard import Guard, MemoryReplayStore, ProofChecker
from tests.support import wait_until


@contextmanager
def bound_service(issuer, audience, public_url=None, **options):
    number = port()
    service = SimpleNamespace(url=f"http://127.0.0.1:{number}", nonce="first", refusals=0, never_content=False)
    checking = {"proofs": ProofChecker(MemoryReplayStore()), "public_url": public_url or service.url}
    guard, app = Guard.for_issuer(issuer, audience=audience, require_proofs=True, **checking, **options), FastAPI()
    guard.install(app)

    def refusal(request):
        claims = jwt.decode(request.headers["dpop"], options={"verify_signature": False})
        if service.never_content:
            service.nonce = secrets.token_hex(4)
        if "/nonces" not in request.url.path or claims.get("nonce") == service.nonce:
            return None
        service.refusals += 1
        return Response(None, 401, {"WWW-Authenticate": 'DPoP error="use_dpop_nonce"', "DPoP-Nonce": service.nonce})

    @app.websocket("/{path:path}")
    async def socket(websocket: WebSocket, caller=Depends(guard.caller)):
        if response := refusal(websocket):
            return await websocket.send_denial_response(response)
        await websocket.accept()
        return await websocket.send_text(caller.subject)

    @app.api_route("/{path:path}", methods=["GET", "POST"])
    async def echo(request: Request, caller=Depends(guard.caller)):
        size = len(await request.body())
        return refusal(request) or {
            "subject": caller.subject,
            "key": caller.key_thumbprint,
            "token": caller.token,
            "size": size,
        }

    server = uvicorn.Server(uvicorn.Config(app, port=number, log_config=None, timeout_graceful_shutdown=1))
    (thread := threading.Thread(target=server.run, daemon=True)).start()
    try:
        wait_until(lambda: server.started)
        yield service
    finally:
        server.should_exit = True
        thread.join()
