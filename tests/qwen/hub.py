"""A stand-in for the Hugging Face Hub on loopback, and a process that knows no other."""

import hashlib
import json
import multiprocessing
import os
import re
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

from cascade.models.qwen.checkpoint import locate

_ROUTE = re.compile(r"/(?:api/models/)?([^/]+/[^/]+)(?:/(revision|tree|resolve)/([^/]+)/?(.*))?")


class Hub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.reset()

    def reset(self):
        self.commits = {}
        """For each model, its commits' folders. The last is `main`."""
        self.fault = None
        """A status to answer with, or `hang up`."""
        self.requests = 0
        self.weights_limit = None
        """The hub hangs up once it has sent this many bytes of weights in all."""
        self.weights_sent = 0


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        hub = self.server
        hub.requests += 1
        if hub.fault:
            return hub.fault == "hang up" or self._send(hub.fault)
        model, route, revision, name = _ROUTE.fullmatch(unquote(urlsplit(self.path).path)).groups()
        if model not in hub.commits:
            return self._send(401, headers={"X-Error-Code": "RepoNotFound"})
        commit = [*hub.commits[model]][-1] if revision in (None, "main") else revision
        if commit not in hub.commits[model]:
            return self._send(404, headers={"X-Error-Code": "RevisionNotFound"})
        folder = hub.commits[model][commit]
        files = {str(file.relative_to(folder)): file.read_bytes() for file in folder.rglob("*") if file.is_file()}
        if route == "resolve" and name.endswith(".safetensors"):
            return self._send_weights(files[name], commit)
        if route == "resolve":
            return self._send(200, files[name], {"X-Repo-Commit": commit, "ETag": f'"{_id(files[name])}"'})
        tree = [{"type": "file", "path": path, "size": len(data), "oid": _id(data)} for path, data in files.items()]
        return self._send(200, json.dumps(tree if route == "tree" else {"id": model, "sha": commit}).encode())

    do_HEAD = do_GET

    def _send_weights(self, data, commit):
        """As with any large file on the Hub, the ETag is its SHA-256, and a range can be asked for."""
        hub, start = self.server, int(re.search(r"\d+", self.headers.get("Range", "0"))[0])
        headers = {"X-Repo-Commit": commit, "ETag": f'"{hashlib.sha256(data).hexdigest()}"'}
        headers["Content-Length"] = len(data) - start
        if start:
            headers["Content-Range"] = f"bytes {start}-{len(data) - 1}/{len(data)}"
        room = len(data) if hub.weights_limit is None else hub.weights_limit - hub.weights_sent
        body = data[start : start + room] if self.command == "GET" else b""
        hub.weights_sent += len(body)
        self._send(206 if start else 200, body, headers)

    def _send(self, status, body=b"", headers=None):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def log_message(self, *_):
        pass


def _id(data):
    return hashlib.sha1(data).hexdigest()


@contextmanager
def stand_in(home, locate=locate):
    """The hub, and `locate` against it. That runs apart, since the Hub's client reads HF_ENDPOINT as it is imported."""
    with Hub() as hub:
        threading.Thread(target=hub.serve_forever, daemon=True).start()
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _aim, (hub.url, str(home))) as process:
            yield hub, lambda *arguments: process.submit(_locate, locate, *arguments).result()
        hub.shutdown()


def _aim(url, home):
    os.environ.pop("HF_TOKEN", None)
    os.environ.update(HF_ENDPOINT=url, HF_HOME=home, NO_PROXY="127.0.0.1", HF_HUB_DISABLE_PROGRESS_BARS="1")
    from huggingface_hub import constants

    assert url == constants.ENDPOINT
    # The Hub's client would wait 23 s in all between its own retries.
    time.sleep = lambda seconds: None


def _locate(locate, *arguments):
    from huggingface_hub import constants

    *given, cache, offline = arguments
    constants.DOWNLOAD_CHUNK_SIZE = 1024
    constants.HF_HUB_CACHE, constants.HF_HUB_OFFLINE = str(cache), offline
    return locate(*given)
