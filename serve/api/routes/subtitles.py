"""Subtitle files for videos that a gallery has."""

from typing import Annotated

from fastapi import APIRouter, Query, Request

from cascade.files.sidecar_files import MOST_BYTES, SidecarFile, Sidecars
from cascade.format.names import MAX_ID_BYTES
from cascade.gallery.writing.sidecars import attach
from cascade.records import Added, VideoInfo
from serve.api import openapi
from serve.api.admission import while_connected
from serve.api.context import WRITE, AppContext, Gallery, RawBody
from serve.api.problems import documented
from serve.api.routes.galleries import VideoId

router = APIRouter(prefix="/v1/galleries/{gallery}", dependencies=[WRITE])

Name = Annotated[
    str,
    Query(
        min_length=1,
        max_length=MAX_ID_BYTES,
        description="The file's name. It replaces the video's subtitles of the same name.",
        examples=["snow.en.srt"],
    ),
]


@router.put(
    "/subtitles/{id:rest}",
    tags=["galleries"],
    responses=documented(404, 408, 409, 413),
    openapi_extra=openapi.SUBTITLES_BODY,
)
async def add_subtitles(
    gallery: Gallery, video_id: VideoId, body: RawBody, context: AppContext, name: Name = "subtitles"
) -> VideoInfo:
    """Gives a video the words of a SubRip, WebVTT or SubStation file, in any encoding. No video is read.

    Damaged cues are left out, and named in `warnings`. A name that ends in `.json` is a Google Takeout file instead.
    """
    with context.uploads.take():
        file = SidecarFile(name=name, data=await body.read(MOST_BYTES, "the subtitle file"))
        deps = await context.library.engine.dependencies(gallery)
        return (await attach(deps, gallery, Sidecars(id=video_id, files=[file]))).video


@router.post(
    "/sidecars", tags=["indexing"], responses=documented(404, 408, 409, 413, 415), openapi_extra=openapi.SIDECARS_BODY
)
async def sync_sidecars(request: Request, gallery: Gallery, body: RawBody, context: AppContext) -> Added:
    """Brings a video into line with the files beside it, for `covrage index`."""
    with context.uploads.take():
        sidecars = await body.json(Sidecars, MOST_BYTES * 3 // 2)
        deps = await context.library.engine.dependencies(gallery)
        return await while_connected(request, attach(deps, gallery, sidecars))
