"""The steps of a repair, each for one page of a gallery, so that its memory does not grow with the gallery.

`Pages` reads the store, in any process. The functions that take a `StoreSync` run in the gallery service.
"""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from cascade.common.tasks import each
from cascade.format.claims import lost_records, read_claims, sweep_all
from cascade.format.layout import DamageError, Generation, Record, check_advice, digest, digest_of
from cascade.format.record_store import RecordStore
from cascade.gallery.service.store_sync import StoreSync
from cascade.milvus.rows import HAS_WORDS, OUTDATED, Row, has_words, head_key, rows_of, video_id
from cascade.milvus.word_rows import FIRST_KEY
from cascade.records import Problem, Repaired
from cascade.storage.store import PAGE, name_pages

# Vectors are held for this many videos at once.
_MENDED_TOGETHER = 128
_MOST_PROBLEMS = 10_000


@dataclass(frozen=True)
class Pages:
    records: RecordStore
    generation: Generation
    at_milvus: Callable[..., Awaitable[Any]]
    spared: frozenset[str] = frozenset()
    is_current: bool = True
    """False for a generation that is being built, where nothing is the only copy."""

    async def draft(self, names: list[str]) -> Repaired:
        """Puts these records into the collection that is being rebuilt."""

        async def read(record: Record) -> list[Row]:
            # The comparison that follows meets a damaged video again, and reports it.
            with suppress(DamageError):
                return list(rows_of(record, await self.records.vectors(self.generation, record)))
            return []

        records, restored, rows = await self.records.page(self.generation, names, []), 0, list[Row]()
        for start in range(0, len(records), _MENDED_TOGETHER):
            videos = await each(read, records[start : start + _MENDED_TOGETHER])
            restored += sum(map(bool, videos))
            rows += [row for video in videos for row in video]
            if len(rows) >= PAGE or start + _MENDED_TOGETHER >= len(records):
                await self.at_milvus(_put_in_draft, rows)
                rows = []
        if with_words := list(filter(has_words, records)):
            await self.at_milvus(_put_words, with_words)
        return Repaired(restored=restored)

    async def compare(self, names: list[str]) -> Repaired:
        """Compares these records with their rows in Milvus, and rewrites the rows that differ."""
        report = Repaired()
        records = await self.records.page(self.generation, names, report.problems)
        stored = {(it.id, it.revision): len(it.clips) for it in records if it.id not in self.spared}
        report.videos = len(records)
        with_words = {(it.id, it.revision) for it in records if has_words(it)} & stored.keys()
        return added_up(report, await self.at_milvus(_mend_differing, stored, with_words))

    async def shown(self, after: str) -> AsyncIterator[tuple[str, list[str]]]:
        """Yields pages of the video ids in Milvus, each with the `after` from which the next page starts."""
        while page := await self.at_milvus(_shown_after, after):
            yield page
            after = page[0]

    async def remove_strays(self, videos: list[str]) -> Repaired:
        async def is_stray(video: str) -> bool:
            # A damaged record counts as a stray, because `_mend` then reports it with the video's id.
            with suppress(DamageError):
                return (await self.records.entry(self.generation, video)).record is None
            return True

        strays = {video for video, stray in zip(videos, await each(is_stray, videos), strict=True) if stray}
        # A video whose record is lost keeps its rows, from which a check restores the record.
        lost = await self._lost({digest(video): video for video in strays - self.spared})
        strays -= self.spared | {problem.id for problem in lost}
        mended = await self.at_milvus(_mend, strays) if strays else Repaired()
        return Repaired(removed=mended.restored, problems=mended.problems + lost)

    async def sweep(self, video_digests: list[str]) -> Repaired:
        """Deletes the folders that no record or claim names, unless they may be a video's only copy."""
        store, generation = self.records.store, self.generation
        orphans, kept = await sweep_all(store, generation, video_digests, expects_records=self.is_current)
        return Repaired(orphans=orphans, problems=await self._lost({it: generation.record_key_of(it) for it in kept}))

    async def _lost(self, names: dict[str, str]) -> list[Problem]:
        """Reports the videos whose records are lost. `names` gives an id, or else a record's key, for each digest."""
        lost = await lost_records(self.records.store, self.generation, list(names)) if self.is_current else []
        error = f"the store has a video's files, but not its record{check_advice(self.generation.gallery)}"
        return [Problem(id=names[video_digest], error=error) for video_digest in lost]


def added_up(first: Repaired, second: Repaired) -> Repaired:
    """Adds two reports. A video has one problem at most, the latest, and none once it has been mended."""
    counts = {name: count + getattr(second, name) for name, count in first if isinstance(count, int)}
    problems = first.problems
    if second.problems or second.mended:
        latest = {digest_of(problem.id): problem for problem in first.problems + second.problems}
        for mended in second.mended:
            latest.pop(digest_of(mended.id), None)
        problems = [*latest.values()][:_MOST_PROBLEMS]
    return Repaired(**counts, mended=(first.mended + second.mended)[:_MOST_PROBLEMS], problems=problems)


async def restore(sync: StoreSync, *, leave_claimed: bool = False) -> Repaired:
    """Runs every step that repairs Milvus, in this process. `leave_claimed` skips the videos left to recovery."""
    store, folder, report = sync.records.store, f"{sync.generation.folder}/videos", Repaired()
    claims = await read_claims(store, sync.generation) if leave_claimed else []
    claimed = frozenset(single.video for claim in claims for single in claim.singles())
    pages = Pages(sync.records, sync.generation, lambda step, *args: step(sync, *args), claimed)
    if await needs_draft(sync, False):
        async for names in name_pages(store, folder):
            report = added_up(report, await pages.draft(names))
    await make_ready(sync)
    async for names in name_pages(store, folder):
        report = added_up(report, await pages.compare(names))
    async for _, videos in pages.shown(""):
        report = added_up(report, await pages.remove_strays(videos))
    return report


async def has_collection(sync: StoreSync) -> bool:
    return await sync.collection.exists()


async def needs_draft(sync: StoreSync, go_on: bool) -> bool:
    """Whether the collection is lost. If so, creates the draft to rebuild it in; `go_on` keeps an existing draft."""
    if await sync.collection.exists():
        return False
    if not go_on:
        await sync.collection.draft().drop()
    await sync.collection.draft().create(sync.generation.recipe.dimension)
    return True


async def make_ready(sync: StoreSync) -> None:
    if not await sync.collection.exists():
        await sync.collection.draft().flush()
        await sync.collection.draft().rename_to(sync.collection)
    await sync.collection.create(sync.generation.recipe.dimension)
    await sync.collection.load()
    if await sync.collection.heads(HAS_WORDS, ["key"], 1):
        await sync.words.make()


async def finish(sync: StoreSync) -> Repaired:
    await upgrade(sync)
    await _remove_stray_words(sync)
    return Repaired(orphans=await sync.recover())


async def upgrade(sync: StoreSync) -> None:
    """Rewrites outdated rows from their records. After a kill, the next run resumes and nothing is lost."""
    after = head_key("")
    while heads := await sync.collection.page(after, PAGE, ["key"], OUTDATED):
        videos = {digest(video): video for video in (video_id(head["key"]) for head in heads)}
        # Syncing a video whose record is lost would sweep its files.
        for lost in await lost_records(sync.records.store, sync.generation, list(videos)):
            del videos[lost]
        await _mend(sync, set(videos.values()))
        after = heads[-1]["key"]


async def _put_in_draft(sync: StoreSync, rows: list[Row]) -> None:
    await sync.collection.draft().put(rows)


async def _put_words(sync: StoreSync, records: list[Record]) -> None:
    """The words need no draft, as no search finds them without the clips' collection."""
    await sync.words.make()
    await sync.write_words(records)


async def _remove_stray_words(sync: StoreSync) -> None:
    """Deletes the words of the videos that are gone. An earlier release leaves them behind when it removes one."""
    after = FIRST_KEY
    while await sync.words.exists() and (page := await sync.words.page(after, PAGE, ["video"], "number == 0")):
        heads, after = {row["video"] for row in page}, page[-1]["key"]
        for head in heads - (await sync.collection.revisions(sorted(heads))).keys():
            with suppress(DamageError):
                await sync.prune(video_id(head), sync.words)


async def _mend_differing(
    sync: StoreSync, clips: dict[tuple[str, str], int], with_words: set[tuple[str, str]]
) -> Repaired:
    """Rewrites the videos whose rows differ from `clips`, which maps a video and revision to its clip count."""
    shown = await sync.rows_shown(video for video, _ in clips)
    stored = {(head_key(video), revision): count for (video, revision), count in clips.items()}
    words_shown = await sync.words_shown(video for video, _ in clips)
    words_stored = {(head_key(video), revision): True for video, revision in with_words}
    differing = (shown.items() ^ stored.items()) | (words_shown.items() ^ words_stored.items())
    return await _mend(sync, {video_id(head) for (head, _), _ in differing})


async def _shown_after(sync: StoreSync, after: str) -> tuple[str, list[str]] | None:
    rows = await sync.collection.page(after or "a", PAGE, ["video"], strong=not after)
    return (rows[-1]["key"], sorted({video_id(row["video"]) for row in rows})) if rows else None


async def _mend(sync: StoreSync, videos: set[str]) -> Repaired:
    ordered, problems = sorted(videos), []
    for start in range(0, len(ordered), _MENDED_TOGETHER):
        problems += await sync.sync_videos(ordered[start : start + _MENDED_TOGETHER])
    return Repaired(restored=len(videos) - len(problems), problems=problems)
