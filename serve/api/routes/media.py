"""Pictures, playback and clips. The id is a query parameter, where no browser rewrites `..` or reads `#`."""

import asyncio
import base64
import hashlib
import io
import json
import re
from http import HTTPStatus
from typing import Annotated, Literal
from urllib.parse import quote, urlencode

from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import StreamingResponse
from PIL import Image

from cascade.common.scratch import scratch_folder
from cascade.footage import Frames, ViewName
from cascade.format.names import video_of
from cascade.records import Original
from cascade.storage.folder import FolderStore
from covrage.export.names import base_name, stem_of
from covrage.export.picks import range_id
from covrage.messages import WARNINGS_HEADER, Frame, StageFrames
from serve.api import openapi
from serve.api.admission import while_connected
from serve.api.context import LOOK, READ, AppContext, Caller, Cleanup, Gallery
from serve.api.problems import documented

router = APIRouter(prefix="/v1/galleries/{gallery}", tags=["media"])

ClipId = Annotated[str, Query(alias="id", description="A clip's or a video's id.", examples=["dogs/snow.mp4"])]
VideoId = Annotated[str, Query(alias="id", description="A video's id.", examples=["dogs/snow.mp4"])]

_INERT_TYPES = re.compile(r"video/[a-z0-9.-]+|image/(gif|jpeg|png|webp)")
_PLAYER_BYTES = 8 << 20


@router.get(
    "/thumbnail", dependencies=[LOOK], response_class=Response, responses={**openapi.PICTURE, **documented(404, 409)}
)
async def get_thumbnail(request: Request, gallery: Gallery, clip_id: ClipId, context: AppContext) -> Response:
    """A small JPEG of a clip."""
    picture = await context.library.thumbnail(clip_id, gallery=gallery)
    headers = _caching(hashlib.sha256(picture).hexdigest()[:32])
    return _unchanged(request, headers) or Response(picture, headers=headers, media_type="image/jpeg")


@router.get("/frames", dependencies=[READ], responses=documented(404, 409))
async def get_frames(
    gallery: Gallery,
    clip_id: ClipId,
    context: AppContext,
    stage: Annotated[ViewName, Query(description="Whose view of the clip.")] = "embed",
    format: Annotated[Literal["jpeg", "png"], Query(description="`png` keeps the exact pixels.")] = "jpeg",
) -> StageFrames:
    """The frames of a clip that a stage sees, with their times."""
    return await asyncio.to_thread(_encoded, await context.library.frames(clip_id, stage, gallery=gallery), format)


@router.head("/media", dependencies=[LOOK], include_in_schema=False)
@router.get(
    "/media", dependencies=[LOOK], response_class=Response, responses={**openapi.MEDIA, **documented(404, 409, 416)}
)
async def get_media(
    request: Request,
    gallery: Gallery,
    video_id: VideoId,
    context: AppContext,
    original: Annotated[bool, Query(description="The file as it was added, as a download.")] = False,
) -> Response:
    """A video in a form that browsers play, converted on first use if need be. Takes a `Range` header."""
    media = await context.library.engine.media(video_id, gallery=gallery, playable=not original)
    headers = {**_caching(media.etag.strip('"')), "Accept-Ranges": "bytes"}
    if unchanged := _unchanged(request, headers):
        return unchanged
    inert = _INERT_TYPES.fullmatch(media.content_type)
    headers["Content-Type"] = media.content_type if inert else "application/octet-stream"
    if original or not inert:
        # A timeline from this server calls the file by this name.
        headers["Content-Disposition"] = _attachment(base_name(video_of(video_id))) if original else "attachment"
    part = _part(request, media.size, headers["ETag"])
    start, end = part or (0, media.size)
    headers["Content-Length"] = str(end - start)
    if part:
        headers["Content-Range"] = f"bytes {start}-{end - 1}/{media.size}"
    status = HTTPStatus.PARTIAL_CONTENT if part else HTTPStatus.OK
    if request.method == "HEAD":
        return Response(status_code=status, headers=headers)
    return StreamingResponse(media.read(start, end), status, headers)


@router.get("/clip", dependencies=[LOOK], response_class=Response, responses={**openapi.CLIP, **documented(404, 409)})
async def get_clip(
    request: Request,
    gallery: Gallery,
    clip_id: ClipId,
    context: AppContext,
    cleanup: Cleanup,
    start: Annotated[float | None, Query(ge=0, description="With a video's id: where to begin, in seconds.")] = None,
    end: Annotated[float | None, Query(gt=0, description="With a video's id: where to end.")] = None,
) -> Response:
    """A clip alone, as an MP4: exact to the frame, upright, at the original's size and with its sound."""
    if request.scope["by_link"]:
        cleanup.enter_context(context.link_cuts.take())
    cleanup.enter_context(context.cuts.take())
    file = cleanup.enter_context(scratch_folder()) / "clip.mp4"
    saving = context.library.save_clip(clip_id, file, gallery=gallery, start=start, end=end)
    warnings = await while_connected(request, saving)
    size = file.stat().st_size
    if start is not None or end is not None:
        duration = (await context.library.video(clip_id, gallery=gallery)).duration
        clip_id = range_id(clip_id, start or 0, min(end or duration, duration))
    headers = {"Content-Length": str(size), "Content-Disposition": _attachment(f"{stem_of(clip_id)}.mp4")}
    if warnings:
        headers[WARNINGS_HEADER] = json.dumps(warnings)
    chunks = FolderStore(file.parent).stream(file.name, 0, size)
    return StreamingResponse(chunks, headers=headers, media_type="video/mp4")


@router.get("/original", dependencies=[READ], responses=documented(404, 409))
async def get_original(
    request: Request, gallery: Gallery, video_id: VideoId, context: AppContext, caller: Caller
) -> Original:
    """What an editing program needs to know of a video's file. Its `url` is a path on this server."""
    with context.cuts.take():
        found = await while_connected(request, context.library.original(video_id, gallery=gallery))
    if caller.is_owner:
        return found
    asked = urlencode({"id": video_of(video_id), "original": "true"}, quote_via=quote)
    return found.model_copy(update={"url": f"/v1/galleries/{gallery}/media?{asked}"})


def _attachment(name: str) -> str:
    return f"attachment; filename*=UTF-8''{quote(name, safe='')}"


def _part(request: Request, size: int, etag: str) -> tuple[int, int] | None:
    """Returns the one range asked for, its end exclusive, or None. HTTP allows answering other forms in full."""
    found = re.fullmatch(r"bytes=([0-9]{0,18})-([0-9]{0,18})", request.headers.get("range", ""))
    if not found or request.headers.get("if-range", etag) != etag:
        return None
    first, last = found.groups()
    if not (first or last) or (first and last and int(last) < int(first)):
        return None
    start = int(first) if first else max(size - int(last), 0)
    if start >= size:
        status = HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE
        raise HTTPException(status, f"the video has {size} bytes", {"Content-Range": f"bytes */{size}"})
    end = int(last) + 1 if first and last else size
    # A player asks for all the rest and then reads it slowly or pauses, which holds a place in the replica.
    # Given a shorter range, the player asks again.
    if not last and request.headers.get("user-agent", "").startswith("Mozilla/"):
        end = start + _PLAYER_BYTES
    return start, min(end, size)


def _caching(tag: str) -> dict[str, str]:
    return {"ETag": f'"{tag}"', "Cache-Control": "private, no-cache"}


def _unchanged(request: Request, headers: dict[str, str]) -> Response | None:
    cached = headers["ETag"] in request.headers.get("if-none-match", "")
    return Response(status_code=HTTPStatus.NOT_MODIFIED, headers=headers) if cached else None


def _encoded(frames: Frames, format: str) -> StageFrames:
    encoded = []
    for time, pixels in zip(frames.times, frames.images, strict=True):
        file = io.BytesIO()
        Image.fromarray(pixels).save(file, format, quality=90, compress_level=1)
        data = base64.b64encode(file.getvalue()).decode()
        encoded.append(Frame(time=time, image=f"data:image/{format};base64,{data}"))
    return StageFrames(duration=frames.duration, frames=encoded)
