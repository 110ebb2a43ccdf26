"""One connection to Milvus, Lite or a server, whose calls do not block and fail as `StorageError`."""

import asyncio
import logging
import re
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from cascade.errors import CovrageError, StorageError
from cascade.milvus.lite import Lite
from cascade.settings import Settings
from cascade.storage.store import RefusedWriteError

T = TypeVar("T")

_NOT_FOUND = re.compile(r"collection not found|can't find collection|collection .* does not exist", re.IGNORECASE)
_NOT_LOADED = re.compile(r"not loaded|in state 'released'|call load", re.IGNORECASE)
_WRITES = ("insert", "upsert", "delete", "flush", "load_collection", "create_index", "create_collection")
_LITE_READS = ("query", "search", "load_collection")
_HARMLESS = (*_LITE_READS, "has_collection", "list_collections", "list_indexes")
_LITE_OPTIONS = {
    # Lite answers pymilvus's frequent pings by closing the connection, with noise on standard error.
    "grpc.keepalive_time_ms": 3_600_000,
    "grpc.enable_http_proxy": 0,
}


class MilvusError(StorageError):
    pass


class NoCollectionError(MilvusError):
    pass


class MilvusRefusedError(MilvusError, RefusedWriteError):
    pass


class Milvus:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings.milvus
        self.is_lite = settings.milvus.uri is None
        self.lite: Lite | None = None
        self._data_dir = settings.data_dir
        self._client: Any = None
        self._connecting = threading.Lock()
        # Milvus gets its own threads, so that when it hangs it cannot use up those that read the store.
        self._threads = ThreadPoolExecutor(32, thread_name_prefix="milvus")

    async def take_folder(self) -> None:
        """Locks Milvus Lite's data folder for this process. Does nothing with a Milvus server."""

        def take() -> None:
            with self._connecting:
                self.lite = self.lite or Lite(self._data_dir)

        if self.is_lite:
            await self._run(take)

    async def call(self, method: str, *arguments: Any, **options: Any) -> Any:
        """Calls a method of `MilvusClient`, and loads the collection if it is not loaded, as after a restart."""

        def call(method: str, *arguments: Any, **options: Any) -> Any:
            seconds = self.settings.seconds * (10 if method in _WRITES else 1)
            return self._method(method)(*arguments, timeout=seconds, **options)

        def with_loading() -> Any:
            try:
                return call(method, *arguments, **options)
            except Exception as error:
                if not _NOT_LOADED.search(str(error)):
                    raise
            call("load_collection", arguments[0])
            return call(method, *arguments, **options)

        try:
            return await self._run(with_loading)
        except MilvusError as error:
            if method not in _WRITES or isinstance(error, NoCollectionError):
                raise
            # When Lite fails to write, as on a full disk, it can forget rows that it had taken before.
            if self.lite:
                self.lite.suspect = True
            if method == "load_collection":
                raise
            raise MilvusRefusedError(*error.args) from error.__cause__

    async def disconnect(self, *, wipe: bool = False) -> None:
        """Closes the client and stops Milvus Lite, whose data `wipe` deletes. The next call connects again."""

        def disconnect() -> None:
            with self._connecting:
                client, self._client = self._client, None
                if client is not None:
                    client.close()
                if self.lite:
                    self.lite.stop()
                    if wipe:
                        self.lite.wipe()

        await self._run(disconnect)

    async def close(self) -> None:
        await self.disconnect()
        if self.lite:
            await self._run(self.lite.close)
        self._threads.shutdown(wait=False, cancel_futures=True)

    async def _run(self, action: Callable[[], T]) -> T:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, action)
        except CovrageError:
            raise
        except Exception as error:
            cause = " ".join(str(getattr(error, "message", error)).split())[:300]
            if _NOT_FOUND.search(cause):
                raise NoCollectionError(cause) from None
            where = f"Milvus Lite in {self._data_dir}" if self.is_lite else "the Milvus server"
            raise MilvusError(f"{where} failed: {cause}") from error

    def _method(self, name: str) -> Any:
        with self._connecting:
            if self._client is None:
                from pymilvus import MilvusClient
                from pymilvus.client.utils import SciPyHelper

                # pymilvus's first search imports scipy.sparse without the import lock, so two at once would break.
                SciPyHelper.is_scipy_sparse(None)
                # pymilvus logs a traceback for each error that it also raises.
                logging.getLogger("pymilvus").setLevel(logging.CRITICAL)
                self._client = MilvusClient(
                    self.lite.start() if self.lite else self.settings.uri,
                    token=self.settings.token.get_secret_value() if self.settings.token else "",
                    db_name="" if self.lite else self.settings.database,
                    timeout=self.settings.seconds,
                    dedicated=True,
                    grpc_options=_LITE_OPTIONS if self.lite else {},
                )
            if self.lite and name not in _HARMLESS:
                self.lite.note_write()
            return getattr(self.lite.reads if self.lite and name in _LITE_READS else self._client, name)
