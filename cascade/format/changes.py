"""Lets writers tell a running re-indexing what they changed, and pauses them while it switches generations."""

import asyncio
import re
import time
from collections.abc import Iterable

from cascade.errors import OverloadedError
from cascade.format.layout import Generation, Manifest, digest, new_token
from cascade.format.record_store import RecordStore

NOTED = "0" * 32
"""A manifest's `switch_token` after a write that left a note. A release that leaves no notes sets it to null."""
WRITE_PAUSE_SECONDS = 30
_WRITERS_WAIT_SECONDS = 20


def notes_folder(generation: Generation) -> str:
    return f"{generation.folder}/changes"


def digests_in(note: bytes) -> list[str] | None:
    """Returns the digests of the videos that a note names, or None if the note is damaged."""
    return note.decode().split() if re.fullmatch(rb"[0-9a-f]{40}( [0-9a-f]{40})*", note) else None


async def announce(records: RecordStore, generation: Generation, videos: Iterable[str]) -> Manifest:
    """Call this after writing the records. If the manifest still names the generation, no switch loses them."""
    manifest = await records.manifest(generation.gallery)
    if manifest.next is None or manifest.current.id != generation.id:
        return manifest
    await records.store.put(f"{notes_folder(generation)}/{new_token()}", " ".join(map(digest, videos)).encode())
    return await records.change_manifest(generation.gallery, lambda now: {"switch_token": now.switch_token and NOTED})


async def wait_for_switch(records: RecordStore, gallery: str) -> Manifest:
    """Waits while re-indexing has paused writes. The pause only lets it catch up; safety does not depend on clocks."""
    limit = time.monotonic() + _WRITERS_WAIT_SECONDS
    while ((manifest := await records.manifest(gallery)).writes_paused_until or 0) > time.time():
        if time.monotonic() > limit:
            raise OverloadedError(f"re-indexing is catching up with the writes to {gallery}; try again shortly")
        await asyncio.sleep(0.2)
    return manifest
