"""Web servers on loopback for the API to fetch from, and other small helpers."""

import socket
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        """A page is bytes, (status, headers, bytes), or a function that is given this handler."""
        self.server.seen.append(self)
        page = self.server.pages.get(self.path.partition("?")[0], (404, {}, b""))
        with suppress(OSError):
            page(self) if callable(page) else self.answer(*((200, {}, page) if isinstance(page, bytes) else page))

    def answer(self, status, headers, body=b""):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            if value is not None:
                self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def site_on(tls=None):
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.pages, server.seen, server.port = {}, [], server.server_address[1]
        server.url = f"http://127.0.0.1:{server.port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def raw_request(url, method, path, headers, body=b""):
    """An open socket on which exactly this has been sent."""
    address = httpx.URL(url)
    lines = [f"{method} {path} HTTP/1.1", *(f"{k}: {v}" for k, v in {"Host": "localhost", **headers}.items())]
    with socket.create_connection((address.host, address.port), timeout=120) as connection:
        connection.sendall("\r\n".join([*lines, "", ""]).encode() + body)
        yield connection


def status_on(connection):
    with connection.makefile("rb") as answer:
        return int(answer.readline().split()[1])


def problem(response, status):
    """The detail of a response that must be a well-formed problem."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    document = response.json()
    assert document["status"] == status
    assert document["type"] and document["title"]
    assert document["request_id"] == response.headers["x-request-id"]
    return document["detail"]
