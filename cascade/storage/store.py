"""The object store: what galleries need of a folder or a bucket."""

from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from cascade.errors import StorageError

PAGE = 1000

Tag = str
"""Names one state of an object."""


class RefusedWriteError(StorageError):
    """The store or Milvus did not take a write. Reads may still work, and bulk work should wait."""


@dataclass(frozen=True)
class Versioned:
    data: bytes
    tag: Tag


class Store(Protocol):
    """Each write is atomic. A missing object is a `NotFoundError`, and any other failure a `StorageError`."""

    async def get(self, key: str) -> bytes: ...

    async def put(self, key: str, content: bytes | Path) -> None: ...

    async def read(self, key: str) -> Versioned | None:
        """A small object, with the tag that `swap` needs."""

    async def swap(self, key: str, data: bytes, tag: Tag | None) -> bool:
        """Writes only if the object still has this tag, or for None, does not exist."""

    async def size(self, key: str) -> int: ...

    def stream(self, key: str, start: int, end: int) -> AsyncIterator[bytes]:
        """The bytes from `start` up to, but without, `end`."""

    async def download(self, key: str, destination: Path) -> None: ...

    async def keys(self, folder: str) -> list[str]:
        """The whole keys of all objects under a folder, sorted."""

    async def folders(self, folder: str) -> list[str]:
        """The names of the folders directly in a folder, sorted."""

    async def names(self, folder: str, after: str, limit: int) -> list[str]:
        """The next names of objects or folders directly in a folder, sorted. No name may begin another."""

    async def delete(self, key: str) -> None:
        """Succeeds if there is no such object."""

    async def delete_all(self, keys: Sequence[str]) -> None: ...

    async def delete_folder(self, folder: str) -> None: ...

    async def check(self) -> None:
        """Raises unless the store can be reached."""


async def name_pages(store: Store, folder: str) -> AsyncIterator[list[str]]:
    """All of `Store.names`, in memory that does not grow with the folder."""
    after = ""
    while names := await store.names(folder, after, PAGE):
        yield names
        after = names[-1]


def is_bucket(place: str) -> bool:
    scheme, separator, _ = place.partition("://")
    return bool(separator) and scheme.isalnum() and scheme != "file"
