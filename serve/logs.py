"""One JSON object a line, with the id of the request that it belongs to."""

import json
import logging
import time
from collections.abc import Callable
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cascade.common import timing
from serve.metrics import NO_KEY, Metrics, RequestKind

log = logging.getLogger(__name__)

REQUEST_ID: ContextVar[str | None] = ContextVar("request_id", default=None)

POLLED = ("/healthz", "/readyz", "/metrics")
_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime"}


class JsonFormatter(logging.Formatter):
    def __init__(self, deployment: str, replica: str, request_id: Callable[[], str | None]) -> None:
        super().__init__()
        self._request_id = request_id
        self._origin = {"deployment": deployment, "replica": replica}

    def format(self, record: logging.LogRecord) -> str:
        entry: dict[str, Any] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            **self._origin,
            "request_id": self._request_id() or None,
            "message": record.getMessage(),
        }
        if (span := timing.current()) and span.exported:
            entry["trace_id"] = span.exported.trace_id
        entry |= {key: value for key, value in vars(record).items() if key not in _STANDARD and key[0] != "_"}
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry, default=str)


class RequestLog:
    """Logs and counts each HTTP request, without its query or headers. The status is null if the client left first."""

    def __init__(self, app: ASGIApp, metrics: Metrics | None = None) -> None:
        self._app, self._metrics = app, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["path"] in POLLED:
            await self._app(scope, receive, send)
            return
        started, entry = time.perf_counter(), {"method": scope["method"], "path": scope["path"], "status": None}

        async def noting_status(message: Message) -> None:
            entry["status"] = message.get("status", entry["status"])
            await send(message)

        try:
            await self._app(scope, receive, noting_status)
        finally:
            seconds, key = time.perf_counter() - started, scope.get("key_name", NO_KEY)
            gallery = scope.get("path_params", {}).get("gallery")
            log.info("request", extra={**entry, "key": key, "gallery": gallery, "seconds": round(seconds, 4)})
            if self._metrics:
                self._metrics.request(key, gallery, _kind_of(scope), entry["status"], seconds)


def _kind_of(scope: Scope) -> RequestKind:
    route = getattr(scope.get("route"), "name", "")
    if route == "search":
        return "search"
    return "write" if scope.get("writes") else "read"


def configure(level: str, deployment: str, replica: str, request_id: Callable[[], str | None] = REQUEST_ID.get) -> None:
    """Sends this process's log to standard error."""
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter(deployment, replica, request_id))
    for package in ("cascade", "serve"):
        logger = logging.getLogger(package)
        logger.handlers, logger.propagate = [handler], False
        logger.setLevel(level.upper())
