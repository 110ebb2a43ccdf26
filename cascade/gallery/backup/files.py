"""Copies one revision's content folder, and checks each file on the way, so that damage is not passed on."""

import asyncio
import hashlib
from collections.abc import AsyncIterator
from dataclasses import dataclass

from cascade.common.tasks import each
from cascade.errors import StorageError
from cascade.format.layout import DamageError, Generation, Record, pack_key, thumbnail_key
from cascade.storage.store import Store
from cascade.video import packs

_STREAMED_ABOVE = 4 << 20
_FILES_AT_ONCE = 4


@dataclass(frozen=True)
class Content:
    """A record's files, as they were listed in the store."""

    generation: Generation
    record: Record
    sizes: dict[str, int]

    def changes(self, copied: dict[str, int]) -> list[str]:
        """Returns the keys to copy, given the sizes that the backup has. Raises if the store's files are damaged."""
        generation, record = self.generation, self.record
        # These two are made on demand, and may come and go. No other file is ever deleted or shortened.
        passing = generation.playable_key(record), generation.scan_key(record)
        least = {key: size for key, size in copied.items() if key not in passing} | self._least_sizes()
        for key, size in least.items():
            if self.sizes.get(key, -1) < size:
                raise self._damaged(key, "is cut short" if key in self.sizes else "is missing")
        differing = (key for key, size in self.sizes.items() if copied.get(key) != size)
        return [key for key in differing if key not in passing or self.sizes[key] > copied.get(key, -1)]

    async def copy(self, source: Store, backup: Store, keys: list[str]) -> None:
        async def copy_file(key: str) -> None:
            chunks = self._checked(key, source.stream(key, 0, self.sizes[key]))
            if self.sizes[key] > _STREAMED_ABOVE and not key.endswith(".pack"):
                await backup.put(key, chunks)
                return
            data = b"".join([chunk async for chunk in chunks])
            self._check_whole(key, data)
            await backup.put(key, data)

        await each(copy_file, keys, _FILES_AT_ONCE)

    def _least_sizes(self) -> dict[str, int]:
        """The files that every video must have."""
        generation, record = self.generation, self.record
        sizes = {generation.vectors_key(record): 4 * len(record.clips) * generation.recipe.dimension}
        if record.link is None:
            sizes[generation.original_key(record)] = record.size
        for number in range(len(record.clips)):
            clip = generation.clip_key(record.id, record.content, number)
            sizes |= {pack_key(clip, view): 1 for view in generation.recipe.frames.views} | {thumbnail_key(clip): 1}
        return sizes

    async def _checked(self, key: str, chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
        is_original = self.record.link is None and key == self.generation.original_key(self.record)
        sha256, size = hashlib.sha256(), 0
        async for chunk in chunks:
            if is_original:
                await asyncio.to_thread(sha256.update, chunk)
            size += len(chunk)
            yield chunk
        if size != self.sizes[key]:
            raise self._damaged(key, "is cut short")
        if is_original and sha256.hexdigest() != self.record.sha256:
            raise self._damaged(key, "has changed")

    def _check_whole(self, key: str, data: bytes) -> None:
        if key.endswith(".pack"):
            try:
                packs.parts(data)
            except StorageError:
                raise self._damaged(key, "fails its checksum") from None
        elif key.endswith("/thumbnail.jpg") and not data.endswith(b"\xff\xd9"):
            raise self._damaged(key, "is not a whole JPEG")
        elif key == self.generation.vectors_key(self.record) and len(data) != self._least_sizes()[key]:
            raise self._damaged(key, "is too long")

    def _damaged(self, key: str, fault: str) -> DamageError:
        name = key.removeprefix(f"{self.generation.content_folder(self.record)}/")
        advice = f"covrage repair --check --gallery {self.generation.gallery}"
        return DamageError(f"its file {name} {fault} in the store; run `{advice}`")
