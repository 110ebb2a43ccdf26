"""The one list of the files that a video has in the store, and how each is told from a damaged one.

Writing, copying a duplicate, re-indexing, sweeping and `repair` all go by this list. The stored scan and the playable
copy are not in it, as they are made again when they are missing.
"""

import asyncio
import hashlib
import io
import zlib
from collections import Counter
from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np
from PIL import Image

from cascade.common.tasks import each
from cascade.errors import DamageError, NotFoundError
from cascade.format.layout import Generation, Record, features_key, pack_key, thumbnail_key
from cascade.storage.store import Store
from cascade.video import packs

Kind = Literal["frames", "thumbnails", "features", "vectors", "words", "original"]


@dataclass(frozen=True)
class StoredFile:
    key: str
    kind: Kind
    clip: int = 0

    def checksum(self, data: bytes) -> int:
        """A record holds the sum of these for each kind, so its size does not grow with the number of clips."""
        return zlib.crc32(data, self.clip)


def clip_files(generation: Generation, record: Record, number: int) -> dict[str, StoredFile]:
    key = generation.clip_key(record.id, record.content, number)
    files = [StoredFile(pack_key(key, view), "frames", number) for view in generation.recipe.frames.views]
    files += [StoredFile(thumbnail_key(key), "thumbnails", number), StoredFile(features_key(key), "features", number)]
    return {file.key: file for file in files}


def vectors_file(generation: Generation, record: Record) -> StoredFile:
    return StoredFile(generation.vectors_key(record), "vectors")


def video_files(generation: Generation, record: Record) -> list[StoredFile]:
    files = [file for number in range(len(record.clips)) for file in clip_files(generation, record, number).values()]
    original = [] if record.link else [StoredFile(generation.original_key(record), "original")]
    words = [StoredFile(generation.words_key(record), "words")] if record.words else []
    return [*files, vectors_file(generation, record), *words, *original]


def missing_kinds(generation: Generation, record: Record, keys: Collection[str]) -> set[Kind]:
    """Returns the kinds of which the video should have a file that is not among `keys`."""
    files = video_files(generation, record)
    missing = {file.kind for file in files if file.key not in keys}
    # Not every embedder stores features.
    has_features = "features" in record.checksums or any(it.kind == "features" and it.key in keys for it in files)
    return missing if has_features else missing - {"features"}


def finished_contents(keys: Collection[str]) -> set[str]:
    """Returns the content folders among `keys` that have their vectors or an original, which are written last."""
    return {key.split("/")[-2] for key in keys if key.endswith(("/vectors.f32", "/original"))}


async def read_derived(
    store: Store,
    generation: Generation,
    record: Record,
    take: Callable[[StoredFile, bytes], Awaitable[None]] | None = None,
) -> set[Kind]:
    """Reads all the files but the original, and hands each to `take`. Returns the kinds that are missing or damaged."""
    found, sums, damaged = set[str](), Counter[Kind](), set[Kind]()

    async def read(file: StoredFile) -> None:
        try:
            data = await store.get(file.key)
        except NotFoundError:
            return
        found.add(file.key)
        sums[file.kind] += file.checksum(data)
        if not record.checksums and not await asyncio.to_thread(_is_well_formed, generation, record, file, data):
            damaged.add(file.kind)
        elif take:
            await take(file, data)

    await each(read, [file for file in video_files(generation, record) if file.kind != "original"], 8)
    checksums = record.checksums | ({"words": record.words.checksum} if record.words else {})
    damaged |= {kind for kind in sums if checksums.get(kind, sums[kind]) != sums[kind]}
    return damaged | missing_kinds(generation, record, found) - {"original"}


async def has_whole_original(store: Store, generation: Generation, record: Record) -> bool:
    """Compares the copy in the store with the record's hash."""
    key, digest = generation.original_key(record), hashlib.sha256()
    try:
        if await store.size(key) != record.size:
            return False
        async for chunk in store.stream(key, 0, record.size):
            await asyncio.to_thread(digest.update, chunk)
    except NotFoundError:
        return False
    return digest.hexdigest() == record.sha256


def _is_well_formed(generation: Generation, record: Record, file: StoredFile, data: bytes) -> bool:
    """Judges a file from before records had checksums. Only an embedder can say more about its own features."""
    try:
        if file.kind == "frames":
            packs.parts(data)
        elif file.kind == "thumbnails":
            Image.open(io.BytesIO(data), formats=["JPEG"]).load()
        elif file.kind == "vectors":
            vectors = np.frombuffer(data, "<f4").reshape(len(record.clips), generation.recipe.dimension)
            with np.errstate(all="ignore"):
                return bool(np.allclose(np.linalg.norm(vectors, axis=1), 1, atol=0.01))
    except (DamageError, OSError, ValueError, Image.DecompressionBombError):
        return False
    return bool(data)
