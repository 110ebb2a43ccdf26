"""Exports the spans of `cascade.common.timing` over OTLP, as the standard OTEL_* variables ask."""

import asyncio
import logging
import os
import threading
from collections.abc import Mapping
from http import HTTPMethod, HTTPStatus
from importlib.metadata import version
from urllib.parse import urlsplit

from opentelemetry import trace
from opentelemetry.context import Context
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cascade.common import timing
from serve.logs import POLLED

log = logging.getLogger(__name__)

_W3C = TraceContextTextMapPropagator()
# A collector that is down holds up a process's exit for no longer than this.
_FLUSH_SECONDS = 2


class Tracing:
    """One process's exporter. OpenTelemetry's global provider and context are left to Ray and vLLM."""

    def __init__(self, deployment: str, replica: str) -> None:
        # With tracing off, no process pays for these imports.
        from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
        from opentelemetry.sdk.resources import OTELResourceDetector, Resource
        from opentelemetry.sdk.trace import TracerProvider
        from opentelemetry.sdk.trace.export import BatchSpanProcessor

        defaults = {
            "service.name": "covrage",
            "service.version": version("covrage"),
            "service.instance.id": replica,
            "covrage.deployment": deployment,
        }
        resource = Resource.create({**defaults, **OTELResourceDetector().detect().attributes})
        self._provider = TracerProvider(resource=resource, shutdown_on_exit=False)
        # The processor sends from a thread of its own, and drops spans when its queue is full.
        self._provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
        self._tracer = self._provider.get_tracer("covrage")

    def continued(self, name: str, headers: Mapping[str, str]) -> "_Exported":
        """Starts the span of a request or a call. It continues the trace that `headers` name, or else begins one."""
        parent = _W3C.extract(headers, Context())
        return _Exported(self._tracer, self._tracer.start_span(name, parent, trace.SpanKind.SERVER))

    async def close(self) -> None:
        """Sends the remaining spans, if the collector takes them soon."""
        flushing = threading.Thread(target=self._provider.shutdown, daemon=True)
        flushing.start()
        await asyncio.to_thread(flushing.join, _FLUSH_SECONDS)


def from_environment(deployment: str, replica: str) -> Tracing | None:
    """Returns None unless an endpoint is set. As OpenTelemetry specifies, a bad value is logged and stops nothing."""
    endpoint, exporters = _otlp_setting("ENDPOINT"), os.environ.get("OTEL_TRACES_EXPORTER", "").strip().lower()
    if not endpoint or exporters == "none" or os.environ.get("OTEL_SDK_DISABLED", "").strip().lower() == "true":
        return None
    logging.getLogger("opentelemetry").handlers = logging.getLogger("serve").handlers
    try:
        if exporters and "otlp" not in map(str.strip, exporters.split(",")):
            raise ValueError(f"OTEL_TRACES_EXPORTER must be otlp or none, not {exporters}")
        if (protocol := _otlp_setting("PROTOCOL").strip().lower()) not in ("", "http/protobuf"):
            raise ValueError(f"the OTLP protocol must be http/protobuf, not {protocol}")
        if (url := urlsplit(endpoint)).scheme not in ("http", "https") or not url.hostname:
            raise ValueError("the OTLP endpoint must be a URL such as http://collector:4318")
        return Tracing(deployment, replica)
    except ValueError as error:
        log.warning("tracing is off, because an OTEL_* variable is wrong", extra={"error": str(error)})
        return None


def _otlp_setting(name: str) -> str:
    return os.environ.get(f"OTEL_EXPORTER_OTLP_TRACES_{name}") or os.environ.get(f"OTEL_EXPORTER_OTLP_{name}", "")


class RequestSpan:
    """Gives each HTTP request a span. It holds the route's pattern and no URL, as a URL can hold a signature."""

    def __init__(self, app: ASGIApp, tracing: Tracing) -> None:
        self._app, self._tracing = app, tracing

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["path"] in POLLED:
            await self._app(scope, receive, send)
            return
        method = scope["method"] if scope["method"] in HTTPMethod.__members__ else "_OTHER"
        exported = self._tracing.continued(method, Headers(scope=scope))
        exported.set("http.request.method", method)

        async def noting_status(message: Message) -> None:
            if status := message.get("status"):
                exported.set("http.response.status_code", int(status))
                if status >= HTTPStatus.INTERNAL_SERVER_ERROR:
                    exported.fail(str(status))
            await send(message)

        with timing.Span(exported=exported):
            try:
                await self._app(scope, receive, noting_status)
            finally:
                if route := scope.get("route"):
                    exported.span.update_name(f"{method} {route.path}")
                    exported.set("http.route", route.path)


class _Exported:
    def __init__(self, tracer: trace.Tracer, span: trace.Span) -> None:
        self._tracer, self.span = tracer, span
        self._context = trace.set_span_in_context(span, Context())

    @property
    def trace_id(self) -> str:
        return trace.format_trace_id(self.span.get_span_context().trace_id)

    def headers(self) -> dict[str, str]:
        headers: dict[str, str] = {}
        _W3C.inject(headers, self._context)
        return headers

    def child(self, name: str, activity: timing.Activity, is_call: bool) -> "_Exported":
        kind = trace.SpanKind.CLIENT if is_call else trace.SpanKind.INTERNAL
        attributes = None if is_call or activity == "other" else {"covrage.activity": activity}
        return _Exported(self._tracer, self._tracer.start_span(name, self._context, kind, attributes))

    def set(self, name: str, value: timing.Attribute) -> None:
        self.span.set_attribute(name, value)

    def fail(self, kind: str) -> None:
        self.span.set_attribute("error.type", kind)
        self.span.set_status(trace.StatusCode.ERROR)

    def end(self, error: BaseException | None) -> None:
        if isinstance(error, asyncio.CancelledError):
            self.set("covrage.cancelled", True)
        elif error:
            # The message is left out, as it can quote an edit or a model's reply.
            self.fail(type(error).__name__)
        self.span.end()
