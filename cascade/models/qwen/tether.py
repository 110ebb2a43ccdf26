"""Ends a vLLM engine's process when ours ends. It would otherwise outlive a killed parent, and keep its GPU."""

import atexit
import logging
import multiprocessing
import os
import re
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing import spawn, util
from multiprocessing.connection import Connection
from multiprocessing.context import get_spawning_popen
from multiprocessing.reduction import DupFd
from pathlib import Path
from typing import Any, Self

import psutil

from cascade.models.qwen.loading import cause_of

_NAME = "tethered"
_COUNTERS = Path("/proc/vmstat")
_TIDY_SECONDS = 1


class Tether(str):
    """A pipe to the engine's process, which travels in the engine's configuration disguised as a constant string.

    Unpickling it is the only way to run code in the engine's process before the engine waits for us or loads a model.
    """

    _ours: Connection
    _theirs: Connection

    def __new__(cls) -> Self:
        tether = super().__new__(cls, _NAME)
        tether._ours, tether._theirs = multiprocessing.Pipe()
        return tether

    def __reduce__(self) -> tuple[Any, ...]:
        # vLLM pickles its configuration with cloudpickle, which would copy a connection's number but not pass it on.
        return _attach_in_engine, (DupFd(self._theirs.fileno()),)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def cut(self) -> None:
        """Ends the engine's process, even one that is still starting. Our own death does the same."""
        self._ours.close()

    @contextmanager
    def starting(self) -> Iterator[None]:
        """Wraps an engine's start, to raise a failure's real cause. vLLM reports only that the start failed."""
        kills = _memory_kills()
        try:
            with _without_our_script():
                yield
        except Exception as error:
            if words := self._first_error():
                raise RuntimeError(words) from None
            if "See root cause above" not in str(error):
                raise
            if _memory_kills() > kills:
                raise RuntimeError("the host or the pod has too little memory, and killed its engine") from None
            number = re.search(r": -(\d+)", str(error))
            how = f" ({signal.strsignal(int(number[1]))})" if number else ""
            raise RuntimeError(f"its engine's process ended without a message{how}") from None

    def _first_error(self) -> str | None:
        """The first error that the engine or one of its workers logged."""
        with suppress(OSError):
            if self._ours.poll():
                return self._ours.recv_bytes().decode()
        return None


class _EngineEnd(str):
    """The tether in the engine's process. It travels on to the workers that load a model over several GPUs."""

    parent: Connection

    def __reduce__(self) -> tuple[Any, ...]:
        if get_spawning_popen() is None:
            return str, (_NAME,)
        return _attach_in_worker, (DupFd(self.parent.fileno()),)

    def __deepcopy__(self, memo: object) -> Self:
        return self


@contextmanager
def _without_our_script() -> Iterator[None]:
    """Keeps a spawned process from re-running our main script, which without a `__main__` guard starts over."""
    usual, thread = spawn.get_preparation_data, threading.current_thread()

    def prepared(name: str) -> dict[str, Any]:
        # Processes that other threads start meanwhile may need the script.
        ours = threading.current_thread() is thread
        return {key: value for key, value in usual(name).items() if not (ours and key.startswith("init_main_from"))}

    spawn.get_preparation_data = prepared
    try:
        yield
    finally:
        spawn.get_preparation_data = usual


def _attach_in_engine(descriptor: Any) -> str:
    held = _EngineEnd(_NAME)
    held.parent = parent = Connection(descriptor.detach())

    def follow_parent() -> None:
        with suppress(OSError):
            parent.poll(None)
        for worker in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                worker.kill()
        # Python would report the engine's semaphores as leaked. Freeing them must not keep it alive.
        tidying = threading.Thread(target=util._run_finalizers, args=[0])  # type: ignore[attr-defined]
        with suppress(RuntimeError):  # No thread starts once Python is exiting.
            tidying.start()
            tidying.join(_TIDY_SECONDS)
        os._exit(1)

    # An engine that is cut off deletes none of its temporary files, so they go where its sockets do.
    tempfile.tempdir = os.environ.get("VLLM_RPC_BASE_PATH")
    # Standard output belongs to the command's answer.
    os.dup2(2, 1)
    # vLLM has cleaned up before this exit hook runs, and unloading its modules would take seconds more.
    atexit.register(os._exit, 1)
    _report_first_error("vllm.v1.engine.core", parent)
    threading.Thread(target=follow_parent, daemon=True).start()
    return held


def _attach_in_worker(descriptor: Any) -> str:
    _report_first_error("vllm.v1.executor.multiproc_executor", Connection(descriptor.detach()))
    return _NAME


def _report_first_error(name: str, parent: Connection) -> None:
    def report(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and record.exc_info and (error := record.exc_info[1]):
            logger.removeFilter(report)
            with suppress(OSError):
                parent.send_bytes(cause_of(error)[:2000].encode(errors="replace"))
        return True

    logger = logging.getLogger(name)
    logger.addFilter(report)


def _memory_kills() -> int:
    """How many processes Linux has killed for lack of memory."""
    with suppress(OSError):
        if count := re.search(r"^oom_kill (\d+)", _COUNTERS.read_text(), re.MULTILINE):
            return int(count[1])
    return 0
