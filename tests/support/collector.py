"""An OpenTelemetry collector on loopback, which takes OTLP over HTTP and keeps the spans."""

import secrets
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from tests.support.waiting import until

CALLER_SPAN = "00f067aa0ba902b7"


@dataclass
class Span:
    trace: str
    id: str
    parent: str
    name: str
    failed: bool
    attributes: dict
    resource: dict


class Collector:
    """While `answering` is clear, it takes requests and answers none."""

    def __init__(self):
        self.url, self.spans, self.requests = "", [], []
        self.answering = threading.Event()
        self.answering.set()

    @property
    def env(self):
        return {"OTEL_EXPORTER_OTLP_ENDPOINT": self.url, "OTEL_BSP_SCHEDULE_DELAY": "100", "no_proxy": "127.0.0.1"}

    def paths(self, trace, *wanted):
        """Waits for paths that end as wanted, and returns the trace's spans by path, such as `root > child`."""

        def arrived():
            spans = {span.id: span for span in self.spans if span.trace == trace}

            def path(span):
                if span.parent in spans:
                    return f"{path(spans[span.parent])} > {span.name}"
                return span.name if span.parent in ("", CALLER_SPAN) else f"? > {span.name}"

            found = {path(span): span for span in spans.values()}
            is_whole = not any(path.startswith("?") for path in found)
            return is_whole and all(any(path.endswith(end) for path in found) for end in wanted) and found

        return until(arrived, 60, f"the spans {wanted}")

    def take(self, path, headers, body):
        self.requests.append((path, headers, body))
        self.answering.wait()
        for group in ExportTraceServiceRequest.FromString(body).resource_spans:
            for span in (span for scope in group.scope_spans for span in scope.spans):
                ids = span.trace_id.hex(), span.span_id.hex(), span.parent_span_id.hex()
                failed = span.status.code == span.status.STATUS_CODE_ERROR
                self.spans.append(Span(*ids, span.name, failed, _attributes(span), _attributes(group.resource)))


def new_trace(flags="01"):
    """A trace id, and the header with which a caller in that trace would send a request."""
    trace = secrets.token_hex(16)
    return trace, {"traceparent": f"00-{trace}-{CALLER_SPAN}-{flags}"}


def _attributes(owner):
    return {pair.key: getattr(pair.value, pair.value.WhichOneof("value")) for pair in owner.attributes}


@contextmanager
def collecting():
    collector = Collector()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            collector.take(self.path, self.headers, self.rfile.read(int(self.headers["Content-Length"])))
            with suppress(ConnectionError):
                self.send_response(200)
                self.send_header("Content-Length", "0")
                self.end_headers()

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        collector.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield collector
        finally:
            collector.answering.set()
            server.shutdown()
