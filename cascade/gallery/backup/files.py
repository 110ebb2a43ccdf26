"""Copies one revision's content folder, and checks its files on the way, so that damage is not passed on."""

import asyncio
import hashlib
from collections.abc import AsyncIterator, Collection
from dataclasses import dataclass

from cascade.common.tasks import each
from cascade.errors import DamageError
from cascade.format.layout import Generation, Record, check_advice, is_words_key
from cascade.format.video_files import StoredFile, missing_kinds, read_derived, video_files
from cascade.storage.store import Store

_STREAMED_ABOVE = 4 << 20
_FILES_AT_ONCE = 4


@dataclass(frozen=True)
class Content:
    """A record's files, as they were listed in the store."""

    generation: Generation
    record: Record
    sizes: dict[str, int]

    def changes(self, copied: dict[str, int]) -> set[str]:
        """Returns the keys to copy, given the sizes that the backup has. Raises if the listing shows damage."""
        generation, record = self.generation, self.record
        if record.damaged:
            raise self._damage("a repair found stored files missing or damaged")
        self._require_none(missing_kinds(generation, record, self.sizes))
        checked = {file.key for file in video_files(generation, record) if record.checksums or file.kind != "features"}
        # A video's words are replaced within its folder, and only the record's file of them counts.
        past = set(filter(is_words_key, self.sizes | copied)) - checked
        # Of two versions of a file that cannot be checked, the shorter is taken for the damaged one.
        shorter = {key for key, size in copied.items() if key not in checked and self.sizes.get(key, -1) < size}
        made_on_demand = {generation.playable_key(record), generation.scan_key(record)}
        self._require_none({key.rpartition("/")[2] for key in shorter - made_on_demand - past})
        return {key for key, size in self.sizes.items() if copied.get(key) != size} - shorter - past

    async def copy(self, source: Store, backup: Store, keys: set[str], *, is_in_use: bool) -> None:
        """`is_in_use` says that the backup's record names this folder, so that nothing unchecked may be put there."""
        left = set(keys)

        async def take(file: StoredFile, data: bytes) -> None:
            if file.key in left:
                await backup.put(file.key, data)
                left.remove(file.key)

        async def copy_file(key: str) -> None:
            chunks = self._checked(key, source.stream(key, 0, self.sizes[key]))
            is_large = self.sizes[key] > _STREAMED_ABOVE
            await backup.put(key, chunks if is_large else b"".join([chunk async for chunk in chunks]))

        if any(file.key in keys and file.kind != "original" for file in video_files(self.generation, self.record)):
            self._require_none(await read_derived(source, self.generation, self.record, None if is_in_use else take))
        await each(copy_file, sorted(left), _FILES_AT_ONCE)

    async def _checked(self, key: str, chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
        """Passes the chunks on, and raises at the end if they were not the whole file."""
        is_original = self.record.link is None and key == self.generation.original_key(self.record)
        sha256, size = hashlib.sha256(), 0
        async for chunk in chunks:
            if is_original:
                await asyncio.to_thread(sha256.update, chunk)
            size += len(chunk)
            yield chunk
        if size != self.sizes[key] or (is_original and sha256.hexdigest() != self.record.sha256):
            self._require_none([key.rpartition("/")[2]])

    def _require_none(self, damaged: Collection[str]) -> None:
        if damaged:
            raise self._damage(f"stored files are missing or damaged ({', '.join(sorted(damaged))})")

    def _damage(self, finding: str) -> DamageError:
        return DamageError(finding + check_advice(self.generation.gallery))
