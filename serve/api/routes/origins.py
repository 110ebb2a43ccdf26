"""What lets `covrage index` upload only the content that a gallery lacks."""

from fastapi import APIRouter, Request

from cascade.errors import ForbiddenError, InputError
from cascade.format.layout import Origin
from cascade.format.origins import SENT, KnownPage, Lookup
from cascade.gallery.writing.ingest import AddRequest
from cascade.records import Added
from covrage.messages import CopyRequest
from serve.api import openapi
from serve.api.admission import while_connected
from serve.api.context import WRITE, AppContext, Caller, Gallery, RawBody
from serve.api.problems import documented
from serve.owner import OwnFile

router = APIRouter(prefix="/v1/galleries/{gallery}", tags=["indexing"])

_LOOKUP_BYTES = 16 << 20


@router.post(
    "/origins", dependencies=[WRITE], responses=documented(404, 408, 409, 413, 415), openapi_extra=openapi.LOOKUP_BODY
)
async def find_origins(gallery: Gallery, body: RawBody, context: AppContext, caller: Caller) -> KnownPage:
    """The size, hash and origin of videos. Places on the server itself are left out."""
    lookup = await body.json(Lookup, _LOOKUP_BYTES)
    if caller.is_owner:
        return await context.library.engine.known(lookup, gallery=gallery)
    if lookup.under is not None and not lookup.under.startswith(SENT):
        raise InputError(f"under: only places that begin with {SENT} can be looked up")
    page = await context.library.engine.known(lookup, gallery=gallery)
    for video in page.videos:
        video.place = video.place if video.place.startswith(SENT) else ""
    return page


@router.post(
    "/copies", dependencies=[WRITE], responses=documented(404, 408, 409, 413, 415, 429), openapi_extra=openapi.COPY_BODY
)
async def add_copy(request: Request, gallery: Gallery, body: RawBody, context: AppContext) -> Added:
    """Adds a video by the hash of content that the gallery stores. If it stores none, the answer is 404: upload it."""
    asked = await body.json(CopyRequest)
    origin = Origin(place=asked.origin, stamp=asked.stamp) if asked.origin else None
    to_add = AddRequest(gallery, asked.id, None, asked.sha256, None, asked.metadata, asked.replace, origin)
    return await while_connected(request, context.library.engine.ingest(to_add))


@router.post("/found", dependencies=[WRITE], include_in_schema=False)
async def add_own_file(request: Request, gallery: Gallery, body: RawBody, context: AppContext, caller: Caller) -> Added:
    if not caller.is_owner:
        raise ForbiddenError("only the commands of the user who runs this server may name its files; upload the video")
    found = await body.json(OwnFile)
    return await while_connected(request, context.library.engine.ingest(found.request(gallery)))
