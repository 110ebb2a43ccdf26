"""Video files on this machine: their size, their content hash, and whether they stay the same."""

import asyncio
import hashlib
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from cascade.errors import LimitError, VideoError
from cascade.settings.limits import naming

_CHUNK = 4 << 20


@dataclass(frozen=True)
class VideoFile:
    path: Path
    size: int
    modified: int
    """The modification time, in nanoseconds."""

    @classmethod
    def at(cls, path: Path, max_bytes: int | None = None) -> Self:
        with _reading():
            facts = path.stat()
        if not stat.S_ISREG(facts.st_mode):
            raise VideoError("this is a folder, not a video" if path.is_dir() else "this is not a regular file")
        if max_bytes is not None:
            check_size(facts.st_size, max_bytes)
        return cls(path.absolute(), facts.st_size, facts.st_mtime_ns)

    async def sha256(self) -> str:
        return await self._hash(sys.maxsize)

    async def continues(self, size: int, sha256: str) -> bool:
        """Whether this is the content of that size and hash, with more after it."""
        return 0 < size < self.size and await self._hash(size) == sha256

    async def _hash(self, size: int) -> str:
        digest = hashlib.sha256()
        with _reading(), self.path.open("rb") as source:

            def step() -> bool:
                digest.update(chunk := source.read(min(_CHUNK, size - source.tell())))
                return len(chunk) == _CHUNK

            # Each chunk is its own thread call, so that a deadline or Ctrl-C need not wait for gigabytes.
            while await asyncio.to_thread(step):
                pass
        return digest.hexdigest()

    def check_unchanged(self) -> None:
        if self.at(self.path) != self:
            raise VideoError("the file changed while it was being read; try again when it is complete")


def check_size(size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise LimitError(
            f"the file is too large: it has {size:,} bytes, and the limit is {max_bytes:,}{naming(max_bytes)}"
        )


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise VideoError("there is no such file") from None
    except (OSError, ValueError) as error:
        raise VideoError(f"the file cannot be read: {getattr(error, 'strerror', None) or error}") from None
