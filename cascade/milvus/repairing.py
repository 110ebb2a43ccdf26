"""Passes over a whole gallery, a page at a time, so that their memory does not grow with it."""

from contextlib import suppress

from cascade.common.tasks import each
from cascade.format.claims import read_claims, sweep
from cascade.format.layout import DamageError, Record
from cascade.milvus.rows import OUTDATED, Row, head_key, rows_of, video_id
from cascade.milvus.store_sync import StoreSync
from cascade.records import Problem, Repaired
from cascade.storage.store import PAGE, name_pages

# Vectors are held for this many videos at once.
_MENDED_TOGETHER = 128


async def restore(sync: StoreSync, *, leave_claimed: bool = False) -> Repaired:
    """Compares all of Milvus with all of the store, and mends each difference, or those that recovery will not."""
    report, collection = Repaired(), sync.collection
    if not await collection.exists():
        report.restored = await _rebuild(sync)
    await collection.create(sync.generation.recipe.dimension)
    await collection.load()
    claims = await read_claims(sync.records.store, sync.generation) if leave_claimed else []
    claimed = {single.video for claim in claims for single in claim.singles()}

    async for records in sync.records.pages(sync.generation, report.problems):
        shown = await sync.rows_shown(record.id for record in records)
        stored = {(head_key(record.id), record.revision): len(record.clips) for record in records}
        differing = {video_id(head) for (head, _), _ in shown.items() ^ stored.items()}
        report.restored += await _mend(sync, differing - claimed, report.problems)
        report.videos += len(records)

    async def is_stray(video: str) -> bool:
        # Mending names the video of a damaged record.
        with suppress(DamageError):
            return (await sync.records.entry(sync.generation, video)).record is None
        return True

    after = "a"
    while rows := await collection.page(after, 4 * PAGE, ["video"], strong=after == "a"):
        videos = sorted({video_id(row["video"]) for row in rows} - claimed)
        strays = {video for video, stray in zip(videos, await each(is_stray, videos), strict=True) if stray}
        report.removed += await _mend(sync, strays, report.problems)
        after = rows[-1]["key"]
    # A damaged record is met twice, and the second time with its id.
    report.problems = list({problem.error: problem for problem in report.problems}.values())
    return report


async def upgrade(sync: StoreSync) -> None:
    """Writes outdated rows again from their records. A kill loses nothing, and the next run goes on."""
    after = head_key("")
    while heads := await sync.collection.page(after, PAGE, ["key"], OUTDATED):
        await _mend(sync, {video_id(head["key"]) for head in heads}, [])
        after = heads[-1]["key"]


async def sweep_all(sync: StoreSync) -> int:
    """Deletes every folder that no record or claim names, and counts them."""
    store, generation = sync.records.store, sync.generation

    async def one(video_digest: str) -> int:
        with suppress(DamageError):
            return await sweep(store, generation, video_digest)
        return 0

    return sum([sum(await each(one, names)) async for names in name_pages(store, f"{generation.folder}/content")])


async def _mend(sync: StoreSync, videos: set[str], problems: list[Problem]) -> int:
    ordered, before = sorted(videos), len(problems)
    for start in range(0, len(ordered), _MENDED_TOGETHER):
        problems += await sync.settle_all(ordered[start : start + _MENDED_TOGETHER])
    return len(videos) - (len(problems) - before)


async def _rebuild(sync: StoreSync) -> int:
    async def read(record: Record) -> list[Row]:
        # The comparison that follows meets a damaged video again, and reports it.
        with suppress(DamageError):
            return list(rows_of(record, await sync.records.vectors(sync.generation, record)))
        return []

    draft, restored = sync.collection.draft(), 0
    await draft.drop()
    await draft.create(sync.generation.recipe.dimension)
    async for records in sync.records.pages(sync.generation, []):
        videos = await each(read, records)
        await draft.put(row for video in videos for row in video)
        restored += sum(map(bool, videos))
    await draft.flush()
    await draft.rename_to(sync.collection)
    return restored
