"""Takes an uploaded file from the API's node to the replica that decodes it."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import ray
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from cascade.common import timing
from cascade.common.scratch import scratch_folder
from cascade.errors import StorageError, UnavailableError

_CHUNK_BYTES = 8 << 20


@dataclass(frozen=True)
class Upload:
    """A file that stays in place on its node until the call that names it ends."""

    node: str
    path: Path

    @classmethod
    def of(cls, path: Path) -> Self:
        return cls(ray.get_runtime_context().get_node_id(), path)

    @asynccontextmanager
    async def here(self) -> AsyncIterator[Path]:
        """The file itself on its own node; elsewhere a copy, pulled a chunk at a time so that memory stays flat."""
        if self.node == ray.get_runtime_context().get_node_id():
            yield self.path
            return
        with scratch_folder() as folder:
            copy = folder / self.path.name
            try:
                with timing.span("upload transfer", "storage"):
                    await self._pull(copy)
            except RayError as error:
                raise UnavailableError("the upload was lost with the API replica that held it") from error
            except OSError as error:
                raise StorageError(f"the upload could not be kept: {error.strerror}") from error
            yield copy

    async def _pull(self, copy: Path) -> None:
        read = _read.options(scheduling_strategy=NodeAffinitySchedulingStrategy(self.node, soft=False))
        with copy.open("wb") as file:
            while chunk := await read.remote(str(self.path), file.tell(), _CHUNK_BYTES):
                await asyncio.to_thread(file.write, chunk)


@ray.remote(num_cpus=0)  # type: ignore[untyped-decorator]
def _read(path: str, offset: int, size: int) -> bytes:
    with Path(path).open("rb") as file:
        file.seek(offset)
        return file.read(size)
