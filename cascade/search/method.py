"""The cascade. Each step is in `steps.py`, and each decision in `gates.py`."""

import asyncio
from collections.abc import Callable

from cascade.common import timing
from cascade.errors import NO_RANKING_YET, DeadlineError
from cascade.results import SearchResult
from cascade.roles import Index, Models
from cascade.search import gates
from cascade.search.lookahead import Lookahead, NoLookahead
from cascade.search.progress import Progress
from cascade.search.steps import ResolvedQuery, Steps


async def search(
    job: ResolvedQuery,
    index: Index,
    models: Models,
    *,
    lookahead: Lookahead | None = None,
    on_ranking: Callable[[SearchResult], None] | None = None,
) -> SearchResult:
    """Returns the final ranking or, at the deadline, the best so far. `on_ranking` receives each earlier one."""
    with timing.timed("search") as span:
        progress = Progress(job.new_trace(), job.top, on_ranking, span)
        await _within_deadline(job, Steps(job, index, models, lookahead or NoLookahead(), progress), progress)
        return progress.result("final")


async def _within_deadline(job: ResolvedQuery, steps: Steps, progress: Progress) -> None:
    try:
        async with asyncio.timeout(job.seconds) as deadline:
            await _cascade(job, steps, progress)
            if job.edit:
                await steps.judge_first_hit(job.edit)
    except TimeoutError:
        if not deadline.expired():
            raise
        if not progress.has_ranking:
            raise DeadlineError(NO_RANKING_YET) from None
        progress.degrade(progress.stage, "deadline", "the deadline passed; this stage and any later ones were cut")
    finally:
        await steps.cancel_leftovers()


async def _cascade(job: ResolvedQuery, steps: Steps, progress: Progress) -> None:
    edit, policy = job.edit, job.policy

    early = None
    if edit and steps.can_describe and progress.decide(gates.describe_early(edit, policy)):
        early = steps.start_description(edit)

    text = (await steps.await_description(early, "early") if early and policy.embed_description else None) or edit
    await steps.embed_and_search(text)
    if not edit or not steps.can_refine:
        return
    if progress.decide(gates.bypass(progress.similarities, policy)):
        progress.trace.bypassed = True
        return
    progress.announce("embedding")

    if early and not policy.embed_description:
        await steps.await_description(early, "early")
    if not await steps.rerank(progress.trace.description or edit):
        return

    undescribed = steps.can_describe and progress.trace.description is None
    if undescribed and progress.decide(gates.describe_late(progress.scores, policy)):
        progress.announce("reranked")
        if description := await steps.await_description(steps.start_description(edit), "late"):
            await steps.rerank(description)

    if steps.can_verify and progress.decide(gates.verify(progress.scores, policy)):
        progress.announce("reranked")
        await steps.verify(edit, gates.cluster_size(progress.scores, policy))
