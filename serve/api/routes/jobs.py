"""Work on a whole gallery, which goes on in the background."""

from contextlib import suppress
from http import HTTPStatus
from typing import Annotated, Any

from fastapi import APIRouter, Header, Path, Query, Request, Response

from cascade.jobs.messages import GalleryJobKind, JobList, JobStatus
from cascade.records import Reindexed, Repaired, Transcribed
from cascade.storage.store import RefusedWriteError
from serve.api.admission import while_connected
from serve.api.context import READ, WRITE, AppContext, Context, Gallery
from serve.api.preferences import Wait, status_after_wait, wants_no_wait
from serve.api.problems import documented

router = APIRouter(prefix="/v1/galleries/{gallery}", tags=["jobs"])

JobId = Annotated[str, Path(alias="id", description="As given when the job was started.")]
Prefer = Annotated[str | None, Header(description="`respond-async`: answer 202 at once, and not when done.")]
Check = Annotated[bool, Query(description="Also read every stored file, and mend damaged videos from their originals.")]

_STARTED = {202: {"model": JobStatus, "description": "The job, which `Location` names."}, **documented(404, 409)}


@router.delete("", dependencies=[WRITE], status_code=HTTPStatus.NO_CONTENT, responses=_STARTED, response_model=None)
async def drop_gallery(gallery: Gallery, context: AppContext, prefer: Prefer = None) -> Any:
    """Cancels a gallery's jobs, and deletes it with all that is stored for it."""
    if wants_no_wait(prefer):
        # A full store has no room for a job. `drop` then does the work without one, which is how room is made.
        with suppress(RefusedWriteError):
            return await _start("drop", gallery, context)
    return await context.library.drop(gallery)


@router.post("/repair", dependencies=[WRITE], responses=_STARTED, response_model=Repaired)
async def repair_gallery(gallery: Gallery, context: AppContext, check: Check = False, prefer: Prefer = None) -> Any:
    """Brings Milvus into line with the object store, and reports missing files. Only `check` needs a model."""
    if wants_no_wait(prefer):
        return await _start("repair", gallery, context, check=check)
    return await context.library.repair(gallery, check=check)


@router.post("/reindex", dependencies=[WRITE], responses=_STARTED, response_model=Reindexed)
async def reindex_gallery(gallery: Gallery, context: AppContext, prefer: Prefer = None) -> Any:
    """Embeds the gallery again with the server's models."""
    if wants_no_wait(prefer):
        return await _start("reindex", gallery, context)
    return await context.library.reindex(gallery)


@router.post("/transcribe", dependencies=[WRITE], responses=_STARTED, response_model=Transcribed)
async def transcribe_gallery(
    request: Request,
    gallery: Gallery,
    context: AppContext,
    video: Annotated[str | None, Query(description="Only the video with this id, within this request.")] = None,
    prefer: Prefer = None,
) -> Any:
    """Recognises the speech in the videos that have no words."""
    if video is not None:
        return await while_connected(request, context.library.transcribe(gallery, video_id=video))
    if wants_no_wait(prefer):
        return await _start("transcribe", gallery, context)
    return await context.library.transcribe(gallery)


@router.get("/jobs", dependencies=[READ])
async def list_jobs(
    gallery: Gallery,
    context: AppContext,
    limit: Annotated[int, Query(ge=1, le=100, description="The most jobs, besides older unfinished ones.")] = 20,
    transcriptions: Annotated[bool, Query(description="List these too. Older clients cannot read their kind.")] = False,
) -> JobList:
    """A gallery's imports, re-indexings, repairs and drops, also once it is dropped."""
    listed = await context.library.job_manager.jobs(gallery, limit)
    return JobList(jobs=[job for job in listed.jobs if transcriptions or job.kind != "transcribe"])


@router.get("/jobs/{id:path}", dependencies=[READ], responses=documented(404))
async def get_job(
    request: Request, gallery: Gallery, name: JobId, context: AppContext, prefer: Wait = None
) -> JobStatus:
    """A job's progress, and its report once it is done."""
    return await status_after_wait(request, context.waits, lambda: context.library.job(name, gallery=gallery))


@router.delete("/jobs/{id:path}", dependencies=[WRITE], responses=documented(404))
async def cancel_job(gallery: Gallery, name: JobId, context: AppContext) -> JobStatus:
    """Stops a job. What it has done stays done."""
    return await context.library.cancel_job(name, gallery=gallery)


async def _start(kind: GalleryJobKind, gallery: str, context: Context, *, check: bool = False) -> Response:
    job = await context.library.start_job(kind, gallery, check=check)
    headers = {"Location": f"/v1/galleries/{gallery}/jobs/{job.id}", "Preference-Applied": "respond-async"}
    return Response(job.model_dump_json(), HTTPStatus.ACCEPTED, headers, "application/json")
