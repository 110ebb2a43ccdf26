"""Ties an engine's process to ours. vLLM's own would outlive a killed parent, and keep its GPU."""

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
    """Travels in the engine's configuration, where it passes for a constant string.

    Unpickling it is the one way to run code in the engine's process before that waits for us or loads a model.
    """

    _ours: Connection
    _theirs: Connection

    def __new__(cls) -> Self:
        tether = super().__new__(cls, _NAME)
        tether._ours, tether._theirs = multiprocessing.Pipe()
        return tether

    def __reduce__(self) -> tuple[Any, ...]:
        # vLLM pickles its configuration with cloudpickle, which would copy a connection's number but not pass it on.
        return _hold_on, (DupFd(self._theirs.fileno()),)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def cut(self) -> None:
        """Ends the engine's process, even one that is still starting. Our own death does the same."""
        self._ours.close()

    @contextmanager
    def starting(self) -> Iterator[None]:
        """Around an engine's start. A failure gets its own cause, where vLLM tells us only that there was one."""
        kills = _memory_kills()
        try:
            with _without_our_script():
                yield
        except Exception as error:
            if words := self._last_words():
                raise RuntimeError(words) from None
            if "See root cause above" not in str(error):
                raise
            if _memory_kills() > kills:
                raise RuntimeError("the host or the pod has too little memory, and killed its engine") from None
            number = re.search(r": -(\d+)", str(error))
            how = f" ({signal.strsignal(int(number[1]))})" if number else ""
            raise RuntimeError(f"its engine's process ended without a message{how}") from None

    def _last_words(self) -> str | None:
        """The first error that the engine or one of its workers logged."""
        with suppress(OSError):
            if self._ours.poll():
                return self._ours.recv_bytes().decode()
        return None


class _Held(str):
    """The tether in the engine's process. It travels on to the workers that load a model over several GPUs."""

    parent: Connection

    def __reduce__(self) -> tuple[Any, ...]:
        if get_spawning_popen() is None:
            return str, (_NAME,)
        return _work_for, (DupFd(self.parent.fileno()),)

    def __deepcopy__(self, memo: object) -> Self:
        return self


@contextmanager
def _without_our_script() -> Iterator[None]:
    """A spawned process first runs its parent's script again, which without a `__main__` guard starts all over."""
    usual, thread = spawn.get_preparation_data, threading.current_thread()

    def prepared(name: str) -> dict[str, Any]:
        # What other threads start meanwhile may well need the script.
        ours = threading.current_thread() is thread
        return {key: value for key, value in usual(name).items() if not (ours and key.startswith("init_main_from"))}

    spawn.get_preparation_data = prepared
    try:
        yield
    finally:
        spawn.get_preparation_data = usual


def _hold_on(descriptor: Any) -> str:
    held = _Held(_NAME)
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
    # By then vLLM has tidied up, and unloading its modules would take seconds more.
    atexit.register(os._exit, 1)
    _report_first_error("vllm.v1.engine.core", parent)
    threading.Thread(target=follow_parent, daemon=True).start()
    return held


def _work_for(descriptor: Any) -> str:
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
