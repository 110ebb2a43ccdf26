"""Stores the records of several videos and makes them searchable, for the cost in Milvus of one."""

from collections.abc import Sequence
from dataclasses import dataclass

from cascade.common.tasks import each
from cascade.format.claims import Claim, claim_keys
from cascade.format.layout import Record
from cascade.format.record_store import Entry
from cascade.gallery.service.store_sync import StoreSync
from cascade.roles import Vector


@dataclass(frozen=True)
class Commit:
    record: Record
    previous: Entry
    claim: Claim
    """The writer's. If the id was free and the record is stored, it is ended with the commit."""
    vectors: Vector | None = None
    """Spares reading them from the store."""


def claim_of(batch: Sequence[Commit]) -> Claim:
    """Protects the folders while their records are stored, even if their writers give up or die."""
    return Claim.of_all([(commit.record.id, commit.record.content) for commit in batch])


async def commit_all(sync: StoreSync, batch: Sequence[Commit]) -> list[bool | None]:
    """For each, whether it was stored, or None if its writer's claim has been ended. The batch must be claimed."""
    records, store, generation = sync.records, sync.records.store, sync.generation
    # Without the writer's claim, its folder may have been swept.
    claimed = set(await claim_keys(store, generation))

    async def put(commit: Commit) -> bool | None:
        record, is_claimed = commit.record, commit.claim.key(generation) in claimed
        if is_claimed and await store.swap(generation.record_key(record.id), record.encode(), commit.previous.tag):
            return True
        # The call may be the repeat of one whose gateway died.
        return (await records.entry(generation, record.id)).record == record or (False if is_claimed else None)

    outcomes = await each(put, batch)
    stored = {commit.record.id: commit for commit, outcome in zip(batch, outcomes, strict=True) if outcome}
    at_hand = [(it.record, it.vectors) for it in stored.values() if it.vectors is not None and not _had_clips(it)]
    unsettled = await sync.settle_together(at_hand)
    alone = stored.keys() - {record.id for record, _ in at_hand} | unsettled
    await each(lambda video: sync.sync_video(video, prune=video in unsettled or _had_clips(stored[video])), alone)
    return outcomes


def _had_clips(commit: Commit) -> bool:
    """Rows besides the head, which the new ones do not overwrite."""
    return commit.previous.record is not None and len(commit.previous.record.clips) > 1
