"""Deletes a gallery, and any other generation that is out of use, a page of videos at a time."""

from functools import partial

from cascade.format.layout import Generation, generation_folder
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.service import trash
from cascade.jobs.context import JobContext
from cascade.storage.store import count_names

_TOGETHER = 250


async def drop_current(job: JobContext) -> None:
    await drop(job, await job.deps.record_store.current(job.gallery))


async def drop(job: JobContext, generation: Generation) -> None:
    await trash.throw_away(job.deps.record_store, generation)
    if job.state.status.total is None:
        job.state.status.total = await count_names(job.deps.store, f"{generation.folder}/videos")
    await empty_trash(job, shown=generation.id)
    job.report_progress(job.state.status.total)


async def empty_trash(job: JobContext, shown: str | None = None) -> int:
    """Deletes the gallery's trashed generations, and returns how many. Progress counts the videos of `shown`."""

    def report_progress(_: None) -> None:
        if shown:
            job.report_progress(job.state.handled.get(f"{shown}/content", 0))

    due = [names for names in await trash.due(job.deps.record_store) if names[0] == job.gallery]
    for gallery, generation in due:
        await job.deps.gallery_service.drop_index(generation)
        for name in ("content", "videos"):
            folder = f"{generation_folder(gallery, generation)}/{name}"
            delete = partial(job.call, _delete, folder)
            await job.map_checkpointed(f"{generation}/{name}", job.names(folder, _TOGETHER), delete, report_progress)
        await trash.delete_files(job.deps.store, gallery, generation)
    return len(due)


async def _delete(deps: Dependencies, folder: str, names: list[str]) -> None:
    await deps.store.delete_names(folder, names)
