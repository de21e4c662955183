"""A service without a guard. The file odd.json says what it answers at which path; elsewhere it succeeds."""

import json
import os
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        answers = json.loads(file.read_text()) if (file := Path("odd.json")).exists() else {}
        answer = answers.get(self.path, {"status": 201 if self.command == "POST" else 200})
        self.send_response(answer.get("with a token" if "Authorization" in self.headers else "", answer["status"]))
        for name, value in answer.get("headers", {}).items():
            self.send_header(name, value)
        self.end_headers()
        with suppress(OSError):
            self.wfile.write(json.dumps(answer.get("body")).encode())
            while answer.get("endless"):
                self.wfile.write(b" " * 65536)

    do_POST = do_HEAD = do_GET


ThreadingHTTPServer.request_queue_size = 128
ThreadingHTTPServer(("127.0.0.1", int(os.environ["PORT"])), Handler).serve_forever()
