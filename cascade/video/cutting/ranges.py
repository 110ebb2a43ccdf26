"""Lets a worker read a file that is not on this machine. It asks its parent for the bytes, a range at a time."""

import io
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, ClassVar, NamedTuple, Self, cast

from cachetools import LRUCache

from cascade.errors import VideoError
from cascade.video.workers.pool import Answer

_BLOCK = 1 << 16
_MOST_AHEAD = 64
# Video and audio are read side by side, so whichever comes second finds the blocks in the cache.
_KEPT_BLOCKS = 512


class _Range(NamedTuple):
    start: int
    end: int


@dataclass(frozen=True)
class RemoteFile:
    size: int
    sha256: str
    fetch: Callable[[int, int], Awaitable[bytes]] | None = field(default=None, compare=False)
    """Fetches the bytes from a start up to an end. It is not pickled, so only the parent process has it."""
    _blocks: LRUCache[int, bytes] = field(default_factory=lambda: LRUCache(_KEPT_BLOCKS), compare=False, repr=False)

    ask: ClassVar[Callable[[object], bytes]]
    """In a worker, sends a question to the parent process and returns the reply."""

    def __reduce__(self) -> tuple[type[Self], tuple[int, str]]:
        return type(self), (self.size, self.sha256)

    @property
    def identity(self) -> tuple[int, ...]:
        return self.size, int(self.sha256, 16)

    def open(self) -> BinaryIO:
        return cast(BinaryIO, io.BufferedReader(_Stream(self.size, self._blocks)))


def answering(file: Path | RemoteFile, other: Answer | None = None) -> Answer:
    """Returns the handler that answers a worker's requests for bytes of `file`. Other questions go to `other`."""

    async def answer(question: Any) -> Any:
        if not isinstance(question, _Range):
            assert other
            return await other(question)
        assert isinstance(file, RemoteFile) and file.fetch
        data = await file.fetch(*question)
        if len(data) != question.end - question.start:
            raise VideoError("the file changed while it was being read")
        return data

    return answer


class _Stream(io.RawIOBase):
    def __init__(self, size: int, blocks: LRUCache[int, bytes]) -> None:
        self._size, self._blocks = size, blocks
        self._position = self._run = self._run_end = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._size)[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        number, within = divmod(self._position, _BLOCK)
        if number not in self._blocks:
            self._fetch(number)
        data = self._blocks[number][within : within + len(buffer)]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def _fetch(self, first: int) -> None:
        """Fetches blocks from `first` on. The read-ahead grows while reads are sequential, to save requests."""
        self._run = self._run if 0 <= first - self._run_end <= self._run else 0
        count = min(1 + self._run // 2, _MOST_AHEAD)
        self._run, self._run_end = self._run + count, first + count
        data = RemoteFile.ask(_Range(first * _BLOCK, min(self._run_end * _BLOCK, self._size)))
        for start in range(0, len(data), _BLOCK):
            self._blocks[first + start // _BLOCK] = data[start : start + _BLOCK]
