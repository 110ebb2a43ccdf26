"""Deletes the reports of old jobs, and old playable copies, which are made again when they are asked for."""

from contextlib import suppress

from cascade.errors import ConflictError, NotFoundError
from cascade.format.layout import DamageError
from cascade.format.playable_copies import delete_older
from cascade.format.record_store import RecordStore
from cascade.jobs.job_store import JobStore
from cascade.jobs.state import began

KEPT_SECONDS = 30 * 24 * 3600


async def expire(job_store: JobStore, now: float) -> None:
    records, limit = RecordStore(job_store.store), now - KEPT_SECONDS
    old = [name for name in await job_store.all() if began(name) < limit]
    for name in old:
        for state in await job_store.states([name]):
            if state.status.finished and state.status.updated.timestamp() < limit:
                await job_store.forget(state)
    for gallery in await records.galleries():
        with suppress(NotFoundError, ConflictError, DamageError):
            await delete_older(records.store, await records.current(gallery), limit)
