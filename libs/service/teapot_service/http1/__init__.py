"""HTTP/1.1 between a caller's socket and an ASGI application. httptools (llhttp) parses; uvicorn listens.

uvicorn's own protocol has no limit on a head's size or time, or on requests sent ahead. It also costs more CPU
time: docs/gateway.md has the figures.
"""
