"""Makes Milvus agree with the store, from nothing if need be, and deletes orphans."""

import time
from collections.abc import Awaitable, Callable
from functools import partial

from cascade.format.layout import Generation
from cascade.format.playable_copies import delete_older
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.service.repairing import Pages, added_up, finish, make_ready, needs_draft
from cascade.jobs.context import JobContext
from cascade.jobs.expiry import KEPT_SECONDS
from cascade.jobs.kinds.dropping import empty_trash
from cascade.records import Repaired
from cascade.storage.store import count_names

STAGES = ("sweep", "draft", "compare", "strays")
_TOGETHER = 250

_Step = Callable[[Pages, list[str]], Awaitable[Repaired]]


async def repair(job: JobContext) -> Repaired:
    state, generation = job.state, await job.deps.record_store.current(job.gallery)
    job.use_generation(generation)
    if state.status.total is None:
        state.status.total = await count_names(job.deps.store, f"{generation.folder}/videos")

    def report_progress() -> None:
        passes = len(STAGES) - ("draft" not in state.marks)
        job.report_progress(sum(state.handled.get(stage, 0) for stage in STAGES) // passes)

    report = await mend(job, generation, report_progress)
    await delete_older(job.deps.store, generation, time.time() - KEPT_SECONDS)
    emptied = await empty_trash(job)
    job.report_progress(state.status.total)
    return added_up(report, Repaired(orphans=emptied))


async def mend(job: JobContext, generation: Generation, report_progress: Callable[[], None] = lambda: None) -> Repaired:
    state, at_milvus = job.state, partial(job.deps.gallery_service.at_milvus, generation)
    records = job.names(f"{generation.folder}/videos", _TOGETHER)

    def doing(step: _Step) -> Callable[[list[str]], Awaitable[Repaired]]:
        return partial(job.call, _on_page, generation, step)

    def take(report: Repaired) -> None:
        state.mended = added_up(state.mended, report)
        report_progress()

    if await at_milvus(needs_draft, job.is_within("draft")):
        if not job.is_within("draft"):
            job.begin_again(*STAGES)
            state.mended = Repaired()
        await job.map_checkpointed("draft", records, doing(Pages.draft), take)
    await at_milvus(make_ready)
    await job.map_checkpointed("compare", records, doing(Pages.compare), take)
    await job.map_checkpointed("sweep", job.names(f"{generation.folder}/content", _TOGETHER), doing(Pages.sweep), take)
    await job.map_checkpointed("strays", _pages(job.deps, generation).shown, doing(Pages.remove_strays), take)
    return added_up(state.mended, await at_milvus(finish))


async def _on_page(deps: Dependencies, generation: Generation, step: _Step, page: list[str]) -> Repaired:
    return await step(_pages(deps, generation), page)


def _pages(deps: Dependencies, generation: Generation) -> Pages:
    return Pages(deps.record_store, generation, partial(deps.gallery_service.at_milvus, generation))
