"""The clips and models of an evaluation.

An evaluation indexes into its own store and Milvus Lite. It only reads the user's galleries, to reuse their clips,
so it can run beside a server.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from cascade.engine import Engine
from cascade.errors import ConflictError, NotFoundError, StorageError
from cascade.evaluation.inputs.plan import Plan
from cascade.evaluation.running.answers import digest
from cascade.evaluation.running.exact import ExactGallery
from cascade.evaluation.running.inline import inline
from cascade.files.discovery import SourceFile, fetched
from cascade.files.video_file import VideoFile
from cascade.footage import Footage, Frames
from cascade.format import layout
from cascade.format.frame_loader import StoreLoader
from cascade.format.names import video_of
from cascade.format.record_store import RecordStore
from cascade.format.settings_fit import check_fit, model_differences, recipe_of
from cascade.gallery.searching.sources import StoredClip, StoredVideo
from cascade.models.local import LocalModels, ModelSource
from cascade.policy import Policy
from cascade.roles import PROBES, Candidate, Models, Source, Vector
from cascade.settings import Settings
from cascade.settings.storage import Milvus, Store
from cascade.settings.video import Splitting
from cascade.storage.opening import open_store

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Video:
    clips: list[Candidate]
    vectors: Vector
    source: Source
    """The whole video, for a query that starts from it."""


class StoreReader:
    """An object store, with its record store and frame loader."""

    def __init__(self, settings: Settings) -> None:
        self.store = open_store(settings)
        self.record_store, self.loader = RecordStore(self.store), StoreLoader(self.store, settings.store.cache_bytes)


class Workspace:
    """Holds an evaluation's videos, and is the `FrameLoader` of their clips, whichever store they are in."""

    def __init__(self, settings: Settings, models: ModelSource | None, stack: AsyncExitStack) -> None:
        self.folder = settings.data_dir / "evaluation"
        self.videos: dict[str, Video] = {}
        self.gallery = ""
        self._users_settings = settings
        own = {"store": Store(cache_bytes=settings.store.cache_bytes), "milvus": Milvus()}
        self._settings = settings.model_copy(
            update={**own, "profile": settings.profile, "data_dir": self.folder, "splitting": Splitting(enabled=False)}
        )
        self._own = StoreReader(self._settings)
        self._readers: dict[str, StoreReader] = {}
        self._known: list[tuple[StoreReader, layout.Generation]] = []
        self._stack, self._opening = stack, asyncio.Lock()
        self._opened: Engine | None = None
        self._elsewhere = models is not None
        if models is None:
            models = LocalModels(settings, self)
            stack.push_async_callback(models.close)
        self._models = models

    @classmethod
    @asynccontextmanager
    async def open(cls, settings: Settings, plan: Plan, models: ModelSource | None) -> AsyncIterator["Workspace"]:
        """Opens a workspace. Given `models` may be on other machines, so calls to them carry the frame packs."""
        async with AsyncExitStack() as stack:
            workspace = cls(settings, models, stack)
            await (workspace._use(plan.existing) if plan.existing else workspace._start(plan.folder))
            yield workspace

    async def add(self, video: str, found: SourceFile | None) -> None:
        """Indexes a file, unless a gallery already holds its content under this id as one clip.

        If `found` is None, the video is taken as it is from the plan's gallery.
        """
        if found is None:
            reader, generation = self._known[0]
            return await self._take(reader, generation, await reader.record_store.record(generation, video))
        async with fetched(found, self._users_settings) as file:
            content = await VideoFile.at(file, self._settings.limits.size("linked_bytes")).sha256()
            for reader, generation in self._known:
                record = (await reader.record_store.entry(generation, video)).record
                if record and record.sha256 == content and len(record.clips) == 1:
                    return await self._take(reader, generation, record)
            await (await self._engine()).add(file, video, gallery=self.gallery, replace=True)
        generation = await self._own.record_store.current(self.gallery)
        return await self._take(self._own, generation, await self._own.record_store.record(generation, video))

    def exact(self, videos: Sequence[str]) -> ExactGallery:
        held = [self.videos[video] for video in videos]
        return ExactGallery([clip for it in held for clip in it.clips], np.concatenate([it.vectors for it in held]))

    async def models(self, policy: Policy) -> Models:
        models = await self._models.for_policy(policy, has_source=True)
        return inline(models, self._with_pack) if self._elsewhere else models

    async def thumbnail(self, clip_id: str) -> bytes:
        """Returns a clip's thumbnail or, for a video's id, that of its first clip."""
        clips = self.videos[video_of(clip_id)].clips
        key = next((clip for clip in clips if clip.id == clip_id), clips[0]).key
        return await self._readers[key].store.get(layout.thumbnail_key(key))

    async def frames(self, footage: Footage) -> Frames:
        return await self._readers.get(footage.key, self._own).loader.frames(footage)

    async def features(self, footage: Footage) -> bytes | None:
        return await self._readers.get(footage.key, self._own).loader.features(footage)

    async def _use(self, gallery: str) -> None:
        users = StoreReader(self._users_settings)
        generation = await users.record_store.current(gallery)
        check_fit(generation, recipe_of(self._settings, await (await self._models.embedder()).space()))
        self._known.append((users, generation))
        self.gallery = generation.id

    async def _start(self, videos: str) -> None:
        recipe = recipe_of(self._settings, await (await self._models.embedder()).space())
        frames = [recipe.frames.embed.model_dump(), recipe.frames.probe.model_dump()]
        packs = sorted({view.pack for view in recipe.frames.views})
        model = {key: value for key, value in recipe.model.items() if key != PROBES}
        self.gallery = digest(videos, recipe.profile, recipe.dimension, model, frames, packs)[:32]
        # The evaluation's own gallery comes first, because cached answers are keyed by its clips.
        with suppress(NotFoundError):
            # A server's probe vectors vary by rounding, so the name omits them. Another model takes the next name.
            while model_differences((own := await self._own.record_store.current(self.gallery)).recipe, recipe):
                self.gallery = digest(self.gallery)[:32]
            self._known.append((self._own, own))
        try:
            users = StoreReader(self._users_settings)
            for name in await users.record_store.galleries():
                with suppress(ConflictError, NotFoundError):
                    check_fit(generation := await users.record_store.current(name), recipe)
                    self._known.append((users, generation))
        except StorageError as error:
            log.warning("not reusing the clips of existing galleries: %s", error)

    async def _engine(self) -> Engine:
        """Opens the engine on first use. It locks Milvus Lite, so only runs that index nothing can overlap."""
        async with self._opening:
            if self._opened is None:
                self._opened = await self._stack.enter_async_context(Engine.open(self._settings, self._models))
            return self._opened

    async def _take(self, reader: StoreReader, generation: layout.Generation, record: layout.Record) -> None:
        stored = [StoredClip.of(generation, record, number) for number in range(len(record.clips))]
        clips = [Candidate(it.id, record.id, it.key, 0.0, *span) for it, span in zip(stored, record.clips, strict=True)]
        source = stored[0] if len(stored) == 1 else StoredVideo(reader.store, generation, record)
        self.videos[record.id] = Video(clips, await reader.record_store.vectors(generation, record), source)
        self._readers |= {clip.key: reader for clip in clips}

    async def _with_pack(self, footage: Footage) -> Footage:
        if footage.pack is not None:
            return footage
        pack = await self._readers[footage.key].store.get(layout.pack_key(footage.key, footage.view))
        return replace(footage, pack=pack)
