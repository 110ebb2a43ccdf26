"""Milvus Lite, running inside the one process that owns its folder."""

import fcntl
import logging
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from cascade.errors import StorageError


class HeldError(StorageError):
    """Another process holds the lock on Milvus Lite's data."""


class Lite:
    """The lock file is empty after a clean stop. If it is not, the data is `suspect`: it may be half written."""

    def __init__(self, data_dir: Path) -> None:
        self._folder = data_dir / "milvus"
        self._running: tuple[Any, Any] | None = None
        data_dir.mkdir(parents=True, exist_ok=True)
        self._lock = (data_dir / "milvus.lock").open("a+b", buffering=0)
        try:
            self.suspect = self._take_lock(data_dir)
        except BaseException:
            self._lock.close()
            raise

    def start(self) -> str:
        """Starts the server in a thread, and returns its URI."""
        from milvus_lite.adapter.grpc.server import start_server_in_thread

        logging.getLogger("milvus_lite").setLevel(logging.CRITICAL)
        logging.getLogger("grpc._server").addFilter(_is_news)
        # With more than one worker, concurrent writes damage its log.
        server, database, port = start_server_in_thread(str(self._folder), host="127.0.0.1", max_workers=1)
        self._running = server, database
        return f"http://127.0.0.1:{port}"

    def wipe(self) -> None:
        with suppress(FileNotFoundError):
            shutil.rmtree(self._folder)

    def close(self) -> None:
        self.stop()
        if not self.suspect:
            self._lock.truncate(0)
        self._lock.close()

    def stop(self) -> None:
        if self._running:
            (server, database), self._running = self._running, None
            server.stop(grace=60).wait()
            try:
                database.close()
            except Exception:
                self.suspect = True

    def _take_lock(self, data_dir: Path) -> bool:
        self._lock.seek(0)
        owner = self._lock.read().decode(errors="replace").split()
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise HeldError(
                f"another covrage process{f' ({owner[-1]})' if owner else ''} is using the data in {data_dir}, and "
                "Milvus Lite allows only one; wait for it, or if it is a server, set COVRAGE_SERVER to its URL"
            ) from None
        unclean = os.fstat(self._lock.fileno()).st_size > 0
        # A full disk must not stop searches.
        with suppress(OSError):
            self._lock.write(b"%d\n" % os.getpid())
        return unclean


def check_free(data_dir: Path) -> None:
    """Raises `StorageError` if another process owns Milvus Lite's data."""
    Lite(data_dir).close()


def _is_news(record: logging.LogRecord) -> bool:
    """Filters out the log of a call that pymilvus tries, Lite lacks, and nothing needs."""
    return "Method not implemented" not in record.getMessage()
