"""Looks up where words are said: first as a phrase, and then scattered.

Milvus gives the windows that have the words' hashes, in pages, and each is checked here. Pages are read only until
there are enough hits, so a common word costs little more than a rare one.
"""

import asyncio
import json
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field

from cascade.errors import InputError
from cascade.format.layout import Generation
from cascade.milvus import rows
from cascade.milvus.collection import Collection
from cascade.milvus.connection import NoCollectionError
from cascade.milvus.nearest import Mask
from cascade.milvus.rows import Row
from cascade.milvus.word_rows import FIRST_KEY, WINDOW_FIELDS, WordCollection, after_content, having, window_of
from cascade.queries import Group
from cascade.results import Hit, Passage
from cascade.spoken.phrases import Match, Phrase
from cascade.spoken.windows import Timing, Window

MOST_CLIPS = 4096
"""The most clips that the cascade is given to rank."""
_FIRST_PAGE, _LARGEST_PAGE = 16, 400
# Scattered words are ranked within a page. Its size is fixed, so that the order does not depend on `top`.
_SCATTERED_PAGE = 64
_ENOUGH_COPIES = 1000

Shown = tuple[str, Passage]


@dataclass(frozen=True)
class SaidClips:
    expression: str
    """Selects the clips in which the words are said."""
    passages: dict[tuple[str, int], Shown]
    """The best passage of each of those clips, by its video and number."""
    is_complete: bool


@dataclass(frozen=True)
class _Found:
    row: Row
    window: Window
    match: Match
    timings: list[Timing]
    is_exact: bool

    @property
    def start(self) -> float:
        return min(timing.start for timing in self.timings)

    @property
    def end(self) -> float:
        return max(timing.end for timing in self.timings)

    def clip_key(self, number: int) -> str:
        return rows.key_of(self.row["video"], self.row["revision"], number)

    @property
    def main_clip(self) -> int:
        return self.timings[0].main_clip

    def clips(self) -> range:
        """The clips that have a part of the phrase, or else all of its scattered words."""
        firsts, lasts = [it.first_clip for it in self.timings], [it.last_clip for it in self.timings]
        return range(min(firsts), max(lasts) + 1) if self.is_exact else range(max(firsts), min(lasts) + 1)


@dataclass
class _Moment:
    start: float
    end: float
    place: tuple[str, int]
    """The hash and the window's number, which its copies share."""
    copies: dict[str, tuple[_Found, Row]] = field(default_factory=dict)
    """For each video that has the moment, the match and its clip's row."""

    def overlaps(self, found: _Found) -> bool:
        return found.start == self.start or (found.start < self.end and self.start < found.end)


@dataclass(frozen=True)
class WordSearch:
    generation: Generation
    clips: Collection
    words: WordCollection
    phrase: Phrase
    expression: str
    """The query's filter."""

    async def moments(self, count: int, mask: Mask, group: Group) -> list[Hit]:
        """Returns the first `count` moments, with the exact ones first."""
        kept: list[_Moment] = []
        by_content: dict[str, list[_Moment]] = defaultdict(list)

        def is_used_up(row: Row) -> bool:
            return group == "video" and any(it.place[1] < row["number"] for it in by_content[row["sha256"]])

        async for page, last in self._pages(is_used_up):
            clips = await self._clip_rows({found.clip_key(found.main_clip) for found in page})
            for found in page:
                clip = clips.get(found.clip_key(found.main_clip))
                if clip is None or clip["revision"] != found.row["revision"] or mask.hides(clip):
                    continue
                others = by_content[clip["video" if group == "none" else "sha256"]]
                moment = next((it for it in others if it.overlaps(found)), None)
                if moment is None and not (others and group == "video"):
                    others.append(moment := _Moment(found.start, found.end, _place(found.row)))
                    kept.append(moment)
                if moment:
                    moment.copies.setdefault(clip["video"], (found, clip))
            may_have_copies = (it for it in kept[:count] if it.place == _place(last) and group != "none")
            if len(kept) >= count and all(len(it.copies) > _ENOUGH_COPIES for it in may_have_copies):
                break
        if not kept:
            await self._require_words()
        return await asyncio.to_thread(lambda: [self._hit(*ranked) for ranked in enumerate(kept[:count], 1)])

    async def said_clips(self) -> SaidClips:
        chosen: dict[str, tuple[_Found, int]] = {}
        async for page, _ in self._pages(lambda _: False):
            for found in page:
                for number in found.clips():
                    chosen.setdefault(found.clip_key(number), (found, number))
            if len(chosen) > MOST_CLIPS:
                break
        if not chosen:
            await self._require_words()
        keys = list(chosen)[:MOST_CLIPS]

        def passages() -> dict[tuple[str, int], Shown]:
            found = map(chosen.__getitem__, keys)
            return {(rows.video_id(it.row["video"]), number): it.window.passage(it.match) for it, number in found}

        expression = f"(key in {json.dumps(keys or ['none'])})"
        return SaidClips(expression, await asyncio.to_thread(passages), len(keys) == len(chosen))

    async def _pages(self, is_used_up: Callable[[Row], bool]) -> AsyncIterator[tuple[list[_Found], Row]]:
        """Yields each page's matches, best first, and its last row. A video that is used up is skipped."""
        for exact in (True, False) if self.phrase.can_scatter else (True,):
            where = " and ".join(filter(None, [having(self.phrase.keys(exact=exact)), self.expression]))
            after, size = FIRST_KEY, _FIRST_PAGE if exact else _SCATTERED_PAGE
            while True:
                page, current = await self._page(after, size, where)
                if page:
                    yield await asyncio.to_thread(self._matches, current, exact), page[-1]
                if len(page) < size:
                    break
                after = after_content(page[-1]["sha256"]) if is_used_up(page[-1]) else page[-1]["key"]
                size = min(4 * size, _LARGEST_PAGE) if exact else size

    async def _page(self, after: str, size: int, where: str) -> tuple[list[Row], list[Row]]:
        """Returns a page of rows, and those of them that are of their video's current revision."""
        for _ in range(2):
            try:
                page = await self.words.page(after, size, WINDOW_FIELDS, where)
            except NoCollectionError:
                await self._require_words()
                # The gallery's first words may have been stored just now. Otherwise Milvus has lost them.
                page = await self.words.page(after, size, WINDOW_FIELDS, where)
            videos = {row["video"] for row in page}
            revisions = await self.clips.revisions(sorted(videos))
            current = [row for row in page if revisions.get(row["video"]) == row["revision"]]
            # A video that was changed between the two reads would be missed, so then they are done again.
            if videos == {row["video"] for row in current}:
                break
        return page, current

    def _matches(self, page: list[Row], exact: bool) -> list[_Found]:
        found = []
        for row in page:
            window = window_of(row)
            own = (match for match in self.phrase.matches(window.folded, exact=exact) if match.first < window.own)
            found += [_Found(row, window, match, window.timings(match), exact) for match in own]
        return found if exact else sorted(found, key=lambda it: it.match.last - it.match.first)

    async def _clip_rows(self, keys: set[str]) -> dict[str, Row]:
        found = await self.clips.page("a", len(keys), rows.HIT_FIELDS, f"key in {json.dumps(sorted(keys))}")
        return {row["key"]: row for row in found}

    async def _require_words(self) -> None:
        if not await self.clips.heads(rows.HAS_WORDS, ["key"], 1):
            raise InputError(
                f"the gallery {self.generation.gallery} has no words to search, as none of its videos has subtitles or "
                "a transcript; `covrage index --transcribe` recognises their speech"
            )

    def _hit(self, rank: int, moment: _Moment) -> Hit:
        (found, clip), *copies = (moment.copies[video] for video in sorted(moment.copies))
        candidate = rows.candidate(self.generation, {**clip, "similarity": 0.0}, *(row for _, row in copies))
        said, passage = found.window.passage(found.match)
        shared = {name: getattr(candidate, name) for name in ("id", "video", "similarity", "copies")}
        hit = Hit(rank=rank, start=found.start, end=found.end, said=said, passage=passage, **shared)
        hit.metadata = dict(candidate.metadata)
        return hit


def _place(row: Row) -> tuple[str, int]:
    return row["sha256"], row["number"]
