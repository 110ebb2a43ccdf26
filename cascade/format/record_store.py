"""Reads and writes manifests and records, which are the source of truth about galleries."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from cachetools import LRUCache
from pydantic_core import from_json

from cascade.common.batching import Batcher
from cascade.common.tasks import each
from cascade.errors import ConflictError, NotFoundError
from cascade.format.layout import (
    DamageError,
    Generation,
    Manifest,
    Record,
    Spare,
    check_advice,
    digest,
    manifest_key,
    spare_key,
)
from cascade.format.names import check_gallery, check_video_id
from cascade.format.video_files import vectors_file
from cascade.records import Problem
from cascade.roles import Vector
from cascade.storage.store import Store, Tag, name_pages


@dataclass(frozen=True)
class Entry:
    """The record under a video id, if any. With `tag`, a write succeeds only if the record has not changed since."""

    record: Record | None
    tag: Tag | None


class RecordStore:
    def __init__(self, store: Store) -> None:
        self.store = store
        self._readers: LRUCache[str, Batcher[None, Generation]] = LRUCache(256)
        self._have_spares: LRUCache[str, bool] = LRUCache(256)

    async def galleries(self, wanted: Callable[[str], bool] | None = None) -> list[str]:
        names = list(filter(wanted, await self.store.folders("galleries")))
        manifests = await each(lambda name: self.store.read(manifest_key(name)), names)
        return [name for name, manifest in zip(names, manifests, strict=True) if manifest]

    async def manifest(self, gallery: str) -> Manifest:
        return (await self._manifest(gallery))[0]

    async def current(self, gallery: str) -> Generation:
        return (await self.manifest(gallery)).current

    async def current_shared(self, gallery: str) -> Generation:
        """Like `current`, but concurrent callers share one read, which starts after all of them have called."""

        async def read(callers: list[None]) -> list[Generation]:
            return [await self.current(gallery)] * len(callers)

        return await self._readers.setdefault(gallery, Batcher(read))(None)

    async def change_manifest(self, gallery: str, change: Callable[[Manifest], dict[str, object]]) -> Manifest:
        """Atomically sets the fields that `change` returns, and retries if another writer came first."""
        while True:
            manifest, tag = await self._manifest(gallery)
            changed = manifest.model_copy(update=change(manifest))
            if changed == manifest or await self.store.swap(manifest_key(gallery), changed.encode(), tag):
                return changed

    async def spare(self, gallery: str, generation: str) -> Spare | None:
        """Returns a generation's spare description, unless that is missing or damaged."""
        if stored := await self.store.read(key := spare_key(gallery, generation)):
            with suppress(DamageError):
                if (spare := Spare.decode(stored.data, key)).generation.spare_key == key:
                    return spare
        return None

    async def keep_spare(self, generation: Generation, *, building: bool = False) -> None:
        """Stores the generation's spare description, unless it has one."""
        if generation.id not in self._have_spares:
            await self.store.swap(generation.spare_key, Spare(generation=generation, building=building).encode(), None)
            self._have_spares[generation.id] = True

    async def renew_spare(self, current: Generation) -> None:
        """Makes the spare description say that this generation is in use."""
        spare = await self.spare(current.gallery, current.id)
        if spare is None or spare.building:
            await self.store.put(current.spare_key, Spare(generation=current).encode())

    async def entry(self, generation: Generation, video: str) -> Entry:
        return await self.entry_at(generation.record_key(video), video)

    async def entry_at(self, key: str, video: str | None = None) -> Entry:
        stored = await self.store.read(key)
        return Entry(decode_record(stored.data, key, video), stored.tag) if stored else Entry(None, None)

    async def entry_to_overwrite(self, key: str) -> Entry:
        """Like `entry_at`, but a damaged record gives an entry with only a tag."""
        if (stored := await self.store.read(key)) is None:
            return Entry(None, None)
        try:
            return Entry(decode_record(stored.data, key), stored.tag)
        except DamageError:
            return Entry(None, stored.tag)

    async def record(self, generation: Generation, video: str) -> Record:
        check_video_id(video)
        if record := (await self.entry(generation, video)).record:
            return record
        raise NotFoundError(f"the gallery {generation.gallery} has no video {video!r}")

    async def readable(self, generation: Generation, videos: list[str]) -> tuple[list[Record], list[str]]:
        """Returns the records of these videos, in order, and a warning for each damaged record."""
        warnings = []

        async def read(video: str) -> Record | None:
            try:
                return (await self.entry(generation, video)).record
            except DamageError as error:
                warnings.append(str(error))
                return None

        return [record for record in await each(read, videos) if record], sorted(warnings)

    async def page(self, generation: Generation, names: list[str], problems: list[Problem]) -> list[Record]:
        """Reads the records with these file names. Each damaged record is appended to `problems` instead."""

        async def read(name: str) -> Record | None:
            stored = await self.store.read(key := f"{generation.folder}/videos/{name}")
            try:
                return decode_record(stored.data, key) if stored else None
            except DamageError as error:
                problems.append(Problem(id=(stored and _id_in(stored.data, key)) or key, error=str(error)))
                return None

        return [record for record in await each(read, names) if record]

    async def records(self, generation: Generation) -> tuple[list[Record], list[Problem]]:
        """Returns all the records, sorted by id, and a problem for each damaged one."""
        problems: list[Problem] = []
        pages = name_pages(self.store, f"{generation.folder}/videos")
        records = [record async for names in pages for record in await self.page(generation, names, problems)]
        return sorted(records, key=lambda record: record.id), problems

    async def vectors(self, generation: Generation, record: Record) -> Vector:
        """Returns the video's stored vectors, a row for each clip."""
        stored = await self.store.read(generation.vectors_key(record))
        shape = len(record.clips), generation.recipe.dimension
        if stored and len(stored.data) == 4 * shape[0] * shape[1]:
            vectors = np.frombuffer(stored.data, "<f4").reshape(shape)
            checksum = vectors_file(generation, record).checksum(stored.data)
            # Milvus would refuse a whole batch for one number that is not finite.
            if record.checksums.get("vectors", checksum) == checksum and np.isfinite(vectors).all():
                return vectors
        advice = check_advice(generation.gallery)
        raise DamageError(f"the stored vectors of {record.id!r} are missing or damaged{advice}")

    async def put_vectors(self, generation: Generation, record: Record, vectors: Vector) -> None:
        await self.store.put(generation.vectors_key(record), vectors.astype("<f4").tobytes())

    async def _manifest(self, gallery: str) -> tuple[Manifest, Tag]:
        check_gallery(gallery)
        stored = await self.store.read(manifest_key(gallery))
        if stored is None:
            raise NotFoundError(f"there is no gallery named {gallery}; indexing a video creates it")
        try:
            manifest = Manifest.decode(stored.data, manifest_key(gallery))
        except DamageError:
            raise _damaged_manifest(gallery) from None
        if manifest.current.gallery != gallery:
            if (folders := await self.store.folders(f"galleries/{gallery}")) and manifest.current.id not in folders:
                raise _damaged_manifest(gallery)
            # This happens on a disk that ignores letter case, or after the folder was renamed.
            raise ConflictError(f"the store's folder for {gallery} holds the gallery {manifest.current.gallery}")
        return manifest, stored.tag


def decode_record(data: bytes, key: str, video: str | None = None) -> Record:
    """`video` is the id that the key stands for, if the caller knows it."""
    with suppress(DamageError):
        record = Record.decode(data, key)
        if key.endswith(f"/{digest(record.id)}.json"):
            return record
    video = video or _id_in(data, key)
    named = f"of {video!r}" if video else key
    raise DamageError(f"the record {named} is damaged{check_advice(key.split('/')[1])}")


def _id_in(data: bytes, key: str) -> str | None:
    """Returns the id in a damaged record, if that much of it is left."""
    with suppress(ValueError):
        values = from_json(data, allow_partial=True)
        video = values.get("id") if isinstance(values, dict) else None
        if isinstance(video, str) and key.endswith(f"/{digest(video)}.json"):
            return video
    return None


def _damaged_manifest(gallery: str) -> DamageError:
    return DamageError(
        f"the manifest of the gallery {gallery} is damaged; run `covrage repair --gallery {gallery}` to restore it, "
        f"or `covrage drop {gallery}` to delete the gallery"
    )
