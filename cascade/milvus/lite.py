"""Milvus Lite, running inside the one process that owns its folder."""

import fcntl
import logging
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cascade.errors import StorageError

if TYPE_CHECKING:
    from cascade.milvus.lite_reads import LiteReads

_READER = b"reading"


class HeldError(StorageError):
    """Another process holds the lock on Milvus Lite's data."""


class Lite:
    """Data whose last writer did not stop cleanly is `suspect`: it may be half written.

    The lock file is empty after a clean stop. An owner adds the line `reading PID`, and `PID` before its first write.
    """

    def __init__(self, data_dir: Path) -> None:
        self._folder = data_dir / "milvus"
        self._running: tuple[Any, Any, ThreadPoolExecutor] | None = None
        self.reads: LiteReads | None = None
        self._has_written = False
        data_dir.mkdir(parents=True, exist_ok=True)
        self._lock = (data_dir / "milvus.lock").open("a+b", buffering=0)
        try:
            self.suspect = self._take_lock(data_dir)
        except BaseException:
            self._lock.close()
            raise

    def start(self) -> str:
        """Starts the server in a thread, and returns its URI."""
        import grpc
        from milvus_lite import MilvusLite
        from milvus_lite.adapter.grpc.servicer import MilvusServicer
        from pymilvus.grpc_gen.milvus_pb2_grpc import add_MilvusServiceServicer_to_server

        from cascade.milvus.lite_reads import LiteReads

        logging.getLogger("milvus_lite").setLevel(logging.CRITICAL)
        logging.getLogger("grpc._server").addFilter(_is_news)
        # With more than one worker, concurrent writes damage its log.
        database, thread = MilvusLite(str(self._folder)), ThreadPoolExecutor(1, "milvus-lite")
        server = grpc.server(thread, options=[("grpc.max_receive_message_length", 256 << 20)])
        add_MilvusServiceServicer_to_server(MilvusServicer(database), server)
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        self._running, self.reads = (server, database, thread), LiteReads(database, thread)
        return f"http://127.0.0.1:{port}"

    def note_write(self) -> None:
        """Makes the next owner suspect the data, unless this one stops cleanly."""
        if not self._has_written:
            self._note(b"%d\n" % os.getpid())
            self._has_written = True

    def wipe(self) -> None:
        with suppress(FileNotFoundError):
            shutil.rmtree(self._folder)

    def close(self) -> None:
        self.stop()
        if self.suspect:
            self.note_write()
        else:
            self._lock.truncate(0)
        self._lock.close()

    def stop(self) -> None:
        if self._running:
            (server, database, thread), self._running, self.reads = self._running, None, None
            server.stop(grace=60).wait()
            thread.shutdown()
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
        self._lock.seek(0)
        unclean = not all(line.startswith(_READER) for line in self._lock.read().splitlines())
        self._note(b"%s %d\n" % (_READER, os.getpid()))
        return unclean

    def _note(self, line: bytes) -> None:
        # A full disk must not stop searches, or the removals that make room.
        with suppress(OSError):
            self._lock.write(line)


def check_free(data_dir: Path) -> None:
    """Raises `StorageError` if another process owns Milvus Lite's data."""
    Lite(data_dir).close()


def _is_news(record: logging.LogRecord) -> bool:
    """Filters out the log of a call that pymilvus tries, Lite lacks, and nothing needs."""
    return "Method not implemented" not in record.getMessage()
