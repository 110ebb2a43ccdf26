"""S3 on 127.0.0.1, played by moto in a process of its own, with dummy credentials."""

import logging
import os
import subprocess
import sys
import threading
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx

KEY, SECRET, REGION = "testing", "testing", "us-east-1"


class S3Server:
    def __init__(self):
        self.port, self._process = 0, None

    @property
    def endpoint(self):
        return f"http://127.0.0.1:{self.port}"

    @property
    def pid(self):
        return self._process.pid

    @property
    def options(self):
        """For the setting `store.options`."""
        credentials = {"access_key_id": KEY, "secret_access_key": SECRET, "region": REGION}
        return {"endpoint": self.endpoint, "allow_http": True, **credentials}

    @property
    def environment(self):
        """The same as variables."""
        credentials = {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET, "AWS_REGION": REGION}
        return {"AWS_ENDPOINT": self.endpoint, "AWS_ALLOW_HTTP": "true", **credentials}

    def bucket(self):
        """The URL of a new, empty bucket."""
        name = f"bucket-{uuid.uuid4().hex}"
        httpx.put(f"{self.endpoint}/{name}", timeout=120, trust_env=False).raise_for_status()
        return f"s3://{name}"

    def store_settings(self):
        """The settings section `store`, for a new bucket."""
        return {"url": f"{self.bucket()}/store", "options": self.options}

    def start(self):
        """After `stop`, on the same port and empty."""
        environment = {**os.environ, **self.environment, "AWS_EC2_METADATA_DISABLED": "true"}
        command = [sys.executable, "-P", __file__, str(self.port)]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
        self.port = int(self._process.stdout.readline())

    def stop(self):
        if process := self._process:
            self._process = None
            process.kill()
            process.communicate()


@contextmanager
def s3_front(s3, change):
    """Yields the endpoint of a proxy that plays another service. `change(request)` may edit the request, or answer it.

    A request has `command`, `path` and `headers`. An answer is a status and a body.
    """

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if own := change(self):
                status, headers, content = own[0], {"Content-Length": len(own[1])}, own[1]
            else:
                reply = http.request(self.command, self.path, headers=self.headers.items(), content=body)
                status, headers, content = reply.status_code, reply.headers, reply.content
            self.send_response_only(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = answer

    http = httpx.Client(base_url=s3.endpoint, trust_env=False, timeout=120)
    with http, ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def s3_server():
    server = S3Server()
    try:
        server.start()
        yield server
    finally:
        server.stop()


def _serve(port):
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    app, one_at_a_time = create_backend_app("s3"), threading.Lock()

    def atomically(environ, start_response):
        # S3 makes a conditional write in one step. moto checks and then writes.
        with one_at_a_time:
            return list(app(environ, start_response))

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", port, atomically, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    print(server.port, flush=True)
    # So it ends with the tests, even if they are killed.
    sys.stdin.read()


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
