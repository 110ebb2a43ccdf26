"""The child process that holds the local Ray cluster.

It reads its order as one line of standard input and answers with one on standard output. A further line asks it to
drain. The end of its input means that the parent is gone, perhaps by `kill -9`, and then it clears up at once.
"""

import io
import json
import logging
import os
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from tenacity import retry, retry_if_exception_message, stop_after_attempt

from cascade.errors import CovrageError
from cascade.settings import Settings
from cascade.settings.layers import merge
from cascade.settings.profiles import ROLES
from serve.deployments import APP
from serve.deployments.cluster import deploy, require_resources
from serve.deployments.plan import RESOURCES, deployment_names
from serve.local.leftovers import clear

# It holds only frame packs and probes on their way between replicas.
_OBJECT_STORE_BYTES = 512 << 20
_CLOSING_SECONDS = 30


def main() -> None:
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    order = json.loads(sys.stdin.readline())
    folders = [Path(folder) for folder in order["folders"]]
    drain = threading.Event()
    threading.Thread(target=_watch_parent, args=(drain, folders), daemon=True).start()
    try:
        settings = Settings.load(**order["args"])
        print(json.dumps(_start(settings, order["host"], order["port"])), file=answers)
        drain.wait()
        _drain(settings.service.drain_seconds)
    except Exception as error:
        cause = str(error) if isinstance(error, CovrageError) else f"Ray failed: {type(error).__name__}: {error}"
        print(json.dumps({"error": cause}), file=answers)
    finally:
        _clear_and_exit(folders)


def _start(settings: Settings, host: str, port: int) -> dict[str, str]:
    import ray.serve

    logging.getLogger("ray.serve").setLevel(logging.ERROR)
    address = _start_ray()
    settings = _on_one_machine(settings, has_gpus="GPU" in ray.cluster_resources())
    require_resources(settings)
    # The controller would print a traceback for each error that we report in a line.
    ray_log_level = "INFO" if settings.service.log_level == "debug" else "CRITICAL"
    return {"url": deploy(settings, host, port, ray_log_level), "address": address}


# Ray gives a node a fixed 30 s to start, which a busy machine can miss.
@retry(retry=retry_if_exception_message(match=".*timed out during startup"), stop=stop_after_attempt(3), reraise=True)
def _start_ray() -> str:
    import ray
    from ray.job_config import JobConfig

    clear(os.getpid(), [])
    context = ray.init(
        address="local",
        # Ray starts an idle worker for each CPU.
        num_cpus=min(os.cpu_count() or 1, 6),
        resources=dict.fromkeys(RESOURCES, 1),
        object_store_memory=_OBJECT_STORE_BYTES,
        include_dashboard=False,
        logging_level=logging.ERROR,
        # Otherwise Ray puts the current folder first on each worker's path, where a user's `serve.py` would hide ours.
        job_config=JobConfig(_client_job=True),
    )
    return str(context.address_info["gcs_address"])


def _on_one_machine(settings: Settings, has_gpus: bool) -> Settings:
    """Replicas share the cores without reserving any, and are added only where the user has asked for more."""
    sizes: dict[str, Any] = {}
    for name in deployment_names(settings):
        size = getattr(settings.service, name)
        sizes[name] = {"cpus": 0, "max_replicas": size.max_replicas or max(size.min_replicas, 1)}
        if name in ROLES and size.gpus is None and not has_gpus:
            sizes[name]["gpus"] = 0
    return Settings.model_validate(merge(settings.model_dump(), {"service": sizes}))


def _drain(seconds: float) -> None:
    """Serve's own shutdown begins by killing the proxy, and with it every request under way."""
    import ray
    from ray import serve
    from ray.serve.context import _get_global_client

    deadline, client = time.monotonic() + seconds, _get_global_client()
    with suppress(TimeoutError, ray.exceptions.RayError):
        api = serve.get_app_handle(APP)
        # Unlike a replica, this process has no event loop to lend it.
        api._init(_run_router_in_separate_loop=True)
        api.broadcast("refuse_requests").results(timeout_s=seconds, return_exceptions=True)
        for proxy in ray.get(client._controller.get_proxies.remote()).values():
            ray.get(proxy.update_draining.remote(True))
            while not ray.get(proxy.is_drained.remote()) and time.monotonic() < deadline:
                time.sleep(0.05)
    # The controller ends itself in this call, which Ray reports on standard output as a failure.
    sys.stdout = io.StringIO()
    client.shutdown(timeout_s=_CLOSING_SECONDS)


def _watch_parent(drain: threading.Event, folders: list[Path]) -> None:
    for _ in sys.stdin:
        drain.set()
    _clear_and_exit(folders)


def _clear_and_exit(folders: list[Path]) -> NoReturn:
    clear(os.getpid(), folders)
    os._exit(0)
