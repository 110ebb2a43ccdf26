"""Transcribes each video of a gallery that has no words."""

from functools import partial

from cascade.errors import DamageError, DecoderKilledError, LimitError, NotFoundError, VideoError
from cascade.format.layout import Generation
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.transcribing import needs_hearing, transcribe_video
from cascade.jobs.context import JobContext
from cascade.jobs.state import MOST_ERRORS
from cascade.records import Problem, Transcribed
from cascade.storage.store import count_names

_STAGE = "transcribe"
_VIDEOS_OWN_FAULTS = (VideoError, LimitError, NotFoundError, DamageError, DecoderKilledError)


async def transcribe(job: JobContext) -> Transcribed:
    state, records = job.state, job.deps.record_store
    state.heard = heard = state.heard or Transcribed(videos=0, transcribed=0, silent=0)

    def take(report: Transcribed) -> None:
        heard.transcribed += report.transcribed
        heard.silent += report.silent
        heard.problems += report.problems[: MOST_ERRORS - len(heard.problems)]
        job.report_progress(state.handled[_STAGE])

    # If a re-indexing switches meanwhile, the list that was being read is deleted, so the new one is read as well.
    while (generation := await records.current(job.gallery)).id != state.generation or not job.is_past(_STAGE):
        if generation.id != state.generation:
            heard.problems = []
        job.use_generation(generation)
        folder = f"{generation.folder}/videos"
        if state.status.total is None:
            state.status.total = await count_names(job.deps.store, folder)
        await job.map_checkpointed(_STAGE, job.names(folder, 1), partial(job.call, _hear, generation), take)
    return heard.model_copy(update={"videos": state.handled.get(_STAGE, 0)})


async def _hear(deps: Dependencies, generation: Generation, names: list[str]) -> Transcribed:
    """Hears the video whose record has the one name in `names`. A fault of the model or the store ends the job."""
    report = Transcribed(videos=1, transcribed=0, silent=0)
    for record in filter(needs_hearing, await deps.record_store.page(generation, names, report.problems)):
        try:
            return await transcribe_video(deps, generation.gallery, record.id)
        except _VIDEOS_OWN_FAULTS as error:
            # A video that was removed meanwhile is no problem.
            if (await deps.record_store.entry(generation, record.id)).record:
                report.problems.append(Problem(id=record.id, error=str(error)))
    return report
