"""A stand-in for the Kubernetes API on loopback. It keeps objects and runs no controller."""

import base64
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from google.protobuf.empty_pb2 import Empty
from google.protobuf.unknown_fields import UnknownFieldSet

TOKEN = "not-a-real-token"
# Small, so that every long list is paged.
PAGE = 3
KINDS = {
    "v1": "Node Pod Secret ConfigMap Service ServiceAccount PersistentVolumeClaim",
    "apps/v1": "Deployment StatefulSet",
    "policy/v1": "PodDisruptionBudget",
    "networking.k8s.io/v1": "NetworkPolicy",
    "storage.k8s.io/v1": "StorageClass",
    "node.k8s.io/v1": "RuntimeClass",
    "apiextensions.k8s.io/v1": "CustomResourceDefinition",
    "ray.io/v1": "RayService RayCluster",
}


def _plural(kind):
    return kind.lower().replace("policy", "policie").replace("class", "classe") + "s"


def _root(group):
    return "/api/v1" if group == "v1" else f"/apis/{group}"


_GROUP = {kind: group for group, kinds in KINDS.items() for kind in kinds.split()}
_KIND = {_plural(kind): kind for kind in _GROUP}


class KubeApi:
    def __init__(self, kubeconfig):
        self.kubeconfig = kubeconfig
        self.reset()

    def reset(self):
        self.objects = {}
        """By kind, namespace and name."""
        self.version = "v1.35.2"
        self.forbidden = set()
        """Kinds that the user may not read."""
        self._owned = {}
        """For each object, the fields that a controller has changed."""

    def add(self, kind, name, namespace=None, labels=None, annotations=None, **fields):
        metadata = {"name": name, "namespace": namespace, "labels": labels, "annotations": annotations}
        metadata = {key: value for key, value in metadata.items() if value}
        return self.keep({"apiVersion": _GROUP[kind], "kind": kind, "metadata": metadata, **fields})

    def keep(self, found):
        self.objects[_key(found)] = found
        return found

    def update(self, changed):
        """A controller's full update. As in Kubernetes, it then owns each field that it changed."""
        before = _fields(self.objects[_key(changed)])
        differing = {path: value for path, value in _fields(changed).items() if before.get(path) != value}
        self._owned.setdefault(_key(changed), {}).update(differing)
        self.keep(changed)

    def _apply(self, applied, force):
        """Helm's server-side apply."""
        owned = self._owned.get(_key(applied), {})
        conflicts = [path for path, value in _fields(applied).items() if owned.get(path, value) != value]
        if conflicts and not force:
            return _failure(409, "Conflict", f"Apply failed with conflicts: {' '.join(conflicts)}")
        for path in conflicts:
            del owned[path]
        return 200, self.keep(applied)

    def all(self, kind):
        return [found for key, found in self.objects.items() if key[0] == kind]

    def answer(self, method, path, query, body):
        if described := self._describe(path):
            return 200, described
        group = next((group for group in KINDS if path.startswith(f"{_root(group)}/")), None)
        parts = path.removeprefix(f"{_root(group)}/").split("/")
        namespace, plural, name = (*parts[1:], None)[:3] if parts[0] == "namespaces" else (None, *parts, None)[:3]
        if _GROUP.get(kind := _KIND.get(plural), "") != group:
            return _failure(404, "NotFound")
        if kind in self.forbidden:
            return _failure(403, "Forbidden")
        if body:
            placed = {**body, "metadata": {**body["metadata"], "namespace": namespace}}
            return self._apply(placed, force=query.get("force") == "true")
        if name is None:
            return 200, self._list(kind, namespace, query)
        found = (self.objects.pop if method == "DELETE" else self.objects.get)((kind, namespace, name), None)
        return (200, found) if found else _failure(404, "NotFound")

    def _list(self, kind, namespace, query):
        labels = dict(term.split("=") for term in query.get("labelSelector", "").split(",") if "=" in term)
        items = [
            found
            for found in self.all(kind)
            if namespace in (None, found["metadata"].get("namespace"))
            and labels.items() <= found["metadata"].get("labels", {}).items()
        ]
        start = int(query.get("continue", 0))
        end = start + PAGE if "limit" in query else len(items)
        metadata = {"resourceVersion": "1", **({"continue": str(end)} if end < len(items) else {})}
        return {"apiVersion": _GROUP[kind], "kind": f"{kind}List", "metadata": metadata, "items": items[start:end]}

    def _describe(self, path):
        groups = [
            {"name": group.split("/")[0], "versions": [{"groupVersion": group, "version": "v1"}]}
            for group in KINDS
            if group != "v1"
        ]
        resources = {
            _root(group): {
                "kind": "APIResourceList",
                "groupVersion": group,
                "resources": [{"name": _plural(kind), "kind": kind, "namespaced": True} for kind in kinds.split()],
            }
            for group, kinds in KINDS.items()
        }
        major, minor, _ = self.version[1:].split(".", 2)
        return {
            "/version": {"gitVersion": self.version, "major": major, "minor": minor},
            "/api": {"kind": "APIVersions", "versions": ["v1"]},
            "/apis": {"kind": "APIGroupList", "apiVersion": "v1", "groups": groups},
            **resources,
        }.get(path)


def _key(found):
    return found["kind"], found["metadata"].get("namespace"), found["metadata"]["name"]


def _fields(value, path=""):
    """By path. A list is one field, as a RayService's `workerGroupSpecs` is."""
    if not isinstance(value, dict):
        return {path: value}
    return {found: leaf for key, inner in value.items() for found, leaf in _fields(inner, f"{path}.{key}").items()}


def _failure(code, reason, message=""):
    failure = {"status": "Failure", "code": code, "reason": reason, "message": message}
    return code, {"apiVersion": "v1", "kind": "Status", **failure}


def _decoded(body):
    """Helm sends its own records, which are Secrets, as protobuf."""
    if not body.startswith(b"k8s\0"):
        return body and json.loads(body)

    def fields(message, number):
        return [field.data for field in UnknownFieldSet(Empty.FromString(message)) if field.field_number == number]

    def mapping(message, number):
        return {fields(entry, 1)[0].decode(): fields(entry, 2)[0] for entry in fields(message, number)}

    (secret,) = fields(body[4:], 2)
    (metadata,) = fields(secret, 1)
    labels = {key: value.decode() for key, value in mapping(metadata, 11).items()}
    data = {key: base64.b64encode(value).decode() for key, value in mapping(secret, 2).items()}
    name = fields(metadata, 1)[0].decode()
    return {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name, "labels": labels}, "data": data}


def write_kubeconfig(path, port, token=TOKEN):
    config = {
        "apiVersion": "v1",
        "kind": "Config",
        "current-context": "test",
        "clusters": [{"name": "test", "cluster": {"server": f"http://127.0.0.1:{port}"}}],
        "users": [{"name": "test", "user": {"token": token}}],
        "contexts": [
            {"name": name, "context": {"cluster": "test", "user": "test", "namespace": namespace}}
            for name, namespace in (("test", "video"), ("other", "elsewhere"))
        ],
    }
    path.write_text(json.dumps(config))
    path.chmod(0o600)
    return path


@contextmanager
def kube_api(folder, tls=None):
    """`tls` is a server's SSL context, for a client in a pod."""

    class Handler(BaseHTTPRequestHandler):
        def respond(self):
            url, body = urlsplit(self.path), self.rfile.read(int(self.headers.get("Content-Length", 0)))
            body = None if self.command == "DELETE" else _decoded(body)
            # Go clients send no token over plain HTTP.
            if self.headers.get("Authorization") == f"Bearer {TOKEN}" or "Helm" in self.headers["User-Agent"]:
                code, answer = api.answer(self.command, url.path, dict(parse_qsl(url.query)), body)
            else:
                code, answer = _failure(401, "Unauthorized")
            self.send_response(code)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode())

        do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = respond

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        api = KubeApi(write_kubeconfig(folder / "kubeconfig", server.server_port))
        api.port = server.server_port
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield api
        finally:
            server.shutdown()
