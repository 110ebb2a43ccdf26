"""One query against one gallery: check it, find its source, and hand it to the cascade."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from pathlib import Path

from cachetools import TTLCache

from cascade.common import timing
from cascade.errors import NO_RANKING_YET, ConflictError, DeadlineError, NotFoundError
from cascade.format.layout import Generation
from cascade.format.settings_fit import check_fit
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.originals import Originals
from cascade.gallery.searching import OnRanking, said, sources
from cascade.gallery.searching.examples import find_examples
from cascade.gallery.searching.filter_check import FilterCheck
from cascade.gallery.searching.paging import Page
from cascade.gallery.searching.query_checks import check_query
from cascade.gallery.searching.same_footage import mark_source
from cascade.gallery.service.gallery_service import GalleryService
from cascade.milvus.nearest import Mask
from cascade.queries import Group, Query
from cascade.results import SearchResult, Trace
from cascade.roles import Candidate, Source, Vector
from cascade.search.language_warnings import edit_warnings
from cascade.search.lookahead import Lookahead
from cascade.search.method import search
from cascade.search.steps import ResolvedQuery
from cascade.settings import profile_of, weak_similarity

OnNearest = Callable[["GalleryIndex", Vector], None]


@dataclass(frozen=True)
class GalleryIndex:
    gallery_service: GalleryService
    generation: Generation
    expression: str
    mask: Mask
    group: Group
    on_nearest: OnNearest | None = None
    """Is told of each vector that `nearest` is asked for."""
    found: dict[str, Candidate] = field(default_factory=dict)
    """The clips that `nearest` has given, by id."""

    async def nearest(self, vector: Vector, count: int) -> Sequence[Candidate]:
        if self.on_nearest:
            self.on_nearest(self, vector)
        candidates = await self.gallery_service.nearest(
            self.generation, vector, count, self.expression, self.mask, self.group
        )
        self.found.update((candidate.id, candidate) for candidate in candidates)
        return candidates

    async def shortlist(self, vector: Vector, count: int) -> dict[str, Vector]:
        return await self.gallery_service.shortlist(
            self.generation, vector, count, self.expression, self.mask, self.group
        )


class Searcher:
    def __init__(
        self, deps: Dependencies, originals: Originals, lookahead: Lookahead | None, on_nearest: OnNearest | None = None
    ) -> None:
        self._deps, self._originals, self._lookahead, self._on_nearest = deps, originals, lookahead, on_nearest
        # This cache spares most searches a read of the manifest.
        self._known: TTLCache[str, Generation] = TTLCache(1024, ttl=5)

    async def search(
        self, query: Query, video: Path | None, gallery: str, on_ranking: OnRanking | None
    ) -> SearchResult:
        with timing.timed("search") as span:
            result = await self._search_current(query, video, gallery, on_ranking)
            trace, degraded = result.trace, bool(result.trace.degraded)
            span.set(gallery=gallery, profile=trace.profile, policy=trace.policy, pool=trace.pool, degraded=degraded)
            return result

    async def _search_current(
        self, query: Query, video: Path | None, gallery: str, on_ranking: OnRanking | None
    ) -> SearchResult:
        await check_query(query, self._deps.settings.limits, has_file=video is not None)
        deadline = asyncio.get_running_loop().time() + query.deadline_ms / 1000 if query.deadline_ms else None
        remembered = self._known.get(gallery)
        try:
            return await self._search(query, video, gallery, deadline, on_ranking)
        except (ConflictError, NotFoundError):
            # The gallery may have been dropped or re-indexed since it was remembered.
            self._known.pop(gallery, None)
            if remembered is None or await self._generation(gallery) == remembered:
                raise
        return await self._search(query, video, gallery, deadline, on_ranking)

    async def _search(
        self, query: Query, video: Path | None, gallery: str, deadline: float | None, on_ranking: OnRanking | None
    ) -> SearchResult:
        deps, settings = self._deps, self._deps.settings
        profile = profile_of(settings)
        policy, edit = settings.policy_named(query.policy), (query.edit or "").strip() or None
        if video is None and query.video_id is None and not edit and not query.like:
            return await self._search_words(query, gallery, deadline)
        async with AsyncExitStack() as files:
            try:
                async with asyncio.timeout_at(deadline) as preparing:
                    with timing.span("find source", "storage"):
                        generation = await self._generation(gallery)
                        source, mask = await self._source(generation, query, video, files)
                        examples = await find_examples(deps.record_store, generation, query)
                    source, edit, refinement = examples.refinement.weigh(source, edit)
                    check_fit(generation, await deps.recipe())
                    check = FilterCheck(deps.gallery_service, generation, query.filter, settings.limits.filter_depth)
                    with timing.span("check filter", "storage"):
                        expression = await check.expression()
                    selection = await said.select(deps.gallery_service, generation, query, expression)
                    # Without an edit, only the embedder is needed.
                    reach = policy if edit else settings.policy_named("fast")
                    models = await deps.models.for_policy(reach, source is not None)
            except TimeoutError:
                if not preparing.expired():
                    raise
                raise DeadlineError(NO_RANKING_YET) from None
            seconds = deadline and deadline - asyncio.get_running_loop().time()
            # The thresholds were measured on the cosines of unrefined queries.
            weak_below = None if refinement.moves_query else weak_similarity(settings, has_source=source is not None)
            page = Page(query, policy.max_pool, settings.limits.top, weak_below)
            job = ResolvedQuery(
                source,
                edit,
                policy,
                settings.profile,
                settings.frames,
                page.depth,
                seconds,
                remote=settings.remote.models,
                left_out=profile.left_out,
                refinement=refinement,
            )
            expression, hidden = selection.expression, mask | examples.mask
            index = GalleryIndex(deps.gallery_service, generation, expression, hidden, query.group, self._on_nearest)

            def shown(ranking: SearchResult) -> SearchResult:
                return selection.with_passages(page.of(ranking), index.found)

            announce = on_ranking and (lambda ranking: on_ranking(shown(ranking)))
            result = shown(await search(job, index, models, lookahead=self._lookahead, on_ranking=announce))
            if video and source and edit and not result.trace.degraded:
                view, start = settings.frames.embed, query.start or 0.0
                await mark_source(deps.store, view, source, start, result.results, index.found)
            result.warnings += examples.warnings + selection.warnings
            result.warnings += await check.warnings((hit.metadata for hit in result.results), deadline)
            if profile.embedder.english_only:
                result.warnings += edit_warnings(edit, settings.profile)
            return result

    async def _search_words(self, query: Query, gallery: str, deadline: float | None) -> SearchResult:
        deps, settings = self._deps, self._deps.settings
        try:
            async with asyncio.timeout_at(deadline) as searching:
                generation = await self._generation(gallery)
                examples = await find_examples(deps.record_store, generation, query)
                check = FilterCheck(deps.gallery_service, generation, query.filter, settings.limits.filter_depth)
                page, expression = Page(query, 0, settings.limits.top, None), await check.expression()
                trace = Trace(profile=generation.recipe.profile, policy=settings.policy_named(query.policy).name)
                result = await said.find_moments(
                    deps.gallery_service, generation, page, expression, examples.mask, trace
                )
        except TimeoutError:
            if not searching.expired():
                raise
            raise DeadlineError(NO_RANKING_YET) from None
        result.warnings += examples.warnings + await check.warnings((hit.metadata for hit in result.results), deadline)
        return result

    async def _generation(self, gallery: str) -> Generation:
        if (generation := self._known.get(gallery)) is None:
            generation = self._known[gallery] = await self._deps.record_store.current(gallery)
        return generation

    async def _source(
        self, generation: Generation, query: Query, video: Path | None, files: AsyncExitStack
    ) -> tuple[Source | None, Mask]:
        if video is not None:
            return await sources.from_file(self._deps, generation, video, query)
        if query.video_id is not None:
            return await sources.from_gallery(self._deps, self._originals, generation, query, files)
        return None, Mask()
