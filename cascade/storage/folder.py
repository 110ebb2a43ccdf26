"""A store in a folder. obstore's own cannot compare and swap, and hides what a killed write leaves behind."""

import asyncio
import fcntl
import hashlib
import heapq
import os
import shutil
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

from cascade.errors import NotFoundError, StorageError
from cascade.storage.store import RefusedWriteError, Tag, Versioned

T = TypeVar("T")
_CHUNK = 1 << 20


class FolderStore:
    def __init__(self, root: Path) -> None:
        self.root = root
        try:
            root.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self._failure(error) from None

    async def get(self, key: str) -> bytes:
        return await self._run(key, Path.read_bytes)

    async def put(self, key: str, content: bytes | Path | AsyncIterator[bytes]) -> None:
        if isinstance(content, AsyncIterator):
            await self._put_stream(key, content)
        else:
            await _to_the_end(self._run(key, lambda file: self._write(file, content, _draft_of(file))))

    async def read(self, key: str) -> Versioned | None:
        return await self._run(key, self._read)

    async def swap(self, key: str, data: bytes, tag: Tag | None) -> bool:
        def swap(file: Path) -> bool:
            with self._lock():
                stored = self._read(file)
                if (stored and stored.tag) != tag:
                    return False
                # All swaps share one draft name, so that killed writes cannot pile up drafts.
                self._write(file, data, self.root / ".draft")
                return True

        return await _to_the_end(self._run(key, swap))

    async def size(self, key: str) -> int:
        return await self._run(key, lambda file: file.stat().st_size)

    async def stream(self, key: str, start: int, end: int) -> AsyncIterator[bytes]:
        with await self._run(key, lambda file: file.open("rb")) as source:
            source.seek(start)
            while chunk := await self._run(key, lambda _: source.read(max(0, min(_CHUNK, end - source.tell())))):
                yield chunk

    async def download(self, key: str, destination: Path) -> None:
        await self._run(key, lambda file: shutil.copyfile(file, destination))

    async def keys(self, folder: str) -> list[str]:
        return await self._run(folder, lambda path: sorted(key for key, _ in self._walk(path)))

    async def sizes(self, folder: str) -> dict[str, int]:
        def measure(path: Path) -> dict[str, int]:
            sizes = {}
            for key, entry in self._walk(path):
                # Another process may be deleting it.
                with suppress(FileNotFoundError):
                    sizes[key] = entry.stat().st_size
            return sizes

        return await self._run(folder, measure)

    async def folders(self, folder: str) -> list[str]:
        return await self._run(folder, lambda path: sorted(one.name for one in self._entries(path) if one.is_dir()))

    async def names(self, folder: str, after: str, limit: int) -> list[str]:
        def page(path: Path) -> list[str]:
            return heapq.nsmallest(limit, (entry.name for entry in self._entries(path) if entry.name > after))

        return await self._run(folder, page)

    async def delete(self, key: str) -> None:
        def delete(file: Path) -> None:
            with self._lock():
                file.unlink(missing_ok=True)

        await self._run(key, delete)

    async def delete_all(self, keys: Sequence[str]) -> None:
        for key in keys:
            await self.delete(key)

    async def delete_names(self, folder: str, names: Sequence[str]) -> None:
        def delete(path: Path) -> None:
            for name in names:
                _remove(path / name)
            self._require_root()

        await self._run(folder, delete)

    async def delete_folder(self, folder: str) -> None:
        def delete(path: Path) -> None:
            _remove(path)
            self._require_root()
            with suppress(OSError):
                if path.parent != self.root:
                    path.parent.rmdir()

        await self._run(folder, delete)

    async def abort_uploads(self, folder: str, older_than_seconds: float) -> int:
        """A killed write leaves only a draft in the video's folder, which is swept with that folder."""
        return 0

    async def check(self) -> None:
        await asyncio.to_thread(self._require_root)

    async def _put_stream(self, key: str, chunks: AsyncIterator[bytes]) -> None:
        draft = _draft_of(file := self._path(key))
        with self._refusing(draft):
            await asyncio.to_thread(self._make_folder, file.parent)
            with draft.open("wb") as sink:
                async for chunk in chunks:
                    await _to_the_end(asyncio.to_thread(sink.write, chunk))
                await _to_the_end(asyncio.to_thread(_sync, sink))
            draft.replace(file)

    async def _run(self, key: str, action: Callable[[Path], T]) -> T:
        try:
            return await asyncio.to_thread(action, self._path(key))
        except FileNotFoundError:
            await self.check()
            raise NotFoundError(f"the store has no {key}") from None
        except OSError as error:
            raise self._failure(error) from None

    def _path(self, key: str) -> Path:
        if key.startswith("/") or ".." in key.split("/"):
            raise ValueError(f"{key!r} is not a key")
        return self.root / key

    def _read(self, file: Path) -> Versioned | None:
        try:
            data = file.read_bytes()
        except FileNotFoundError:
            self._require_root()
            return None
        return Versioned(data, hashlib.sha256(data).hexdigest())

    def _write(self, file: Path, content: bytes | Path, draft: Path) -> None:
        with self._refusing(draft):
            self._make_folder(file.parent)
            with draft.open("wb") as sink:
                if isinstance(content, Path):
                    with content.open("rb") as source:
                        shutil.copyfileobj(source, sink, _CHUNK)
                else:
                    sink.write(content)
                _sync(sink)
            draft.replace(file)

    @contextmanager
    def _refusing(self, draft: Path) -> Iterator[None]:
        """Deletes the draft if the block fails, and turns an error of the disk into a refused write."""
        try:
            yield
        except BaseException as error:
            with suppress(OSError):
                draft.unlink()
            if isinstance(error, OSError):
                raise RefusedWriteError(*self._failure(error).args) from None
            raise

    def _make_folder(self, folder: Path) -> None:
        # The root is never made here: a disk that was unmounted must not turn into an empty store.
        while not folder.is_dir():
            self._require_root()
            self._make_folder(folder.parent)
            # `delete_folder` may take the empty parent away in between.
            with suppress(FileNotFoundError):
                folder.mkdir(exist_ok=True)

    def _walk(self, folder: Path) -> Iterator[tuple[str, os.DirEntry[str]]]:
        for entry in self._entries(folder):
            if entry.is_dir():
                yield from self._walk(Path(entry))
            else:
                yield Path(entry).relative_to(self.root).as_posix(), entry

    def _entries(self, folder: Path) -> Iterator[os.DirEntry[str]]:
        try:
            with os.scandir(folder) as entries:
                yield from (entry for entry in entries if not entry.name.startswith("."))
        except FileNotFoundError:
            self._require_root()

    @contextmanager
    def _lock(self) -> Iterator[None]:
        with (self.root / ".lock").open("ab") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    def _require_root(self) -> None:
        if not self.root.is_dir():
            raise StorageError(f"the store's folder {self.root} is gone")

    def _failure(self, error: OSError) -> StorageError:
        return StorageError(f"the store at {self.root} failed: {error.strerror or error}")


def _draft_of(file: Path) -> Path:
    return file.with_name(f".{uuid.uuid4()}")


def _sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def _remove(path: Path) -> None:
    while path.exists():
        # Another process may be deleting it too.
        with suppress(FileNotFoundError):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()


async def _to_the_end(write: Awaitable[T]) -> T:
    """Awaits a write even if the caller is cancelled. Its thread cannot be stopped, and would write after cleanup."""
    task = asyncio.ensure_future(write)
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:
        await asyncio.gather(task, return_exceptions=True)
        raise
