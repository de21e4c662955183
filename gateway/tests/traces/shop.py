"""A service that knows nothing of Teapot or of tracing. `opentelemetry-instrument` runs it."""

import os
from urllib.request import ProxyHandler, build_opener

from flask import Flask

app = Flask(__name__)


@app.get("/orders")
def orders():
    with build_opener(ProxyHandler({})).open(f"{os.environ['STOCK_URL']}/stock") as reply:
        return reply.read()


@app.get("/stock")
def stock():
    return "in stock"
