"""What the web page asks before and after it adds videos. These routes change with the page, and are no public API."""

import asyncio
from contextlib import suppress
from typing import Annotated

from fastapi import APIRouter, Query, Request

from cascade.common import tasks
from cascade.errors import ConflictError, NotFoundError, SettingsError, UnavailableError
from cascade.format.claims import claimed_digests
from cascade.format.layout import Origin, Recipe, digest
from cascade.format.names import check_video_id
from cascade.format.origins import SentPlace, Stamp
from cascade.gallery.dependencies import Dependencies
from cascade.jobs.kinds.reindexing import name_next_generation
from cascade.jobs.messages import JobStatus
from cascade.models import loader_of
from cascade.models.checkpoints import download_progress
from cascade.results import Answer
from cascade.settings import Settings, profile_of
from cascade.sync.dropped import Drop, DropPlan, plan_drop
from serve.api.context import WRITE, AppContext, Caller, Gallery, RawBody

router = APIRouter(prefix="/v1", include_in_schema=False)

_DROP_BYTES = 32 << 20
_LOADING_SECONDS = 1
_SETTLING_SECONDS, _SETTLING_STEP_SECONDS = 30, 0.25


class Abilities(Answer):
    galleries: list[str]
    """The galleries of the caller's key. A final `*` stands for any ending."""
    offers_cpu: bool
    """Whether the page's new galleries get the cpu profile, and others can be moved to it."""
    cpu_download: str | None
    """About how much that profile's first use downloads."""
    transcribes: bool


class CpuProgress(Answer):
    loading: bool = False
    """The model is not ready, and nothing has been changed. Ask again."""
    download: tuple[int, int] | None = None
    """How many bytes of the model are here, and how many it has."""
    job: JobStatus | None = None


@router.get("/page")
async def get_abilities(context: AppContext, caller: Caller) -> Abilities:
    cpu = context.library.engine.cpu_dependencies()
    download = profile_of(cpu.settings).embedder.download if cpu else None
    transcribes = await asyncio.to_thread(_has_transcriber, context.settings)
    return Abilities(
        galleries=list(caller.galleries), offers_cpu=cpu is not None, cpu_download=download, transcribes=transcribes
    )


def _has_transcriber(settings: Settings) -> bool:
    """A user's own family of models may have none."""
    with suppress(SettingsError, KeyError):
        return bool(loader_of("transcriber", settings))
    return False


@router.post("/galleries/{gallery}/plan", dependencies=[WRITE])
async def plan_uploads(gallery: Gallery, body: RawBody, context: AppContext) -> DropPlan:
    """Which of these files `index` would take, and under which ids."""
    drop = await body.json(Drop, _DROP_BYTES)
    return await plan_drop(await context.library.engine.dependencies(gallery), gallery, drop)


@router.get("/galleries/{gallery}/arrived", dependencies=[WRITE])
async def has_arrived(
    gallery: Gallery, video_id: Annotated[str, Query(alias="id")], origin: SentPlace, stamp: Stamp, context: AppContext
) -> bool:
    """Whether an upload that was broken off is in the gallery. A commit outlives its request, so this waits for it."""
    check_video_id(video_id)
    records = (await context.library.engine.dependencies(gallery)).record_store
    with suppress(NotFoundError):
        for _ in range(int(_SETTLING_SECONDS / _SETTLING_STEP_SECONDS)):
            # The first wait lets the upload's own request learn that its client has gone.
            await asyncio.sleep(_SETTLING_STEP_SECONDS)
            if digest(video_id) not in await claimed_digests(records.store, await records.current(gallery)):
                record = await records.record(await records.current(gallery), video_id)
                return record.origin == Origin(place=origin, stamp=stamp)
        raise UnavailableError("the video is still being written")
    return False


@router.post("/galleries/{gallery}/cpu", dependencies=[WRITE])
async def give_cpu_profile(request: Request, gallery: Gallery, context: AppContext, move: bool = False) -> CpuProgress:
    """Loads the cpu profile's model, and then makes the gallery with it if there is none. `move` re-indexes one."""
    library = context.library
    if (cpu := library.engine.cpu_dependencies()) is None:
        raise ConflictError(f"this server runs the {context.settings.profile} profile alone")
    if (recipe := await _recipe_once_loaded(request, cpu)) is None:
        return CpuProgress(loading=True, download=download_progress(cpu.settings.siglip.model))
    if not move:
        await cpu.gallery_service.create(gallery, recipe)
        return CpuProgress()
    if any(job.kind == "reindex" and not job.finished for job in await library.jobs(gallery)):
        raise ConflictError(f"{gallery} is being re-indexed already; wait for that, or cancel it")
    await name_next_generation(cpu, gallery)
    return CpuProgress(job=await library.start_job("reindex", gallery))


async def _recipe_once_loaded(request: Request, deps: Dependencies) -> Recipe | None:
    """Waits a moment for the model. The loading is kept between requests, so that its failure reaches one of them."""
    state = request.app.state
    loading: asyncio.Task[Recipe] = getattr(state, "loading_cpu", None) or tasks.start(deps.recipe())
    state.loading_cpu = loading
    if not (await asyncio.wait([loading], timeout=_LOADING_SECONDS))[0]:
        return None
    state.loading_cpu = None
    return loading.result()
