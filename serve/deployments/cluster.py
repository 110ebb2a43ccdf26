"""Deploys the application on a running Ray cluster, or borrows its models."""

import logging
import os
import re
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any
from urllib.parse import urlsplit

from cascade.common.urls import is_loopback
from cascade.errors import SettingsError, UnavailableError
from cascade.models.local import ModelSource
from cascade.settings import Settings, profile_of
from cascade.settings.service import Service
from serve.deployments import APP
from serve.deployments.plan import least_resources
from serve.local import loopback


@contextmanager
def connected(address: str) -> Iterator[None]:
    """`address` is the head's `host:port`, or `auto`. This must run on one of the cluster's nodes."""
    if address != "auto":
        _require_listener(address)
    # Otherwise a handle's thread that outlives the connection starts a cluster of its own.
    os.environ["RAY_ENABLE_AUTO_CONNECT"] = "0"
    # A node's setting is meant for its replicas. This process closes its handles with a blocking call.
    os.environ["RAY_SERVE_RUN_ROUTER_IN_SEPARATE_LOOP"] = "1"
    import ray.serve

    logging.getLogger("ray.serve").setLevel(logging.ERROR)
    try:
        ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
    except Exception as error:
        raise UnavailableError(f"cannot join the Ray cluster at {address}: {_first_line(error)}") from None
    try:
        yield
    finally:
        ray.shutdown()


def deploy(settings: Settings, host: str, port: int, ray_log_level: str = "WARNING") -> str:
    """Returns the API's URL once every deployment runs. If Serve runs already, it keeps its own host and port."""
    from ray import serve
    from ray.serve.context import _get_global_client

    from serve.app import RAY_LOGGING, application

    serve.start(http_options={"host": host, "port": port}, logging_config={**RAY_LOGGING, "log_level": ray_log_level})
    try:
        serve.run(application(settings), name=APP)
    except RuntimeError:
        raise UnavailableError(_why_not_running()) from None
    http = _get_global_client().http_config
    return f"http://[{http.host}]:{http.port}" if ":" in http.host else f"http://{http.host}:{http.port}"


def require_resources(settings: Settings, *, only: str | None = None) -> None:
    """Raises if the cluster is too small, as Ray would wait for ever for a node that can take a replica."""
    import ray

    have = ray.cluster_resources()
    for resource, need in least_resources(settings).items():
        if only in (None, resource) and round(need, 4) > have.get(resource, 0):
            raise SettingsError(_shortage(resource, need, have.get(resource, 0)))


@asynccontextmanager
async def cluster_models(address: str) -> AsyncIterator[tuple[Settings, ModelSource]]:
    """The settings that the cluster runs with, less their secrets, and its models for batch work."""
    with connected(address):
        from ray import serve
        from ray.serve.context import _get_global_client

        from serve.calls.remote import DeploymentClient
        from serve.calls.remote_models import RemoteModels

        if APP not in serve.status().applications:
            raise UnavailableError(f"covrage is not deployed on the Ray cluster at {address}")
        try:
            cascade = DeploymentClient(serve.get_deployment_handle("cascade", APP), Service(), patience=60)
            settings = Settings.model_validate(await cascade.call("deployed_settings"))
            roles = profile_of(settings).roles
            handles: dict[str, Any] = {role: serve.get_deployment_handle(role, APP) for role in roles}
            yield settings, RemoteModels(settings, handles, batch=True)
        finally:
            _get_global_client().shutdown_cached_handles()


def _require_listener(address: str) -> None:
    """Raises unless something listens at the address, as Ray would retry a closed port for minutes."""
    try:
        url = urlsplit(f"//{address}")
        host, port = url.hostname, url.port
    except ValueError:
        host = port = None
    if not host or not port:
        raise SettingsError(f"a Ray address is `auto` or the head's HOST:PORT, not {address!r}")
    try:
        socket.create_connection((host, port), timeout=10).close()
    except OSError as error:
        raise UnavailableError(f"no Ray cluster answers at {address}: {error.strerror or error}") from None
    if is_loopback(host):
        os.environ.update(loopback.JOINING)


def _why_not_running() -> str:
    from ray import serve

    status = serve.status().applications[APP]
    for name, deployment in status.deployments.items():
        if deployment.status == "DEPLOY_FAILED":
            # Ray's message ends with the replica's traceback, whose last line is the error.
            cause = re.split(r"\n[\w.]+(?:Error|Exception): ", deployment.message.strip())[-1]
            return f"the {name} could not start: {cause}"
    return f"the service could not start: {status.message}"


def _shortage(resource: str, need: float, have: float) -> str:
    if resource == "GPU":
        return (
            f"the models need {need:g} GPUs, and Ray has {have:g}: "
            "choose --profile single-gpu or cpu, or set service.<role>.gpus"
        )
    if resource == "CPU":
        return f"the deployments need {need:g} CPUs, and Ray has {have:g}: add nodes, or set service.<deployment>.cpus"
    return (
        f"no node declares the resource {resource}: start one with --resources='{{\"{resource}\": 1}}', "
        "or set service.pinned=false to let any replica run anywhere"
    )


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
