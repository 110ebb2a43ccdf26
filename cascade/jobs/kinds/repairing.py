"""Makes Milvus agree with the store, from nothing if need be, and deletes orphans."""

import time
from collections.abc import Awaitable, Callable
from functools import partial

from cascade.format.layout import Generation
from cascade.format.playable_copies import delete_older
from cascade.gallery.dependencies import Parts
from cascade.gallery.service.repairing import Pages, added_up, finish, make_ready, needs_draft
from cascade.jobs.context import Work
from cascade.jobs.expiry import KEPT_SECONDS
from cascade.jobs.kinds.dropping import empty_trash
from cascade.records import Repaired
from cascade.storage.store import count_names

STAGES = ("sweep", "draft", "compare", "strays")
_TOGETHER = 250

_Step = Callable[[Pages, list[str]], Awaitable[Repaired]]


async def repair(work: Work) -> Repaired:
    state, generation = work.state, await work.parts.record_store.current(work.gallery)
    work.turn_to(generation)
    if state.status.total is None:
        state.status.total = await count_names(work.parts.store, f"{generation.folder}/videos")

    def show() -> None:
        passes = len(STAGES) - ("draft" not in state.marks)
        work.show(sum(state.handled.get(stage, 0) for stage in STAGES) // passes)

    report = await mend(work, generation, show)
    await delete_older(work.parts.store, generation, time.time() - KEPT_SECONDS)
    emptied = await empty_trash(work)
    work.show(state.status.total)
    return added_up(report, Repaired(orphans=emptied))


async def mend(work: Work, generation: Generation, show: Callable[[], None] = lambda: None) -> Repaired:
    state, at_milvus = work.state, partial(work.parts.gateway.at_milvus, generation)
    records = work.names(f"{generation.folder}/videos", _TOGETHER)

    def doing(step: _Step) -> Callable[[list[str]], Awaitable[Repaired]]:
        return partial(work.call, _on_page, generation, step)

    def take(report: Repaired) -> None:
        state.mended = added_up(state.mended, report)
        show()

    if await at_milvus(needs_draft, work.is_within("draft")):
        if not work.is_within("draft"):
            work.begin_again(*STAGES)
            state.mended = Repaired()
        await work.walk("draft", records, doing(Pages.draft), take)
    await at_milvus(make_ready)
    await work.walk("compare", records, doing(Pages.compare), take)
    await work.walk("sweep", work.names(f"{generation.folder}/content", _TOGETHER), doing(Pages.sweep), take)
    await work.walk("strays", _pages(work.parts, generation).shown, doing(Pages.remove_strays), take)
    return added_up(state.mended, await at_milvus(finish))


async def _on_page(parts: Parts, generation: Generation, step: _Step, page: list[str]) -> Repaired:
    return await step(_pages(parts, generation), page)


def _pages(parts: Parts, generation: Generation) -> Pages:
    return Pages(parts.record_store, generation, partial(parts.gateway.at_milvus, generation))
