"""A service that reports what reached it, and answers in every way that HTTP allows."""

import asyncio
import gzip
import hashlib
from collections import Counter

from fastapi import FastAPI, Request, Response, WebSocket
from fastapi.responses import FileResponse, HTMLResponse, RedirectResponse, StreamingResponse

BLOCK = bytes(range(256)) * 256
COMPRESSED = gzip.compress(b"tea " * 1000, mtime=0)

app = FastAPI()
counts = Counter()
gates = {}
written = []


def seen(scope):
    return {
        "target": (scope["raw_path"] + (b"?" + scope["query_string"] if scope["query_string"] else b"")).decode(),
        "headers": [[name.decode("latin-1"), value.decode("latin-1")] for name, value in scope["headers"]],
        "port": scope["server"][1],
    }


@app.get("/counts/{name}")
async def count(name: str):
    return counts[name]


@app.get("/wait/{name}")
async def wait(name: str):
    counts[name] += 1
    await gates.setdefault(name, asyncio.Event()).wait()
    return "released"


@app.get("/release/{name}")
async def release(name: str):
    gates.setdefault(name, asyncio.Event()).set()


@app.get("/events/{name}")
async def events(name: str):
    async def stream():
        try:
            yield b"data: first\n\n"
            await gates.setdefault(name, asyncio.Event()).wait()
            yield b"data: second\n\n"
        finally:
            counts[name] += 1

    return StreamingResponse(stream(), media_type="text/event-stream")


@app.get("/download/{blocks}")
async def download(blocks: int):
    async def stream():
        for _ in range(blocks):
            counts[f"blocks-of-{blocks}"] += 1
            yield BLOCK

    return StreamingResponse(stream())


@app.put("/upload")
async def upload(request: Request, after: str = ""):
    if after:
        await gates.setdefault(after, asyncio.Event()).wait()
    size, digest = 0, hashlib.sha1()
    async for chunk in request.stream():
        size += len(chunk)
        digest.update(chunk)
    return {"size": size, "sha1": digest.hexdigest()}


@app.get("/page")
async def page():
    return HTMLResponse("<!doctype html><title>A page</title><body>")


@app.post("/write")
async def write(request: Request):
    written.append(dict(request.headers))
    return Response(media_type="text/plain")


@app.get("/written")
async def what_was_written():
    return written


@app.put("/early")
async def early():
    return Response("no, thanks", 409)


@app.api_route("/file", methods=["GET", "HEAD"])
async def file():
    return FileResponse(__file__)


@app.get("/status/{status}")
async def status(status: int):
    return Response(status_code=status, headers={"etag": '"1"'})


@app.api_route("/challenge", methods=["GET", "POST"])
async def challenge(say: str):
    return Response(status_code=401, headers={"www-authenticate": say})


@app.get("/compressed")
async def compressed():
    return Response(COMPRESSED, headers={"content-encoding": "gzip"})


@app.get("/redirect")
async def redirect():
    return RedirectResponse("/elsewhere?a=1", 307)


@app.get("/moved")
@app.get("/base/moved")
async def moved(to: str):
    return Response(status_code=302, headers={"location": to})


@app.post("/headers")
async def headers(request: Request):
    response = Response()
    response.raw_headers += [(name.encode(), value.encode("latin-1")) for name, value in await request.json()]
    return response


@app.websocket("/socket")
@app.websocket("/base/socket")
async def socket(websocket: WebSocket):
    await websocket.accept(subprotocol=next(reversed(websocket.scope["subprotocols"]), None))
    await websocket.send_json(seen(websocket.scope))
    while (message := await websocket.receive())["type"] == "websocket.receive":
        if message.get("text") == "close":
            await websocket.close(4001, "as asked")
            return
        if (message.get("text") or "").startswith("send "):
            message = {"bytes": bytes(int(message["text"][5:]))}
        await websocket.send({**message, "type": "websocket.send"})
    counts[f"closed-{message['code']}"] += 1


@app.api_route("/{path:path}", methods=["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"])
async def echo(request: Request):
    return seen(request.scope) | {"method": request.method, "body": (await request.body()).decode("latin-1")}
