"""Deletes a gallery, and any other generation that is out of use, a page of videos at a time."""

from functools import partial

from cascade.format.layout import Generation, generation_folder
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.mending.generations import is_indexed
from cascade.gallery.service import trash
from cascade.jobs.context import JobContext
from cascade.storage.store import count_names

_TOGETHER = 250


async def drop_current(job: JobContext) -> None:
    await drop(job, await trash.current_if_readable(job.deps.record_store, job.gallery))


async def drop(job: JobContext, generation: Generation | None) -> None:
    """`generation` was current when the drop was asked for. It is None if the manifest could not be read."""
    status = job.state.status
    await trash.throw_away(job.deps.record_store, job.gallery, generation)
    if status.total is None:
        status.total = await count_names(job.deps.store, f"{generation.folder}/videos") if generation else 0
    due = await trash.due(job.deps.record_store, job.gallery, None)
    await _delete_all(job, due, generation.id if generation else None)
    job.report_progress(status.total)


async def empty_trash(job: JobContext) -> int:
    """Deletes the gallery's trashed generations, and returns how many."""
    due = await trash.due(job.deps.record_store, job.gallery, partial(is_indexed, job.deps))
    await _delete_all(job, due, None)
    return len(due)


async def _delete_all(job: JobContext, generations: list[str], shown: str | None) -> None:
    """Progress counts the videos of the generation `shown`."""
    gallery = job.gallery

    def report_progress(_: None) -> None:
        if shown:
            job.report_progress(job.state.handled.get(f"{shown}/content", 0))

    for generation in generations:
        await job.deps.gallery_service.drop_index(generation)
        await trash.delete_spare(job.deps.store, gallery, generation)
        for name in ("content", "videos"):
            folder = f"{generation_folder(gallery, generation)}/{name}"
            delete = partial(job.call, _delete, folder)
            await job.map_checkpointed(f"{generation}/{name}", job.names(folder, _TOGETHER), delete, report_progress)
        await trash.delete_files(job.deps.store, gallery, generation)


async def _delete(deps: Dependencies, folder: str, names: list[str]) -> None:
    await deps.store.delete_names(folder, names)
