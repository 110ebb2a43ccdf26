"""Builds a gallery anew with the settings in use, beside the old one, which serves until the last step."""

import logging
import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import suppress
from functools import partial
from itertools import count

from cascade.common.tasks import each
from cascade.errors import ConflictError, CovrageError
from cascade.format.changes import NOTED, WRITE_PAUSE_SECONDS, notes_folder
from cascade.format.claims import read_claims
from cascade.format.layout import Generation, Manifest, Recipe, digest, new_token
from cascade.format.settings_fit import same_recipe
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.service import trash
from cascade.gallery.writing.reindex_video import carry, change_manifest, removed_since
from cascade.jobs.context import JobContext
from cascade.jobs.kinds.dropping import empty_trash
from cascade.jobs.kinds.repairing import mend
from cascade.jobs.state import MOST_ERRORS
from cascade.records import Problem, Reindexed, Repaired
from cascade.settings.video import Splitting
from cascade.storage.store import PAGE, count_names, name_pages

log = logging.getLogger(__name__)

_PASSES = 10
# After this many tries at a switch that writes got in the way of, new writes are made to wait.
_POLITE_TRIES = 3
_CARRIED_TOGETHER = 32


class _HopelessError(Exception):
    """So many videos have failed that no more are tried."""


async def reindex(work: JobContext) -> Reindexed:
    deps, state = work.deps, work.state
    manifest, problems = await deps.record_store.manifest(work.gallery), []
    recipe = await _recipe(deps, manifest)
    # The turn before this one may have come as far as the switch.
    if manifest.current.id != state.generation or not same_recipe(manifest.current.recipe, recipe):
        problems = await _Run(work, *await _begin(deps, manifest, recipe)).until_switched()
    await empty_trash(work)
    videos = await count_names(deps.store, f"{(await deps.record_store.current(work.gallery)).folder}/videos")
    return Reindexed(finished=not problems, videos=videos, embedded=state.embedded, problems=problems)


async def _recipe(deps: Dependencies, before: Manifest) -> Recipe:
    recipe = await deps.recipe()
    if "splitting" not in deps.settings.model_fields_set and deps.settings.splitting == Splitting():
        kept = before.current.recipe
        if before.next and before.next.recipe.profile == recipe.profile:
            kept = before.next.recipe
        at_shots = kept.splitting.has_usual_windows if kept.at_shots is None else kept.at_shots
        recipe = recipe.model_copy(update={"splitting": kept.splitting, "at_shots": at_shots})
        # Another profile brings its own way with short videos.
        if kept.profile == recipe.profile:
            recipe = recipe.model_copy(update={"short_videos": kept.short_videos})
    return recipe


async def _begin(deps: Dependencies, before: Manifest, recipe: Recipe) -> tuple[Generation, Generation]:
    """Goes on with an unfinished generation if it has the same recipe."""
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
    def __init__(self, work: JobContext, old: Generation, new: Generation) -> None:
        self._work, self._state, self._deps, self._old, self._new = work, work.state, work.deps, old, new
        self._problems: dict[str, Problem] = {}

    async def until_switched(self) -> list[Problem]:
        """The videos that kept it from that, if any."""
        self._work.turn_to(self._new)
        await empty_trash(self._work)
        for _ in range(_PASSES):
            with suppress(_HopelessError):
                await self._start_pass()
                await self._carry_all()
                if not self._problems and (damaged := (await mend(self._work, self._new)).problems):
                    return damaged
                if not self._problems and await self._switch():
                    return []
            if self._problems:
                return [*self._problems.values()]
        raise ConflictError(f"an older covrage keeps writing to {self._work.gallery}; stop it, and run reindex again")

    async def _start_pass(self) -> None:
        """The checkpoints hold only if no video has failed, and the notes still tell of every change since."""
        store, key, job = self._deps.store, f"{self._old.folder}/reindexer", self._state.status.id.encode()
        last, manifest = await store.read(key), await self._change_manifest(lambda _: {})
        if not last or last.data != job or manifest.switch_token is None or self._state.status.failed:
            self._work.begin_again(*self._state.marks)
            self._state.mended, self._state.status.failed = Repaired(), 0
            # A kill before the next checkpoint must not bring the old ones back.
            await self._work.save()
            await store.put(key, job)
        await self._change_manifest(lambda _: {"switch_token": NOTED})

    async def _carry_all(self) -> None:
        work, old, new = self._work, f"{self._old.folder}/videos", f"{self._new.folder}/videos"

        def report_progress(_: object = None) -> None:
            work.report_progress(self._state.handled.get("carry", 0))

        async def forget(names: list[str]) -> None:
            await self._carry_these(await work.call(removed_since, self._old, list(map(_digest_in, names))))

        if self._state.status.total is None:
            self._state.status.total = await count_names(self._deps.store, old)
        report_progress()
        # First, for what an interrupted run had carried over and has since been removed.
        await work.map_checkpointed("forget", work.names(new, PAGE), forget, report_progress)
        await work.map_checkpointed(
            "carry", work.names(old, 1), lambda names: self._carry(_digest_in(names[0])), report_progress
        )
        work.report_progress(self._state.status.total)
        if not work.is_past("notes"):
            # A video that was removed meanwhile is no problem. Once Milvus is being filled, the notes are the switch's.
            await self._catch_up(in_milvus=False, pause_writes=False)
            work.end("notes")
            await work.save()

    async def _switch(self) -> bool:
        """The manifest changes only if no write has come since the catching up began."""
        await trash.mark(self._deps.store, self._old)
        try:
            for tries in count():
                switch_token = new_token()
                if not (await self._change_manifest(partial(_listening, switch_token))).switch_token:
                    return False
                await self._catch_up(in_milvus=True, pause_writes=tries >= _POLITE_TRIES)
                if self._problems:
                    return False
                if not (await self._change_manifest(partial(_switched, switch_token))).next:
                    break
        finally:
            with suppress(CovrageError):
                await self._change_manifest(lambda _: {"writes_paused_until": None})
        return True

    async def _catch_up(self, *, in_milvus: bool, pause_writes: bool) -> None:
        """Carries over the videos that writers have noted so far, and those of writers that may have died first."""
        store, folder = self._deps.store, notes_folder(self._old)

        async def hold_writers() -> None:
            if pause_writes:
                await self._change_manifest(lambda _: {"writes_paused_until": time.time() + WRITE_PAUSE_SECONDS})

        async def carry_all(digests: set[str]) -> None:
            waiting, together = sorted(digests), max(_CARRIED_TOGETHER, 4 * self._work.executor.width())
            for start in range(0, len(waiting), together):
                await hold_writers()
                videos = await self._carry_these(waiting[start : start + together])
                for problem in await self._deps.gallery_service.sync_videos(self._new, videos) if in_milvus else ():
                    self._found(digest(problem.id), problem)
            if self._problems:
                # Their notes are about to go.
                await self._work.save()

        await hold_writers()
        # Claims before notes, as a writer leaves its note before it ends its claim.
        await carry_all({digest(one.video) for claim in await read_claims(store, self._old) for one in claim.singles()})
        async for names in name_pages(store, folder):
            keys = [f"{folder}/{name}" for name in names]
            await carry_all({it for note in await each(store.read, keys) if note for it in note.data.decode().split()})
            await store.delete_all(keys)

    async def _carry_these(self, digests: Iterable[str]) -> list[str]:
        """The ids of those that either generation has."""
        videos: list[str | None] = []

        async def waiting() -> AsyncIterator[str]:
            for video_digest in digests:
                yield video_digest

        async def one(video_digest: str) -> None:
            videos.append(await self._carry(video_digest))

        await self._work.map(waiting(), one)
        return list(filter(None, videos))

    async def _carry(self, video_digest: str) -> str | None:
        carried = await self._work.call(carry, self._old, self._new, video_digest)
        self._state.embedded += carried.embedded
        self._found(video_digest, carried.problem)
        return carried.video

    def _found(self, video_digest: str, problem: Problem | None) -> None:
        self._problems.pop(video_digest, None)
        if problem:
            self._problems[video_digest] = problem
        self._state.status.failed = len(self._problems)
        if len(self._problems) >= MOST_ERRORS:
            raise _HopelessError

    async def _change_manifest(self, change: Callable[[Manifest], dict[str, object]]) -> Manifest:
        return await change_manifest(self._deps, self._new, change)


def _digest_in(name: str) -> str:
    return name.removesuffix(".json")


def _listening(switch_token: str, manifest: Manifest) -> dict[str, object]:
    return {"switch_token": manifest.switch_token and switch_token}


def _switched(switch_token: str, manifest: Manifest) -> dict[str, object]:
    switch = {"current": manifest.next, "ready": True, "next": None, "switch_token": None, "writes_paused_until": None}
    return {**switch} if manifest.switch_token == switch_token else {}
