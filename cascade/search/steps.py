"""The steps of one query: each calls a role, and records in `Progress` what came of it."""

import asyncio
import logging
import math
from collections.abc import Coroutine, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar, cast

import numpy as np

from cascade.common import timing
from cascade.common.tasks import start
from cascade.common.vectors import unit
from cascade.errors import CovrageError, ModelError
from cascade.footage import Footage, FramePolicy
from cascade.policy import Policy
from cascade.results import Stage, Trace, Verdict
from cascade.roles import Candidate, Index, Models, RefinableIndex, Source, Vector
from cascade.search import gates
from cascade.search.lookahead import Lookahead
from cascade.search.progress import Progress
from cascade.search.refinement import EVEN, SHORTLIST, Refinement, keep_moves
from cascade.search.replies import read_description, read_scores, read_verdict
from cascade.settings.profiles import Role

T = TypeVar("T")
log = logging.getLogger(__name__)

# A role that is slow to stop must not hold up the answer.
_CANCEL_SECONDS = 0.1


@dataclass(frozen=True)
class ResolvedQuery:
    """One query, checked and resolved. It has a source, an edit, or clips that it likes."""

    source: Source | None
    edit: str | None
    policy: Policy
    profile: str
    frames: FramePolicy = field(default_factory=FramePolicy)
    top: int = 10
    seconds: float | None = None
    """Time until the deadline."""
    remote: dict[Role, str] = field(default_factory=dict)
    """The roles that a model server answers, each with its model's name."""
    left_out: Sequence[Stage] = ()
    """The stages that the profile has no model for."""
    refinement: Refinement = field(default_factory=Refinement)
    """If it moves the query, the index must be a `RefinableIndex`."""

    def new_trace(self) -> Trace:
        return Trace(
            profile=self.profile,
            policy=self.policy.name,
            left_out=list(self.left_out),
            remote={str(role): model for role, model in self.remote.items()},
            calls={"embed": 0, "describe": 0, "rerank": 0, "verify": 0},
        )


class Steps:
    def __init__(
        self, job: ResolvedQuery, index: Index, models: Models, lookahead: Lookahead, progress: Progress
    ) -> None:
        self._job, self._index, self._models = job, index, models
        self._lookahead, self._progress = lookahead, progress
        self._tasks: list[asyncio.Task[Any]] = []
        self._pages: dict[tuple[str, int], asyncio.Task[list[float]]] = {}
        self._unrefined_ranks: dict[str, int] = {}

        self.can_refine = models.reranker is not None and job.policy.rerank != "off"
        self._grounded = job.source is not None and job.policy.rerank_query == "grounded"
        description_has_use = self.can_refine or job.policy.embed_description
        self.can_describe = description_has_use and models.describer is not None and job.source is not None
        # The verifier knows nothing of a refinement, and its yes would bring back a clip that was moved down.
        self.can_verify = models.verifier is not None and job.source is not None and not job.refinement.moves_query

    async def embed_and_search(self, text: str | None) -> None:
        """Embeds the query and searches the index. A failure is raised, as there is no earlier order to keep."""
        with self._progress.waiting_for("embed"):
            vector = await self._embed(text)
        if self._job.refinement.moves_query:
            vector = await self._refine(vector, text)
        count = max(self._job.top, self._job.policy.max_pool, 2) if self.can_refine else self._job.top
        with self._progress.waiting_for("search"):
            self._progress.found(await self._index.nearest(vector, count))

    def start_description(self, edit: str) -> asyncio.Task[str]:
        self._progress.count("describe")
        return self._start(self._describe(edit))

    async def await_description(self, reply: asyncio.Task[str], route: Literal["early", "late"]) -> str | None:
        try:
            with self._progress.waiting_for("describe", in_background=True):
                description = read_description(await reply)
            if description is None:
                raise ModelError("the reply was empty")
        except Exception as error:
            self._failed("describe", f"no {route} description", error)
            return None
        self._progress.trace.decomposed, self._progress.trace.description = route, description
        return description

    async def rerank(self, text: str) -> bool:
        """Scores a page at a time until a score is confident. Returns False if a needed score is missing."""
        policy = self._job.policy
        pool = self._progress.candidates[: policy.max_pool]
        pages = [pool[first : first + policy.page_size] for first in range(0, len(pool), policy.page_size)]
        scores: list[float] = []
        try:
            with self._progress.waiting_for("rerank"):
                for number in range(len(pages)):
                    self._start_pages(text, pages, number)
                    scores += await self._pages[text, number]
                    if number + 1 == len(pages) or not self._progress.decide(gates.expand(max(scores), policy)):
                        break
        except Exception as error:
            self._failed("rerank", "a score is missing, so the preceding order stands", error)
            return False
        finally:
            self._drop_unfinished_pages()
        order = sorted(range(len(scores)), key=lambda place: -scores[place])
        if ranks := self._unrefined_ranks:
            trust = self._job.refinement.trust_in_reranker(self._grounded)
            order = keep_moves(order, [ranks.get(clip.id, len(ranks)) for clip in pool], trust)
        self._progress.scored(scores, order, extra_pages=number)
        self._progress.trace.grounded = self._grounded
        return True

    async def verify(self, edit: str, cluster_size: int) -> None:
        """Checks the cluster in rank order, up to the first yes."""
        cluster = self._progress.head[:cluster_size]
        replies: list[asyncio.Task[str]] = []
        with self._progress.waiting_for("verify"):
            for place, candidate in enumerate(cluster):
                room = 0 if place < len(replies) and replies[place].done() else self._lookahead.verdicts()
                for wanted in cluster[len(replies) : max(len(replies) + room, place + 1)]:
                    self._progress.count("verify")
                    replies.append(self._start(self._verify(edit, wanted)))
                self._progress.checked(candidate, await self._verdict(candidate, replies[place]))
                if self._progress.trace.accepted is not None:
                    return

    async def judge_first_hit(self, edit: str) -> None:
        """Asks the judge whether the first hit is a weak match, unless the verifier has accepted a hit."""
        first, judge = self._progress.first, self._models.judge
        if judge is None or first is None or self._progress.trace.accepted is not None:
            return
        try:
            with self._progress.waiting_for("embed"):
                view = self._job.frames.embed
                source = await self._job.source.footage(view) if self._job.source else None
                with timing.span("is_weak_match", "model"):
                    self._progress.weak = await judge.is_weak_match(edit, source, first.footage(view))
        except Exception as error:
            self._failed("embed", "it is not known whether the first hit is weak", error)

    async def cancel_leftovers(self) -> None:
        for task in self._tasks:
            task.cancel()
        if unfinished := [task for task in self._tasks if not task.done()]:
            await asyncio.wait(unfinished, timeout=_CANCEL_SECONDS)

    async def _embed(self, text: str | None) -> Vector:
        job = self._job
        if job.source is None and text is None:
            assert job.refinement.like is not None
            return unit(job.refinement.like)
        mode = job.policy.query if job.source and text else "joint"
        source = await job.source.footage(job.frames.embed) if job.source and mode != "text" else None
        embed = self._embed_query
        if mode != "fused":
            self._progress.count("embed")
            return unit(await embed(source, None if mode == "source" else text))
        self._progress.count("embed", 2)
        of_text, of_source = self._start(embed(None, text)), self._start(embed(source, None))
        weight = np.float32(job.policy.text_weight)
        return unit(weight * unit(await of_text) + (1 - weight) * unit(await of_source))

    async def _refine(self, vector: Vector, text: str | None) -> Vector:
        job, favoured = self._job, None
        if job.source and text and job.refinement.source_weight != EVEN:
            with self._progress.waiting_for("embed"):
                self._progress.count("embed")
                source = await job.source.footage(job.frames.embed) if job.refinement.source_weight > EVEN else None
                favoured = unit(await self._embed_query(source, None if source else text))
        with self._progress.waiting_for("search"):
            shortlist = await cast(RefinableIndex, self._index).shortlist(vector, SHORTLIST)
        if not shortlist:
            return vector
        self._unrefined_ranks = {clip: rank for rank, clip in enumerate(shortlist)}
        return job.refinement.apply(vector, favoured, np.stack(list(shortlist.values())))

    async def _embed_query(self, source: Footage | None, text: str | None) -> Vector:
        with timing.span("embed_query", "model"):
            return await self._models.embedder.embed_query(source, text)

    async def _describe(self, edit: str) -> str:
        assert self._job.source is not None and self._models.describer is not None
        with self._progress.start_span("describe"):
            source = await self._job.source.footage(self._job.frames.describe)
            with timing.span("description", "model"):
                return await self._models.describer.describe(source, edit)

    def _start_pages(self, text: str, pages: Sequence[Sequence[Candidate]], needed: int) -> None:
        """Starts pages in equal rounds, as pages that start together share calls, and a short round wastes a wait."""
        # A description can equal the edit, and no pair is scored twice.
        if (text, needed) in self._pages:
            return
        unstarted = [number for number in range(needed, len(pages)) if (text, number) not in self._pages]
        rounds = max(round(len(unstarted) / max(self._lookahead.pages(needed), 1)), 1)
        for number in unstarted[: math.ceil(len(unstarted) / rounds)]:
            self._progress.count("rerank", len(pages[number]))
            self._pages[text, number] = self._start(self._score(text, pages[number]))

    def _drop_unfinished_pages(self) -> None:
        self._pages = {key: page for key, page in self._pages.items() if not page.cancel()}

    async def _score(self, text: str, page: Sequence[Candidate]) -> list[float]:
        job, view = self._job, self._job.frames.rerank
        assert self._models.reranker is not None
        source = await job.source.footage(view) if job.source and self._grounded else None
        with timing.span("page", "model"):
            scores = await self._models.reranker.score(text, source, [candidate.footage(view) for candidate in page])
        return read_scores(scores, len(page))

    async def _verify(self, edit: str, candidate: Candidate) -> str:
        assert self._job.source is not None and self._models.verifier is not None
        view = self._job.frames.verify
        source = await self._job.source.footage(view)
        with timing.span("verdict", "model"):
            return await self._models.verifier.verify(source, edit, candidate.footage(view))

    async def _verdict(self, candidate: Candidate, reply: asyncio.Task[str]) -> Verdict:
        try:
            return read_verdict(await reply)
        except Exception as error:
            self._failed("verify", f"no verdict on {candidate.id}", error)
            return "failed"

    def _start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        self._tasks.append(task := start(work))
        return task

    def _failed(self, stage: Stage, what: str, error: Exception) -> None:
        if not isinstance(error, CovrageError):
            log.warning("the %s stage failed unexpectedly", stage, exc_info=error)
        self._progress.degrade(stage, "failed", f"{what}: {str(error) or type(error).__name__}")
