"""Galleries and their videos."""

import asyncio
from http import HTTPStatus
from pathlib import Path
from typing import Annotated

import fastapi
from fastapi import APIRouter, Depends, Query, Request, Response
from pydantic import JsonValue
from starlette.convertors import PathConvertor, register_url_convertor

from cascade.errors import InputError
from cascade.format.layout import Origin
from cascade.format.names import check_video_id
from cascade.format.origins import SentPlace, Stamp
from cascade.gallery.browsing import MAX_PAGE
from cascade.records import Added, GalleryInfo, GalleryKeys, VideoInfo, VideoPage
from cascade.settings.limits import Limits
from covrage.messages import VideoPatch
from serve.api import openapi
from serve.api.admission import while_connected
from serve.api.bodies import MULTIPART, Body, json_object
from serve.api.context import READ, WRITE, AppContext, Caller, Gallery, RawBody
from serve.api.problems import documented
from serve.fetching.spool import scratch_file


class _Rest(PathConvertor):
    """Matches the rest of a path. Starlette's convertor drops a final newline, so `a%0A` would name the video `a`."""

    regex = "(?s:.+)"


register_url_convertor("rest", _Rest())
router = APIRouter(prefix="/v1/galleries", tags=["galleries"])

# Nothing is routed below a video, so an id can end in anything.
_VIDEO = "/{gallery}/videos/{id:rest}"
_NO_ANSWER = HTTPStatus.NO_CONTENT


async def _video_id(
    id: Annotated[str, fastapi.Path(description="The video's id, percent-encoded.", examples=["dogs/snow.mp4"])],
) -> str:
    check_video_id(id)
    return id


VideoId = Annotated[str, Depends(_video_id)]


@router.get("", responses=documented(409))
async def list_galleries(context: AppContext, caller: Caller) -> list[GalleryInfo]:
    """Every gallery that the key may see, by name."""
    if caller.is_gallery_scoped:
        return await context.library.engine.galleries(caller.covers)
    return await context.library.galleries()


@router.get("/{gallery}", dependencies=[READ], responses=documented(404, 409))
async def get_gallery(gallery: Gallery, context: AppContext) -> GalleryInfo:
    """A gallery's profile and counts."""
    return await context.library.gallery(gallery)


@router.get("/{gallery}/videos", dependencies=[READ], responses=documented(404, 409))
async def list_videos(
    gallery: Gallery,
    context: AppContext,
    after: Annotated[str | None, Query(description="`next` from the page before.")] = None,
    limit: Annotated[int, Query(ge=1, le=MAX_PAGE, description="The most videos on the page.")] = 100,
    filter: Annotated[str, Query(description="Conditions as in a search, as JSON.", examples=['{"year": 2024}'])] = "",
    name: Annotated[str, Query(description="Words that the id must hold, in any case and accents. No wildcards.")] = "",
) -> VideoPage:
    """One page of a gallery's videos, in the order of their ids."""
    conditions = json_object("filter", filter) if filter else None
    return await context.library.videos(gallery=gallery, after=after, limit=limit, filter=conditions, name=name)


@router.get("/{gallery}/keys", dependencies=[READ], responses=documented(404, 409))
async def list_metadata_keys(gallery: Gallery, context: AppContext) -> GalleryKeys:
    """The keys that a filter can use, with their common values. In a large gallery they come from a sample."""
    return await context.library.metadata_keys(gallery=gallery)


@router.put(
    _VIDEO,
    dependencies=[WRITE],
    response_description="The id was already in use.",
    responses={201: {"model": Added, "description": "The video is new."}, **documented(404, 408, 409, 413, 429)},
    openapi_extra=openapi.VIDEO_BODY,
)
async def add_video(
    request: Request,
    response: Response,
    gallery: Gallery,
    video_id: VideoId,
    body: RawBody,
    context: AppContext,
    replace: Annotated[bool, Query(description="Replace other content under this id, instead of 409.")] = False,
    origin: Annotated[SentPlace | None, Query(description="For `covrage index`: where it found the file.")] = None,
    stamp: Annotated[Stamp, Query(description="For `covrage index`: changes whenever that file does.")] = "",
) -> Added:
    """Adds a video, creating the gallery if need be, and answers once it is searchable."""
    with context.uploads.take(), scratch_file() as path:
        metadata = await _read_video(body, path, context.settings.limits)
        found_at = Origin(place=origin, stamp=stamp) if origin else None
        adding = context.library.engine.add(
            path, video_id, gallery=gallery, metadata=metadata, replace=replace, copy=True, origin=found_at
        )
        added = await while_connected(request, adding)
    if added.outcome == "added":
        response.status_code = HTTPStatus.CREATED
    return added


@router.get(_VIDEO, dependencies=[READ], responses=documented(404, 409))
async def get_video(gallery: Gallery, video_id: VideoId, context: AppContext) -> VideoInfo:
    """A video's record, with its clips."""
    return await context.library.video(video_id, gallery=gallery)


@router.patch(
    _VIDEO, dependencies=[WRITE], responses=documented(404, 408, 409, 413, 415), openapi_extra=openapi.PATCH_BODY
)
async def update_metadata(gallery: Gallery, video_id: VideoId, body: RawBody, context: AppContext) -> VideoInfo:
    """Changes a video's metadata, and answers once filters see the change. No video is read."""
    patch = await body.json(VideoPatch)
    return await context.library.update_metadata(video_id, patch.metadata, gallery=gallery)


@router.delete(_VIDEO, dependencies=[WRITE], status_code=_NO_ANSWER, responses=documented(404, 409))
async def remove_video(gallery: Gallery, video_id: VideoId, context: AppContext) -> None:
    """Removes a video and its clips."""
    await context.library.remove(video_id, gallery=gallery)


async def _read_video(body: Body, path: Path, limits: Limits) -> dict[str, JsonValue] | None:
    """Saves the video at `path`, and gives its metadata."""
    if body.media_type != MULTIPART:
        await body.save(path, limits.size("video_bytes"))
        return None
    form = await body.form(path, limits.size("video_bytes"), ["metadata"])
    if not form.has_video:
        raise InputError("the form has no `video` field")
    return await asyncio.to_thread(json_object, "metadata", form.fields().get("metadata", "null"))
