"""Ties an engine's process to ours. vLLM's own would outlive a killed parent, and keep its GPU."""

import atexit
import logging
import multiprocessing
import os
import threading
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.reduction import DupFd
from typing import Any, Self

import psutil

_NAME = "tethered"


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

    def last_words(self) -> str | None:
        """The first error that the engine's process logged. vLLM tells us only that there was one."""
        with suppress(OSError):
            if self._ours.poll():
                return self._ours.recv_bytes().decode()
        return None


def _hold_on(descriptor: Any) -> str:
    parent: Connection = Connection(descriptor.detach())

    def report(record: logging.LogRecord) -> bool:
        if record.exc_info and record.levelno >= logging.ERROR:
            logger.removeFilter(report)
            with suppress(OSError):
                parent.send_bytes(str(record.exc_info[1])[:2000].encode(errors="replace"))
        return True

    def follow_parent() -> None:
        with suppress(OSError):
            parent.poll(None)
        for worker in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                worker.kill()
        os._exit(1)

    # Standard output belongs to the command's answer.
    os.dup2(2, 1)
    # By then vLLM has tidied up, and unloading its modules would take seconds more.
    atexit.register(os._exit, 1)
    logger = logging.getLogger("vllm.v1.engine.core")
    logger.addFilter(report)
    threading.Thread(target=follow_parent, daemon=True).start()
    return _NAME
