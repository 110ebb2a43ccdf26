"""What the crew does for an import: it adds one video, or removes those whose originals have gone."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from pydantic import JsonValue

from cascade.common.tasks import each
from cascade.common.urls import WEB_SCHEMES
from cascade.errors import NotFoundError, StorageError
from cascade.files.discovery import SourceFile
from cascade.files.links import file_link
from cascade.files.places import scheme_of
from cascade.files.video_file import VideoFile
from cascade.format.layout import Link, Record
from cascade.format.origins import Known
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.writing import ingest
from cascade.jobs.executor import Places
from cascade.storage.bucket import open_object
from cascade.storage.store import is_bucket
from cascade.sync.destination import all_known
from cascade.sync.local import LocalDestination

_TWINS = 8


@dataclass(frozen=True)
class Item:
    gallery: str
    found: SourceFile
    metadata: dict[str, JsonValue] | None
    replace: bool
    link: bool

    async def do(self, deps: Dependencies, places: Places) -> None:
        """A file with the place, size and stamp that its id's record has is not read."""
        where, record = self._where(), await self._record(deps)
        link, origin = where if self.link else None, where.origin() if where else None
        addition = ingest.AddRequest(self.gallery, self.found.id, None, "", link, self.metadata, self.replace, origin)
        if record and origin and origin.stamp and (record.found_at(), record.size) == (origin, self.found.size):
            # It says so if it needs the file after all.
            with suppress(NotFoundError):
                await ingest.add(deps, replace(addition, sha256=record.sha256))
                return
        async with places.fetched(self.found) as path:
            file = VideoFile.at(path, ingest.size_limit(deps.settings.limits, link))
            addition = replace(addition, file=file, sha256=await file.sha256())
            if link and not record and self.metadata is None:
                addition = replace(addition, metadata=await self._former_metadata(deps, addition.sha256))
            await ingest.add(deps, addition)

    def _where(self) -> Link | None:
        """A web address is not kept, as it may be signed."""
        place = self.found.place
        if scheme_of(place) in WEB_SCHEMES:
            return None
        return (
            Link(place=place, etag=self.found.etag) if is_bucket(place) else file_link(Path(place), self.found.modified)
        )

    async def _record(self, deps: Dependencies) -> Record | None:
        with suppress(NotFoundError):
            generation = await deps.record_store.current_shared(self.gallery)
            return (await deps.record_store.entry(generation, self.found.id)).record
        return None

    async def _former_metadata(self, deps: Dependencies, sha256: str) -> dict[str, JsonValue] | None:
        """Of the video that this content was, before its file was moved."""
        gallery = LocalDestination(deps, self.gallery, copies=False)
        for twin in [video async for video in all_known(gallery, sha256=sha256) if video.metadata][:_TWINS]:
            if await _is_gone(deps, gallery, twin):
                return twin.metadata
        return None


async def prune(deps: Dependencies, name: str, videos: list[Known]) -> int:
    gallery = LocalDestination(deps, name, copies=False)

    async def one(video: Known) -> bool:
        return await _is_gone(deps, gallery, video) and await gallery.remove(video)

    return sum(await each(one, videos, 8))


async def _is_gone(deps: Dependencies, gallery: LocalDestination, video: Known) -> bool:
    """Not if it is merely out of reach."""
    if not is_bucket(video.place):
        return bool(await gallery.is_gone(video))
    bucket, key = open_object(video.place, deps.settings.store)
    with suppress(StorageError):
        try:
            await bucket.facts(key)
        except NotFoundError:
            return True
    return False
