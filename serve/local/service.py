"""Starts and stops the process that holds Ray. Ray itself is never imported here."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import httpx

from cascade.common.scratch import scratch_folder
from cascade.errors import UnavailableError
from cascade.settings import Settings
from cascade.settings.layers import PREFIX
from serve.deployments.arguments import public_args, secret_variables
from serve.deployments.environment import NODE_ENVIRONMENT
from serve.local import loopback
from serve.local.claims import free_port, require_free_data
from serve.local.leftovers import clear
from serve.server_file import OWNER_KEY, ServerFile

_READY_SECONDS = 20

_ONE_MACHINE = {
    # Otherwise Ray kills replicas when other programs fill the memory.
    "RAY_memory_monitor_refresh_ms": "0",
    "RAY_SERVE_MAX_PER_REPLICA_RETRY_COUNT": "1",
    "RAY_SERVE_PROXY_MIN_DRAINING_PERIOD_S": "0.01",
    "RAY_DEDUP_LOGS": "0",
    "RAY_DISABLE_WORKER_LOG_PREFIX": "1",
    # Ray's default is one thread for a replica that reserves no CPU.
    "OMP_NUM_THREADS": str(os.cpu_count() or 1),
}


@dataclass(frozen=True)
class LocalService:
    url: str
    address: str
    """The Ray cluster's address. Joining it takes `token` as RAY_AUTH_TOKEN."""
    token: str = field(repr=False)
    process: subprocess.Popen[str]
    """Every process of the service descends from this one."""


def run(
    settings: Settings, host: str = "127.0.0.1", port: int = 8000, on_ready: Callable[[str], None] = lambda url: None
) -> None:
    """Serves until SIGINT or SIGTERM, then drains. A second signal cuts the draining short."""
    handlers = {number: signal.signal(number, signal.default_int_handler) for number in stop_signals()}
    try:
        with suppress(KeyboardInterrupt), running(settings, host, port) as service:
            on_ready(service.url)
            service.process.wait()
            raise UnavailableError("Ray ended unexpectedly")
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def stop_signals() -> list[signal.Signals]:
    """Returns the signals that stop a server, which include SIGHUP except under `nohup`."""
    stops = [signal.SIGINT, signal.SIGTERM]
    return stops if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else [*stops, signal.SIGHUP]


@contextmanager
def running(
    settings: Settings,
    host: str = "127.0.0.1",
    port: int = 0,
    *,
    env: Mapping[str, str] | None = None,
    log: IO[Any] | None = None,
) -> Iterator[LocalService]:
    """Enters once a search would work. `env` is added for the replicas, and `log` takes their standard error."""
    settings.api.check_listening(host)
    require_free_data(settings)
    port = free_port(host, port)
    with ExitStack() as stack:
        server_file = stack.enter_context(ServerFile(settings))
        # The usual temporary folder can have too long a path for Ray's sockets, and /tmp too little room for uploads.
        folders = [stack.enter_context(scratch_folder(parent)) for parent in ("/tmp", None)]
        environment = {**_environment(settings, *folders), OWNER_KEY: server_file.key, **(env or {})}
        process = stack.enter_context(_host(environment, folders, log))
        args = {**public_args(settings), "data_dir": str(settings.data_dir)}
        started = _ask(process, {"args": args, "host": host, "port": port, "folders": list(map(str, folders))})
        stack.callback(_drain, process)
        _await_readiness(started["url"])
        stack.enter_context(server_file.showing(started["url"]))
        yield LocalService(started["url"], started["address"], environment["RAY_AUTH_TOKEN"], process)


def _environment(settings: Settings, ray_folder: Path, scratch: Path) -> dict[str, str]:
    inherited = {name: value for name, value in os.environ.items() if not name.startswith((PREFIX, "RAY_ADDRESS"))}
    return {
        **_ONE_MACHINE,
        **NODE_ENVIRONMENT,
        **inherited,
        **loopback.environment(ray_folder),
        **secret_variables(settings),
        "TMPDIR": str(scratch),
        # The current folder may hold the module that `service.family` names.
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, [*sys.path, os.curdir])),
    }


@contextmanager
def _host(environment: dict[str, str], folders: list[Path], log: IO[Any] | None) -> Iterator[subprocess.Popen[str]]:
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", "from serve.local.host import main; main()"],
        env=environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=log,
        text=True,
        # Ctrl-C must reach only this process, or Ray's would die before they have drained.
        start_new_session=True,
    )
    with suppress(BrokenPipeError), process:
        try:
            yield process
        finally:
            clear(process.pid, folders)


def _ask(process: subprocess.Popen[str], order: dict[str, Any]) -> dict[str, str]:
    assert process.stdout is not None
    print(json.dumps(order), file=process.stdin, flush=True)
    answer: dict[str, str] = json.loads(process.stdout.readline() or '{"error": "Ray ended while it was starting"}')
    if "error" in answer:
        raise UnavailableError(answer["error"])
    return answer


def _drain(process: subprocess.Popen[str]) -> None:
    with suppress(BrokenPipeError):
        print("drain", file=process.stdin, flush=True)
    process.wait()


def _await_readiness(url: str) -> None:
    deadline = time.monotonic() + _READY_SECONDS
    while True:
        try:
            response = httpx.get(f"{url}/readyz", timeout=_READY_SECONDS, trust_env=False)
            if response.is_success:
                return
            cause = response.json()["detail"]
        except (httpx.TransportError, ValueError):
            cause = "the API does not answer"
        if time.monotonic() > deadline:
            raise UnavailableError(f"the service started, but cannot search: {cause}")
        time.sleep(0.2)
