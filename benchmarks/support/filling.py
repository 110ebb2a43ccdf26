"""Fills a gallery directly, at a small part of the cost of adding its videos."""

# ruff: noqa: PTH103, PTH123 - paths would take most of the time

import hashlib
import os
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from benchmarks.support.synthetic import synthetic
from cascade.common.tasks import each
from cascade.files.links import file_link
from cascade.format.layout import Generation, Record, digest, new_token, thumbnail_key
from cascade.format.record_store import RecordStore
from cascade.format.settings_fit import recipe_of
from cascade.format.words_file import write_transcripts
from cascade.gallery.service import repairing
from cascade.gallery.service.gallery_service import GalleryService
from cascade.roles import Space, Vector
from cascade.settings import Settings
from cascade.storage.opening import open_store
from cascade.transcripts import Transcript

CLIP_SECONDS = 10


def record_of(video: str, clips: int, metadata: dict[str, Any]) -> Record:
    """Returns the record of a video that has no original, and whose content no other video has."""
    return Record(
        id=video,
        content=new_token(),
        sha256=hashlib.sha256(video.encode()).hexdigest(),
        size=1,
        duration=clips * CLIP_SECONDS,
        width=1,
        height=1,
        media_type="",
        plays_in_browsers=True,
        link=None,
        added=datetime.now(UTC),
        metadata=metadata,
        clips=[(clip * CLIP_SECONDS, (clip + 1) * CLIP_SECONDS) for clip in range(clips)],
        warnings=[],
    )


async def fill(
    settings: Settings,
    gallery: str,
    records: Sequence[Record],
    vectors: Sequence[Vector],
    space: Space | None = None,
    words: Callable[[int], Transcript] | None = None,
) -> Generation:
    """Writes the records and their vectors to the store, and has `repair` load Milvus from it."""
    store = open_store(settings)
    gallery_service, record_store = GalleryService(settings, store), RecordStore(store)
    try:
        generation = await gallery_service.create(gallery, recipe_of(settings, space or Space(vectors[0].shape[1], {})))

        async def write(number: int) -> None:
            record = await write_transcripts(store, generation, records[number], [words(number)] if words else [])
            await record_store.put_vectors(generation, record, vectors[number])
            await store.put(generation.record_key(record.id), record.encode())

        await each(write, range(len(records)))
        await gallery_service.at_milvus(generation, repairing.restore)
        return generation
    finally:
        await gallery_service.close()


def write_videos(root: Path, generation: Generation, numbers: Iterable[int], original: Path) -> None:
    """Each video gets a record, a vector, a thumbnail and a link to `original`. Only a repair adds it to Milvus."""
    content, link = original.read_bytes(), file_link(original, original.stat().st_mtime_ns)
    shape = {"duration": 0.5, "width": 96, "height": 64, "media_type": "video/mp4", "plays_in_browsers": True}
    shared = {"sha256": hashlib.sha256(content).hexdigest(), "size": len(content), "link": link, **shape}
    shared |= {"added": datetime.now(UTC), "metadata": {}, "clips": [(0, 0.5)], "warnings": []}
    vectors = synthetic(0, 1024, generation.recipe.dimension)
    blank = Record.model_validate({"id": "@", "content": "0" * 32, "revision": "0" * 32, **shared}).encode()
    os.makedirs(f"{root}/{generation.folder}/videos", exist_ok=True)
    for number in numbers:
        token = digest(video := f"video-{number}")[:32]
        os.makedirs(f"{root}/{(clip := generation.clip_key(video, token, 0))}")
        for key, data in {
            thumbnail_key(clip): b"",
            **{f"{clip}/{view.pack}.pack": b"" for view in generation.recipe.frames.views},
            f"{generation.content_of(video, token)}/vectors.f32": vectors[number % len(vectors)].tobytes(),
            generation.record_key(video): blank.replace(b'"@"', f'"{video}"'.encode()).replace(
                b"0" * 32, token.encode()
            ),
        }.items():
            with open(f"{root}/{key}", "wb") as file:
                file.write(data)
