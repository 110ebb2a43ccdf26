"""A gallery's vectors as a Parquet file, made piece by piece from the store."""

import asyncio
import io
from collections.abc import AsyncGenerator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cascade.common.tasks import each
from cascade.errors import DamageError
from cascade.format.layout import Generation, Record
from cascade.gallery.dependencies import Dependencies
from cascade.roles import Vector

_IDS_AT_ONCE, _VIDEOS_AT_ONCE = 1000, 32
_ROW_GROUP_BYTES = 8 << 20

_Video = tuple[Record, Vector]


async def as_parquet(deps: Dependencies, gallery: str) -> AsyncGenerator[bytes]:
    """Yields the file's bytes. It has a row for each clip, in the order of the videos' ids, and then of time."""
    generation = await deps.record_store.current(gallery)
    columns = {"id": pa.string(), "video": pa.string(), "start": pa.float64(), "end": pa.float64()}
    about = {"gallery": gallery, "profile": generation.recipe.profile}
    schema = pa.schema(columns | {"vector": pa.list_(pa.float32(), generation.recipe.dimension)}, about)
    written = io.BytesIO()
    # A vector's numbers never repeat, so a dictionary of them would only cost time.
    writer = pq.ParquetWriter(written, schema, use_dictionary=["video"])

    def taken() -> bytes:
        data = written.getvalue()
        written.seek(0)
        written.truncate()
        return data

    async for videos in _row_groups(deps, generation):
        await asyncio.to_thread(_write, writer, videos)
        yield taken()
    writer.close()
    yield taken()


async def _row_groups(deps: Dependencies, generation: Generation) -> AsyncGenerator[list[_Video]]:
    after, group, size = "", list[_Video](), 0
    while ids := await deps.gallery_service.video_ids(generation, after, _IDS_AT_ONCE):
        for first in range(0, len(ids), _VIDEOS_AT_ONCE):
            read = await each(lambda video: _read(deps, generation, video), ids[first : first + _VIDEOS_AT_ONCE])
            for record, vectors in filter(None, read):
                group.append((record, vectors))
                size += vectors.nbytes + len(record.model_dump_json())
                if size >= _ROW_GROUP_BYTES:
                    yield group
                    group, size = [], 0
        after = ids[-1]
    if group:
        yield group


async def _read(deps: Dependencies, generation: Generation, video: str) -> _Video | None:
    """Returns None for a video that has been removed since it was listed."""
    records = deps.record_store
    entry = await records.entry(generation, video)
    while entry.record:
        try:
            return entry.record, await records.vectors(generation, entry.record)
        except DamageError:
            # The vectors are also gone if the video was replaced or removed between the two reads.
            before, entry = entry, await records.entry(generation, video)
            if entry.tag == before.tag:
                raise
    return None


def _write(writer: pq.ParquetWriter, videos: Sequence[_Video]) -> None:
    clips = [(record.clip(number), record.id) for record, _ in videos for number in range(len(record.clips))]
    vectors = np.concatenate([vectors for _, vectors in videos])
    columns = {
        "id": [clip.id for clip, _ in clips],
        "video": [video for _, video in clips],
        "start": [clip.start for clip, _ in clips],
        "end": [clip.end for clip, _ in clips],
        "vector": pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1]),
    }
    writer.write_table(pa.table(columns, writer.schema))
