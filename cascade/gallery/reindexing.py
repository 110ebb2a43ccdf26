"""Builds a gallery anew with the settings in use, beside the old one, which serves until the last step."""

import time
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from functools import partial
from itertools import count

from cascade.common.tasks import each
from cascade.errors import ConflictError, CovrageError, InputError, NotFoundError
from cascade.format.changes import CLOSING_SECONDS, NOTED, notes_folder
from cascade.format.claims import read_claims
from cascade.format.layout import (
    DamageError,
    Generation,
    Manifest,
    digest,
    new_token,
)
from cascade.format.settings_fit import same_recipe
from cascade.gallery.carrying import Carrier
from cascade.gallery.engine_parts import Parts
from cascade.gallery.originals import Originals
from cascade.milvus import trash
from cascade.records import Problem, Reindexed
from cascade.settings.video import Splitting
from cascade.storage.store import name_pages

OnProgress = Callable[[int, int], None]
"""Is told how many videos of how many are done."""

_VIDEOS_AT_ONCE = 3
_PASSES = 10
# After this many tries at a switch that writes got in the way of, new writes are made to wait.
_POLITE_TRIES = 3
_CARRIED_TOGETHER = 32


async def reindex(parts: Parts, originals: Originals, gallery: str, on_progress: OnProgress | None) -> Reindexed:
    old, new = await _begin(parts, gallery)
    run = _Run(parts, originals, old, new, on_progress)
    for _ in range(_PASSES):
        if report := await run.one_pass():
            return report
    raise ConflictError(f"an older covrage keeps writing to {gallery}; stop it, and run reindex again to finish")


async def _begin(parts: Parts, gallery: str) -> tuple[Generation, Generation]:
    """Goes on with an unfinished generation if it has the same recipe."""
    before = await parts.record_store.manifest(gallery)
    recipe = await parts.recipe()
    if "splitting" not in parts.settings.model_fields_set and parts.settings.splitting == Splitting():
        kept = before.current.recipe
        at_shots = kept.splitting.has_usual_windows if kept.at_shots is None else kept.at_shots
        recipe = recipe.model_copy(update={"splitting": kept.splitting, "at_shots": at_shots})
    if before.next and same_recipe(before.next.recipe, recipe):
        return before.current, before.next
    if before.next:
        await trash.mark(parts.store, before.next)
    new = Generation(gallery=gallery, recipe=recipe)
    after = await parts.record_store.change_manifest(
        gallery, lambda now: {"next": new} if now.next == before.next else {}
    )
    if after.next != new:
        raise ConflictError(f"another process began to re-index {gallery} at the same moment")
    await parts.gateway.empty_trash()
    return after.current, new


class _Run:
    def __init__(
        self, parts: Parts, originals: Originals, old: Generation, new: Generation, on_progress: OnProgress | None
    ) -> None:
        self._parts, self._old, self._new = parts, old, new
        self._carrier = Carrier(parts, originals, old, new, lambda: self._change_manifest(lambda _: {}))
        self._on_progress = on_progress or (lambda done, total: None)
        self._problems: dict[str, Problem] = {}

    async def one_pass(self) -> Reindexed | None:
        """None if a writer left no note of what it changed, so that only another pass can find it."""
        self._problems.clear()
        await self._change_manifest(lambda _: {"quiet": NOTED})
        await self._carry_all()
        # A video that was removed meanwhile is no problem.
        await self._catch_up(in_milvus=False, closing=False)
        problems = [*self._problems.values()] or (await self._parts.gateway.repair(self._new)).problems
        if not problems and not await self._switch() and not self._problems:
            return None
        problems = problems or [*self._problems.values()]
        videos = await self._count(self._old if problems else self._new)
        return Reindexed(finished=not problems, videos=videos, embedded=self._carrier.embedded, problems=problems)

    async def _carry_all(self) -> None:
        done, total = 0, await self._count(self._old)

        async def carry(video_digest: str) -> None:
            nonlocal done
            await self._carry(video_digest)
            done += 1
            self._on_progress(min(done, total), total)

        self._on_progress(0, total)
        # First, for what an interrupted run had carried over and has since been removed.
        async for digests in self._digests(self._new):
            kept = await each(lambda it: self._parts.store.read(self._old.record_key_of(it)), digests)
            await each(self._carry, [it for it, stored in zip(digests, kept, strict=True) if not stored])
        async for digests in self._digests(self._old):
            await each(carry, digests, _VIDEOS_AT_ONCE)

    async def _switch(self) -> bool:
        """The manifest changes only if no write has come since the catching up began."""
        await trash.mark(self._parts.store, self._old)
        try:
            for tries in count():
                quiet = new_token()
                if not (await self._change_manifest(partial(_listening, quiet))).quiet:
                    return False
                await self._catch_up(in_milvus=True, closing=tries >= _POLITE_TRIES)
                if self._problems:
                    return False
                if not (await self._change_manifest(partial(_switched, quiet))).next:
                    break
        finally:
            with suppress(CovrageError):
                await self._change_manifest(lambda _: {"closing": None})
        await self._parts.gateway.empty_trash()
        return True

    async def _catch_up(self, *, in_milvus: bool, closing: bool) -> None:
        """Carries over the videos that writers have noted so far, and those of writers that may have died first."""
        store, folder = self._parts.store, notes_folder(self._old)

        async def hold_writers() -> None:
            if closing:
                await self._change_manifest(lambda _: {"closing": time.time() + CLOSING_SECONDS})

        async def carry_all(digests: set[str]) -> None:
            waiting = sorted(digests)
            for start in range(0, len(waiting), _CARRIED_TOGETHER):
                await hold_writers()
                videos = await each(self._carry, waiting[start : start + _CARRIED_TOGETHER], _VIDEOS_AT_ONCE)
                if in_milvus:
                    damaged = await self._parts.gateway.settle(self._new, list(filter(None, videos)))
                    self._problems |= {digest(problem.id): problem for problem in damaged}

        await hold_writers()
        # Claims before notes, as a writer leaves its note before it ends its claim.
        await carry_all({digest(one.video) for claim in await read_claims(store, self._old) for one in claim.singles()})
        async for names in name_pages(store, folder):
            keys = [f"{folder}/{name}" for name in names]
            await carry_all({it for note in await each(store.read, keys) if note for it in note.data.decode().split()})
            await store.delete_all(keys)

    async def _carry(self, video_digest: str) -> str | None:
        """The video's id, unless neither generation has it."""
        ids: list[str] = []
        self._problems.pop(video_digest, None)
        try:
            await self._carrier.carry(video_digest, ids.append)
        except (InputError, NotFoundError, DamageError) as error:
            name = ids[0] if ids else self._old.record_key_of(video_digest)
            self._problems[video_digest] = Problem(id=name, error=str(error))
        return ids[0] if ids else None

    async def _count(self, generation: Generation) -> int:
        return sum([len(digests) async for digests in self._digests(generation)])

    async def _digests(self, generation: Generation) -> AsyncIterator[list[str]]:
        async for names in name_pages(self._parts.store, f"{generation.folder}/videos"):
            yield [name.removesuffix(".json") for name in names]

    async def _change_manifest(self, change: Callable[[Manifest], dict[str, object]]) -> Manifest:
        def if_still_ours(manifest: Manifest) -> dict[str, object]:
            if manifest.next != self._new:
                raise ConflictError(f"another process has re-indexed {self._new.gallery}, or made it anew")
            return change(manifest)

        return await self._parts.record_store.change_manifest(self._new.gallery, if_still_ours)


def _listening(quiet: str, manifest: Manifest) -> dict[str, object]:
    return {"quiet": manifest.quiet and quiet}


def _switched(quiet: str, manifest: Manifest) -> dict[str, object]:
    switch = {"current": manifest.next, "ready": True, "next": None, "quiet": None, "closing": None}
    return {**switch} if manifest.quiet == quiet else {}
