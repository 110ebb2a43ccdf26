"""Runs one annotated query through the cascade, and keeps what came of it."""

from dataclasses import dataclass, replace

from cascade.evaluation.inputs.annotations import Triplet
from cascade.evaluation.metrics import Ties, target_ranks, ties_in
from cascade.evaluation.running.answers import Answers
from cascade.evaluation.running.exact import ExactGallery, ExactIndex
from cascade.evaluation.running.recording import Recorder
from cascade.evaluation.tuning.replay import Record, Setup
from cascade.evaluation.tuning.thresholds import widest
from cascade.footage import FramePolicy
from cascade.results import Hit, Ranking, Stage, Trace
from cascade.roles import Models, Source
from cascade.search.method import search
from cascade.search.steps import ResolvedQuery

_RECORDED_CLIPS = 200
_KEPT_HITS = 3


@dataclass(frozen=True)
class Outcome:
    triplet: Triplet
    record: Record
    ranks: dict[Ranking, int]
    leaders: list[Hit]
    trace: Trace
    seconds: dict[Stage, float]
    retries: int
    ties: Ties


@dataclass(frozen=True)
class Trials:
    gallery: ExactGallery
    models: Models
    answers: Answers
    setup: Setup
    frames: FramePolicy
    exhaustive: bool

    async def run(self, triplet: Triplet, source: Source | None) -> Outcome:
        """`triplet` names its videos by their ids in the gallery. Raises if the query cannot be embedded."""
        setup, policy = self.setup, self.setup.policy
        top = max(policy.max_pool, _KEPT_HITS)
        job = ResolvedQuery(
            source, triplet.edit, policy, setup.profile, self.frames, top, remote=setup.remote, left_out=setup.left_out
        )
        index = ExactIndex(self.gallery, triplet.source, triplet.targets)
        recorder = Recorder(triplet.edit, self.models, self.answers)
        try:
            result = await search(job, index, recorder.start_run())
            await recorder.descriptions()
            seconds, retries = {**recorder.seconds, "search": result.trace.seconds["search"]}, recorder.retries
            for wider in widest(policy) if self.exhaustive and self.models.reranker else ():
                await search(replace(job, policy=wider, top=1), index, recorder.start_run())
            record = await self._record(triplet, index, recorder)
        finally:
            recorder.cancel()
        ranks = target_ranks(result, record.similarities, record.targets)
        ties = ties_in(result, record.similarities, record.targets)
        return Outcome(triplet, record, ranks, result.results[:_KEPT_HITS], result.trace, seconds, retries, ties)

    async def _record(self, triplet: Triplet, index: ExactIndex, recorder: Recorder) -> Record:
        return Record(
            id=triplet.id,
            source=triplet.source,
            edit=triplet.edit,
            targets=index.targets,
            # With a clip to spare, a replay with a larger pool meets an unrecorded score and not the gallery's end.
            similarities=index.similarities(max(_RECORDED_CLIPS, self.setup.policy.max_pool + 1)),
            edit_scores=recorder.edit_scores,
            description_scores=recorder.description_scores,
            descriptions=await recorder.descriptions(),
            verdicts=await recorder.verdicts(),
            recorded_with=self.setup,
        )
