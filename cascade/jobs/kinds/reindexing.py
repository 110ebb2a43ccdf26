"""Builds a new generation of a gallery with the settings in use. The old generation serves until the switch."""

import logging
import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count

from cascade.common.tasks import each
from cascade.errors import ConflictError, CovrageError
from cascade.format.changes import NOTED, WRITE_PAUSE_SECONDS, digests_in, notes_folder
from cascade.format.claims import claimed_digests
from cascade.format.layout import Generation, Manifest, Recipe, digest, digest_of, new_token
from cascade.format.settings_fit import same_recipe
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.service import trash
from cascade.gallery.writing.reindex_video import change_manifest, reindex_video, removed_since
from cascade.jobs.context import JobContext
from cascade.jobs.kinds.dropping import empty_trash
from cascade.jobs.kinds.repairing import mend
from cascade.jobs.state import MOST_ERRORS
from cascade.records import Problem, Reindexed, Repaired
from cascade.settings.video import Splitting
from cascade.storage.store import PAGE, count_names, name_pages

log = logging.getLogger(__name__)

_PASSES = 10
# After writes have prevented the switch this many times, new writes are made to wait.
_TRIES_WITHOUT_PAUSE = 3
_CATCH_UP_BATCH = 32


class _TooManyFailuresError(Exception):
    """So many videos have failed that no more are tried."""


async def reindex(job: JobContext) -> Reindexed:
    deps, state = job.deps, job.state
    manifest, problems = await deps.record_store.manifest(job.gallery), []
    recipe = await _recipe(deps, manifest)
    # An earlier run of this job may have made the switch already.
    if manifest.current.id != state.generation or not same_recipe(manifest.current.recipe, recipe):
        problems = await _Run(job, *await _begin(deps, manifest, recipe)).until_switched()
    await deps.record_store.renew_spare(current := await deps.record_store.current(job.gallery))
    await empty_trash(job)
    videos = await count_names(deps.store, f"{current.folder}/videos")
    return Reindexed(finished=not problems, videos=videos, embedded=state.embedded, problems=problems)


async def name_next_generation(deps: Dependencies, gallery: str) -> None:
    """Begins a re-indexing with these settings. One that names no profile then resumes it, and so takes them over."""
    manifest = await deps.record_store.manifest(gallery)
    await _begin(deps, manifest, await _recipe(deps, manifest))


async def _recipe(deps: Dependencies, before: Manifest) -> Recipe:
    recipe = await deps.recipe()
    if "splitting" not in deps.settings.model_fields_set and deps.settings.splitting == Splitting():
        kept = before.current.recipe
        if before.next and before.next.recipe.profile == recipe.profile:
            kept = before.next.recipe
        at_shots = kept.splitting.has_usual_windows if kept.at_shots is None else kept.at_shots
        recipe = recipe.model_copy(update={"splitting": kept.splitting, "at_shots": at_shots})
        # Whether short videos are split is kept only within a profile, as each profile has its own default.
        if kept.profile == recipe.profile:
            recipe = recipe.model_copy(update={"short_videos": kept.short_videos})
    return recipe


async def _begin(deps: Dependencies, before: Manifest, recipe: Recipe) -> tuple[Generation, Generation]:
    """Returns the old and the new generation. An unfinished generation is resumed if it has the same recipe."""
    gallery = before.current.gallery
    if before.next and same_recipe(before.next.recipe, recipe):
        return before.current, before.next
    if before.next:
        log.warning(
            "An unfinished re-indexing of %s (profile %s) had other settings or models, so its work is discarded.",
            gallery,
            before.next.recipe.profile,
        )
        await trash.mark(deps.store, before.next)
    new = Generation(gallery=gallery, recipe=recipe)
    after = await deps.record_store.change_manifest(
        gallery, lambda now: {"next": new} if now.next == before.next else {}
    )
    if after.next != new:
        raise ConflictError(f"another process began to re-index {gallery} at the same moment")
    return after.current, new


class _Run:
    def __init__(self, job: JobContext, old: Generation, new: Generation) -> None:
        self._job, self._state, self._deps, self._old, self._new = job, job.state, job.deps, old, new
        self._problems: dict[str, Problem] = {}

    async def until_switched(self) -> list[Problem]:
        """Builds the new generation and switches to it. Returns the problems that prevented the switch, if any."""
        self._job.use_generation(self._new)
        await self._deps.record_store.renew_spare(self._old)
        await self._deps.record_store.keep_spare(self._new, building=True)
        await empty_trash(self._job)
        for _ in range(_PASSES):
            with suppress(_TooManyFailuresError):
                await self._start_pass()
                await self._reindex_all()
                if not self._problems and await self._fill_milvus() and await self._switch():
                    return []
            if self._problems:
                return [*self._problems.values()]
        raise ConflictError(f"an older covrage keeps writing to {self._job.gallery}; stop it, and run reindex again")

    async def _start_pass(self) -> None:
        """Discards the checkpoints if a video has failed, or if the writers' notes may lack a change made since."""
        store, key, job_id = self._deps.store, f"{self._old.folder}/reindexer", self._state.status.id.encode()
        last, manifest = await store.read(key), await self._change_manifest(lambda _: {})
        if not last or last.data != job_id or manifest.switch_token is None or self._state.status.failed:
            self._job.begin_again(*self._state.marks)
            self._state.mended, self._state.status.failed = Repaired(), 0
            # A kill before the next checkpoint must not bring the discarded checkpoints back.
            await self._job.save()
            await store.put(key, job_id)
        await self._change_manifest(lambda _: {"switch_token": NOTED})

    async def _reindex_all(self) -> None:
        job, old, new = self._job, f"{self._old.folder}/videos", f"{self._new.folder}/videos"

        def report_progress(_: object = None) -> None:
            job.report_progress(self._state.handled.get("carry", 0))

        async def forget(names: list[str]) -> None:
            await self._reindex_these(await job.call(removed_since, self._old, list(map(_digest_in, names))))

        if self._state.status.total is None:
            self._state.status.total = await count_names(self._deps.store, old)
        report_progress()
        # First, delete the videos that an interrupted run had re-indexed and that have since been removed.
        await job.map_checkpointed("forget", job.names(new, PAGE), forget, report_progress)
        await job.map_checkpointed(
            "carry", job.names(old, 1), lambda names: self._reindex_one(_digest_in(names[0])), report_progress
        )
        job.report_progress(self._state.status.total)
        if not job.is_past("notes"):
            # This clears the problems of videos that were removed meanwhile. Later notes are left to the switch.
            await self._catch_up(in_milvus=False, pause_writes=False)
            job.end("notes")
            await job.save()

    async def _fill_milvus(self) -> bool:
        """Returns False if the new generation has damaged videos. They are deleted, for the next pass to embed them."""
        if self._job.is_past("strays"):
            # An earlier run may have deleted a removed video's record, and died before Milvus lost its rows.
            self._job.begin_again("strays")
        damaged = (await mend(self._job, self._new, is_current=False)).problems
        if damaged:
            await self._start_over()
            await each(self._deps.store.delete, [self._new.record_key_of(digest_of(it.id)) for it in damaged])
        return not damaged

    async def _start_over(self) -> None:
        """Prevents the switch until another pass has looked at every video."""
        await self._change_manifest(lambda _: {"switch_token": None})

    async def _switch(self) -> bool:
        """Catches up and switches, again if a write came between. Returns False if this pass cannot switch."""
        await trash.mark(self._deps.store, self._old)
        try:
            for tries in count():
                if tries == _TRIES_WITHOUT_PAUSE:
                    # The writers that wait can fill every replica, so the steps are done in this process from now on.
                    here = JobContext.inline("reindex", self._job.gallery, self._deps).executor
                    self._job = replace(self._job, executor=here)
                switch_token = new_token()
                if not (await self._change_manifest(partial(_with_switch_token, switch_token))).switch_token:
                    return False
                await self._catch_up(in_milvus=True, pause_writes=tries >= _TRIES_WITHOUT_PAUSE)
                if self._problems:
                    return False
                if not (await self._change_manifest(partial(_switched, switch_token))).next:
                    break
        finally:
            with suppress(CovrageError):
                await self._change_manifest(lambda _: {"writes_paused_until": None})
        return True

    async def _catch_up(self, *, in_milvus: bool, pause_writes: bool) -> None:
        """Re-indexes the videos that writers have noted, and those claimed by writers that may have died since."""
        store, folder = self._deps.store, notes_folder(self._old)

        async def renew_pause() -> None:
            if pause_writes:
                await self._change_manifest(lambda _: {"writes_paused_until": time.time() + WRITE_PAUSE_SECONDS})

        async def catch_up_with(digests: set[str]) -> None:
            waiting, together = sorted(digests), max(_CATCH_UP_BATCH, 4 * self._job.executor.width())
            for start in range(0, len(waiting), together):
                await renew_pause()
                videos = await self._reindex_these(waiting[start : start + together])
                if in_milvus:
                    for problem in await self._deps.gallery_service.sync_videos(self._new, videos):
                        self._note_outcome(digest(problem.id), problem)
            if self._problems:
                # The failures are stored now, because these videos' notes are about to be deleted.
                await self._job.save()

        await renew_pause()
        # Claims are read before notes, because a writer leaves its note before it ends its claim.
        await catch_up_with(await claimed_digests(store, self._old))
        async for names in name_pages(store, folder):
            keys = [f"{folder}/{name}" for name in names]
            notes = [digests_in(note.data) for note in await each(store.read, keys) if note]
            if None in notes:
                await self._start_over()
            await catch_up_with({it for note in notes for it in note or ()})
            await store.delete_all(keys)

    async def _reindex_these(self, digests: Iterable[str]) -> list[str]:
        """Re-indexes these videos, and returns the ids of the videos that either generation has."""
        videos: list[str | None] = []

        async def waiting() -> AsyncIterator[str]:
            for video_digest in digests:
                yield video_digest

        async def one(video_digest: str) -> None:
            videos.append(await self._reindex_one(video_digest))

        await self._job.map(waiting(), one)
        return list(filter(None, videos))

    async def _reindex_one(self, video_digest: str) -> str | None:
        result = await self._job.call(reindex_video, self._old, self._new, video_digest)
        self._state.embedded += result.embedded
        self._note_outcome(video_digest, result.problem)
        return result.video

    def _note_outcome(self, video_digest: str, problem: Problem | None) -> None:
        self._problems.pop(video_digest, None)
        if problem:
            self._problems[video_digest] = problem
        self._state.status.failed = len(self._problems)
        if len(self._problems) >= MOST_ERRORS:
            raise _TooManyFailuresError

    async def _change_manifest(self, change: Callable[[Manifest], dict[str, object]]) -> Manifest:
        return await change_manifest(self._deps, self._new, change)


def _digest_in(name: str) -> str:
    return name.removesuffix(".json")


def _with_switch_token(switch_token: str, manifest: Manifest) -> dict[str, object]:
    return {"switch_token": manifest.switch_token and switch_token}


def _switched(switch_token: str, manifest: Manifest) -> dict[str, object]:
    if manifest.switch_token != switch_token:
        return {}
    return {"current": manifest.next, "ready": True, "next": None, "switch_token": None, "writes_paused_until": None}
