"""The object store: what galleries need of a folder or a bucket."""

from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from cascade.errors import StorageError

PAGE = 1000

Tag = str
"""Identifies one version of an object, as an ETag does."""


class RefusedWriteError(StorageError):
    """The store or Milvus did not take a write. Reads may still work, and bulk work should wait."""


@dataclass(frozen=True)
class Versioned:
    data: bytes
    tag: Tag


class Store(Protocol):
    """Each write is atomic. A missing object is a `NotFoundError`, and any other failure a `StorageError`."""

    async def get(self, key: str) -> bytes: ...

    async def put(self, key: str, content: bytes | Path | AsyncIterator[bytes]) -> None:
        """If the content is a stream that raises, nothing is written."""

    async def read(self, key: str) -> Versioned | None:
        """Returns a small object with the tag that `swap` needs, or None if it does not exist."""

    async def swap(self, key: str, data: bytes, tag: Tag | None) -> bool:
        """Writes only if the object still has this tag (for None: does not exist), and returns whether it wrote."""

    async def size(self, key: str) -> int: ...

    def stream(self, key: str, start: int, end: int) -> AsyncIterator[bytes]:
        """The bytes from `start` up to, but without, `end`."""

    async def download(self, key: str, destination: Path) -> None: ...

    async def keys(self, folder: str) -> list[str]:
        """The whole keys of all objects under a folder, sorted."""

    async def sizes(self, folder: str) -> dict[str, int]:
        """The size of each object under a folder, by its whole key."""

    async def folders(self, folder: str) -> list[str]:
        """The names of the folders directly in a folder, sorted."""

    async def names(self, folder: str, after: str, limit: int) -> list[str]:
        """Lists the objects and folders directly in a folder, after `after`. No name may be a prefix of another."""

    async def delete(self, key: str) -> None:
        """Deletes the object, and succeeds if there is none."""

    async def delete_all(self, keys: Sequence[str]) -> None: ...

    async def delete_names(self, folder: str, names: Sequence[str]) -> None:
        """Deletes a page of `names`, objects and folders alike."""

    async def delete_folder(self, folder: str) -> None: ...

    async def abort_uploads(self, folder: str, older_than_seconds: float) -> int:
        """Deletes the parts that killed uploads left under a folder, if the service lets it, and counts the uploads."""

    async def check(self) -> None:
        """Raises unless the store can be reached."""


async def name_pages(store: Store, folder: str, after: str = "") -> AsyncIterator[list[str]]:
    """Yields all of `Store.names` in pages, so that memory does not grow with the folder."""
    # A folder on a disk is read whole for each call, so several pages are asked for at once.
    while names := await store.names(folder, after, 10 * PAGE):
        for start in range(0, len(names), PAGE):
            yield names[start : start + PAGE]
        after = names[-1]


async def count_names(store: Store, folder: str) -> int:
    return sum([len(names) async for names in name_pages(store, folder)])


def is_bucket(place: str) -> bool:
    scheme, separator, _ = place.partition("://")
    return bool(separator) and scheme.isalnum() and scheme != "file"
