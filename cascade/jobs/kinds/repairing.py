"""Makes Milvus agree with the store, from nothing if need be, reports damage, and deletes orphans.

With `State.check`, it also reads every stored file, and mends the damaged videos.
"""

import time
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial

from cascade.format.claims import delete_damaged_claims
from cascade.format.layout import Generation, manifest_key
from cascade.format.playable_copies import delete_older
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.mending.checking import examine
from cascade.gallery.mending.generations import mark_unused, restore_manifest, stranded_videos
from cascade.gallery.mending.videos import mend_video
from cascade.gallery.service.repairing import Pages, added_up, finish, make_ready, needs_draft
from cascade.jobs.context import JobContext
from cascade.jobs.expiry import KEPT_SECONDS
from cascade.jobs.kinds.dropping import empty_trash
from cascade.records import Problem, Repaired
from cascade.storage.store import count_names

STAGES = ("sweep", "draft", "compare", "examine", "strays")
_TOGETHER = 250
# A check reads whole originals, so its checkpoints are closer.
_CHECKED_TOGETHER = 8

_Step = Callable[[Pages, list[str]], Awaitable[Repaired]]


async def repair(job: JobContext) -> Repaired:
    state, deps = job.state, job.deps
    found = await restore_manifest(deps, job.gallery)
    job.use_generation(generation := await deps.record_store.current(job.gallery))
    claims = await delete_damaged_claims(deps.store, generation)
    found.mended += [Problem(id=key, error="the claim was damaged, and was deleted") for key in claims]
    if state.status.total is None:
        state.status.total = await count_names(deps.store, f"{generation.folder}/videos")
    if found.mended or found.problems:
        # The next run would not find these again.
        state.mended = added_up(state.mended, found)
        await job.save()

    def report_progress() -> None:
        passes = len(STAGES) - ("draft" not in state.marks)
        job.report_progress(sum(state.handled.get(stage, 0) for stage in STAGES) // passes)

    await mend(job, generation, report_progress, is_current=True)
    if await deps.record_store.current(job.gallery) != generation:
        # A re-indexing has switched meanwhile, so what seemed to be missing was being deleted.
        return await repair(job)
    if not job.is_past("stranded"):
        state.mended = added_up(state.mended, await stranded_videos(deps, job.gallery))
        job.end("stranded")
    if state.check:
        await _mend_videos(job, generation)
    await delete_older(deps.store, generation, time.time() - KEPT_SECONDS)
    await deps.store.abort_uploads(f"galleries/{job.gallery}", deps.settings.store.abandoned_seconds)
    if not state.mended.problems:
        await mark_unused(deps, job.gallery)
    emptied = await empty_trash(job)
    job.report_progress(state.status.total)
    return added_up(state.mended, Repaired(orphans=emptied))


async def mend(
    job: JobContext, generation: Generation, report_progress: Callable[[], None] = lambda: None, *, is_current: bool
) -> Repaired:
    """Brings Milvus into line with a generation. The current one is also searched for missing and damaged files."""
    state, at_milvus = job.state, partial(job.deps.gallery_service.at_milvus, generation)
    records = job.names(folder := f"{generation.folder}/videos", _TOGETHER)

    def doing(step: _Step) -> Callable[[list[str]], Awaitable[Repaired]]:
        return partial(job.call, _on_page, generation, is_current, step)

    def take(report: Repaired) -> None:
        state.mended = added_up(state.mended, report)
        report_progress()

    if await at_milvus(needs_draft, job.is_within("draft")):
        if not job.is_within("draft"):
            job.begin_again(*STAGES, "stranded", "mend")
            of_manifest = [it for it in state.mended.problems if it.id == manifest_key(job.gallery)]
            state.mended = Repaired(mended=state.mended.mended, problems=of_manifest)
        await job.map_checkpointed("draft", records, doing(Pages.draft), take)
    await at_milvus(make_ready)
    await job.map_checkpointed("compare", records, doing(Pages.compare), take)
    if is_current:
        few = job.names(folder, _CHECKED_TOGETHER) if state.check else records
        await job.map_checkpointed("examine", few, partial(job.call, examine, generation, state.check), take)
    await job.map_checkpointed("sweep", job.names(f"{generation.folder}/content", _TOGETHER), doing(Pages.sweep), take)
    shown = _pages(job.deps, generation, is_current).shown
    await job.map_checkpointed("strays", shown, doing(Pages.remove_strays), take)
    take(await at_milvus(finish))
    return state.mended


async def _mend_videos(job: JobContext, generation: Generation) -> None:
    state = job.state

    async def waiting(after: str) -> AsyncIterator[tuple[str, list[Problem]]]:
        for problem in sorted(state.mended.problems, key=lambda problem: problem.id):
            # The `>` keeps a checkpoint at any id apart from the word that marks a finished stage.
            if (mark := f">{problem.id}") > after and problem.id != manifest_key(job.gallery):
                yield mark, [problem]

    def take(report: Repaired) -> None:
        state.mended = added_up(state.mended, report)

    await job.map_checkpointed("mend", waiting, lambda page: job.call(mend_video, generation, page[0]), take)


async def _on_page(
    deps: Dependencies, generation: Generation, is_current: bool, step: _Step, page: list[str]
) -> Repaired:
    return await step(_pages(deps, generation, is_current), page)


def _pages(deps: Dependencies, generation: Generation, is_current: bool) -> Pages:
    at_milvus = partial(deps.gallery_service.at_milvus, generation)
    return Pages(deps.record_store, generation, at_milvus, is_current=is_current)
