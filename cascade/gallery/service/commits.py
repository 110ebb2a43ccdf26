"""Stores the records of several videos and makes them searchable, with one write to Milvus where possible."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from cascade.common.tasks import each
from cascade.format.claims import Claim, claim_keys
from cascade.format.layout import Record
from cascade.format.record_store import Entry
from cascade.gallery.service.store_sync import StoreSync
from cascade.milvus.rows import has_words
from cascade.roles import Vector


class Outcome(Enum):
    STORED = auto()
    CONFLICT = auto()
    """Another writer has changed the video's record since `Commit.previous` was read."""
    CLAIM_LOST = auto()
    """Recovery took the writer for dead and deleted its claim, so its folder may have been swept."""


@dataclass(frozen=True)
class Commit:
    record: Record
    previous: Entry
    claim: Claim
    """The writer's claim. If the video is new and its record is stored, the commit releases the claim."""
    vectors: Vector | None = None
    """The clips' vectors, if the writer has them. Otherwise they are read from the store."""


def claim_of(batch: Sequence[Commit]) -> Claim:
    """Returns a claim that protects the batch's folders during the commit, even if their writers give up or die."""
    return Claim.of_all([(commit.record.id, commit.record.content) for commit in batch])


async def commit_all(sync: StoreSync, batch: Sequence[Commit]) -> list[Outcome]:
    """Stores each record and syncs it to Milvus. The caller must hold `claim_of(batch)`."""
    records, store, generation = sync.records, sync.records.store, sync.generation
    claimed = set(await claim_keys(store, generation))

    async def put(commit: Commit) -> Outcome:
        record, is_claimed = commit.record, commit.claim.key(generation) in claimed
        if is_claimed and await store.swap(generation.record_key(record.id), record.encode(), commit.previous.tag):
            return Outcome.STORED
        # This call may be the retry of one whose replica died after storing the record.
        if (await records.entry(generation, record.id)).record == record:
            return Outcome.STORED
        return Outcome.CONFLICT if is_claimed else Outcome.CLAIM_LOST

    outcomes = await each(put, batch)
    stored = {it.record.id: it for it, outcome in zip(batch, outcomes, strict=True) if outcome is Outcome.STORED}
    at_hand = [(it.record, it.vectors) for it in stored.values() if it.vectors is not None and not _had_other_rows(it)]
    unsynced = await sync.sync_written(at_hand)
    alone = stored.keys() - {record.id for record, _ in at_hand} | unsynced
    await each(lambda video: sync.sync_video(video, prune=video in unsynced or _had_other_rows(stored[video])), alone)
    return outcomes


def _had_other_rows(commit: Commit) -> bool:
    """Whether the previous revision has rows besides the head, which the new rows do not overwrite."""
    previous = commit.previous.record
    return previous is not None and (len(previous.clips) > 1 or has_words(previous))
