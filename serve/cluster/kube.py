"""Reads objects from the Kubernetes API as plain JSON, and asks it what it would allow. Nothing here is stored."""

import json
import os
from pathlib import Path
from typing import Any

import urllib3
import yaml
from kubernetes import client, config

from cascade.errors import AuthenticationError, ForbiddenError, InputError, SettingsError, UnavailableError

Object = dict[str, Any]

OURS = "app.kubernetes.io/part-of=covrage"
RELEASE = "app.kubernetes.io/instance"

_POD_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")


def dig(value: Any, *path: str, default: Any = None) -> Any:
    """Returns the value at a path of keys, or `default`. Kubernetes omits, or sets to null, whatever is empty."""
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return default if value is None else value


def label(found: Object, name: str) -> str | None:
    value: str | None = dig(found, "metadata", "labels", name)
    return value


def condition(status: Object, kind: str) -> Object:
    return next((found for found in dig(status, "conditions", default=[]) if found["type"] == kind), {})


class Cluster:
    def __init__(self, kubeconfig: Path | None, context: str | None, namespace: str | None) -> None:
        configuration = client.Configuration()
        try:
            usual_namespace = _load(configuration, kubeconfig, context)
        except (config.ConfigException, yaml.YAMLError, TypeError) as error:
            cause = " ".join(str(error).split())
            raise SettingsError(f"no usable kubeconfig ({cause}); set KUBECONFIG or give --kubeconfig") from None
        configuration.retries = False
        self._client = client.ApiClient(configuration)
        self._host = configuration.host
        self.namespace = namespace or usual_namespace

    def get(self, path: str, **query: str) -> Object | None:
        """Returns the object at an API path, or None if it does not exist."""
        return self._parse(path, *self._request("GET", path, query))

    def local(self, plural: str, group: str = "") -> str:
        """Returns the API path of a kind of object in the namespace."""
        return f"{f'/apis/{group}/v1' if group else '/api/v1'}/namespaces/{self.namespace}/{plural}"

    def may(self, verb: str, plural: str, group: str = "", namespaced: bool = True) -> bool:
        """Asks the API server whether this user has a permission."""
        path = "/apis/authorization.k8s.io/v1/selfsubjectaccessreviews"
        asked = {"verb": verb, "resource": plural, "group": group, "namespace": self.namespace if namespaced else ""}
        review = self._parse(path, *self._request("POST", path, {}, {"spec": {"resourceAttributes": asked}}))
        return bool(dig(review, "status", "allowed"))

    def dry_run(self, path: str, new: Object) -> Object:
        """Returns the object as admission would leave it, without storing it. Raises InputError with the cause."""
        status, body = self._request("POST", path, {"dryRun": "All"}, new)
        if status in (400, 403, 404, 422):
            raise InputError(dig(self._parse(path, 200, body), "message", default="no cause was given"))
        return self._parse(path, status, body) or {}

    def items(self, path: str, **query: str) -> list[Object]:
        found: list[Object] = []
        while page := self.get(path, limit="500", **query):
            found += dig(page, "items", default=[])
            if not (more := dig(page, "metadata", "continue")):
                break
            query["continue"] = more
        return found

    def _request(self, method: str, path: str, query: dict[str, str], body: Object | None = None) -> tuple[int, bytes]:
        request = self._client.param_serialize(
            method,
            path,
            query_params=list(query.items()),
            header_params={"Accept": "application/json", "Content-Type": "application/json"},
            body=body,
            auth_settings=["BearerToken"],
        )
        try:
            response = self._client.call_api(*request, _request_timeout=30)
            return response.status, response.read()
        except (urllib3.exceptions.HTTPError, client.ApiException) as error:
            cause = " ".join(str(error.__cause__ or error).split())
            raise UnavailableError(f"cannot reach the Kubernetes API at {self._host}: {cause}") from None

    def _parse(self, path: str, status: int, body: bytes) -> Object | None:
        if status == 404:
            return None
        if status == 401:
            raise AuthenticationError(f"the Kubernetes API at {self._host} refused the kubeconfig's credentials")
        if status == 403:
            raise ForbiddenError(f"this Kubernetes user may not read {path}")
        if status not in (200, 201):
            raise UnavailableError(f"the Kubernetes API at {self._host} answered {status} for {path}")
        try:
            return dict(json.loads(body))
        except (ValueError, TypeError):
            raise UnavailableError(f"{self._host} does not answer like a Kubernetes API") from None


def _load(configuration: Any, kubeconfig: Path | None, context: str | None) -> str:
    """Fills in the address and credentials, and gives the namespace that kubectl would use."""
    file = str(kubeconfig or os.environ.get("KUBECONFIG") or "")
    if not (file or context or Path("~/.kube/config").expanduser().exists()) and _POD_NAMESPACE.exists():
        config.load_incluster_config(configuration)
        return _POD_NAMESPACE.read_text().strip()
    config.load_kube_config(file or None, context, configuration, persist_config=False)
    contexts, current = config.list_kube_config_contexts(file or None)
    chosen = next((found for found in contexts if found["name"] == context), current)
    return str(dig(chosen, "context", "namespace", default="default"))
