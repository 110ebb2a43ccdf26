"""Notes of when playable copies were made, so that old ones are found without a pass over the gallery."""

import re
import time

from cascade.format.layout import Generation, Record, digest
from cascade.storage.store import Store, name_pages


async def note(store: Store, generation: Generation, record: Record) -> None:
    await store.put(f"{generation.folder}/playable/{int(time.time()):012}.{digest(record.id)}.{record.content}", b"")


async def delete_older(store: Store, generation: Generation, limit: float) -> None:
    async for names in name_pages(store, folder := f"{generation.folder}/playable"):
        for name in names:
            if named := re.fullmatch(r"(\d+)\.(\w+)\.(\w+)", name):
                made, video_digest, content = named.groups()
                if int(made) >= limit:
                    return
                await store.delete(f"{generation.folder}/content/{video_digest}/{content}/playable.mp4")
            await store.delete(f"{folder}/{name}")
