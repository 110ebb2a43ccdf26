"""Deletes a gallery, and any other generation that is out of use, a page of videos at a time."""

from functools import partial

from cascade.format.layout import Generation, generation_folder
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.service import trash
from cascade.jobs.context import JobContext
from cascade.storage.store import count_names

_TOGETHER = 250


async def drop(work: JobContext, generation: Generation) -> None:
    await trash.throw_away(work.deps.record_store, generation)
    if work.state.status.total is None:
        work.state.status.total = await count_names(work.deps.store, f"{generation.folder}/videos")
    await empty_trash(work, shown=generation.id)
    work.report_progress(work.state.status.total)


async def empty_trash(work: JobContext, shown: str | None = None) -> int:
    """Counts the generations that it deletes. `shown` is the one whose videos are the job's progress."""

    def report_progress(_: None) -> None:
        if shown:
            work.report_progress(work.state.handled.get(f"{shown}/content", 0))

    due = [names for names in await trash.due(work.deps.record_store) if names[0] == work.gallery]
    for gallery, generation in due:
        await work.deps.gallery_service.drop_index(generation)
        for name in ("content", "videos"):
            folder = f"{generation_folder(gallery, generation)}/{name}"
            delete = partial(work.call, _delete, folder)
            await work.map_checkpointed(f"{generation}/{name}", work.names(folder, _TOGETHER), delete, report_progress)
        await trash.delete_files(work.deps.store, gallery, generation)
    return len(due)


async def _delete(deps: Dependencies, folder: str, names: list[str]) -> None:
    await deps.store.delete_names(folder, names)
