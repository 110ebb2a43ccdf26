"""What is said in a gallery's videos."""

from typing import Annotated

from fastapi import APIRouter, Query

from cascade.records import VideoInfo
from cascade.transcripts import Transcript
from covrage.messages import TranscriptList
from serve.api import openapi
from serve.api.context import READ, WRITE, AppContext, Gallery, RawBody
from serve.api.problems import documented
from serve.api.routes.galleries import VideoId

router = APIRouter(prefix="/v1/galleries", tags=["galleries"])

_PATH = "/{gallery}/transcripts/{id:rest}"
# A day of talk with the time of every word takes about this much.
_BODY_BYTES = 16 << 20


@router.get(_PATH, dependencies=[READ], responses=documented(404, 409))
async def get_transcripts(gallery: Gallery, video_id: VideoId, context: AppContext) -> TranscriptList:
    """A video's transcripts, with their cues. The list is empty if it has none."""
    return TranscriptList(transcripts=await context.library.transcripts(video_id, gallery=gallery))


@router.put(
    _PATH, dependencies=[WRITE], responses=documented(404, 408, 409, 413, 415), openapi_extra=openapi.TRANSCRIPT_BODY
)
async def set_transcript(gallery: Gallery, video_id: VideoId, body: RawBody, context: AppContext) -> VideoInfo:
    """Stores a transcript, in place of any of the same origin and name, and answers once `said` finds it."""
    with context.uploads.take():
        transcript = await body.json(Transcript, _BODY_BYTES)
        return await context.library.set_transcript(video_id, transcript, gallery=gallery)


@router.delete(_PATH, dependencies=[WRITE], responses=documented(404, 409))
async def remove_transcripts(
    gallery: Gallery,
    video_id: VideoId,
    context: AppContext,
    name: Annotated[str | None, Query(description="Remove only the transcripts of this name.")] = None,
) -> VideoInfo:
    """Removes a video's transcripts. The video stays."""
    return await context.library.remove_transcripts(video_id, gallery=gallery, name=name)
