"""Searches and changes galleries, with their models in this process or behind Ray's handles."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable
from contextlib import AsyncExitStack, aclosing, asynccontextmanager
from pathlib import Path
from typing import NamedTuple, Self

from pydantic import JsonValue

from cascade.errors import NO_RANKING_YET, DeadlineError, InputError, NotFoundError
from cascade.files.links import file_link
from cascade.files.video_file import VideoFile, check_size
from cascade.footage import Frames, ViewName
from cascade.format.frame_loader import StoreLoader
from cascade.format.layout import Link, Origin, thumbnail_key
from cascade.format.metadata import check_metadata
from cascade.format.names import check_gallery, check_video_id
from cascade.format.origins import KnownPage, Lookup
from cascade.gallery import browsing, cuts
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.gallery_profile import models_key, settings_for
from cascade.gallery.media import Media
from cascade.gallery.mending.videos import remove_unrecorded
from cascade.gallery.originals import Originals
from cascade.gallery.reindexing import OnProgress
from cascade.gallery.searching import OnRanking, matches
from cascade.gallery.searching.searcher import Searcher
from cascade.gallery.searching.sources import find_clip
from cascade.gallery.service.gallery_service import GalleryService
from cascade.gallery.transcribing import transcribe_video
from cascade.gallery.writing import ingest, update_metadata
from cascade.gallery.writing.ingest import AddRequest
from cascade.jobs.context import JobContext
from cascade.jobs.kinds import dropping, reindexing, repairing
from cascade.models.local import LocalModels, ModelSource
from cascade.queries import Query
from cascade.records import (
    Added,
    GalleryInfo,
    GalleryKeys,
    Original,
    Reindexed,
    Repaired,
    Transcribed,
    VideoInfo,
    VideoPage,
)
from cascade.results import SearchResult
from cascade.roles import Candidate, Vector
from cascade.search.lookahead import Lookahead
from cascade.settings import Settings, fell_back_on_lite, with_values
from cascade.storage.opening import open_store
from cascade.storage.store import Store, is_bucket
from cascade.video import Decoder


class _Profile(NamedTuple):
    """The dependencies and the searcher that serve the galleries of one profile."""

    deps: Dependencies
    searcher: Searcher


class Engine:
    """Indexes and searches galleries. Any number of calls may run at once."""

    _keeps_gallery_profiles = False
    """Whether a gallery's own profile wins even over one that the settings name."""

    def __init__(
        self,
        settings: Settings,
        *,
        gallery_service: GalleryService,
        store: Store,
        decoder: Decoder,
        models: ModelSource,
        lookahead: Lookahead | None = None,
        models_for: Callable[[Settings], ModelSource] | None = None,
    ) -> None:
        """With `models_for`, a gallery of another profile is served by that profile's models."""
        self.settings, self._models_for = settings, models_for
        self._deps = Dependencies(settings, gallery_service, store, decoder, models)
        self._originals = Originals(self._deps)
        self._default = _Profile(self._deps, Searcher(self._deps, self._originals, lookahead))
        self._profiles = {models_key(settings): self._default}
        self._gallery_settings: dict[object, Settings] = {}

    @classmethod
    @asynccontextmanager
    async def open(cls, settings: Settings | None = None, models: ModelSource | None = None) -> AsyncIterator[Self]:
        """Opens an engine that runs wholly in this process. A model is loaded when it is first needed."""
        settings = settings or Settings.load()
        async with AsyncExitStack() as cleanup:
            store = open_store(settings)
            gallery_service, decoder = GalleryService(settings, store), Decoder(settings.decoding)
            cleanup.push_async_callback(gallery_service.close)
            cleanup.push_async_callback(decoder.close)
            loader = StoreLoader(store, settings.store.cache_bytes)

            def models_for(settings: Settings) -> ModelSource:
                local = LocalModels(settings, loader)
                cleanup.push_async_callback(local.close)
                return local

            await gallery_service.start()
            yield cls(
                settings,
                gallery_service=gallery_service,
                store=store,
                decoder=decoder,
                models=models or models_for(settings),
                models_for=None if models else models_for,
            )

    async def search(
        self,
        query: Query,
        video: Path | str | None = None,
        *,
        gallery: str = "default",
        on_ranking: OnRanking | None = None,
    ) -> SearchResult:
        """`video` is a source from outside the gallery. `on_ranking` is given each ranking before the final one."""
        try:
            async with asyncio.timeout(query.deadline_ms and query.deadline_ms / 1000):
                profile = await self._profile_of(gallery)
        except TimeoutError:
            raise DeadlineError(NO_RANKING_YET) from None
        return await profile.searcher.search(query, None if video is None else Path(video), gallery, on_ranking)

    async def matches(
        self, query: Query, video: Path | str | None = None, *, gallery: str = "default"
    ) -> AsyncGenerator[SearchResult]:
        """Yields every clip that reaches `query.min_similarity`, best first, in pages. The last has `more` false."""
        deps, source = await self.dependencies(gallery), None if video is None else Path(video)
        async with aclosing(matches.pages(deps, self._originals, query, source, gallery)) as pages:
            async for page in pages:
                yield page

    def vectors(self, gallery: str = "default") -> AsyncGenerator[bytes]:
        """Yields the bytes of a Parquet file with each clip's vector."""
        from cascade.gallery.vectors import as_parquet

        return as_parquet(self._deps, gallery)

    async def add(
        self,
        path: Path | str,
        video_id: str,
        *,
        gallery: str = "default",
        metadata: dict[str, JsonValue] | None = None,
        replace: bool = False,
        copy: bool = False,
        link: str | None = None,
        origin: Origin | None = None,
    ) -> Added:
        """Returns once the video can be found. Without `metadata`, the id keeps what it has.

        The gallery remembers where the file is, or `link`, the bucket URL that it came from. `copy` stores it instead,
        and `origin` is then where `index` found it.
        """
        check_gallery(gallery)
        check_video_id(video_id)
        if metadata is not None:
            await asyncio.to_thread(check_metadata, metadata, self.settings.limits)
        if link is not None and not is_bucket(link):
            raise InputError(f"a link must be a bucket's URL, not {link!r}")
        file = VideoFile.at(Path(path))
        place = None if copy else Link(place=link) if link else file_link(file.path, file.modified)
        check_size(file.size, ingest.size_limit(self.settings.limits, place))
        sha256 = await file.sha256()
        return await self.ingest(AddRequest(gallery, video_id, file, sha256, place, metadata, replace, origin))

    async def ingest(self, request: AddRequest) -> Added:
        """Adds a video as `add` does, for a caller that has hashed the file itself."""
        return await ingest.add(await self.dependencies(request.gallery), request)

    async def transcribe(self, video_id: str, *, gallery: str = "default") -> Transcribed:
        """Recognises a video's speech, unless it has words or has been heard."""
        return await transcribe_video(await self.dependencies(gallery), gallery, video_id)

    async def known(self, lookup: Lookup, *, gallery: str) -> KnownPage:
        """Returns where videos were found, for `index` to compare with what is there now."""
        return await browsing.known(self._deps, gallery, lookup)

    async def remove(self, video_id: str, *, gallery: str = "default") -> None:
        """Removes a video from the gallery. A linked original stays where it is."""
        try:
            await ingest.remove(self._deps, gallery, video_id)
        except NotFoundError:
            if not await remove_unrecorded(self._deps, gallery, video_id):
                raise

    async def video(self, video_id: str, *, gallery: str = "default") -> VideoInfo:
        records = self._deps.record_store
        record = await records.record(await records.current(gallery), video_id)
        return record.info()

    async def hashes(self, videos: Iterable[str], *, gallery: str) -> dict[str, str]:
        """Returns the SHA-256 of each of these videos that the gallery has, and that is not damaged."""
        records = self._deps.record_store
        try:
            generation = await records.current(gallery)
        except NotFoundError:
            return {}
        found, _ = await records.readable(generation, list(videos))
        return {record.id: record.sha256 for record in found}

    async def videos(
        self,
        *,
        gallery: str = "default",
        after: str | None = None,
        limit: int = 100,
        filter: dict[str, JsonValue] | None = None,
        name: str = "",
    ) -> VideoPage:
        """A page of videos, in the order of their ids. An id must hold each word of `name`, in any case and accents."""
        return await browsing.videos(self._deps, gallery, after, limit, filter, name)

    async def metadata_keys(self, *, gallery: str = "default") -> GalleryKeys:
        """The keys that a filter can use, with their common values."""
        return await self._deps.gallery_service.key_values(await self._deps.record_store.current(gallery))

    async def update_metadata(
        self, video_id: str, metadata: dict[str, JsonValue] | None, *, gallery: str = "default"
    ) -> VideoInfo:
        """Merges `metadata` into what the video has. A None removes its key, and None alone removes them all."""
        return await update_metadata.update(self._deps, gallery, video_id, metadata)

    async def galleries(self, wanted: Callable[[str], bool] | None = None) -> list[GalleryInfo]:
        """With `wanted`, only the galleries whose names it accepts are read and counted."""
        return await browsing.galleries(self._deps, wanted)

    async def gallery(self, name: str = "default") -> GalleryInfo:
        return await browsing.gallery(self._deps, name)

    async def drop(self, name: str) -> None:
        """Deletes a gallery with all that it stores."""
        await dropping.drop_current(JobContext.inline("drop", name, self._deps))

    async def repair(self, gallery: str = "default", *, check: bool = False) -> Repaired:
        """Makes Milvus agree with the store, and deletes orphans. `check` also reads and mends the stored files."""
        job = JobContext.inline("repair", gallery, await self.dependencies(gallery))
        job.state.check = check
        return await repairing.repair(job)

    async def reindex(self, gallery: str = "default", *, on_progress: OnProgress | None = None) -> Reindexed:
        """Embeds every video again with the settings in use. An interrupted run goes on where it stopped."""
        deps = await self.dependencies(gallery, reindexing=True)
        return await reindexing.reindex(JobContext.inline("reindex", gallery, deps, on_progress))

    async def parts_for(self, gallery: str) -> Dependencies:
        """The released name of `dependencies`."""
        return await self.dependencies(gallery)

    async def dependencies(self, gallery: str, *, reindexing: bool = False) -> Dependencies:
        """Returns the settings, storage and models that a job or a folder sync on this gallery uses."""
        return (await self._profile_of(gallery, reindexing=reindexing)).deps

    def cpu_dependencies(self) -> Dependencies | None:
        """Returns what the web page makes new galleries with. None if another profile was named, or is the only one."""
        if self.settings.profile == "cpu":
            return self._deps
        if self._models_for and fell_back_on_lite(self.settings):
            return self._profile_with(with_values(self.settings, profile="cpu"), self._models_for).deps
        return None

    async def thumbnail(self, clip_id: str, *, gallery: str = "default") -> bytes:
        """Returns a clip's thumbnail as a JPEG. A video's id stands for its first clip."""
        clip = await browsing.stored_clip(self._deps, gallery, clip_id)
        return await self._deps.store.get(thumbnail_key(clip.key))

    async def frames(self, clip_id: str, stage: ViewName = "embed", *, gallery: str = "default") -> Frames:
        """Returns the frames of a clip that a stage sees."""
        return await browsing.frames(await self.dependencies(gallery), gallery, clip_id, stage)

    async def media(self, video_id: str, *, gallery: str = "default", playable: bool = True) -> Media:
        """The whole video. If browsers cannot play the original, `playable` makes and keeps a copy that they can."""
        generation = await self._deps.record_store.current(gallery)
        record, _ = await find_clip(self._deps.record_store, generation, video_id)
        return await (self._originals.playable if playable else self._originals.original)(generation, record)

    async def save_clip(
        self,
        clip_id: str,
        destination: Path | str,
        *,
        gallery: str = "default",
        start: float | None = None,
        end: float | None = None,
    ) -> list[str]:
        """Writes a clip as an MP4, whole or not at all. `start` and `end` go with a video's id.

        Returns warnings of what the clip lacks, such as damaged frames or a 360° projection.
        """
        return await cuts.save_clip(self._deps, self._originals, gallery, clip_id, start, end, Path(destination))

    async def original(self, video_id: str, *, gallery: str = "default") -> Original:
        """Where a video's file is, with its frame rate and timecode."""
        return await cuts.original(self._deps, self._originals, gallery, video_id)

    async def clips(self, gallery: str = "default") -> tuple[list[Candidate], Vector]:
        """Every clip, in the order of the videos' ids, and their vectors as rows."""
        return await browsing.clips(self._deps, gallery)

    async def check(self) -> None:
        """Raises `StorageError` unless Milvus and the store answer."""
        await self._deps.gallery_service.check()

    async def _profile_of(self, gallery: str, *, reindexing: bool = False) -> _Profile:
        if self._models_for is None:
            return self._default
        # Re-indexing is how a gallery is moved to the profile that the settings name.
        own_profile = self._keeps_gallery_profiles and not reindexing
        records, cache = self._deps.record_store, self._gallery_settings
        settings = await settings_for(
            self.settings, records, gallery, reindexing=reindexing, own_profile=own_profile, cache=cache
        )
        return self._profile_with(settings, self._models_for)

    def _profile_with(self, settings: Settings, models_for: Callable[[Settings], ModelSource]) -> _Profile:
        if (key := models_key(settings)) not in self._profiles:
            shared, models = self._deps, models_for(settings)
            deps = Dependencies(settings, shared.gallery_service, shared.store, shared.decoder, models)
            self._profiles[key] = _Profile(deps, Searcher(deps, self._originals, None))
        return self._profiles[key]
