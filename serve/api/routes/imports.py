"""Bulk ingestion from places that the server may read."""

from http import HTTPStatus
from typing import Annotated

from fastapi import APIRouter, Path, Query, Request, Response

from covrage.messages import ImportRequest, ImportStatus, ImportSummary
from serve.api import openapi
from serve.api.context import READ, WRITE, AppContext, Gallery, RawBody
from serve.api.preferences import Wait, status_after_wait
from serve.api.problems import documented

router = APIRouter(prefix="/v1", tags=["imports"])

ImportId = Annotated[str, Path(alias="id", description="As given when the import was started.")]

_REQUEST_BYTES = 16 << 20


@router.post(
    "/galleries/{gallery}/imports",
    dependencies=[WRITE],
    status_code=HTTPStatus.ACCEPTED,
    responses=documented(404, 408, 413, 415, 429),
    openapi_extra=openapi.IMPORT_BODY,
)
async def start_import(response: Response, gallery: Gallery, body: RawBody, context: AppContext) -> ImportStatus:
    """Starts an import, which goes on in the background and across restarts.

    If any source is outside the allow-list, nothing is started.
    """
    asked = await body.json(ImportRequest, _REQUEST_BYTES)
    status = await context.library.start_import(gallery=gallery, **dict(asked))
    response.headers["Location"] = f"/v1/imports/{status.id}"
    return status


@router.get("/imports", dependencies=[READ])
async def list_imports(
    context: AppContext, limit: Annotated[int, Query(ge=1, le=100, description="The most imports.")] = 20
) -> list[ImportSummary]:
    """The newest imports, without their errors."""
    return await context.library.imports(limit)


@router.get("/imports/{id}", dependencies=[READ], responses=documented(404))
async def get_import(request: Request, name: ImportId, context: AppContext, prefer: Wait = None) -> ImportStatus:
    """An import's progress and per-item errors."""
    return await status_after_wait(request, context.waits, lambda: context.library.import_status(name))


@router.delete("/imports/{id}", dependencies=[WRITE], responses=documented(404))
async def cancel_import(name: ImportId, context: AppContext) -> ImportStatus:
    """Stops an import. The videos added so far stay, and so does the report."""
    return await context.library.cancel_import(name)
