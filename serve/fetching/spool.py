"""Videos on their way in wait on disk, never in memory."""

import asyncio
from collections.abc import AsyncIterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from cascade.common.scratch import scratch_folder
from cascade.errors import StorageError
from cascade.settings.limits import naming
from covrage.problems import TooLargeError

CHUNK = 1 << 20


@contextmanager
def scratch_file() -> Iterator[Path]:
    """Yields the path for a temporary file, which is deleted afterwards."""
    with ExitStack() as stack:
        with _disk_errors():
            folder = stack.enter_context(scratch_folder())
        yield folder / "incoming"


def check_size(size: int, limit: int, what: str = "the video") -> None:
    if size > limit:
        raise TooLargeError(f"{what} is larger than the limit of {limit:,} bytes{naming(limit)}")


async def save(chunks: AsyncIterable[bytes], path: Path, limit: int) -> None:
    size, waiting = 0, bytearray()
    async for chunk in chunks:
        size += len(chunk)
        check_size(size, limit)
        waiting += chunk
        if len(waiting) >= CHUNK:
            await asyncio.to_thread(_append, path, waiting)
            waiting = bytearray()
    await asyncio.to_thread(_append, path, waiting)


def _append(path: Path, data: bytearray) -> None:
    with _disk_errors(), path.open("ab") as file:
        file.write(data)


@contextmanager
def _disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(f"the server cannot write to its temporary folder: {error.strerror}") from None
