"""Logs as JSON lines on standard error."""

import json
import logging
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from datetime import UTC, datetime
from functools import lru_cache
from json.encoder import encode_basestring_ascii
from time import time_ns
from typing import Any

from teapot_runtime.log_writer import LogWriter

quoted: Callable[[str], str] = encode_basestring_ascii
"""Text as a JSON string."""

request_ids: ContextVar[tuple[str, str] | None] = ContextVar("request_ids", default=None)
"""The request id and the trace id of the request being served; every line logged meanwhile carries them."""

RESERVE = "_reserve"
"""A key of `extra=`: how many places beyond the usual queue this line may use while the log's reader is blocked."""

_STANDARD_FIELDS = frozenset(vars(logging.makeLogRecord({}))) | {"message", "asctime", "color_message", RESERVE}
# These log whole URLs or commands, which can hold codes and tokens.
_TALKATIVE = ("httpx", "httpx2", "httpcore", "httpcore2", "authlib", "pymongo", "pyreqwest", "websockets")


class JSONFormatter(logging.Formatter):
    """One object a line, so that no text from a caller can forge a second entry."""

    def __init__(self, service: str) -> None:
        super().__init__()
        self._service = service

    def format(self, record: logging.LogRecord) -> str:
        entry: dict[str, object] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "service": self._service,
            "logger": record.name,
            "message": record.getMessage(),
        }
        if ids := request_ids.get():
            entry["request_id"], entry["trace_id"] = ids
        entry.update((name, value) for name, value in vars(record).items() if name not in _STANDARD_FIELDS)
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry, default=str)


class _Handler(logging.Handler):
    def __init__(self, service: str, descriptor: int) -> None:
        super().__init__()
        self.service = service
        self.writer = LogWriter(descriptor, self._report)

    def emit(self, record: logging.LogRecord) -> None:
        try:
            self.writer.put(str, self.format(record), reserve=getattr(record, RESERVE, 0))
        except Exception:
            self.handleError(record)
        if self.writer.is_file:  # No reader can block it, and a line that is written at once outlives a crash.
            self.writer.flush()

    def flush(self) -> None:
        self.writer.flush()

    def close(self) -> None:
        self.writer.close()
        super().close()

    def _report(self, lines: int) -> str:
        message = "Log lines were dropped, since standard error was blocked or failed"
        fields = {"name": __name__, "levelname": "WARNING", "msg": message, "dropped": lines}
        return self.format(logging.makeLogRecord(fields))


_handler: _Handler | None = None


class RequestLog:
    """The line for each request, in `JSONFormatter`'s format. A `LogRecord` would cost as much as the request.

    `members` gives the line's own fields as JSON members, with all text `quoted`. It runs later, in another thread.
    Once the logger has a handler or a filter of yours, or without `configure`, the lines go through `logging`.
    """

    def __init__(self, logger: logging.Logger, members: Callable[..., str], message: str = "request") -> None:
        self._logger = logger
        self._members = members
        self._message = message
        self._middle = f', "logger": {quoted(logger.name)}, "message": {quoted(message)}, '

    def write(self, *values: Any) -> None:
        logger = self._logger
        if not logger.isEnabledFor(logging.INFO):
            return
        if _handler and logging.root.handlers == [_handler] and not (logger.handlers or logger.filters):
            _handler.writer.put(self._line, _handler.service, time_ns() // 1_000_000, values)
        else:
            logger.info(self._message, extra=json.loads(f"{{{self._members(*values)}}}"))

    def _line(self, service: str, milliseconds: int, values: tuple[Any, ...]) -> str:
        return f"{_line_start(service, milliseconds)}{self._middle}{self._members(*values)}}}"


@lru_cache(maxsize=1)
def _line_start(service: str, milliseconds: int) -> str:
    time = f"{_second(milliseconds // 1000)}.{milliseconds % 1000:03}+00:00"
    return f'{{"time": "{time}", "level": "info", "service": {quoted(service)}'


@lru_cache(maxsize=1)
def _second(second: int) -> str:
    return f"{datetime.fromtimestamp(second, UTC):%Y-%m-%dT%H:%M:%S}"


def dropped_lines() -> int:
    return _handler.writer.dropped if _handler else 0


def flush() -> None:
    if _handler:
        _handler.flush()


def _flush_and_end(number: int, frame: object) -> None:
    """After its drain uvicorn raises the signal again, which would end the process without `atexit`."""
    flush()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def configure(service: str, level: str = "info") -> None:
    """Send all of the process's logging to standard error. Fields passed as `extra=` are included."""
    global _handler
    flush()
    _handler = None
    with suppress(AttributeError, OSError, ValueError):  # Standard error may be closed, or an object in memory.
        _handler = _Handler(service, sys.stderr.fileno())
    if threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, _flush_and_end)
    handler = _handler or logging.StreamHandler(sys.stderr)
    handler.setFormatter(JSONFormatter(service))
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
    logging.captureWarnings(True)
    for name in _TALKATIVE:
        logging.getLogger(name).setLevel(logging.WARNING)
