"""Picks as a timeline for an editing program. It names each video by its id, and holds no path of this server."""

import asyncio

from fastapi import APIRouter, Request

from cascade.errors import ForbiddenError
from covrage.export import timelines
from covrage.export.exporting import Export
from covrage.export.messages import TimelineFile, TimelineRequest
from covrage.export.names import stem_of
from covrage.export.picks import numbered_picks
from serve.api import openapi
from serve.api.admission import while_connected
from serve.api.context import AppContext, Caller, RawBody
from serve.api.problems import documented, problem_of

router = APIRouter(prefix="/v1", tags=["media"])

# A timeline to append to takes about 8 kB for each clip.
_BODY_BYTES = 8 << 20


@router.post("/timelines", responses=documented(408, 409, 413, 415), openapi_extra=openapi.TIMELINE_BODY)
async def make_timeline(request: Request, body: RawBody, context: AppContext, caller: Caller) -> TimelineFile:
    """Picks from any galleries as a timeline, new or appended to. A pick that is not found is left out, and named."""
    asked = await body.json(TimelineRequest, _BODY_BYTES)
    if caller.is_gallery_scoped and not all(caller.covers(pick.gallery or "default") for pick in asked.picks):
        raise ForbiddenError(f"this API key is only for the galleries {', '.join(caller.galleries)}")
    export = Export(context.library, "default", lambda error: problem_of(error, request.scope).detail)

    async def make() -> TimelineFile:
        shots = await export.shots(await export.select(numbered_picks(asked.picks)), asked.media_folder, None)
        text, warnings = None, list[str]()
        if shots:
            arguments = asked.format, asked.name, shots, timelines.as_bytes(asked.append_to), "`append_to`"
            data, warnings = await asyncio.to_thread(timelines.render, *arguments)
            text = data.decode()
        name = f"{stem_of(asked.name.replace('#', ' '))}.{asked.format}"
        report = export.report
        return TimelineFile(file_name=name, text=text, failed=report.failed, warnings=report.warnings + warnings)

    with context.cuts.take():
        return await while_connected(request, make())
